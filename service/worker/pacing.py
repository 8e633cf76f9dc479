"""Shares a worker's one core among its feeders.

Absorbing a batch is cheap, and publishing a result is not. So every feeder absorbs at once, and publishes as often as
a fixed share of the core pays for. None of this can change an estimate: it only decides when one is written down.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

SHORTEST_INTERVAL = 0.25
ONE_FEEDERS_SHARE = 0.2
ALL_FEEDERS_SHARE = 0.5
FORGET_AFTER = 5.0
# Threads that compute at once only fight for the interpreter. The second lets others past a long refit.
TURNS = 2


class Pace:
    def __init__(self) -> None:
        self._turns = threading.Semaphore(TURNS)
        self._costs: dict[str, tuple[float, float]] = {}
        self._lock = threading.Lock()

    @contextmanager
    def turn(self) -> Iterator[None]:
        with self._turns:
            yield

    def interval(self, feeder_id: str, cost: float) -> float:
        """Seconds until a feeder may publish again, having just spent `cost` seconds of processor time on it."""
        now = time.monotonic()
        with self._lock:
            self._costs = {name: noted for name, noted in self._costs.items() if noted[1] > now}
            others = sum(spent for name, (spent, _) in self._costs.items() if name != feeder_id)
            interval = max(SHORTEST_INTERVAL, cost / ONE_FEEDERS_SHARE, (others + cost) / ALL_FEEDERS_SHARE)
            self._costs[feeder_id] = (cost, now + interval + FORGET_AFTER)
        return interval
