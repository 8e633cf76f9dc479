"""The design problem in Pyomo. It is built once for each size, and a round only changes its parameters.

The power flow on Ŷ and the log det are a grey box with exact derivatives, so the program stays small however large Ŷ
is, and only the limits that could bind are handed to IPOPT. The gain is convex along most directions, so optima lie on
the limits and there are several: sixteen points on the linearised limits are ranked, and IPOPT starts from the best
two.
"""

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
_BEYOND_ANY_OFFSET = 2.0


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


def build_model(controls: int, rows: int, corners: int) -> Any:
    """Maximise the gain in log det over each control's `offset` from its baseline, scaled to lie within ±1:

    value ≤ ceiling                                   for each limit on a voltage, angle, reactive power or current
    lowest ≤ offset ≤ highest                         for each control
    Σ rising × highest + falling × lowest ≤ room      for each limit, at the worst corner of what may be in force

    A DER's own ranges are the bounds on `offset`. Its baseline and its earlier orders bound `lowest` and `highest`.
    """
    model = ConcreteModel("setpoints")
    model.controls, model.rows, model.corners = (RangeSet(0, size - 1) for size in (controls, rows, corners))
    model.weight = Param(mutable=True, initialize=1.0)
    model.ceiling = Param(model.rows, mutable=True, initialize=0.0)
    model.rising = Param(model.corners, model.controls, mutable=True, initialize=0.0)
    model.falling = Param(model.corners, model.controls, mutable=True, initialize=0.0)
    model.room = Param(model.corners, mutable=True, initialize=0.0)

    model.offset = Var(model.controls)
    model.lowest = Var(model.controls)
    model.highest = Var(model.controls)
    model.gain = Var()
    model.watched = Var(model.rows)
    model.grid = ExternalGreyBoxBlock()
    model.grid.set_external_model(
        GridBox(controls, rows), inputs=list(model.offset.values()), outputs=[model.gain, *model.watched.values()]
    )

    def worst_corner(m: Any, row: int) -> Any:
        return sum(m.rising[row, k] * m.highest[k] + m.falling[row, k] * m.lowest[k] for k in m.controls) <= m.room[row]

    model.information = Objective(expr=model.weight * model.gain, sense=maximize)
    model.limits = Constraint(model.rows, rule=lambda m, row: m.watched[row] <= m.ceiling[row])
    model.above = Constraint(model.controls, rule=lambda m, k: m.offset[k] <= m.highest[k])
    model.below = Constraint(model.controls, rule=lambda m, k: m.offset[k] >= m.lowest[k])
    model.in_any_order = Constraint(model.corners, rule=worst_corner)
    return model


class DesignModel:
    """The model with room for so many controls and rows of each family, with its solver."""

    def __init__(self, controls: int, rows: int, corners: int) -> None:
        self.pyomo = build_model(controls, rows, corners)

    def pose(self, problem: Problem, rows: IntArray, weight: float) -> None:
        """Set the parameters to those of `problem`, with only its given `rows`. Rows to spare are switched off."""
        model = self.pyomo
        model.grid.get_external_model().describe(problem, np.resize(rows, len(model.rows)))
        model.weight.value = weight
        for parameter, values in (
            (model.ceiling, problem.ceiling[rows]),
            (model.room, problem.room),
            (model.rising, problem.rising),
            (model.falling, problem.falling),
        ):
            indexed = {index if len(index) > 1 else index[0]: float(value) for index, value in np.ndenumerate(values)}
            parameter.store_values(indexed, check=False)
        for family, used in ((model.limits, len(rows)), (model.in_any_order, len(problem.room))):
            for row, constraint in family.items():
                (constraint.activate if row < used else constraint.deactivate)()
        for k in model.controls:
            model.offset[k].bounds = float(problem.low[k]), float(problem.high[k])
            model.lowest[k].bounds = -_BEYOND_ANY_OFFSET, float(problem.lowest[k])
            model.highest[k].bounds = float(problem.highest[k]), _BEYOND_ANY_OFFSET
        self._solver = Ipopt(model, _OPTIONS)

    def solve(self, start: RealArray, deadline: float) -> tuple[str, RealArray]:
        """IPOPT's status, and the offsets at which it ended."""
        model = self.pyomo
        for k, offset in enumerate(start.tolist()):
            model.offset[k].set_value(offset, skip_validation=True)
            model.lowest[k].set_value(min(offset, model.lowest[k].ub), skip_validation=True)
            model.highest[k].set_value(max(offset, model.highest[k].lb), skip_validation=True)
        status = self._solver.solve(deadline)
        return status, np.array([variable.value for variable in model.offset.values()])
