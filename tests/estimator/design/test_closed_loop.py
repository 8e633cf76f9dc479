"""The real estimator, the planner and a simulated grid together, from the first sample on."""

import pickle
from functools import partial

import numpy as np
import pytest

from benchmarks.excursions import ALLOWED, Run
from estimator.design import Situation
from simulator import (
    MICRO_PMU,
    Der,
    Gaussian,
    Metering,
    Simulation,
    feeder_definition,
    grid_d,
    grid_t,
    ieee_13,
    paper_noise,
)
from tests.estimator.design.scenes import PLANNER, with_der, with_load_limits

TIGHT_T = with_load_limits(grid_t(), v_min=0.97)
TIGHT_D = with_load_limits(
    with_der(with_der(grid_d(), "6", q_min=-0.2, q_max=0.2), "10", q_min=-0.3, q_max=0.3), v_min=0.965, v_max=1.01
)
THREE_PHASE = with_load_limits(
    ieee_13(junctions=False)
    .with_bus("675", der=Der(v=1.0, q_min=-0.6, q_max=0.6))
    .with_bus("646", der=Der(control="power", q_min=-0.2, q_max=0.1, p_min=-0.2, p_max=0.1)),
    v_min=0.97,
    v_max=1.055,
)


def run_of(grid, meters, spread=0.1, definition=None, **settings):
    return Run.of(partial(Simulation, grid, loads=Gaussian(spread), meters=meters, seed=1), definition, **settings)


def assert_within_the_allowance(run, rounds=slice(None)):
    for kind, allowed in ALLOWED.items():
        assert max(run.added[kind][rounds]) <= allowed, kind


@pytest.mark.parametrize(
    ("grid", "meters", "spread", "settings", "rounds"),
    [
        pytest.param(TIGHT_T, paper_noise(TIGHT_T), 0.01, {"method": "rls"}, 50, id="T, rls"),
        pytest.param(TIGHT_T, MICRO_PMU, 0.1, {"method": "ml"}, 30, id="T, ml, loads that break limits"),
        pytest.param(TIGHT_D, MICRO_PMU, 0.1, {"method": "ml"}, 45, id="D, ml"),
        pytest.param(
            TIGHT_D,
            Metering(channels={"4": "current", "13": "none"}),
            0.1,
            {"method": "ml", "records": 0.2},
            30,
            id="D, ml, missing meters",
        ),
        pytest.param(THREE_PHASE, MICRO_PMU, 0.1, {"method": "ml"}, 30, id="three-phase, ml"),
    ],
)
def test_the_real_grid_keeps_tight_limits_while_it_is_probed(grid, meters, spread, settings, rounds):
    run = run_of(grid, meters, spread, **settings).advance(rounds)
    assert_within_the_allowance(run)
    assert run.plans[0].status == "starting"
    assert run.outcomes()["optimal"] >= 8
    ordered = [[setpoint.v for setpoint in plan.setpoints] for plan in run.plans if plan.setpoints]
    # Where the loads alone come near the limits, only the allowance is left to probe with.
    assert np.ptp(ordered, axis=0).max() > (0.001 if grid is TIGHT_T and spread > 0.05 else 0.005)


@pytest.mark.parametrize("grid", [TIGHT_D, THREE_PHASE], ids=["balanced", "three-phase"])
def test_least_squares_that_voltage_noise_has_ruined_is_never_planned_on(grid):
    run = run_of(grid, MICRO_PMU, method="rls").advance(30)
    assert_within_the_allowance(run)
    assert run.loop.error() > 0.8
    assert run.outcomes()["starting"] > 25
    assert not run.outcomes()["optimal"]


def test_a_line_current_limit_is_kept_with_an_estimated_admittance():
    definition = feeder_definition(grid_t(), paper_noise(grid_t()))
    next(line for line in definition["lines"] if (line["from"], line["to"]) == ("3", "6"))["i_max"] = 0.74
    run = run_of(grid_t(), paper_noise(grid_t()), 0.01, definition).advance(30)
    assert -0.05 < max(run.beyond["current"]) < 0
    assert run.outcomes()["optimal"] > 15


@pytest.mark.long
def test_probing_at_least_halves_the_error_where_limits_leave_room():
    grid = with_load_limits(with_der(with_der(grid_t(), "2", q_min=-5, q_max=5), "3", q_min=-5, q_max=5), v_min=0.8)
    run = run_of(grid, MICRO_PMU, 0.02).advance(40)
    assert run.loop.error() < run.twin.error() / 2


def test_a_trip_stops_probing_at_its_first_sample_and_probing_resumes():
    run = run_of(grid_d(), MICRO_PMU)
    for loop in (run.loop, run.twin):
        history = loop.simulation.run(1000)
        loop.estimator.update(history.v, history.i, history.t)
    run.advance(10).open("1", "6").advance(12)
    reasons = [plan.reason for plan in run.plans[9:]]
    assert reasons[:2] == [None, "change_suspected"]
    assert "line_switched" in reasons
    assert run.plans[-1].status == "optimal"
    assert_within_the_allowance(run, slice(11, None))


@pytest.mark.parametrize("method", ["ml", "rls"])
def test_a_situation_can_be_solved_in_another_process(method):
    loop = run_of(grid_t(), paper_noise(grid_t()), method=method).advance(28).loop
    situation = Situation.of(loop.estimator, loop.limits, 29, loop.plan)
    copy = pickle.loads(pickle.dumps(situation))
    plan = PLANNER.plan(situation, 60)
    loop.step()
    assert plan.status == "optimal"
    assert PLANNER.plan(copy, 60) == PLANNER.plan(situation, 60) == plan
