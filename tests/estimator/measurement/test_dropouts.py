"""Frames that field meters lose or spoil."""

import numpy as np
import pytest

from simulator import CHEAP_METER, FIELD_PMU, Metering, generated_feeder
from tests.estimator.bench import FEEDER, Bench, FieldBench


def test_lost_frames_cost_only_what_they_held():
    bench = FieldBench(FEEDER, meters=FIELD_PMU.with_errors(lost_share=0.15)).run(1200)
    bench.assert_learnt(within=0.04)
    assert bench.events == []
    assert bench.estimator.incomplete + bench.estimator.outliers < 60
    assert [meter.received for meter in bench.estimate.meters] == pytest.approx([0.85] * 10, abs=0.04)
    bench.simulation.open(*FEEDER.trip)
    assert bench.run(40).happened == [("line_opened", set(FEEDER.trip))]


def test_gaps_of_one_meter_and_of_all_raise_nothing():
    bench = FieldBench(FEEDER).run(400)
    bench.simulation.silent.add("5")
    bench.run(100).simulation.silent.clear()
    bench.run(100).simulation.run(3000)
    bench.run(300).assert_learnt(within=0.03)
    assert bench.events == []


@pytest.mark.parametrize("seed", [0, 1])
def test_cheap_meters_with_gaps_and_clock_glitches_are_learnt_from(seed):
    bench = FieldBench(FEEDER, meters=CHEAP_METER, rate=0.1, seed=seed).run(600)
    bench.assert_claims_hold()
    assert bench.events == []
    assert bench.estimator.incomplete + bench.estimator.outliers < 40
    assert len(bench.lines("closed")) == 9
    assert np.mean(np.abs(bench.impedance_errors()[1]) < 2) > 0.7


def test_a_feeder_goes_on_when_no_sample_is_whole_and_loads_are_too_fast_to_hold():
    grid = generated_feeder(8, seed=1)
    bench = Bench(grid, meters=Metering().with_errors(lost_share=0.45), declared=Metering()).run(100)
    bench.assert_claims_hold()
    assert bench.events == []
    assert bench.estimator.samples > 0
