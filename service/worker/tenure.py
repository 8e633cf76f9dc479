"""One worker's hold on one feeder: from log entries to checkpoints, results and events.

The log keeps every entry until a checkpoint covers it. A tenure that ends for any reason is thrown away with all it
holds in memory, and the next starts from the checkpoint. So each entry counts exactly once.
"""

import logging
import threading
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import orjson

from estimator.design import Plan, Situation
from service.errors import ServiceError, UnreadableState
from service.feeder.condition import summarise
from service.feeder.definition import parse_definition
from service.feeder.pipeline import Pipeline
from service.feeder.replies import encode
from service.feeder.timeline import Timeline
from service.limits import MIB
from service.store.connection import LONGEST_BLOCK, Argument
from service.store.layout import FORMAT, Entry
from service.store.lease import Checkpoint, Lease, LeaseLost
from service.worker.history import History
from service.worker.pacing import Pace
from service.worker.probing import REDEFINED, Probing

log = logging.getLogger(__name__)

# Samples are absorbed in runs of this size, between which events go out and other feeders get a turn.
RUN_BYTES = 2 * MIB
# Results that take no longer than this go out with an event. Slower ones follow it.
QUICK_RESULTS = 0.05


@dataclass(frozen=True)
class Round:
    """A round on its way to the solver, with what is needed to store the answer."""

    situation: Situation
    t: float | None
    position: int
    advanced_at: int
    epoch: int


def failure_of(error: Exception) -> bytes:
    """What readers are told while a feeder cannot be worked on."""
    if isinstance(error, ServiceError):
        return orjson.dumps({"code": error.code, "detail": error.detail})
    return orjson.dumps({"code": "feeder_failed", "detail": f"the estimator raised {error!r:.300}"})


def _runs(entries: list[Entry]) -> Iterator[list[Entry]]:
    """Split into runs, each of which ends at its size or with an entry that changes a setting."""
    run: list[Entry] = []
    size = 0
    for entry in entries:
        run.append(entry)
        size += len(entry.body)
        if size >= RUN_BYTES or entry.kind not in ("samples", "ask"):
            yield run
            run, size = [], 0
    if run:
        yield run


