"""Takes the feeders whose newest round is unsolved to the solver, one at a time and each in its turn."""

import logging
import threading
import time
from weakref import WeakKeyDictionary

from service.worker.solver import Solver
from service.worker.tenure import Tenure

log = logging.getLogger(__name__)

# In a replay a round is always due. Unless a reader waits, a feeder rests for this multiple of its last solve.
REST = 3


class Rounds:
    def __init__(self, time_limit: float) -> None:
        self._solver = Solver(time_limit)
        self._changed = threading.Condition()
        self._queue: dict[Tenure, float] = {}
        self._rested_at: WeakKeyDictionary[Tenure, float] = WeakKeyDictionary()
        self._thread: threading.Thread | None = None
        self._closed = False

    def offer(self, tenure: Tenure) -> None:
        """Queue the feeder if a round is due. The first feeder with a DER starts the solver, which is slow to load."""
        if self._thread is not None and not tenure.round_due:
            return
        with self._changed:
            if self._thread is None and tenure.probes and not self._closed:
                self._thread = threading.Thread(target=self._run, name="rounds", daemon=True)
                self._thread.start()
            if tenure.round_due:
                now = time.monotonic()
                start = now if tenure.round_awaited else max(now, self._rested_at.get(tenure, now))
                self._queue[tenure] = min(start, self._queue.get(tenure, start))
                self._changed.notify()

    def _next(self) -> Tenure | None:
        with self._changed:
            while not self._closed:
                first = min(self._queue, key=self._queue.__getitem__, default=None)
                wait = None if first is None else self._queue[first] - time.monotonic()
                if first is not None and wait is not None and wait <= 0:
                    del self._queue[first]
                    return first
                self._changed.wait(wait)
        return None

    def _run(self) -> None:
        self._solver.start()
        while tenure := self._next():
            try:
                self._solve(tenure)
            except Exception:
                log.exception("round failed", extra={"feeder": tenure.feeder_id})
                time.sleep(1)
            with self._changed:
                self._queue.pop(tenure, None)
            self.offer(tenure)
        self._solver.close()

    def _solve(self, tenure: Tenure) -> None:
        if round := tenure.next_round():
            started = time.monotonic()
            plan = self._solver.plan(round.situation)
            seconds = time.monotonic() - started
            self._rested_at[tenure] = time.monotonic() + min(REST * seconds, 1.0)
            if not self._closed:
                if plan.reason in ("solver_failed", "solver_timeout"):
                    log.warning("setpoints hold", extra={"feeder": tenure.feeder_id, "cause": plan.detail})
                tenure.store_round(round, plan, seconds)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()
        while self._thread is not None and self._thread.is_alive():
            self._solver.close()
            self._thread.join(0.1)
