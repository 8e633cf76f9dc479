import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from estimator.design import Limits, Plan, Planner
from estimator.design.holds import SETTLING_ROUNDS
from estimator.results import Problem
from simulator import (
    EXACT,
    Bus,
    Der,
    Grid,
    Line,
    feeder_33,
    feeder_definition,
    generated_feeder,
    grid_d,
    grid_t,
    ieee_13,
)
from tests.estimator.design.scenes import PLANNER, Scene, with_der, with_load_limits

POOR = {"expected_error": 0.9}


def ordered(plans, field, der=0):
    return np.array([getattr(plan.setpoints[der], field) for plan in plans])


def test_what_a_der_does_not_control_is_predicted_as_the_real_grid_has_it():
    grid = ieee_13(junctions=False).with_bus("675", der=Der(v=1.0, q_min=-1, q_max=1, p_min=-0.3, p_max=0.1))
    scene = Scene(grid.with_bus("646", der=Der(control="power", q_min=-0.2, q_max=0.1)))
    plans, voltages = scene.rounds(8)
    for plan, v in zip(plans, voltages, strict=True):
        s = v * np.conj(grid.admittance @ v)
        for setpoint in plan.setpoints:
            nodes = grid.bus_nodes(setpoint.bus)
            real = abs(v[nodes]).mean(), s[nodes].sum().real, s[nodes].sum().imag
            assert (setpoint.v, setpoint.p, setpoint.q) == pytest.approx(real, abs=1e-6)
    assert np.ptp(ordered(plans, "q")) > 0.1
    assert np.ptp(ordered(plans, "p", 1)) > 0.1


def test_a_fixed_der_is_listed_and_never_moved():
    plans, _ = Scene(with_der(grid_t(), "2", control="fixed")).rounds(8)
    assert ordered(plans, "v") == pytest.approx(1.05)
    assert ordered(plans, "p") == pytest.approx(0.5)
    assert np.ptp(ordered(plans, "v", 1)) > 0.01


@pytest.mark.parametrize("control", ["voltage", "power"])
@pytest.mark.parametrize("told", [{}, POOR], ids=["optimal", "starting"])
def test_no_round_changes_a_voltage_by_more_than_v_step(control, told):
    grid = with_der(grid_d(), "6", control=control, v_step=0.002)
    plans, voltages = Scene(grid).rounds(20, **told)
    own = abs(voltages[:, 5])
    assert all(plan.setpoints for plan in plans)
    assert 0.0003 < abs(np.diff(own)).max() <= 0.002 + 1e-9


def test_an_angle_limit_binds():
    grid = with_der(grid_t(), "3", p_min=0.2, p_max=1.0)
    definition = feeder_definition(grid, EXACT)
    free = np.angle(Scene(grid, definition).rounds(14)[1][:, 5], deg=True)
    definition["buses"][5] |= {"deg_min": -7, "deg_max": -5}
    limited = np.angle(Scene(grid, definition).rounds(14)[1][:, 5], deg=True)
    assert free.min() < -7.5 < -7 <= limited.min() < -6.4
    assert free.max() > -4.5 > -5 >= limited.max() > -5.6


def test_a_line_current_limit_binds():
    grid = feeder_33().with_bus("18", der=Der(v=0.92))
    grid = with_load_limits(grid, v_min=0.8).with_bus("18", v_min=0.85)
    definition = feeder_definition(grid, EXACT)
    definition["lines"] = definition["lines"][:32]

    def largest_current():
        v = Scene(grid, definition).rounds(14)[1]
        return abs((v[:, 9] - v[:, 10]) * grid.line("10", "11").admittance.item()).max()

    assert largest_current() > 0.12
    definition["lines"][9]["i_max"] = 0.08
    assert 0.06 < largest_current() <= 0.08


def test_a_bus_whose_voltage_is_only_inferred_gets_a_wider_margin():
    grid = with_load_limits(with_der(with_der(grid_t(), "2", q_min=-5, q_max=5), "3", q_min=-5, q_max=5), v_min=0.96)
    metered, inferred = (abs(Scene(grid).rounds(16, inferred=nodes)[1][:, 3:]).min() for nodes in ((), (3, 4, 5)))
    assert 0.96 < metered < 0.97
    assert inferred > metered + 0.004


def test_however_quiet_the_loads_probing_leaves_a_quarter_of_the_room_for_a_sudden_one():
    scene = Scene(with_der(with_der(grid_d(), "6", q_min=-5, q_max=5), "10", q_min=-5, q_max=5))
    loads = [node for node in range(1, 13) if node not in (5, 9)]
    room = abs(scene.simulation.run(1).true_v[0, loads]) - 0.95
    left = (abs(scene.rounds(14)[1][:, loads]) - 0.95) / room
    assert 0.25 <= left.min() < 0.3


