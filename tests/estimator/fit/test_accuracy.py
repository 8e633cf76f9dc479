"""Method `ml` on real meters: as right as the samples allow, with intervals that mean what they say."""

from dataclasses import replace

import numpy as np
import pytest

from simulator import (
    EXACT,
    MICRO_PMU,
    Households,
    Metering,
    Noise,
    feeder_33,
    generated_feeder,
    grid_d,
    grid_t,
    ieee_13,
)
from tests.estimator.bench import Bench


def test_voltage_noise_ruins_least_squares_but_not_maximum_likelihood():
    likelihood = Bench(feeder_33()).run(2000)
    squares = Bench(feeder_33(), settings={"method": "rls", "forgetting": 1.0}).run(2000)

    likelihood.assert_identified(within=0.01)
    assert squares.error > 0.9
    assert squares.estimate.expected_error == pytest.approx(squares.error, rel=0.05)
    assert "least_squares_poor" in squares.codes


@pytest.mark.parametrize(
    "shape",
    [
        {"ties": 2},
        {"level": "lv"},
        {"level": "lv", "loops": 2},
        {"three_phase": True, "ties": 1},
        {"three_phase": True, "loops": 2},
        {"three_phase": True, "shunts": True},
        {"junctions": 4},
    ],
    ids=str,
)
def test_generated_feeders_are_identified(shape):
    bench = Bench(generated_feeder(24, seed=2, **shape), junctions=False).run(3000)

    bench.assert_claims_hold()
    assert bench.lines("closed") == bench.truly_closed
    assert bench.error < 2.5 * bench.estimate.expected_error
    assert np.mean(np.abs(bench.scores()) < 3) > 0.95
    assert bench.happened == []


def test_a_very_short_line_is_closed_and_does_not_disturb_the_long_ones():
    bench = Bench(feeder_33().rescaled("9", "10", 1e-4)).run(2000)
    short = bench.line("9", "10")

    assert bench.estimate.status == "settled"
    assert (short.state, short.determined) == ("closed", False)
    assert abs(short.z.value) < 4 * np.hypot(short.z.real_std, short.z.imag_std) < 1e-3
    assert bench.line("10", "11").z.value == pytest.approx(bench.simulation.grid.line("10", "11").z, rel=0.01)
    assert "impedance_undetermined" in bench.codes


def test_shunts_are_estimated_under_the_symmetric_structure():
    bench = Bench(grid_t()).run(1000)

    bench.assert_identified(within=0.005)
    assert bench.estimate.admittance.sum(axis=1) == pytest.approx(bench.simulation.admittance.sum(axis=1), abs=0.01)


def test_a_spur_to_a_junction_does_not_keep_a_feeder_from_settling():
    bench = Bench(ieee_13()).run(1000)

    assert bench.estimate.status == "settled"
    assert bench.lines("unknown") == {frozenset(("671", "680"))}
    assert bench.line("671", "680").y is None


def test_instrument_transformers_are_estimated_with_the_lines():
    Bench(feeder_33(), meters=Metering(transformer_class=0.2)).run(8000).assert_identified(within=0.04)


def test_exact_meters_give_the_exact_matrix():
    Bench(grid_d(), meters=EXACT).run(100).assert_identified(within=1e-5)


def test_intervals_and_the_expected_error_are_calibrated():
    benches = [Bench(grid_d(), seed=seed).run(600) for seed in range(16)]
    scores = np.concatenate([bench.scores() for bench in benches])

    assert 0.92 < np.mean(np.abs(scores) < 2) < 0.985
    assert 0.7 < np.sqrt(np.mean([(b.error / b.estimate.expected_error) ** 2 for b in benches])) < 1.35


def test_intervals_stay_calibrated_with_forgetting():
    bench, scores = Bench(grid_d(), settings={"forgetting": 0.99}).run(400), []
    for _ in range(10):
        scores += list(bench.run(300).scores())

    assert 0.75 < np.std(scores) < 1.25


@pytest.mark.parametrize("factor", [1 / 4, 4])
def test_intervals_follow_the_samples_when_the_declared_noise_is_wrong(factor):
    declared = Noise(**{name: value * factor for name, value in vars(MICRO_PMU).items()})
    wrong, right = Bench(feeder_33(), declared=declared).run(1500), Bench(feeder_33()).run(1500)

    wrong.assert_identified()
    assert wrong.estimate.expected_error == pytest.approx(right.estimate.expected_error, rel=0.1)
    assert [(problem.code, problem.bus) for problem in wrong.estimate.problems] == [("noise_mismatch", None)]
    assert wrong.estimator.outliers == 0


def test_one_noisy_meter_is_weighed_down_and_named_unless_it_is_declared():
    meters = Metering(bus_noise={"7": replace(MICRO_PMU, v_mag=1e-3, v_deg=0.1)})
    declared, undeclared = (Bench(feeder_33(), meters=meters, declared=d).run(1500) for d in (meters, MICRO_PMU))

    assert declared.estimate.problems == ()
    assert [(problem.code, problem.bus) for problem in undeclared.estimate.problems] == [("noise_mismatch", "7")]
    undeclared.assert_identified(within=1.5 * declared.error)


def test_household_loads_identify_a_low_voltage_feeder():
    Bench(generated_feeder(20, seed=2, level="lv"), loads=Households()).run(1440).assert_identified(within=0.08)


def test_records_are_the_estimate_before_any_sample_and_help_the_first_ones():
    recorded, plain = Bench(grid_d(), records=0.05), Bench(grid_d())
    assert recorded.error < 0.15
    assert recorded.lines("unknown") == recorded.truly_closed

    assert recorded.run(10).error < plain.run(10).error / 2


def test_wrong_records_are_told_from_right_ones():
    bench = Bench(feeder_33(), records=1e-9)
    network = bench.estimator.network
    factors = {("4", "5"): 1.05, ("23", "24"): 3}
    lines = [
        replace(x, z=np.multiply(x.z, factors.get((x.from_bus, x.to_bus), 1)), tolerance=0.3) for x in network.lines
    ]
    bench.estimator.reconfigure(replace(network, lines=lines))
    checks = {(x.from_bus, x.to_bus): x.record for x in bench.run(2000).estimate.lines if x.record}

    assert len(checks) == 32
    assert {ends for ends, check in checks.items() if check.significant} == set(factors)
    assert {ends for ends, check in checks.items() if check.outside_tolerance} == {("23", "24")}
    assert checks["23", "24"].deviation == pytest.approx(2 / 3, abs=0.01)
    bench.assert_identified(within=0.01)
