"""Solves a Pyomo model that has a grey box with the IPOPT inside the casadi wheel.

Pyomo's own routes to IPOPT need an executable or the ASL library, and pip installs neither. Here the model's algebra
is translated once into casadi expressions, its mutable parameters become casadi parameters, and the grey box's
outputs become a callback of its inputs. The model's variables hold the start, and afterwards the solution.
"""

import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import Constraint, Objective, Param, Var, value
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from estimator.arrays import RealArray

SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
INFEASIBLE = "Infeasible_Problem_Detected"
TIMED_OUT = "User_Requested_Stop"

# MUMPS, IPOPT's linear solver, keeps global state.
_ONE_AT_A_TIME = threading.Lock()


class Ipopt:
    """The solver for one `model`, which has one objective and one grey box with outputs. `options` are IPOPT's."""

    def __init__(self, model: Any, options: dict[str, str | float]) -> None:
        (block,) = model.component_data_objects(ExternalGreyBoxBlock)
        (objective,) = model.component_data_objects(Objective, active=True)
        self._box = block.get_external_model()
        inputs, outputs = list(block.inputs.values()), list(block.outputs.values())
        of_box = {id(variable) for variable in (*inputs, *outputs)}
        self._variables = inputs + [each for each in model.component_data_objects(Var) if id(each) not in of_box]
        self._parameters = [each for p in model.component_objects(Param) if p.mutable for each in p.values()]
        relations = [each.to_bounded_expression() for each in model.component_data_objects(Constraint, active=True)]
        # Each side of a constraint becomes a row g ≤ 0, so that mutable bounds are parameters like any other.
        rows = [body - high for _, body, high in relations if high is not None]
        rows += [low - body for low, body, _ in relations if low is not None]
        algebra = _translate([int(objective.sense) * objective.expr, *rows], self._variables, outputs, self._parameters)

        self._deadline = np.inf
        self._error: Exception | None = None
        self._evaluate = _Outputs(len(inputs), len(outputs), self._outputs, self._jacobian)
        self._clock = _Clock(lambda: time.monotonic() > self._deadline or self._error is not None)
        x, p = casadi.MX.sym("x", len(self._variables)), casadi.MX.sym("p", len(self._parameters))
        all_rows = algebra(x, self._evaluate(x[: len(inputs)]), p)
        quiet = {"print_level": 0, "sb": "yes", "hessian_approximation": "limited-memory"}
        settings = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
        program: dict[str, Any] = {"x": x, "p": p, "f": all_rows[0], "g": all_rows[1:]}
        hooks: dict[str, Any] = {"iteration_callback": self._clock, "ipopt": quiet | options}
        self._solver = casadi.nlpsol("design", "ipopt", program, settings | hooks)

    def solve(self, deadline: float) -> str:
        """IPOPT's return status. It stops at `deadline`, a time of `time.monotonic`."""
        self._deadline, self._error = deadline, None
        bounds = np.array([variable.bounds for variable in self._variables], float)
        with _ONE_AT_A_TIME:
            result = self._solver(
                x0=np.array([variable.value for variable in self._variables], float),
                p=np.array([parameter.value for parameter in self._parameters], float),
                lbx=np.nan_to_num(bounds[:, 0], nan=-np.inf),
                ubx=np.nan_to_num(bounds[:, 1], nan=np.inf),
                ubg=0,
            )
        if self._error is not None:
            raise self._error
        for variable, solved in zip(self._variables, result["x"].nonzeros(), strict=True):
            variable.set_value(solved, skip_validation=True)
        return str(self._solver.stats()["return_status"])

    def _outputs(self, inputs: RealArray) -> RealArray | float:
        return self._ask(inputs, self._box.evaluate_outputs)

    def _jacobian(self, inputs: RealArray) -> RealArray | float:
        return self._ask(inputs, lambda: self._box.evaluate_jacobian_outputs().toarray().ravel(order="F"))

    def _ask(self, inputs: RealArray, question: Callable[[], RealArray]) -> RealArray | float:
        """NaN makes IPOPT shorten its step. An exception would only come back from casadi as a status."""
        try:
            self._box.set_input_values(inputs)
            return question()
        except ArithmeticError:
            return np.nan
        except Exception as error:
            self._error = error
            return np.nan


def _translate(expressions: Sequence[Any], *groups: Sequence[Any]) -> Any:
    """A casadi function from a vector for each group of Pyomo components to the values of `expressions`."""
    vectors = [casadi.SX.sym("group", len(group)) for group in groups]
    symbols = {
        id(each): vector[k] for group, vector in zip(groups, vectors, strict=True) for k, each in enumerate(group)
    }

    def leaf(_: Any, child: Any, __: int) -> tuple[bool, Any]:
        if not isinstance(child, int | float) and child.is_expression_type():
            return True, None
        return False, symbols[id(child)] if id(child) in symbols else value(child)

    visitor = StreamBasedExpressionVisitor(
        initializeWalker=lambda root: leaf(None, root, 0),
        beforeChild=leaf,
        exitNode=lambda node, operands: node._apply_operation(operands),
    )
    return casadi.Function("algebra", vectors, [casadi.vertcat(*map(visitor.walk_expression, expressions))])


class _Buffered(casadi.Callback):
    """A callback on raw memory, which costs a tenth of one on casadi's matrices. It reads only its first input."""

    def __init__(self, inputs: Sequence[Any], output: Any, compute: Callable[[RealArray], RealArray | float]) -> None:
        super().__init__()
        self._inputs, self._output, self._compute = inputs, output, compute
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_sparsity_in(self, index: int) -> Any:
        return self._inputs[index]

    def get_sparsity_out(self, _: int) -> Any:
        return self._output

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        np.frombuffer(results[0])[:] = self._compute(np.frombuffer(arguments[0] or b""))
        return 0


class _Outputs(_Buffered):
    def __init__(self, inputs: int, outputs: int, values: Callable[..., Any], jacobian: Callable[..., Any]) -> None:
        dense = casadi.Sparsity.dense
        self._derivative = _Buffered([dense(inputs), casadi.Sparsity(outputs, 1)], dense(outputs, inputs), jacobian)
        super().__init__([dense(inputs)], dense(outputs), values)

    def has_jacobian(self) -> bool:
        return True

    def get_jacobian(self, name: str, input_names: Any, output_names: Any, options: Any) -> Any:
        arguments = self._derivative.mx_in()
        return casadi.Function(name, arguments, [self._derivative(*arguments)], input_names, output_names, options)


class _Clock(_Buffered):
    """Called after each iteration; stops IPOPT by returning 1."""

    def __init__(self, expired: Callable[[], bool]) -> None:
        nothing = [casadi.Sparsity(0, 0)] * casadi.nlpsol_n_out()
        super().__init__(nothing, casadi.Sparsity.scalar(), lambda _: float(expired()))
