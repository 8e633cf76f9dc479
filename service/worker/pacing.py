"""Shares a worker's one core among its feeders.

Absorbing a batch is cheap, and publishing a result is not. So a feeder publishes only as often as a fixed share of the
core pays for. None of this can change an estimate: it only decides when one is written down.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

SHORTEST_INTERVAL = 0.25
ONE_FEEDERS_SHARE = 0.2
ALL_FEEDERS_SHARE = 0.5
# Results younger than this are worth only a small share.
YOUNG_ENOUGH, SMALL_SHARE = 0.5, 0.1
FORGET_AFTER = 2.0
LONG_TURN = 0.05

# A turn costs about a millisecond however few samples it takes. Past a handful of streaming feeders, each lets its
# batches gather, for so long that all their turns together take about a tenth of the core.
FEEDERS_UNGATHERED = 5
GATHERING_PER_FEEDER = 0.01
LONGEST_GATHERING = 0.25


class Pace:
    def __init__(self) -> None:
        self._queue, self._ledger = threading.Lock(), threading.Lock()
        self._last_turn = threading.Event()
        self._last_turn_is_long_at = 0.0
        self._costs: dict[str, tuple[float, float]] = {}

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Threads that compute at once only fight for the interpreter, so they queue; but not behind a long refit."""
        with self._queue:
            self._last_turn.wait(self._last_turn_is_long_at - time.monotonic())
            over = self._last_turn = threading.Event()
            self._last_turn_is_long_at = time.monotonic() + LONG_TURN
        try:
            yield
        finally:
            over.set()

    @property
    def gathering(self) -> float:
        """Seconds that a feeder should leave between two reads of its log."""
        return min(LONGEST_GATHERING, GATHERING_PER_FEEDER * max(0, len(self._costs) - FEEDERS_UNGATHERED))

    def interval(self, feeder_id: str, cost: float) -> float:
        """Seconds from the start of a publication that took `cost` of processor time to the start of the next."""
        now = time.monotonic()
        with self._ledger:
            self._costs = {name: noted for name, noted in self._costs.items() if noted[1] > now}
            total = cost + sum(spent for name, (spent, _) in self._costs.items() if name != feeder_id)
            thrifty = min(YOUNG_ENOUGH, total / SMALL_SHARE)
            interval = max(SHORTEST_INTERVAL, thrifty, cost / ONE_FEEDERS_SHARE, total / ALL_FEEDERS_SHARE)
            self._costs[feeder_id] = (cost, now + interval + FORGET_AFTER)
        return interval

    def forget(self, feeder_id: str) -> None:
        with self._ledger:
            self._costs.pop(feeder_id, None)