def test_steps_are_smaller_while_the_estimate_is_less_sure():
    grid = with_der(with_der(grid_d(), "6", q_min=-5, q_max=5), "10", q_min=-5, q_max=5)
    sure, unsure = (ordered(Scene(grid).rounds(12, expected_error=error)[0], "v") for error in (0.001, 0.09))
    assert abs(sure[0] - 1) < 0.004
    assert abs(sure - 1).max() > 0.04
    assert abs(np.diff(unsure)).max() < abs(np.diff(sure)).max() / 2


@pytest.mark.parametrize("told", [{}, POOR], ids=["optimal", "starting"])
def test_probing_goes_on_beside_a_violation_without_worsening_it(told):
    scene = Scene(grid_d().with_bus("4", v_min=0.985))
    unprobed = abs(scene.simulation.run(1).true_v[0, 3])
    plans, voltages = scene.rounds(14, **told)
    assert unprobed < 0.98
    assert abs(voltages[:, 3]).min() >= unprobed - 2e-5
    assert np.ptp(ordered(plans, "v")) > 0.001


@pytest.mark.parametrize("stiffness", [1, 10, 100])
def test_the_dither_keeps_reactive_power_in_range_however_stiff_the_grid(stiffness):
    grid = grid_d()
    for line in grid.lines:
        grid = grid.rescaled(*line.ends, 1 / stiffness)
    plans, v = Scene(grid).rounds(40, **POOR)
    q = (v * np.conj(v @ grid.admittance)).imag[:, [5, 9]]
    assert {plan.status for plan in plans} == {"starting"}
    assert abs(q).max() <= 0.5
    assert np.ptp(q) > 0.03


def test_an_estimate_that_no_real_grid_could_have_is_not_planned_on_whatever_its_stated_error():
    admittance = grid_t().rescaled("3", "6", -1).admittance
    assert Scene(grid_t()).round(admittance=admittance).status == "starting"


@pytest.mark.parametrize(
    ("told", "reason"),
    [
        ({"status": "inconsistent", "problems": (Problem("misfit", "a line is missing"),)}, "inconsistent"),
        ({"suspect": True}, "change_suspected"),
        ({"expected_error": 0.0009}, "target_reached"),
        ({"time_limit": 0}, "solver_timeout"),
    ],
)
def test_a_hold_gives_its_reason_and_no_setpoints_and_ends_by_itself(told, reason):
    scene = Scene(grid_t(), feeder_definition(grid_t(), EXACT, design={"target_error": 0.001}))
    scene.rounds(2, expected_error=0.01)
    plan = scene.round(**{"expected_error": 0.01} | told)
    assert (plan.status, plan.reason, plan.setpoints) == ("hold", reason, ())
    assert scene.round(expected_error=0.01).status == "optimal"


def test_probing_rests_after_a_switch_and_starts_again_with_small_steps():
    scene = Scene(grid_d())
    assert abs(ordered(scene.rounds(10)[0], "v") - 1).max() > 0.01
    scene.simulation.open("7", "10")
    plans = [scene.round(switched=True), *scene.rounds(SETTLING_ROUNDS)[0]]
    assert [plan.reason for plan in plans] == ["line_switched"] * SETTLING_ROUNDS + [None]
    assert abs(plans[-1].setpoints[0].v - 1) < 0.004


@pytest.mark.parametrize(
    ("grid", "told", "cause"),
    [
        (grid_t().with_bus("5", v_min=1.02), {}, 'lower limit on the voltage of bus "5"'),
        (with_der(grid_t(), "3", v_step=0.005).with_bus("3", v_max=1.05), {}, "v_step"),
        (grid_t().with_bus("3", v_max=1.05), POOR, "too poor to show that this is safe"),
        (grid_d().opened("3", "4"), {}, 'bus "4" has no voltage'),
    ],
)
def test_limits_that_cannot_be_kept_are_a_hold_that_names_the_cause(grid, told, cause):
    plan = Scene(grid).round(**told)
    assert plan.reason == "infeasible"
    assert cause in plan.detail


def test_a_der_outside_its_band_is_brought_into_it_once_the_estimate_shows_that_to_be_safe():
    # Bus 2 can take up the reactive power. Its own move cannot be counted on, since its controller may be late.
    plans, _ = Scene(with_der(grid_t(), "2", q_min=-2, q_max=2).with_bus("3", v_max=1.05)).rounds(10)
    assert ordered(plans[5:], "v", 1).max() <= 1.05
    assert Scene(grid_t().with_bus("3", v_max=1.05)).round().reason == "infeasible"


@pytest.mark.parametrize("gain", [lambda: np.nan, lambda: -np.inf, lambda: np.linalg.cholesky(-np.eye(2))])
def test_a_failed_solve_gives_no_setpoints(gain):
    situation = replace(Scene(grid_t()).situation(), objective=lambda v: (gain(), np.ones(6)))
    plan = PLANNER.plan(situation, 60)
    assert (plan.reason, plan.setpoints) == ("solver_failed", ())


def test_without_a_der_or_without_a_sample_there_is_nothing_to_plan():
    assert Scene(feeder_33()).round().reason == "no_der"
    assert PLANNER.plan(replace(Scene(grid_t()).situation(), point=None), 60).reason == "no_data"


