import time

import numpy as np
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from pyomo.core import ConcreteModel, Constraint, Objective, Param, Var, maximize
from scipy.sparse import coo_matrix

from estimator.design.ipopt import INFEASIBLE, SOLVED, TIMED_OUT, Ipopt


class LogProduct(ExternalGreyBoxModel):
    fault = None

    def input_names(self):
        return ["x", "y"]

    def output_names(self):
        return ["log xy"]

    def set_input_values(self, input_values):
        if self.fault:
            raise self.fault
        self.point = input_values.copy()

    def evaluate_outputs(self):
        return np.log(self.point).sum(keepdims=True)

    def evaluate_jacobian_outputs(self):
        return coo_matrix(1 / self.point[None])


@pytest.fixture
def model():
    """The largest rectangle with x + 2y at most `fence` has x = fence / 2 and y = fence / 4."""
    model = ConcreteModel()
    model.side = Var(range(2), bounds=(0.1, None), initialize=0.5)
    model.fence = Param(mutable=True, initialize=4.0)
    model.box = ExternalGreyBoxBlock()
    model.box.set_external_model(LogProduct(), inputs=list(model.side.values()))
    model.area = Objective(expr=model.box.outputs["log xy"], sense=maximize)
    model.budget = Constraint(expr=(0, model.side[0] + 2 * model.side[1], model.fence))
    return model


def test_a_model_is_solved_again_when_only_a_parameter_has_changed(model, capfd):
    for fence in (4, 12):
        model.fence = fence
        assert Ipopt(model, {}).solve(np.inf) in SOLVED
        assert [side.value for side in model.side.values()] == pytest.approx([fence / 2, fence / 4], rel=1e-5)
    assert capfd.readouterr() == ("", "")


def test_trouble_comes_back_as_a_status(model):
    assert Ipopt(model, {}).solve(time.monotonic() - 1) == TIMED_OUT
    model.fence = 0.2
    assert Ipopt(model, {}).solve(np.inf) == INFEASIBLE
    model.fence, model.box.get_external_model().fault = 4, ArithmeticError()
    assert Ipopt(model, {}).solve(np.inf) == "Invalid_Number_Detected"


def test_a_bug_in_the_grey_box_is_not_mistaken_for_a_hard_problem(model):
    model.box.get_external_model().fault = KeyError("a bug")
    with pytest.raises(KeyError, match="a bug"):
        Ipopt(model, {}).solve(np.inf)


@pytest.mark.parametrize("content", ["max_iter 0", "linear_solver ma57", "output_file stray.txt", "no_such_option 1"])
def test_an_options_file_in_the_working_folder_is_not_read(model, content, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text(content + "\n")
    assert Ipopt(model, {}).solve(np.inf) in SOLVED
    assert [path.name for path in tmp_path.iterdir()] == ["ipopt.opt"]
    assert capfd.readouterr() == ("", "")


def test_algebra_that_is_not_linear_is_refused(model):
    model.circle = Constraint(expr=model.side[0] ** 2 <= 1)
    with pytest.raises(ValueError, match="only the grey box may be nonlinear"):
        Ipopt(model, {})
