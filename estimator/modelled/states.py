"""The switches', taps' and capacitors' states by the level of the readings: topology error identification.

It corrects the record at the start, and later finds an operation that no jump has shown (Monticelli, 1999).
"""

import numpy as np

from estimator.arrays import RealArray
from estimator.fit.quantiles import chi_square
from estimator.modelled.feeder import Response
from estimator.modelled.operating_point import OperatingPoint
from estimator.modelled.operations import OPERATION_PENALTY, TAP_STEPS_AT_ONCE, Matcher, Operation, Templates
from estimator.modelled.search import Hypothesis, search
from estimator.network.circuit import Circuit, is_regulator, positions_of, recorded_position

# Prior odds, as −2 log: against a state other than the one believed, beyond those against its operation, and against
# one of which nothing is believed.
_BELIEVED_PENALTY, _UNKNOWN_PENALTY = 12.0, 1.0
_SHORTLIST = 4


class _LevelJudge:
    """The states of the `unknown` elements are anybody's guess. Unless `sceptical`, switching them costs nothing."""

    def __init__(self, point: OperatingPoint, unknown: frozenset[int], *, sceptical: bool = True) -> None:
        self._unknown, self._first, self._discount = unknown, point, 0 if sceptical else OPERATION_PENALTY
        self.points = {point.response.switching.key: point}

    def weighed(self, operations: tuple[Operation, ...], response: Response) -> Hypothesis:
        if response.switching.key not in self.points:
            self.points[response.switching.key] = self._first.under(response)
        point, circuit = self.points[response.switching.key], response.feeder.circuit
        penalty = sum(self._penalty(circuit, operation) for operation in operations)
        # Readings of zero would be all the likelier for a model that expects nothing else, whatever else it got wrong.
        dead = (response.reduction.energised != self._first.response.reduction.energised).any()
        log_det = (self._first if dead else point).gaussian.log_det()
        return Hypothesis(operations, response, point.cost + log_det + penalty, fits(point))

    def promising(self, hypothesis: Hypothesis) -> list[Operation]:
        point = self.points[hypothesis.response.switching.key]
        circuit, templates = point.response.feeder.circuit, Templates.at(point.response, point.excitation)
        penalties = np.array([self._penalty(circuit, operation) for operation in templates.operations])
        matcher = Matcher(templates, point.gaussian, penalties)
        return matcher.ranked(point.gaussian.whiten_one(point.residual), _SHORTLIST)

    def _penalty(self, circuit: Circuit, operation: Operation) -> float:
        if operation.element not in self._unknown:
            return operation.penalty(circuit) + _BELIEVED_PENALTY
        # Loads that are small look much like loads that are cut off.
        return _UNKNOWN_PENALTY if operation.position is not None else operation.penalty(circuit) - self._discount


def fits(point: OperatingPoint) -> bool:
    """Whether the model could give these readings. Its priors are rough, so it is allowed twice what chance would."""
    return point.cost < 2 * chi_square(2 * int(point.known.sum()))


def not_on_record(circuit: Circuit) -> frozenset[int]:
    adjustable = {index for index in circuit.adjustable if recorded_position(circuit.elements[index]) is None}
    lines = {index for index, line in enumerate(circuit.network.lines or ()) if line.normal is None}
    return frozenset(adjustable | lines)


def likeliest_state(point: OperatingPoint, unknown: frozenset[int] = frozenset()) -> OperatingPoint:
    """The same readings, in the state that explains them best, by one correction after another."""
    moved = set[int]()
    for _ in range(3 * len(point.response.feeder.circuit.adjustable) + 12):
        point = _with_taps_solved(point, unknown | moved)
        judge = _LevelJudge(point, unknown | moved)
        best = search(judge, judge.weighed((), point.response))[0]
        if not best.operations:
            break
        point, moved = judge.points[best.response.switching.key], moved | best.elements
    return point


def _with_taps_solved(point: OperatingPoint, unknown: frozenset[int]) -> OperatingPoint:
    """The unknown taps by least squares, all at once. One at a time, each is held back by the others' errors."""
    circuit, switching = point.response.feeder.circuit, point.response.switching
    if sum(is_regulator(circuit.elements[element]) for element in unknown) < 2:
        return point
    templates = Templates.at(point.response, point.excitation)
    chosen = [k for k in np.flatnonzero(templates.is_tap) if templates.operations[k].element in unknown]
    whitened = point.gaussian.whiten(templates.effects[chosen].view(float))
    information = whitened @ whitened.T + np.eye(len(chosen)) / TAP_STEPS_AT_ONCE**2
    for index, steps in zip(
        chosen, np.linalg.solve(information, whitened @ point.gaussian.whiten_one(point.residual)), strict=True
    ):
        element = templates.operations[index].element
        allowed = positions_of(circuit.elements[element])
        position = np.clip(switching.position[element] + round(steps), allowed[0], allowed[-1])
        switching = circuit.moved(switching, element, position)
    solved = point.under(point.response.under(switching))
    return solved if solved.cost < point.cost else point


def other_topologies(point: OperatingPoint) -> list[Response]:
    """Those that the readings allow best, with no regard to what is believed."""
    judge = _LevelJudge(point, frozenset(point.response.feeder.operable), sceptical=False)
    ranked = search(judge, judge.weighed((), point.response), transfers=True)
    return [hypothesis.response for hypothesis in ranked if hypothesis.operations and hypothesis.fits][:_SHORTLIST]


def position_deviations(templates: Templates, point: OperatingPoint) -> RealArray:
    """For each template, the standard deviation of its amplitude by these readings. Taps are judged together, since
    those in series look alike."""
    whitened = point.gaussian.whiten(templates.effects.view(float))
    information, taps = whitened @ whitened.T, np.flatnonzero(templates.is_tap)
    variance = 1 / np.maximum(information.diagonal(), 1e-12)
    variance[taps] = np.linalg.inv(information[np.ix_(taps, taps)] + 1e-6 * np.eye(len(taps))).diagonal()
    return np.asarray(np.sqrt(np.abs(variance)))
