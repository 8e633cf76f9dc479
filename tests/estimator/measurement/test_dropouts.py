"""Frames that field meters lose or spoil."""

import numpy as np
import pytest

from simulator import CHEAP_METER, FIELD_PMU, Metering, feeder_33, generated_feeder
from tests.estimator.bench import FEEDER, Bench, FieldBench


def test_lost_frames_cost_only_what_they_held():
    bench = FieldBench(FEEDER, meters=FIELD_PMU.with_errors(lost_share=0.15)).run(1200)
    bench.assert_learnt(within=0.04)
    assert bench.events == []
    assert bench.estimator.incomplete + bench.estimator.outliers < 60
    assert [meter.received for meter in bench.estimate.meters] == pytest.approx([0.85] * 10, abs=0.04)
    bench.simulation.open(*FEEDER.trip)
    assert bench.run(40).happened == [("line_opened", set(FEEDER.trip))]


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_frames_lost_in_bursts_raise_nothing_and_cost_little_accuracy(seed):
    bench = FieldBench(FEEDER, meters=FIELD_PMU.with_errors(gap_share=0.1, gap_seconds=0.25), seed=seed).run(4000)
    assert bench.events == []
    bench.assert_learnt(within=0.01)


def test_a_load_that_steps_while_its_meter_is_lost_costs_no_sample():
    bench = FieldBench(FEEDER).run(1000)
    admittance, node = bench.simulation.admittance, 6
    drawn = np.zeros(len(admittance), complex)
    drawn[node] = 0.3 * bench.simulation.run(1).i[0, node]
    sag = np.append(0, np.linalg.solve(admittance[1:, 1:], drawn[1:]))

    def step_in_a_gap(v, i):
        turn = np.exp(1j * np.angle(v[12:, :1] / v[12, 0]))
        v[12:] += sag * turn
        i[12:] += admittance @ sag * turn
        v[10:18, node] = i[10:18, node] = np.nan

    bench.run(60, step_in_a_gap)
    assert (bench.events, bench.estimator.incomplete, bench.estimator.outliers) == ([], 0, 0)


@pytest.mark.parametrize("meter", ["6", "12"])
def test_a_meter_whose_gap_spans_a_switching_is_not_blamed_when_it_returns(meter):
    bench = FieldBench(feeder_33()).run(3000)
    bench.simulation.silent.add(meter)
    bench.run(2).simulation.close("21", "8")
    bench.run(12).simulation.silent.clear()
    assert bench.run(80).happened == [("line_closed", {"21", "8"})]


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
    assert np.mean(np.abs(bench.impedance_errors()[1]) < 2) > 0.8


def test_a_feeder_goes_on_when_no_sample_is_whole_and_loads_are_too_fast_to_hold():
    grid = generated_feeder(8, seed=1)
    bench = Bench(grid, meters=Metering().with_errors(lost_share=0.45), declared=Metering()).run(100)
    bench.assert_claims_hold()
    assert bench.events == []
    assert bench.estimator.samples > 0


def test_filling_gaps_does_not_depend_on_how_samples_are_batched():
    lossy = FIELD_PMU.with_errors(lost_share=0.1, gap_share=0.05, gap_seconds=0.25)
    at_once, in_pieces = FieldBench(FEEDER, meters=lossy), FieldBench(FEEDER, meters=lossy)
    samples = at_once.simulation.run(700)
    at_once.estimator.update(samples.v, samples.i, samples.t)
    for piece in np.array_split(np.arange(700), 100):
        in_pieces.estimator.update(samples.v[piece], samples.i[piece], samples.t[piece])
    assert in_pieces.estimate.admittance == pytest.approx(at_once.estimate.admittance, rel=1e-6)
