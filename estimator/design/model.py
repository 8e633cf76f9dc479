"""The design problem in Pyomo. It is built once for each size, and a round only changes its parameters."""

from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from pyomo.core import ConcreteModel, Constraint, Objective, Param, RangeSet, Var, maximize
from scipy.sparse import coo_matrix

from estimator.arrays import IntArray, RealArray
from estimator.design.ipopt import Ipopt
from estimator.design.problem import Problem

_OPTIONS: dict[str, str | float] = {
    # The gain is scaled to vary by about 1, and a row by 1 for each allowance.
    "tol": 1e-3,
    "constr_viol_tol": 1e-3,
    "compl_inf_tol": 1e-3,
    "acceptable_tol": 1e-2,
    "acceptable_constr_viol_tol": 1e-3,
    "acceptable_iter": 3,
    "max_iter": 100,
    # The default barrier would pull every start to the middle, and so into the same corner.
    "mu_strategy": "monotone",
    "mu_init": 1e-3,
    "bound_mult_init_method": "mu-based",
}


class GridBox(ExternalGreyBoxModel):  # type: ignore[misc]
    """The power flow on Ŷ and the log det, as functions of the controls.

    With the voltages eliminated, IPOPT has a variable for each control rather than two for each node, and a dense Ŷ
    never reaches its linear solver.
    """

    def __init__(self, controls: int, rows: int) -> None:
        self._names = [f"offset {k}" for k in range(controls)], ["gain", *(f"row {k}" for k in range(rows))]
        self._jacobian = coo_matrix(np.ones((rows + 1, controls)))

    def describe(self, problem: Problem, rows: IntArray) -> None:
        self._problem, self._kept, self._inputs = problem, np.append(0, 1 + rows), b""

    def input_names(self) -> list[str]:
        return self._names[0]

    def output_names(self) -> list[str]:
        return self._names[1]

    def set_input_values(self, input_values: RealArray) -> None:
        # IPOPT asks four questions about each point.
        if input_values.tobytes() != self._inputs:
            outputs, jacobian = self._problem.evaluate(input_values)
            self._outputs: RealArray = outputs[self._kept]
            self._jacobian.data = jacobian[self._kept].ravel()
            self._inputs = input_values.tobytes()

    def evaluate_outputs(self) -> RealArray:
        return self._outputs

    def evaluate_jacobian_outputs(self) -> Any:
        return self._jacobian


def build_model(controls: int, rows: int) -> Any:
    """Maximise the gain in log det over each control's `offset` from its baseline, scaled to lie within ±1:

    size ≥ |offset|                         for each control
    value + doubt × size ≤ ceiling          for each limit on a voltage, angle, reactive power or line current

    A DER's own ranges are the bounds on `offset`. `doubt` is the error that Ŷ may make in predicting a full move.
    """
    model = ConcreteModel("setpoints")
    model.controls, model.rows = RangeSet(0, controls - 1), RangeSet(0, rows - 1)
    model.weight = Param(mutable=True, initialize=1.0)
    model.doubt = Param(model.rows, mutable=True, initialize=0.0)
    model.ceiling = Param(model.rows, mutable=True, initialize=0.0)

    model.offset = Var(model.controls)
    model.size = Var(bounds=(None, 2))
    model.gain = Var()
    model.watched = Var(model.rows)
    model.grid = ExternalGreyBoxBlock()
    model.grid.set_external_model(
        GridBox(controls, rows), inputs=list(model.offset.values()), outputs=[model.gain, *model.watched.values()]
    )

    model.information = Objective(expr=model.weight * model.gain, sense=maximize)
    model.moves = Constraint(model.controls, (-1, 1), rule=lambda m, k, sign: sign * m.offset[k] <= m.size)
    model.limits = Constraint(model.rows, rule=lambda m, k: m.watched[k] + m.doubt[k] * m.size <= m.ceiling[k])
    return model


class DesignModel:
    """The model of one size, with its solver."""

    def __init__(self, controls: int, rows: int) -> None:
        self.pyomo = build_model(controls, rows)

    def pose(self, problem: Problem, rows: IntArray, weight: float) -> None:
        """Set the parameters to those of `problem`, with only its given `rows`."""
        model = self.pyomo
        model.grid.get_external_model().describe(problem, rows)
        model.weight.value = weight
        model.doubt.store_values(dict(enumerate(problem.doubt[rows].tolist())), check=False)
        model.ceiling.store_values(dict(enumerate(problem.ceiling[rows].tolist())), check=False)
        for k, variable in model.offset.items():
            variable.bounds = float(problem.low[k]), float(problem.high[k])
        self._solver = Ipopt(model, _OPTIONS)

    def solve(self, start: RealArray, deadline: float) -> tuple[str, RealArray]:
        """IPOPT's status, and the offsets at which it ended."""
        model = self.pyomo
        model.offset.set_values(dict(enumerate(start.tolist())), skip_validation=True)
        model.size.value = float(np.abs(start).max())
        status = self._solver.solve(deadline)
        return status, np.array([variable.value for variable in model.offset.values()])