class Tenure:
    """The runner's thread calls `work` and `finish`; the solver's thread calls `next_round` and `store_round`."""

    def __init__(
        self, feeder_id: str, lease: Lease, checkpoint: Checkpoint, pace: Pace, backlog_limit: int, *, contained: bool
    ) -> None:
        self.feeder_id, self._lease, self._pace = feeder_id, lease, pace
        self._lock = threading.Lock()
        self._ended = False
        if (found := checkpoint.number("format")) > FORMAT:
            raise UnreadableState("state_too_new", f"its keys have format {found}, and this release reads {FORMAT}")
        self._position = self._stored = checkpoint.number("stored")
        self._published, self._planned = checkpoint.number("published"), checkpoint.number("planned")
        self._tail = min(checkpoint.number("tail"), self._position)
        self._pipeline = self._open(checkpoint)
        self._pipeline.contained = contained
        self._probing, self._history = Probing(checkpoint), History(checkpoint.history)
        self._timeline = Timeline(checkpoint.meta.get("timeline"))
        self._consumed = {name: checkpoint.number(name) for name in ("consumed_samples", "consumed_bytes")}
        self._totals: Counter[str] = Counter(orjson.loads(checkpoint.meta.get("totals", b"{}")))
        self._last_event = checkpoint.number("last_event")
        self._events: dict[int, bytes] = {}
        self._failed = bool(checkpoint.meta.get("failure"))
        self._advanced_at, self._taken_at = checkpoint.number("advanced_at"), 0
        self._unstored_bytes, self._unstored_limit = 0, backlog_limit // 4
        self._publish_at = self._publishing_cost = 0.0
        self._plan_asked = checkpoint.number("asked_planned")
        self._must_store = False

    def _open(self, checkpoint: Checkpoint) -> Pipeline:
        if checkpoint.state is not None:
            with self._pace.turn():
                return Pipeline.load(checkpoint.state)
        first = self._lease.entries(self._position, wait=0)[:1]
        if not first or first[0].kind != "create":
            self._lease.renew()
            raise UnreadableState("state_damaged", "its checkpoint is missing from Redis")
        return Pipeline(parse_definition(first[0].body))

    @property
    def probes(self) -> bool:
        return Probing.wanted(self._pipeline)

    @property
    def round_due(self) -> bool:
        # A replay after a crash passes through rounds that were solved before it.
        return not self._ended and self._position >= self._planned and self._probing.due(self._pipeline)

    @property
    def round_awaited(self) -> bool:
        return self._planned < self._plan_asked

    def work(self) -> None:
        """Wait for entries or for the next publication, and do what is due."""
        if unpublished := self._published < self._tail or self._failed:
            time.sleep(max(0, min(self._pace.gathering, self._publish_at - time.monotonic())))
        wait = self._publish_at - time.monotonic() if unpublished else LONGEST_BLOCK
        entries = self._lease.entries(self._position, wait)
        with self._lock:
            if self._ended:
                raise LeaseLost
            try:
                self._work_on(entries)
            except BaseException:
                self._ended = True
                raise

    def _work_on(self, entries: list[Entry]) -> None:
        if entries and (entries[0].position, entries[-1].position) != (
            self._position + 1,
            self._position + len(entries),
        ):
            # Either the feeder was reset, which renewing reveals, or the log has been tampered with.
            self._lease.renew()
            raise UnreadableState("state_damaged", "entries are missing from its log")
        asked = {entry.body for entry in entries if entry.kind == "ask"}
        for run in _runs(entries):
            with self._pace.turn():
                self._take(run)
            if self._events or self._must_store or self._unstored_bytes > self._unstored_limit:
                urgent = bool(self._events) or self._must_store
                self._store(publish=urgent and self._publishing_cost < QUICK_RESULTS)
            elif self._position < entries[-1].position and time.monotonic() >= self._publish_at:
                self._store(publish=True)
        if b"planned" in asked:
            self._plan_asked = self._tail
        if (self._published < self._tail or self._failed) and (
            b"published" in asked or time.monotonic() >= self._publish_at
        ):
            self._store(publish=True)
        elif b"stored" in asked and self._stored < self._tail:
            self._store(publish=False)
        elif self.round_awaited and not self.round_due and self._position >= self._plan_asked:
            self._commit({})

    def _take(self, run: list[Entry]) -> None:
        pipeline, batches = self._pipeline, [entry for entry in run if entry.kind == "samples"]
        if batches:
            before, started = pipeline.t, time.thread_time()
            events = pipeline.take([entry.body for entry in batches])
            self._time("absorb", started)
            size = sum(len(entry.body) for entry in batches)
            self._unstored_bytes += size
            self._consumed["consumed_bytes"] += size
            self._consumed["consumed_samples"] += sum(entry.samples for entry in batches)
            if pipeline.t != before:
                self._advanced_at = batches[-1].at
            self._note(events)
        last = run[-1]
        if last.kind == "define":
            self._note(pipeline.redefine(parse_definition(last.body)))
            self._probing.withdraw(pipeline, REDEFINED)
        elif last.kind in ("pause", "resume"):
            self._probing.set_paused(pipeline, last.kind == "pause")
        self._must_store |= last.kind in ("define", "resume")
        self._position, self._taken_at = last.position, last.at
        self._tail = max([self._tail, *(entry.position for entry in run if entry.kind != "ask")])

    def _note(self, events: list[Any]) -> None:
        for event in events:
            self._last_event += 1
            self._events[self._last_event] = encode({"id": self._last_event, **event})
            self._totals[f"events:{event['kind']}"] += 1
            self._publish_at = 0.0
        self._probing.notice(self._pipeline, events)

    def _time(self, activity: str, started: float) -> float:
        spent = time.thread_time() - started
        self._totals.update({f"count:{activity}": 1, f"microseconds:{activity}": round(1e6 * spent)})
        return spent

    def _store(self, *, publish: bool) -> None:
        pipeline = self._pipeline
        with self._pace.turn():
            began, started = time.monotonic(), time.thread_time()
            meta: dict[str, Argument] = {**self._consumed, "advanced_at": self._advanced_at}
            meta["clock"] = encode({"samples": pipeline.samples, "t": pipeline.t, "round": pipeline.round})
            results = {"counters": encode(pipeline.counters())}
            if publish:
                self._publish(meta, results)
            state = pipeline.dump()
            cost = self._time("publish" if publish else "checkpoint", started)
        if self._taken_at:
            meta["waiting_since"] = self._taken_at
        self._commit(meta, state=state, position=self._position, results=results, events=self._events)
        for body in self._events.values():
            event = orjson.loads(body)
            fields = {
                name: event[name]
                for name in ("id", "kind", "from", "to", "element", "bus", "meter", "t")
                if event.get(name)
            }
            log.info("event", extra={"feeder": self.feeder_id, **fields})
        self._stored, self._events, self._unstored_bytes, self._must_store = self._position, {}, 0, False
        if publish:
            self._published, self._publishing_cost, self._failed = self._position, cost, False
            # On a crowded machine the whole interval may have gone by, and samples must still get their turn.
            self._publish_at = max(began + self._pace.interval(self.feeder_id, cost), time.monotonic() + 2 * cost)

    def _publish(self, meta: dict[str, Argument], results: dict[str, bytes]) -> None:
        pipeline = self._pipeline
        meta["published"] = self._position
        try:
            topology = pipeline.topology()
            results |= {"topology": encode(topology), "admittance": encode(pipeline.admittance())}
            results["meters"] = encode(pipeline.meters())
        except Exception as error:
            # Solving for a reader changes no state, so the state is sound, and later samples may solve well.
            log.exception("feeder could not be solved", extra={"feeder": self.feeder_id})
            meta["failure"] = failure_of(error)
            return
        self._probing.review(pipeline, topology["status"])
        error_now = topology["expected_error"]
        meta |= {"summary": encode(summarise(pipeline.definition, topology)), "failure": ""}
        if frame := self._timeline.note(topology):
            results |= frame
            meta["timeline"] = self._timeline.index
        if self._history.note(pipeline.t, pipeline.samples, error_now):
            results["history"] = self._history.encode()

    def _commit(self, meta: dict[str, Argument], **rest: Any) -> None:
        if not self._probing.due(self._pipeline) and self._position >= self._planned:
            self._planned = self._position
        if self._probing.current(self._pipeline) or "setpoints" in self._probing.changes:
            meta.setdefault("setpoints_at", self._advanced_at)
        meta |= self._probing.changes | {"planned": self._planned, "totals": orjson.dumps(self._totals)}
        self._lease.commit(meta, **rest)
        self._probing.changes = {}

    def next_round(self) -> Round | None:
        with self._lock:
            if not self.round_due:
                return None
            try:
                with self._pace.turn():
                    situation = self._probing.situation(self._pipeline)
            except Exception as error:
                log.exception("round could not be prepared", extra={"feeder": self.feeder_id})
                hold = Plan("hold", "solver_failed", f"preparing the round raised {error!r:.300}")
                self._probing.solved(self._pipeline, hold, self._pipeline.round or 0, self._pipeline.t)
                self._commit_or_end({})
                return None
            return Round(situation, self._pipeline.t, self._position, self._advanced_at, self._probing.epoch)

    def store_round(self, round: Round, plan: Plan, seconds: float) -> None:
        with self._lock:
            if self._ended or round.epoch != self._probing.epoch:
                return
            self._totals.update({"count:setpoints": 1, "microseconds:setpoints": int(1e6 * seconds)})
            self._probing.solved(self._pipeline, plan, round.situation.round, round.t)
            self._planned = max(self._planned, round.position)
            self._commit_or_end({} if self._probing.current(self._pipeline) else {"setpoints_at": round.advanced_at})

    def _commit_or_end(self, meta: dict[str, Argument]) -> None:
        try:
            self._commit(meta)
        except Exception:
            # The runner's thread finds the tenure ended, starts another, and meets the cause itself if it lasts.
            self._ended = True

    def finish(self) -> None:
        """Store what has been taken, so that the next owner need not take it again."""
        with self._lock:
            ended, self._ended = self._ended, True
            if not ended and self._published < self._tail:
                self._store(publish=True)

    def end(self) -> None:
        self._pace.forget(self.feeder_id)
        self._ended = True
