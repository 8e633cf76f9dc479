from functools import cache
from itertools import product

import numpy as np
import pytest

from estimator.design import Setpoint
from estimator.design.model import DesignModel
from simulator import EXACT, Der, feeder_definition, grid_t, ieee_13
from tests.estimator.design.scenes import PLANNER, Scene, with_der, with_load_limits


@pytest.fixture
def posed(monkeypatch):
    """The models and problems that the planner poses."""
    seen, pose = [], DesignModel.pose

    def record(model, problem, rows, weight):
        seen.append((model, problem))
        pose(model, problem, rows, weight)

    monkeypatch.setattr(DesignModel, "pose", record)
    return seen


def scene_with_every_kind_of_limit(three_phase):
    if three_phase:
        grid = ieee_13(junctions=False).with_bus("675", der=Der(v=1.0, q_min=-1, q_max=1, p_min=-0.3, p_max=0.1))
        grid = grid.with_bus("646", der=Der(control="power", q_min=-0.2, q_max=0.1))
    else:
        grid = with_der(with_der(grid_t(), "2", p_min=0.3, p_max=0.7), "3", control="power")
    definition = feeder_definition(grid, EXACT)
    definition["buses"][3] |= {"deg_min": -10, "deg_max": 10}
    definition["lines"][1]["i_max"] = 2
    return Scene(grid, definition)


@pytest.mark.parametrize("three_phase", [False, True])
def test_the_models_derivatives_agree_with_finite_differences(posed, three_phase):
    scene_with_every_kind_of_limit(three_phase).rounds(6)
    model, problem = posed[-1]
    box = model.pyomo.grid.get_external_model()
    box.describe(problem, np.arange(len(problem.ceiling)))

    def outputs(x):
        box.set_input_values(x)
        return box.evaluate_outputs()

    x = np.random.default_rng(0).uniform(problem.low, problem.high)
    differences = np.column_stack([(outputs(x + h) - outputs(x - h)) / 2e-3 for h in 1e-3 * np.eye(len(x))])
    assert len(x) == 3
    assert problem.evaluate(x)[1] == pytest.approx(differences, rel=1e-3, abs=1e-3)


def test_the_models_objective_is_the_dense_log_det_at_the_voltages_that_the_real_grid_takes(posed):
    scene = Scene(grid_t())
    scene.rounds(5)
    plan = scene.round()
    v = scene.simulation.run(1).true_v[0]
    before = 0.8 * scene.rls.information_matrix()
    scene.rls.update(v, v)
    gain = np.linalg.slogdet(scene.rls.information_matrix())[1] - np.linalg.slogdet(before)[1]

    model, problem = posed[-1]
    u = np.array([setpoint.v for setpoint in plan.setpoints])
    box = model.pyomo.grid.get_external_model()
    box.set_input_values((u - problem.controls(np.zeros(2))) / problem.width)
    assert box.evaluate_outputs()[0] == pytest.approx(gain, rel=1e-5)


@pytest.mark.parametrize(("v_min", "q"), [(0.8, 5.0), (0.97, 1.0)])
def test_the_optimum_is_as_good_as_a_brute_force_search_of_the_real_grid(posed, v_min, q):
    grid = with_load_limits(grid_t(), v_min=v_min, v_max=1.1)
    scene = Scene(with_der(with_der(grid, "2", q_min=-q, q_max=q), "3", q_min=-q, q_max=q))
    unprobed = scene.simulation.run(1)
    v0, q0 = abs(unprobed.true_v[0, 3:]), (unprobed.true_v * unprobed.true_i.conj()).imag[0, 1:3]

    @cache
    def real(v2, v3):
        """The voltages, and whether they are within 70 % of the way to each limit. The planner may use 75 %."""
        scene.simulation.obey([Setpoint("2", v2, 0, 0), Setpoint("3", v3, 0, 0)])
        sample = scene.simulation.run(1)
        v, s = sample.true_v[0], sample.true_v[0] * sample.true_i[0].conj()
        return v, (v0 - abs(v[3:]) <= 0.7 * (v0 - v_min)).all() and (abs(s.imag[1:3] - 0.3 * q0) <= 0.7 * q).all()

    orders = list(product(np.linspace(0.95, 1.05, 21), np.linspace(0.93, 1.07, 29)))
    orders = [order for order in orders if real(*order)[1]]
    scene.simulation.obey([])
    scene.rounds(14)

    shortfalls = []
    for _ in range(8):
        situation = scene.situation()
        scene.plan = PLANNER.plan(situation, 60)
        _, problem = posed[-1]
        low, high = problem.controls(problem.low) - 1e-9, problem.controls(problem.high) + 1e-9
        # Either DER may be back at its baseline, or still at its last order, when the other moves.
        elsewhere = [problem.controls(x) for x in (problem.lowest, problem.highest)]
        in_reach = [
            real(v2, v3)[0]
            for v2, v3 in orders
            if ((low <= (v2, v3)) & (high >= (v2, v3))).all()
            and all(real(v2, other[1])[1] and real(other[0], v3)[1] for other in elsewhere)
        ]
        scene.simulation.obey(scene.plan.setpoints)
        gains = [situation.objective(v)[0] for v in in_reach]
        chosen = situation.objective(scene.simulation.run(1).true_v[0])[0]
        shortfalls.append((max(gains) - chosen) / np.ptp(gains))
    assert max(shortfalls) < 0.02
