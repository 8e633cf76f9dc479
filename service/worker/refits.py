"""When a feeder's estimate is worth solving for and publishing again.

Deviations shrink as 1/√n, so most samples change nothing that a reader could see, and a refit costs as much as
absorbing thousands of them. Times are seconds on any one clock.
"""

from collections import deque
from collections.abc import Iterable, Mapping
from math import inf
from statistics import median
from typing import Any

# A published deviation is then at most 12 % wider than it need be.
GROWTH = 0.25
# Counters whose growth may raise a problem in the topology.
TROUBLES = ("outliers", "incomplete", "late", "ahead", "empty", "repeats")
# A stream has paused when it has been silent for so many of its usual gaps.
SILENT_GAPS, GAPS_REMEMBERED, SHORTEST_SILENCE = 5, 5, 0.25
# Slow drift shows in no counter, so a thousandth of a core goes to refits anyway, within these bounds on their age.
IDLE_SHARE, AGE_BOUNDS = 0.001, (30.0, 300.0)


class Refits:
    def __init__(self, now: float) -> None:
        self._counters: Mapping[str, Any] = {}
        self._gaps = deque([0.0] * GAPS_REMEMBERED, maxlen=GAPS_REMEMBERED)
        self._heard_at = self._published_at = now
        self._arrival: float | None = None
        self._cost = self._kept_waiting = 0.0
        self._grown = True

    def heard(self, arrivals: Iterable[float], counters: Mapping[str, Any], forgetting: float, now: float) -> None:
        """Batches that came at the times `arrivals`, on a clock of their own, have been absorbed."""
        for arrival in arrivals:
            if self._arrival is not None:
                # A sender may wait to see its samples published. That wait must not make the next one longer.
                self._gaps.append(max(0.0, arrival - self._arrival - self._kept_waiting))
            self._arrival, self._kept_waiting = arrival, 0.0
        self._heard_at = now
        before = self._counters
        remembered = min(before.get("samples", 0), 1 / (1 - forgetting) if forgetting < 1 else inf)
        self._grown |= counters["samples"] - before.get("samples", 0) > GROWTH * remembered
        self._grown |= any(counters[name] > (1 + GROWTH) * before.get(name, 0) for name in TROUBLES)

    def published(self, counters: Mapping[str, Any], cost: float, now: float) -> None:
        self._counters, self._cost, self._grown = counters, cost, False
        self._published_at, self._kept_waiting = now, now - self._heard_at

    @property
    def due_at(self) -> float:
        """When a published estimate that lacks some samples is to be renewed, unless more samples come."""
        if self._grown:
            return self._published_at
        silence = max(SHORTEST_SILENCE, SILENT_GAPS * median(self._gaps))
        oldest = min(max(AGE_BOUNDS[0], self._cost / IDLE_SHARE), AGE_BOUNDS[1])
        return min(self._heard_at + silence, self._published_at + oldest)
