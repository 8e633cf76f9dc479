"""Shares a worker's one core among its feeders.

None of this can change an estimate: it only decides when samples are absorbed, and when a result is written down.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

SHORTEST_INTERVAL = 0.25
ONE_FEEDERS_SHARE = 0.2
# Refits that nobody waits for get this much of the core, and absorbing has the rest.
ALL_FEEDERS_SHARE = 0.25
# After a lull they may take this many seconds in a row.
BURST = 2.0
LONG_TURN, LONG_REFIT = 0.05, 5.0

# A turn costs about a millisecond however few samples it takes. Past a handful of streaming feeders, each lets its
# batches gather, for so long that all their turns together take about a tenth of the core.
FEEDERS_UNGATHERED = 5
GATHERING_PER_FEEDER = 0.01
LONGEST_GATHERING = 0.4
FORGET_AFTER = 2.0
# Writing the counters costs as much as a turn, so on such a worker they are written less often too.
REPORT_INTERVAL, BUSY_REPORT_INTERVAL = 0.1, 0.3


class Pace:
    def __init__(self) -> None:
        self._queue, self._ledger = threading.Lock(), threading.Lock()
        self._last_turn = threading.Event()
        self._last_turn_is_long_at = 0.0
        self._streaming: dict[str, float] = {}
        self._paid_until = self._refitting_until = 0.0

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

    def gathering(self, feeder_id: str) -> float:
        """Seconds that a feeder which has just had samples should leave before it reads its log again."""
        now = time.monotonic()
        with self._ledger:
            self._streaming.pop(feeder_id, None)
            self._streaming[feeder_id] = now
            while self._streaming[longest_silent := next(iter(self._streaming))] < now - FORGET_AFTER:
                del self._streaming[longest_silent]
            return min(LONGEST_GATHERING, GATHERING_PER_FEEDER * max(0, len(self._streaming) - FEEDERS_UNGATHERED))

    @property
    def report_interval(self) -> float:
        """Seconds that a feeder leaves between two writes of its counters, unless a reader asks."""
        return BUSY_REPORT_INTERVAL if len(self._streaming) > FEEDERS_UNGATHERED else REPORT_INTERVAL

    def book_refit(self, cost: float, now: float) -> float:
        """When a refit that is expected to take `cost` of processor time may start. Feeders are served in order."""
        with self._ledger:
            start = max(now - BURST / ALL_FEEDERS_SHARE, self._paid_until)
            self._paid_until = start + cost / ALL_FEEDERS_SHARE
        return max(now, start)

    def start_refit(self, now: float) -> bool:
        """False while another is under way. Side by side each would take longer, and hold up its feeder's samples."""
        with self._ledger:
            if free := now >= self._refitting_until:
                self._refitting_until = now + LONG_REFIT
        return free

    def end_refit(self) -> None:
        self._refitting_until = 0.0


def rest_after(cost: float) -> float:
    """Seconds that a feeder leaves after a refit, unless a reader or an event calls for the next."""
    return max(SHORTEST_INTERVAL, cost / ONE_FEEDERS_SHARE - cost)