def test_a_der_that_is_strained_by_holding_its_voltage_rests_for_longer_each_time():
    grid = with_der(grid_d(), "10", v=None, q_min=-0.06, q_max=0.06).with_bus("10", v_min=0.9)
    scene, reasons = Scene(grid), []
    for k in range(30):
        # The substation's voltage wanders, and its tap moves just when the DER is holding a voltage.
        holding = bool(scene.plan and scene.plan.setpoints)
        scene.simulation.grid = replace(grid, slack_voltage=1.05 if holding else 1 + 0.001 * (k % 2))
        reasons.append(scene.round(**POOR).reason)
    assert set(reasons) == {None, "limit_exceeded"}
    assert np.diff([k for k, reason in enumerate(reasons) if reason is None]).tolist() == [3, 5, 9]


def test_a_der_that_holds_its_voltage_anyway_is_not_rested_again_for_what_the_loads_do():
    scene, reasons = Scene(grid_t()), []
    for k in range(20):
        scene.simulation.grid = replace(grid_t(), slack_voltage=0.99 if k % 5 == 4 else 1.05)
        reasons.append(scene.round(**POOR).reason)
    # The guard lets go in the round of each sag. Only the first is followed by a rest.
    assert {k for k, reason in enumerate(reasons) if reason} <= {4, 5, 9, 14, 19}
    assert reasons[4:6] == ["limit_exceeded"] * 2


def test_changed_limits_apply_at_once_and_the_baseline_survives_them():
    scene = Scene(grid_d())
    scene.rounds(10)
    tight = {
        bus: replace(own, v_min=0.985, deg_min=-20) if bus == "4" else own for bus, own in scene.limits.buses.items()
    }
    scene.limits = Limits(tight)
    _, voltages = scene.rounds(6)
    scene.simulation.obey([])
    assert abs(voltages[:, 3]).min() >= abs(scene.simulation.run(1).true_v[0, 3]) - 2e-5


@pytest.mark.parametrize("told", [{}, POOR], ids=["optimal", "starting"])
def test_another_planner_gives_the_same_plan_from_the_stored_one(told):
    scene = Scene(grid_t())
    scene.rounds(4, **told)
    situation = scene.situation(**told)
    stored = Plan.from_dict(json.loads(json.dumps(scene.plan.to_dict(), allow_nan=False)))
    assert stored == scene.plan
    assert Planner().plan(replace(situation, previous=stored), 60) == PLANNER.plan(situation, 60)


@pytest.mark.parametrize("told", [{}, POOR], ids=["optimal", "starting"])
@pytest.mark.parametrize(
    ("der", "band", "moves"),
    [
        pytest.param(Der(p=0.1, v=1.0), (0.95, 1.05), True, id="nothing to watch"),
        pytest.param(Der(p=0.1, v=1.0), (1.0, 1.0), False, id="no band"),
        pytest.param(Der(p=0.1, v=1.0, p_min=0.1, p_max=0.1), (0.95, 1.05), True, id="no range of p"),
        pytest.param(Der(p=0.1, control="power"), (0.95, 1.05), True, id="no limit on q"),
        pytest.param(Der(p=0.1, control="power", q_min=0), (0.95, 1.05), True, id="one limit on q"),
        pytest.param(Der(p=0.1, control="power", q_min=0, q_max=0), (0.95, 1.05), False, id="no range of q"),
    ],
)
def test_a_lone_der_is_planned_whatever_limits_it_lacks(der, band, moves, told):
    buses = Bus("1"), Bus("2", der=der, v_min=band[0], v_max=band[1])
    scene = Scene(Grid("pair", buses, (Line("1", "2", 0.05 + 0.1j),)))
    unprobed = abs(scene.simulation.run(1).true_v[0, 1])
    plans, voltages = scene.rounds(8, **told)
    own = abs(voltages[:, 1])
    assert {plan.status for plan in plans} == {"starting" if told else "optimal"}
    assert band[0] - 1e-9 <= own.min() <= own.max() <= band[1] + 1e-9
    assert (abs(own - unprobed).max() > 1e-5) == moves


def test_a_feeder_of_300_nodes_is_planned():
    grid = generated_feeder(300, ders=4, three_phase=True)
    for bus in grid.ders:
        grid = with_der(grid, bus, control="power", spread=0)
    definition = feeder_definition(grid, EXACT)
    for bus in definition["buses"]:
        bus |= {"q_min": -0.1, "q_max": 0.1} if bus["kind"] == "der" else {}
    plans, voltages = Scene(grid, definition).rounds(2)
    assert [plan.status for plan in plans] == ["optimal"] * 2
    assert 0.95 <= abs(voltages).min() <= abs(voltages).max() <= 1.05


def test_importing_the_design_loads_no_solver():
    code = "import sys, estimator.design; sys.exit('pyomo' in sys.modules or 'ipyopt' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_without_ipopt_the_hold_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipyopt", None)
    plan = Scene(grid_t()).round()
    assert (plan.reason, plan.setpoints) == ("no_solver", ())
    assert "pip install ipyopt" in plan.detail
