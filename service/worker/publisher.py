"""Solves for one feeder's estimate when `refits` and the worker's `pacing` allow, and encodes it for readers."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass

import orjson

from service.errors import ServiceError
from service.feeder.condition import summarise
from service.feeder.pipeline import Pipeline
from service.feeder.replies import encode
from service.feeder.timeline import Timeline
from service.store.connection import Argument
from service.store.layout import Entry
from service.store.lease import Checkpoint
from service.worker.history import History
from service.worker.pacing import Pace, rest_after
from service.worker.refits import GAPS_REMEMBERED, Refits

log = logging.getLogger(__name__)

# An estimate that takes no longer than this goes out with an event or the counters. A slower one follows them.
QUICK_REFIT = 0.05
REVIEW_INTERVAL = 2.0
_ASK_AGAIN_AFTER = 0.1


def failure_of(error: Exception) -> bytes:
    """What readers are told while a feeder cannot be worked on."""
    if isinstance(error, ServiceError):
        return orjson.dumps({"code": error.code, "detail": error.detail})
    return orjson.dumps({"code": "feeder_failed", "detail": f"the estimator raised {error!r:.300}"})


@dataclass(frozen=True)
class Publication:
    """What is to be committed. It has no `status` if the solve failed."""

    meta: dict[str, Argument]
    results: dict[str, bytes]
    status: str | None = None


class Publisher:
    """`urgent` says that the feeder has changed, so that the published estimate is wrong and not merely old."""

    def __init__(self, feeder_id: str, pipeline: Pipeline, found: Checkpoint, pace: Pace) -> None:
        self._feeder_id, self._pipeline, self._pace = feeder_id, pipeline, pace
        self._history, self._timeline = History(found.history), Timeline(found.meta.get("timeline"))
        self._refits = Refits(time.monotonic())
        self._cost = self._ended_at = self._review_at = 0.0
        self._booked_for: float | None = None
        self._status: str | None = None
        self.urgent = False

    @property
    def quick(self) -> bool:
        return 0 < self._cost < QUICK_REFIT

    @property
    def due_at(self) -> float:
        if self.urgent:
            return self._ended_at + self._cost
        return self._booked_for or max(self._ended_at + rest_after(self._cost), self._refits.due_at)

    def heard(self, batches: Sequence[Entry]) -> None:
        arrivals = [entry.at / 1000 for entry in batches[-GAPS_REMEMBERED:]]
        self._refits.heard(arrivals, self._pipeline.counters(), self._pipeline.estimator.forgetting, time.monotonic())

    def is_due(self) -> bool:
        """To be asked only while the estimate is behind. A refit that is wanted joins the worker's queue."""
        now = time.monotonic()
        if now >= self.due_at and not self.urgent and self._booked_for is None:
            self._booked_for = self._pace.book_refit(self._cost or QUICK_REFIT, now)
        if now >= self.due_at and not self.urgent and not self._pace.start_refit(now):
            self._booked_for = now + _ASK_AGAIN_AFTER
        return now >= self.due_at

    @property
    def review_due(self) -> bool:
        return time.monotonic() >= self._review_at

    def status_has_changed(self) -> bool:
        """Solves, and writes nothing."""
        started = time.thread_time()
        try:
            return self._pipeline.estimator.estimate().status != self._status
        except Exception:
            # Publishing meets the same error, and reports it.
            return True
        finally:
            self._review_at = time.monotonic() + max(REVIEW_INTERVAL, rest_after(time.thread_time() - started))

    def publish(self) -> Publication:
        started = time.thread_time()
        try:
            publication = self._solved()
        except Exception as error:
            # Solving for a reader changes no state, so the state is sound, and later samples may solve well.
            log.exception("feeder could not be solved", extra={"feeder": self._feeder_id})
            publication = Publication({"failure": failure_of(error)}, {})
        self._pace.end_refit()
        self._cost, self._ended_at = time.thread_time() - started, time.monotonic()
        self._booked_for, self._status, self.urgent = None, publication.status, False
        if publication.status is not None:
            self._refits.published(self._pipeline.counters(), self._cost, self._ended_at)
        return publication

    def _solved(self) -> Publication:
        pipeline, topology = self._pipeline, self._pipeline.topology()
        replies = {"topology": topology, "admittance": pipeline.admittance(), "meters": pipeline.meters()}
        results = {name: encode(reply) for name, reply in replies.items()}
        meta: dict[str, Argument] = {"summary": encode(summarise(pipeline.definition, topology)), "failure": ""}
        if frame := self._timeline.note(topology):
            results |= frame
            meta["timeline"] = self._timeline.index
        if self._history.note(pipeline.t, pipeline.samples, topology["expected_error"]):
            results["history"] = self._history.encode()
        return Publication(meta, results, topology["status"])
