"""Controllers that are not perfect. Most scenes are dithered, which needs neither a fit nor a solve."""

import numpy as np
import pytest

from benchmarks.excursions import ALLOWED, Run
from estimator.design import Planner
from estimator.design.ledger import LONGEST_DELAY
from estimator.design.plan import Plan
from estimator.design.roster import BASELINE_LIFE
from estimator.results import LineEstimate, Measured
from simulator import (
    EXACT,
    FIELD_PMU,
    Controller,
    FieldLoads,
    Gaussian,
    Simulation,
    feeder_definition,
    grid_d,
    grid_t,
)
from tests.estimator.design.scenes import Scene, with_der, with_load_limits

POOR = {"expected_error": 0.9}


def play(scene, count, **told):
    """The plans, and the true voltage magnitudes that each was made on."""
    plans, voltages = [], []
    for _ in range(count):
        plans.append(scene.round(**told))
        voltages.append(abs(scene.sample.true_v[0]))
    return plans, np.array(voltages)


def baselines(plans):
    return [plan.setpoints[0].v - plan.setpoints[0].dv for plan in plans if plan.setpoints]


@pytest.mark.parametrize("delay", [0, 3, LONGEST_DELAY])
def test_a_delay_is_learnt_and_never_moves_the_baseline(delay):
    plans, _ = play(Scene(grid_d(), faults={"6": Controller(delay=delay)}), 24, **POOR)
    assert [(der.state, der.delay) for der in plans[-1].ders] == [("following", delay), ("following", 0)]
    assert baselines(plans) == pytest.approx([1.0] * 24)


def test_large_moves_wait_until_the_delay_is_known_and_then_keep_the_limits_in_any_order():
    plans, voltages = play(Scene(grid_d(), faults={"6": Controller(delay=3)}), 24)
    moves = {state: [0.0] for state in ("learning", "following")}
    for plan in plans:
        moves[plan.ders[0].state].append(abs(plan.setpoints[0].dv))
    assert max(moves["learning"]) <= 0.005 + 1e-9 < 0.008 < max(moves["following"])
    assert voltages.min() >= 0.95


def test_an_offset_is_learnt_and_taken_out_of_the_setpoints():
    plans, voltages = play(Scene(grid_d(), faults={"6": Controller(v_offset=0.005)}), 16, **POOR)
    assert plans[-1].ders[0].offset["v"] == pytest.approx(0.005, abs=1e-4)
    asked = [1 + plan.setpoints[0].dv for plan in plans[1:-1]]
    assert voltages[2:, 5] == pytest.approx(asked, abs=1e-4)


def test_a_deaf_der_is_named_left_out_and_tried_again_while_the_other_goes_on():
    scene = Scene(grid_d(), faults={"6": Controller(deaf=True)})
    plans, _ = play(scene, 45, **POOR)
    assert any(plan.reason == "der_not_following" and 'bus "6"' in plan.detail for plan in plans)
    assert [der.state for der in plans[-1].ders] == ["left_out", "following"]
    assert [setpoint.bus for setpoint in plans[-1].setpoints] == ["10"]
    scene.controllers.change("6", deaf=False)
    assert play(scene, 55, **POOR)[0][-1].ders[0].state == "following"


def test_a_pause_ends_the_rest_of_a_der_that_is_left_out():
    scene = Scene(grid_d(), faults={"6": Controller(deaf=True)})
    assert play(scene, 45, **POOR)[0][-1].ders[0].state == "left_out"
    scene.plan = Plan("hold", "paused", memory=scene.plan.memory)
    assert scene.round(**POOR).ders[0].state == "learning"


def test_the_guard_holds_when_a_wrong_estimate_has_broken_a_limit():
    grid = with_load_limits(with_der(with_der(grid_d(), "6", q_min=-5, q_max=5), "10", q_min=-5, q_max=5), v_min=0.96)
    # On this Ŷ the loads hang on the substation, and hardly follow the DERs.
    wrong = grid.admittance.copy()
    for node in set(range(1, 13)) - {5, 9}:
        wrong[np.ix_([0, node], [0, node])] += (300 - 900j) * np.array([[1, -1], [-1, 1]])
    plans, voltages = play(Scene(grid, faults={}), 22, admittance=wrong)
    broken = np.flatnonzero(np.delete(voltages, [5, 9], axis=1).min(axis=1) < 0.96 - 1e-5)
    assert len(broken)
    assert {plans[round].reason for round in broken} == {"limit_exceeded"}
    assert (np.diff(broken) > 1).all()


