"""The operations that best explain some readings: a best-first search over switchings (Willsky and Jones, 1976)."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from estimator.detection.line_changes import MARGIN
from estimator.modelled.feeder import Response
from estimator.modelled.operations import OPERATION_PENALTY, Operation, joint_penalty

# Three single-phase regulators or capacitors may act at once, and a load transfer is two operations.
_MOST_AT_ONCE = 3
_MOST_TIES_TRIED = 8


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """After these `operations` the feeder has this `response`. `score` is −2 log of its posterior, less a constant."""

    operations: tuple[Operation, ...]
    response: Response
    score: float
    fits: bool

    @property
    def elements(self) -> frozenset[int]:
        return frozenset(operation.element for operation in self.operations)


class Judge(Protocol):
    def weighed(self, operations: tuple[Operation, ...], response: Response) -> Hypothesis: ...

    def promising(self, hypothesis: Hypothesis) -> list[Operation]:
        """The further operations that would explain most of what this leaves."""


def search(judge: Judge, unchanged: Hypothesis, *, transfers: bool = False) -> list[Hypothesis]:
    """The hypotheses that were weighed, the best first. Without `transfers`, those are tried for want of better."""
    circuit, tried = unchanged.response.feeder.circuit, {unchanged.response.switching.key: unchanged}

    def extend(parent: Hypothesis, operations: Iterable[Operation]) -> list[Hypothesis]:
        children = []
        for operation in (operation for operation in operations if operation.element not in parent.elements):
            switching = operation.applied(circuit, parent.response.switching)
            if switching.key not in tried:
                tried[switching.key] = judge.weighed((*parent.operations, operation), parent.response.under(switching))
                children.append(tried[switching.key])
        return children

    def best() -> Hypothesis:
        return min(tried.values(), key=lambda hypothesis: hypothesis.score)

    parent = unchanged
    for _ in range(_MOST_AT_ONCE):
        operations = judge.promising(parent)
        children = extend(parent, operations)
        if not best().fits:
            children += extend(parent, (pole for operation in operations[:2] for pole in operation.by_poles(circuit)))
        if not children or (best().fits and best() not in children):
            break
        # Part of what happened may explain the readings worse than none of it, or seem to explain them all.
        parent = min(children, key=lambda hypothesis: hypothesis.score)
    if transfers or not best().fits or joint_penalty(circuit, best().operations) >= 2 * OPERATION_PENALTY:
        # Neither half of a load transfer looks like the two together.
        for meshed in _with_a_tie_closed(unchanged, judge):
            tried.setdefault(meshed.response.switching.key, meshed)
            extend(meshed, judge.promising(meshed))
    return sorted(tried.values(), key=lambda hypothesis: hypothesis.score)


def rivals_of(ranked: list[Hypothesis]) -> list[Hypothesis]:
    """Those by other elements that the best does not beat by the margin. One that only adds to it is no rival."""
    best = ranked[0]
    return [h for h in ranked[1:] if h.operations and not best.elements <= h.elements and h.score < best.score + MARGIN]


def _with_a_tie_closed(unchanged: Hypothesis, judge: Judge) -> Iterable[Hypothesis]:
    response = unchanged.response
    circuit, in_service = response.feeder.circuit, response.feeder.circuit.in_service(response.switching)
    for tie in [element for element in response.feeder.operable if not in_service[element]][:_MOST_TIES_TRIED]:
        closing = Operation(tie, conducting=(True,) * len(circuit.conductors(tie)))
        yield judge.weighed((closing,), response.under(closing.applied(circuit, response.switching)))
