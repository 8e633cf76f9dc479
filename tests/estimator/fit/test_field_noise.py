"""Meters whose noise lingers, whose ratios are off and whose clocks wander, with none of that declared."""

import numpy as np
import pytest

from simulator import FIELD_PMU, feeder_33, generated_feeder
from tests.estimator.bench import FEEDER, Bench, FieldBench


@pytest.mark.parametrize(("rate", "count"), [(240, 4000), (1, 1000), (0.1, 600)])
def test_lines_are_learnt_at_any_rate(rate, count):
    bench = FieldBench(FEEDER, rate=rate).run(count)
    bench.assert_learnt(within=0.02)
    assert bench.events == []


def test_deviations_hold_the_truth_while_wander_has_hardly_shown():
    benches = [FieldBench(FEEDER, seed=seed).run(700) for seed in range(5)]
    assert not any(bench.events or "drifting" in bench.codes for bench in benches)
    scores = np.concatenate([bench.impedance_errors()[1] for bench in benches])
    assert np.mean(np.abs(scores) < 2) > 0.87
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.35


@pytest.mark.long
def test_meters_that_drift_over_many_minutes_are_no_misfit_and_none_is_blamed():
    bench = FieldBench(feeder_33(), rate=120).run(100_000)
    assert (bench.events, bench.codes, bench.estimate.status) == ([], set(), "settled")


def test_wander_is_not_taken_for_drift_under_independent_loads():
    bench = Bench(FEEDER, meters=FIELD_PMU, rate=30, accuracy=False).run(3000)
    assert bench.events == []
    assert np.abs(bench.scores()).max() < 4
    assert bench.estimate.status == "settled"


def test_three_phases_are_learnt():
    bench = FieldBench(generated_feeder(15, three_phase=True, seed=1)).run(1500)
    bench.assert_learnt(within=0.02)
    assert bench.events == []


def test_forgetting_leaves_the_deviations_honest():
    bench = FieldBench(FEEDER, settings={"forgetting": 0.998}).run(2500)
    bench.assert_learnt(within=0.03)
    assert bench.events == []


def test_each_meters_noise_and_gains_are_learnt():
    bench = FieldBench(FEEDER).run(2000)
    channels = [meter.channels[column] for column in (0, 1) for meter in bench.estimate.meters]
    errors = np.array([channel.ratio_error for channel in channels]) - (np.abs(bench.simulation.gains) - 1)
    assert np.abs(errors / [channel.ratio_error_std for channel in channels]).max() < 3.5
    fastest = [channel.noise[0] for channel in channels[:10]]
    assert [level.seconds for level in fastest] == pytest.approx([1 / 30] * 10)
    assert np.median([level.magnitude for level in fastest]) == pytest.approx(FIELD_PMU.noise.v_mag, rel=0.25)