def test_the_guard_refuses_setpoints_that_would_add_to_a_breach_whatever_the_planner_says(monkeypatch):
    scene = Scene(grid_d().with_bus("4", v_min=0.985))
    monkeypatch.setattr(Planner, "_design", lambda self, situation, allowed, *_: allowed.baseline - 0.001)
    plan = scene.round()
    assert (plan.reason, plan.setpoints) == ("limit_exceeded", ())
    assert 'bus "4" was measured below its limit' in plan.detail


def test_no_baseline_is_taken_while_a_late_controller_may_still_act():
    scene = Scene(grid_d(), faults={"6": Controller(delay=4)})
    play(scene, 20, **POOR)
    plans = [scene.round(switched=True, **POOR), *play(scene, 12, **POOR)[0]]
    assert [plan.status for plan in plans[:5]] == ["hold"] * 5
    assert baselines(plans) == pytest.approx([1.0] * sum(plan.status != "hold" for plan in plans))
    assert plans[-1].setpoints


@pytest.mark.parametrize("trip_safe", [False, True])
def test_trip_safe_keeps_the_allowance_through_every_single_trip(trip_safe):
    grid = with_der(with_der(grid_t(), "2", q_min=-5, q_max=5), "3", q_min=-5, q_max=5)
    exact = [Measured(line.admittance, np.zeros((1, 1)), np.zeros((1, 1))) for line in grid.lines]
    lines = [LineEstimate(*line.ends, "", "closed", y, None, True) for line, y in zip(grid.lines, exact, strict=True)]
    plans, voltages = play(
        Scene(grid, feeder_definition(grid, EXACT, design={"trip_safe": trip_safe})), 10, lines=lines
    )
    added = []
    for line in grid.lines:
        tripped = Simulation(grid.opened(*line.ends), loads=Gaussian(0), meters=EXACT)
        beyond = []
        for setpoints in [(), *(plan.setpoints for plan in plans[-4:])]:
            tripped.obey(setpoints)
            beyond.append((0.95 - abs(tripped.run(1).true_v[0, 3:])).clip(min=0))
        added.append((np.array(beyond) - beyond[0]).max())
    assert (max(added) <= ALLOWED["voltage"]) == trip_safe
    assert np.ptp(voltages, axis=0).max() > 0.001


def test_faults_in_combination_keep_the_allowance_under_field_noise():
    faults = {"2": Controller(delay=2, ramp=0.01), "3": Controller(v_offset=-0.002, saturation=0.02)}
    run = Run.of(lambda: Simulation(grid_t(), loads=FieldLoads(), meters=FIELD_PMU, seed=1), faults=faults).advance(20)
    assert run.allowances().max() <= 1
    assert max(run.moves) > 0.001
    assert run.plans[-1].ders[0].delay == 2


def test_the_baseline_is_renewed_and_follows_a_new_local_setting():
    scene = Scene(grid_d(), faults={})
    play(scene, 12, **POOR)
    scene.simulation.grid = with_der(grid_d(), "6", v=1.002)
    scene.plan.memory["roster"]["baseline_age"] = BASELINE_LIFE
    plans, _ = play(scene, 8, **POOR)
    assert "baseline" in {plan.reason for plan in plans}
    assert (baselines(plans)[0], baselines(plans)[-1]) == pytest.approx((1, 1.002))


@pytest.mark.parametrize("fault", ["frozen", "offline"])
def test_a_der_that_stops_following_is_left_out(fault):
    scene = Scene(grid_d(), faults={})
    assert play(scene, 14, **POOR)[0][-1].ders[0].state == "following"
    scene.controllers.change("6", **{fault: True})
    plans = (scene.round(**POOR) for _ in range(100))
    alone = next(plan for plan in plans if len(plan.setpoints) == 1)
    assert (alone.ders[0].state, alone.setpoints[0].bus) == ("left_out", "10")
