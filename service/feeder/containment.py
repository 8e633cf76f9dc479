"""Keeps a sample on which the estimator raises from stopping its feeder: it is found by bisection, and left out.

A failed update may have left the estimator half changed, so each attempt needs a copy to go back to. A worker spares
itself that cost: its checkpoint is such a copy, and it returns there when it meets `EstimatorRaised`.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from estimator import Estimator
from estimator.arrays import ComplexArray, RealArray
from estimator.results import Event, Problem
from service.feeder.parsing import moment

log = logging.getLogger(__name__)

Arrays = dict[str, np.ndarray]

# An estimator that fails on everything must not hold up other feeders. So for each so many samples lost in a row, one
# more is passed over between attempts, and the samples lost exceed the offending ones by at most one in so many.
_PATIENCE = 64
_MOST_PASSED_OVER = 1024
# In meter time. Whoever looks once a day sees the problem.
_REPORTED_SECONDS = 86_400


class EstimatorRaised(Exception):
    """The estimator raised, and there was no copy to go back to. The pipeline must be thrown away."""


@dataclass
class Failures:
    """The samples that were left out. `t` and `cause` are those of the latest on which the estimator raised."""

    count: int = 0
    in_a_row: int = 0
    to_pass_over: int = 0
    t: float = 0.0
    cause: str = ""

    def note(self, t: float, error: Exception) -> None:
        self.count, self.in_a_row = self.count + 1, self.in_a_row + 1
        self.to_pass_over = min(self.in_a_row // _PATIENCE, _MOST_PASSED_OVER)
        self.t, self.cause = t, f"{error!r:.300}"

    def pass_over(self, offered: int) -> int:
        passed = min(self.to_pass_over, offered)
        self.count += passed
        self.in_a_row += passed
        self.to_pass_over -= passed
        return passed

    def problems(self, now: float | None) -> list[Problem]:
        if not self.count or (now is not None and now > self.t + _REPORTED_SECONDS):
            return []
        lost = f"{self.count:,} samples were" if self.count > 1 else "1 sample was"
        detail = f"{lost} left out, because the estimator raised {self.cause}, last on that of {moment(self.t)}"
        if self.in_a_row >= _PATIENCE:
            detail += f"; it has taken none of the last {self.in_a_row:,}, so learning has stopped"
        return [Problem("samples_failed", f"{detail}. This is a fault in ybus: report it with a backup of the feeder")]


def update_contained(
    estimator: Estimator,
    revive: Callable[[Arrays], Estimator],
    samples: tuple[ComplexArray, ComplexArray, RealArray],
    failures: Failures,
) -> tuple[Estimator, list[Event]]:
    """An estimator that has taken every sample that it can, and their events. `revive` makes one from its arrays."""
    v, i, t = samples
    events: list[Event] = []
    saved: Arrays = {}
    start, size = 0, 1 if failures.in_a_row else len(t)
    while (start := start + failures.pass_over(len(t) - start)) < len(t):
        saved = saved or _copied(estimator.to_arrays())
        end = min(start + size, len(t))
        try:
            events += estimator.update(v[start:end], i[start:end], t[start:end])
        except MemoryError:
            raise
        except Exception as error:
            estimator = revive(_copied(saved))
            if end - start > 1:
                size = (end - start) // 2
                continue
            if not failures.count:
                log.exception("sample left out", extra={"t": float(t[start])})
            failures.note(float(t[start]), error)
            size = 1
        else:
            saved, size, failures.in_a_row = {}, 2 * size, 0
        start = end
    return estimator, events


def _copied(arrays: Arrays) -> Arrays:
    return {name: np.array(array) for name, array in arrays.items()}
