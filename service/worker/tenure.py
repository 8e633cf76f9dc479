"""One worker's hold on one feeder: from log entries to checkpoints, results and events.

The log keeps every entry until a checkpoint covers it. A tenure that ends for any reason is thrown away with all it
holds in memory, and the next starts from the checkpoint. So each entry counts exactly once. Counters are written
as samples come, a checkpoint when `checkpoints` says so, and an estimate when the `publisher` does.
"""

import logging
import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, get_args

import orjson

from estimator.design import Plan, Situation
from service.errors import UnreadableState
from service.feeder.definition import parse_definition
from service.feeder.entries import with_small_ones_merged
from service.feeder.pipeline import Pipeline
from service.feeder.replies import encode
from service.limits import MAX_NODES, MIB
from service.store.connection import LONGEST_BLOCK, Argument
from service.store.layout import FORMAT, Entry, Stage
from service.store.lease import Checkpoint, Lease, LeaseLost
from service.worker.allocator import release_free_memory
from service.worker.checkpoints import Checkpoints
from service.worker.pacing import LONG_TURN, Pace
from service.worker.probing import REDEFINED, Probing
from service.worker.publisher import Publisher
from service.worker.recovery import Recovery, StartAgain

log = logging.getLogger(__name__)

# Samples are absorbed in runs of this size, between which events go out and other feeders get a turn.
RUN_BYTES = 2 * MIB
STAGES: tuple[Stage, ...] = get_args(Stage)
_LOGGED = ("id", "kind", "from", "to", "element", "bus", "meter", "t")


@dataclass(frozen=True)
class Round:
    """A round on its way to the solver, with what is needed to store the answer."""

    situation: Situation
    t: float | None
    position: int
    advanced_at: int
    epoch: int


def _runs(entries: list[Entry], boundary: int) -> Iterator[list[Entry]]:
    """Split into runs, each of which ends at its size, at the position `boundary`, or with a change of a setting."""
    run: list[Entry] = []
    size = 0
    for entry in entries:
        run.append(entry)
        size += len(entry.body)
        if size >= RUN_BYTES or entry.position == boundary or entry.kind not in ("samples", "ask"):
            yield run
            run, size = [], 0
    if run:
        yield run


