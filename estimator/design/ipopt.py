"""Solves a Pyomo model that has a grey box with the IPOPT inside the ipyopt wheel.

Pyomo's own routes to IPOPT need an executable or the ASL library, and pip installs neither. Here the model's algebra,
which must be linear, is read as a matrix, and the grey box's outputs become a function of its inputs. The model's
variables hold the start, and afterwards the solution.
"""

import threading
import time
from collections.abc import Sequence
from typing import Any

import ipyopt
import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import Constraint, Objective, Var
from pyomo.repn import generate_standard_repn

from estimator.arrays import RealArray

SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
INFEASIBLE = "Infeasible_Problem_Detected"
TIMED_OUT = "User_Requested_Stop"

# IPOPT's ApplicationReturnStatus.
_STATUSES = {
    0: SOLVED[0],
    1: SOLVED[1],
    2: INFEASIBLE,
    3: "Search_Direction_Becomes_Too_Small",
    4: "Diverging_Iterates",
    5: TIMED_OUT,
    -1: "Maximum_Iterations_Exceeded",
    -2: "Restoration_Failed",
    -3: "Error_In_Step_Computation",
    -13: "Invalid_Number_Detected",
}
_FIXED_OPTIONS: dict[str, str | float] = {
    # IPOPT's default is to obey any ipopt.opt in the working folder.
    "option_file_name": "",
    "print_level": 0,
    "sb": "yes",
    "hessian_approximation": "limited-memory",
}
# MUMPS, IPOPT's linear solver, keeps global state.
_ONE_AT_A_TIME = threading.Lock()


class Ipopt:
    """The solver for `model` with its parameters as they are now. It has one objective and one grey box with outputs.

    `options` are IPOPT's.
    """

    def __init__(self, model: Any, options: dict[str, str | float]) -> None:
        (block,) = model.component_data_objects(ExternalGreyBoxBlock)
        (objective,) = model.component_data_objects(Objective, active=True)
        constraints = list(model.component_data_objects(Constraint, active=True))
        inputs, outputs = list(block.inputs.values()), list(block.outputs.values())
        of_box = {id(variable) for variable in (*inputs, *outputs)}
        self._box, self._inputs, self._options = block.get_external_model(), len(inputs), options | _FIXED_OPTIONS
        self._variables = inputs + [each for each in model.component_data_objects(Var) if id(each) not in of_box]

        relations = [constraint.to_bounded_expression(evaluate_bounds=True) for constraint in constraints]
        expressions = [int(objective.sense) * objective.expr, *(body for _, body, _ in relations)]
        matrix, self._constants = _coefficients(expressions, self._variables + outputs)
        self._by_variable, self._by_output = np.hsplit(matrix, [len(self._variables)])
        self._row_bounds = _bounds([(low, high) for low, _, high in relations])
        nonzero = self._by_variable[1:] != 0
        nonzero[:, : self._inputs] |= self._by_output[1:].any(axis=1, keepdims=True)
        self._rows, self._columns = np.nonzero(nonzero)
        self._error: Exception | None = None

    def solve(self, deadline: float) -> str:
        """IPOPT's return status. It stops at `deadline`, a time of `time.monotonic`."""
        self._error = None
        start = np.array([variable.value for variable in self._variables], float)
        no_hessian = np.zeros(0, int), np.zeros(0, int)
        with _ONE_AT_A_TIME:
            program = ipyopt.Problem(
                len(start),
                *_bounds([variable.bounds for variable in self._variables]),
                len(self._constants) - 1,
                *self._row_bounds,
                (self._rows, self._columns),
                no_hessian,
                lambda x: float(self._values(x)[0]),
                lambda x, out: np.copyto(out, self._jacobian(x)[0]),
                lambda x, out: np.copyto(out, self._values(x)[1:]),
                lambda x, out: np.copyto(out, self._jacobian(x)[1 + self._rows, self._columns]),
                # This IPOPT has no limit on wall-clock time.
                intermediate_callback=lambda *_: time.monotonic() <= deadline and self._error is None,
                ipopt_options=self._options,
            )
            solution, _, status = program.solve(start)
        if self._error is not None:
            raise self._error
        for variable, solved in zip(self._variables, solution.tolist(), strict=True):
            variable.set_value(solved, skip_validation=True)
        return _STATUSES.get(status, f"status {status}")

    def _values(self, x: RealArray) -> RealArray:
        """The objective, and then each constraint's body."""
        if not self._move_box(x) or not np.isfinite(self._box.evaluate_outputs()).all():
            return np.full(len(self._constants), np.nan)
        return np.asarray(self._constants + self._by_variable @ x + self._by_output @ self._box.evaluate_outputs())

    def _jacobian(self, x: RealArray) -> RealArray:
        jacobian = self._by_variable.copy()
        if self._move_box(x):
            jacobian[:, : self._inputs] += self._by_output @ self._box.evaluate_jacobian_outputs().toarray()
        return jacobian

    def _move_box(self, x: RealArray) -> bool:
        """False where the box has no value. NaN then makes IPOPT shorten its step, and a bug is kept to be raised."""
        try:
            self._box.set_input_values(x[: self._inputs].copy())
        except ArithmeticError:
            return False
        except Exception as error:
            self._error = error
            return False
        return True


def _coefficients(expressions: Sequence[Any], variables: Sequence[Any]) -> tuple[RealArray, RealArray]:
    """A and b, such that the expressions are A × variables + b."""
    column_of = {id(variable): column for column, variable in enumerate(variables)}
    matrix, constants = np.zeros((len(expressions), len(variables))), np.zeros(len(expressions))
    for row, expression in enumerate(expressions):
        terms = generate_standard_repn(expression, quadratic=False)
        if not terms.is_linear():
            raise ValueError(f"only the grey box may be nonlinear, but the model has {expression}")
        matrix[row, [column_of[id(variable)] for variable in terms.linear_vars]] = terms.linear_coefs
        constants[row] = terms.constant
    return matrix, constants


def _bounds(pairs: Sequence[tuple[float | None, float | None]]) -> tuple[RealArray, RealArray]:
    low, high = np.array(pairs, float).reshape(-1, 2).T
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