class Tenure:
    """The runner's thread calls `work` and `finish`; the solver's thread calls `next_round` and `store_round`."""

    def __init__(
        self,
        feeder_id: str,
        lease: Lease,
        checkpoint: Checkpoint,
        pace: Pace,
        backlog_limit: int,
        recovery: Recovery | None,
        *,
        contained: bool,
    ) -> None:
        self.feeder_id, self._lease, self._pace, self.recovery = feeder_id, lease, pace, recovery
        self._lock = threading.Lock()
        self._ended = False
        if (found := checkpoint.number("format")) > FORMAT:
            raise UnreadableState("state_too_new", f"its keys have format {found}, and this release reads {FORMAT}")
        checkpoint = recovery.begin(checkpoint) if recovery else checkpoint
        self._found = replace(checkpoint, state=None, history=None)
        self._position = checkpoint.number("stored")
        self._done = {stage: checkpoint.number(stage) for stage in STAGES}
        self._asked = {stage: checkpoint.number(f"asked_{stage}") for stage in STAGES}
        self._tail = min(checkpoint.number("tail"), self._position)
        self._pipeline = self._open(checkpoint)
        self._is_large = len(self._pipeline.definition.network().nodes) > MAX_NODES
        self._pipeline.contained = contained or recovery is not None
        self._probing, self._publisher = Probing(checkpoint), Publisher(feeder_id, self._pipeline, checkpoint, pace)
        self._totals: Counter[str] = Counter(orjson.loads(checkpoint.meta.get("totals", b"{}")))
        self._last_event = checkpoint.number("last_event")
        self._events: dict[int, bytes] = {}
        self._failed = bool(checkpoint.meta.get("failure"))
        self._advanced_at, self._taken_at = checkpoint.number("advanced_at"), 0
        self._checkpoints = Checkpoints(checkpoint, backlog_limit)
        self._samples, self._bytes = checkpoint.number("stored_samples"), checkpoint.number("stored_bytes")
        self._report_at = self._read_at = 0.0
        self._must_store = False

    def _open(self, checkpoint: Checkpoint) -> Pipeline:
        try:
            if checkpoint.state is not None:
                with self._pace.turn():
                    return Pipeline.load(checkpoint.state)
            first = self._lease.entries(self._position, wait=0)[:1]
            if not first or first[0].kind != "create":
                self._lease.renew()
                raise UnreadableState("state_damaged", "its checkpoint is missing from Redis")
            return Pipeline(parse_definition(first[0].body))
        except UnreadableState as error:
            if self.recovery is None:
                raise
            self.recovery.fall_back(self._lease, error)
            raise StartAgain from error

    @property
    def probes(self) -> bool:
        return Probing.wanted(self._pipeline)

    @property
    def _replaying(self) -> bool:
        """Readers have seen more than has been taken again so far, and must not see the feeder go back."""
        return self._position < self._done["taken"] or self.recovery is not None

    @property
    def round_due(self) -> bool:
        return not (self._ended or self._replaying) and self._probing.due(self._pipeline)

    @property
    def round_awaited(self) -> bool:
        return self._done["planned"] < self._asked["planned"]

    def _behind(self, stage: Stage) -> bool:
        return self._done[stage] < self._tail

    def _awaited(self, stage: Stage) -> bool:
        return self._done[stage] < self._asked[stage] <= self._position

    def work(self) -> None:
        """Wait for entries or for the next thing that is due, and do it."""
        time.sleep(max(0, min(self._read_at, self._next_duty()) - time.monotonic()))
        entries = self._lease.entries(self._position, self._next_duty() - time.monotonic())
        with self._lock:
            if self._ended:
                raise LeaseLost
            try:
                self._work_on(entries)
            except BaseException:
                self._ended = True
                raise

    def _next_duty(self) -> float:
        duties = [time.monotonic() + LONGEST_BLOCK]
        if not self._replaying:
            # Counters go out with the next samples if those come soon, which saves waking for them alone.
            duties += [self._report_at + self._pace.report_interval] if self._behind("taken") else []
            duties += [self._publisher.due_at] if self._behind("published") or self._failed else []
        return min(duties)

    def _work_on(self, entries: list[Entry]) -> None:
        began = time.monotonic()
        if entries and entries[-1].position != self._position + len(entries):
            # Either the feeder was reset, which renewing reveals, or the log has been tampered with.
            self._lease.renew()
            if self.recovery is None:
                raise UnreadableState("state_damaged", "entries are missing from its log")
            self.recovery.note("went on past entries that are missing from the log")
        # In a recovery, one at a time shows which is at fault.
        for run in ([entry] for entry in entries) if self.recovery else _runs(entries, self._found.number("reported")):
            with self._pace.turn():
                self._take(run)
            if self.recovery is not None:
                self._end_recovery(self.recovery)
            elif (self._events or self._must_store) and not self._replaying:
                self._write(store=True, publish=self._publisher.quick)
        if any(entry.kind == "samples" for entry in entries) and not (self._replaying or self._lease.more_to_read):
            self._read_at = began + self._pace.gathering(self.feeder_id)
        if not self._replaying:
            self._do_what_is_due()

    def _do_what_is_due(self) -> None:
        publish = self._awaited("published") or self._refit_is_due()
        crowded = self._lease.crowded
        store = self._awaited("stored") or self._checkpoints.due(self._bytes, crowded=crowded)
        report = self._awaited("taken") or (self._behind("taken") and time.monotonic() >= self._report_at)
        if publish and report and not self._publisher.quick:
            self._write()
        if publish or store or report:
            self._write(store=store, publish=publish, keep_spare=not crowded)
        elif self._awaited("planned") and not self.round_due:
            self._commit({})

    def _refit_is_due(self) -> bool:
        if not (self._behind("published") or self._failed):
            return False
        if self._publisher.is_due():
            return True
        # Setpoints must not outlast the model that they were planned on, so a feeder that probes is watched closely.
        if not self._publisher.review_due or not self.probes or self._probing.paused:
            return False
        with self._pace.turn(), self._timed("review"):
            return self._publisher.status_has_changed()

    def _take(self, run: list[Entry]) -> None:
        batches, last = [entry for entry in run if entry.kind == "samples"], run[-1]
        if self.recovery is None:
            self._apply(batches, last)
        elif self.recovery.admits(last, self._pipeline, self._found, self._lease):
            with self.recovery.blaming(last):
                self._apply(batches, last)
        self._samples += sum(entry.samples for entry in batches)
        self._bytes += sum(len(entry.body) for entry in batches)
        self._taken_at = batches[-1].at if batches else self._taken_at
        for entry in run:
            if entry.kind != "ask":
                self._tail = entry.position
            elif (stage := entry.body.decode(errors="replace")) in STAGES:
                self._asked[stage] = self._tail
        self._position = last.position

    def _apply(self, batches: list[Entry], last: Entry) -> None:
        pipeline, events = self._pipeline, []
        if batches:
            before = pipeline.t
            with self._timed("absorb"):
                events += pipeline.take(with_small_ones_merged([entry.body for entry in batches]))
            if pipeline.t != before:
                self._advanced_at = batches[-1].at
            self._publisher.heard(batches)
        if last.kind == "define":
            events += pipeline.redefine(parse_definition(last.body))
        if last.position <= self._found.number("reported"):
            # These entries were covered by a checkpoint that has since been given up for the spare.
            return
        self._note(events)
        if last.kind == "define":
            self._probing.withdraw(pipeline, REDEFINED)
        elif last.kind in ("pause", "resume"):
            self._probing.set_paused(pipeline, last.kind == "pause")
        self._must_store |= last.kind in ("define", "resume")
        self._publisher.urgent |= last.kind in ("create", "define")

    def _end_recovery(self, recovery: Recovery) -> None:
        if self._position < self._found.number("head") or recovery.orphaned:
            return
        if self._position == self._found.number("head"):
            # Samples that have vanished from the log are no backlog.
            self._samples, self._bytes = self._found.number("accepted_samples"), self._found.number("accepted_bytes")
        self.recovery, self._tail = None, self._position
        outcome: dict[str, Argument] = {"recover": 0, "recovery": encode({"steps": recovery.steps})}
        # The log still holds what was left out, so no earlier checkpoint is of any use.
        self._write(outcome, store=True, publish=True, keep_spare=False)
        log.warning("feeder recovered", extra={"feeder": self.feeder_id, "steps": recovery.steps})

    def _note(self, events: list[Any]) -> None:
        for event in events:
            self._last_event += 1
            self._events[self._last_event] = encode({"id": self._last_event, **event})
            self._totals[f"events:{event['kind']}"] += 1
            self._publisher.urgent = True
        self._probing.notice(self._pipeline, events)

    @contextmanager
    def _timed(self, activity: str) -> Iterator[None]:
        started = time.thread_time()
        yield
        if self._is_large and time.thread_time() - started > LONG_TURN:
            release_free_memory()
        self._totals[f"count:{activity}"] += 1
        self._totals[f"microseconds:{activity}"] += round(1e6 * (time.thread_time() - started))

    def _write(
        self,
        further: Mapping[str, Argument] | None = None,
        *,
        store: bool = False,
        publish: bool = False,
        keep_spare: bool = True,
    ) -> None:
        """Commit the counters, with a checkpoint and an estimate if asked. Events always bring a checkpoint."""
        pipeline, state = self._pipeline, []
        meta = self._mark("taken") | {"advanced_at": self._advanced_at, **(further or {})}
        meta["clock"] = encode({"samples": pipeline.samples, "t": pipeline.t, "round": pipeline.round})
        results = {"counters": encode(pipeline.counters())}
        if publish:
            with self._pace.turn(), self._timed("publish"):
                publication = self._publisher.publish()
            if publication.status is not None:
                self._probing.review(pipeline, publication.status)
            meta |= publication.meta | self._mark("published")
            results |= publication.results
            self._failed = False
        if store or self._must_store or self._events:
            with self._timed("checkpoint"):
                state = self._checkpoints.of(pipeline, self._bytes, keep_spare=keep_spare)
            meta |= self._mark("stored") | {"stored_bytes": self._bytes}
        events, self._events, self._must_store = self._events, {}, False
        self._commit(meta, state=state, position=self._position, keep_spare=keep_spare, results=results, events=events)
        self._report_at = time.monotonic() + self._pace.report_interval
        for event in map(orjson.loads, events.values()):
            log.info("event", extra={"feeder": self.feeder_id, **{k: event[k] for k in _LOGGED if event.get(k)}})

    def _mark(self, stage: Stage) -> dict[str, Argument]:
        """The fields of `meta` which say that a stage has come this far."""
        self._done[stage] = self._position
        if stage == "taken":
            counts, time_field = {"consumed_samples": self._samples, "consumed_bytes": self._bytes}, "waiting_since"
        else:
            counts, time_field = {f"{stage}_samples": self._samples}, f"{stage}_at"
        return {stage: self._position, **counts, **({time_field: self._taken_at} if self._taken_at else {})}

    def _commit(self, meta: dict[str, Argument], **rest: Any) -> None:
        if not self._probing.due(self._pipeline):
            self._done["planned"] = max(self._done["planned"], self._position)
        if self._probing.current(self._pipeline) or "setpoints" in self._probing.changes:
            meta.setdefault("setpoints_at", self._advanced_at)
        meta |= self._probing.changes | {"planned": self._done["planned"], "totals": orjson.dumps(self._totals)}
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
            self._done["planned"] = max(self._done["planned"], round.position)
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
            if not (ended or self._replaying) and self._behind("stored"):
                self._write(store=True)

    def end(self) -> None:
        self._ended = True
