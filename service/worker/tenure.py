"""One worker's hold on one feeder: from log entries to checkpoints, results and events.

The log keeps every entry until a checkpoint covers it. A tenure that ends for any reason is thrown away with all it
holds in memory, and the next starts from the checkpoint. So each entry counts exactly once. Counters are written
as samples come, a checkpoint when `checkpoints` says so, and an estimate when `refits` does.
"""

import logging
import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, get_args

import orjson

from estimator.design import Plan, Situation
from service.errors import ServiceError, UnreadableState
from service.feeder import archive
from service.feeder.condition import summarise
from service.feeder.definition import parse_definition
from service.feeder.entries import with_small_ones_merged
from service.feeder.pipeline import Pipeline
from service.feeder.replies import encode
from service.feeder.timeline import Timeline
from service.limits import MIB
from service.store.connection import LONGEST_BLOCK, Argument
from service.store.layout import FORMAT, Entry, Stage
from service.store.lease import Checkpoint, Lease, LeaseLost
from service.worker.checkpoints import Checkpoints
from service.worker.history import History
from service.worker.pacing import Pace, rest_after
from service.worker.probing import REDEFINED, Probing
from service.worker.recovery import Recovery, StartAgain, without_damaged_documents
from service.worker.refits import Refits

log = logging.getLogger(__name__)

# Samples are absorbed in runs of this size, between which events go out and other feeders get a turn.
RUN_BYTES = 2 * MIB
# An estimate that takes no longer than this goes out with an event or the counters. A slower one follows them.
QUICK_REFIT = 0.05
REPORT_INTERVAL, REVIEW_INTERVAL = 0.1, 2.0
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


def failure_of(error: Exception) -> bytes:
    """What readers are told while a feeder cannot be worked on."""
    if isinstance(error, ServiceError):
        return orjson.dumps({"code": error.code, "detail": error.detail})
    return orjson.dumps({"code": "feeder_failed", "detail": f"the estimator raised {error!r:.300}"})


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
        checkpoint = without_damaged_documents(checkpoint) if recovery else checkpoint
        self._found = replace(checkpoint, state=None, history=None)
        self._position = checkpoint.number("stored")
        self._done = {stage: checkpoint.number(stage) for stage in STAGES}
        self._asked = {stage: checkpoint.number(f"asked_{stage}") for stage in STAGES}
        self._tail = min(checkpoint.number("tail"), self._position)
        self._pipeline = self._open(checkpoint)
        self._pipeline.contained = contained or recovery is not None
        self._probing, self._history = Probing(checkpoint), History(checkpoint.history)
        self._timeline = Timeline(checkpoint.meta.get("timeline"))
        self._totals: Counter[str] = Counter(orjson.loads(checkpoint.meta.get("totals", b"{}")))
        self._last_event = checkpoint.number("last_event")
        self._events: dict[int, bytes] = {}
        self._failed = bool(checkpoint.meta.get("failure"))
        self._advanced_at, self._taken_at = checkpoint.number("advanced_at"), 0
        self._checkpoints = Checkpoints(checkpoint, backlog_limit)
        self._samples, self._bytes = checkpoint.number("stored_samples"), checkpoint.number("stored_bytes")
        self._refits = Refits(time.monotonic())
        self._refit_cost = self._rested_at = self._report_at = self._review_at = self._read_at = 0.0
        self._refit_booked: float | None = None
        self._status = ""
        self._must_store = self._changed = self._orphaned = False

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
            duties += [self._report_at] if self._behind("taken") else []
            duties += [self._refit_at] if self._behind("published") or self._failed else []
        return min(duties)

    @property
    def _refit_at(self) -> float:
        if self._changed:
            return self._rested_at - rest_after(self._refit_cost) + self._refit_cost
        return self._refit_booked or max(self._rested_at, self._refits.due_at)

    def _work_on(self, entries: list[Entry]) -> None:
        began = time.monotonic()
        if entries and (entries[0].position, entries[-1].position - len(entries)) != (
            self._position + 1,
            self._position,
        ):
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
                self._write(store=True, publish=0 < self._refit_cost < QUICK_REFIT)
        if any(entry.kind == "samples" for entry in entries) and not (self._replaying or self._lease.more_to_read):
            self._read_at = began + self._pace.gathering(self.feeder_id)
        if not self._replaying:
            self._do_what_is_due()

    def _do_what_is_due(self) -> None:
        publish = self._awaited("published") or self._refit_is_due()
        crowded = self._lease.crowded
        store = self._awaited("stored") or self._checkpoints.due(self._bytes, crowded=crowded)
        report = self._awaited("taken") or (self._behind("taken") and time.monotonic() >= self._report_at)
        if publish and report and self._refit_cost > QUICK_REFIT:
            self._write()
        if publish or store or report:
            self._write(store=store, publish=publish, keep_spare=not crowded)
        elif self._awaited("planned") and not self.round_due:
            self._commit({})

    def _refit_is_due(self) -> bool:
        if not (self._behind("published") or self._failed):
            return False
        now = time.monotonic()
        if now >= self._refit_at and not self._changed and self._refit_booked is None:
            self._refit_booked = self._pace.book_refit(self._refit_cost or QUICK_REFIT, now)
        return now >= self._refit_at or (now >= self._review_at and self._status_has_changed())

    def _status_has_changed(self) -> bool:
        """Setpoints must not outlast the model that they were planned on, so such a feeder is watched closely."""
        if not self.probes or self._probing.paused:
            return False
        with self._pace.turn():
            started = time.thread_time()
            try:
                return self._pipeline.estimator.estimate().status != self._status
            except Exception:
                # Publishing meets the same error, and reports it.
                return True
            finally:
                self._review_at = time.monotonic() + max(REVIEW_INTERVAL, rest_after(self._time("review", started)))

    def _take(self, run: list[Entry]) -> None:
        batches, last = [entry for entry in run if entry.kind == "samples"], run[-1]
        if self.recovery is None:
            self._apply(batches, last)
        else:
            self._apply_or_leave_out(self.recovery, last)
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
            before, started = pipeline.t, time.thread_time()
            events += pipeline.take(with_small_ones_merged([entry.body for entry in batches]))
            self._time("absorb", started)
            if pipeline.t != before:
                self._advanced_at = batches[-1].at
            arrivals = [entry.at / 1000 for entry in batches[-5:]]
            self._refits.heard(arrivals, pipeline.counters(), pipeline.estimator.forgetting, time.monotonic())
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
        self._changed |= last.kind in ("create", "define")

    def _apply_or_leave_out(self, recovery: Recovery, entry: Entry) -> None:
        if entry.position in recovery.left_out:
            if entry.kind == "define":
                self._orphaned = True
                self._log_a_sound_definition(entry)
        elif self._orphaned and entry.kind == "samples":
            recovery.note("left out the samples that were sent under that definition")
        else:
            self._orphaned &= entry.kind != "define"
            try:
                self._apply([entry] if entry.kind == "samples" else [], entry)
            except Exception as error:
                if isinstance(error, MemoryError) or getattr(error, "code", "") == "state_too_new":
                    raise
                recovery.leave_out(entry, error)
                raise StartAgain from error

    def _log_a_sound_definition(self, left_out: Entry) -> None:
        """Senders must go by a definition that the pipeline has: the newest, or if that is at fault, the one before."""
        meta = self._found.meta
        sound = (
            self._pipeline.definition if meta["definition"] == left_out.body else parse_definition(meta["definition"])
        )
        self._lease.redefine(meta["revision"], sound.encoded, meta["lane"], len(sound.network().nodes))

    def _end_recovery(self, recovery: Recovery) -> None:
        if self._position < self._found.number("head") or self._orphaned:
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
            self._changed = True
        self._probing.notice(self._pipeline, events)

    def _time(self, activity: str, started: float) -> float:
        spent = time.thread_time() - started
        self._totals.update({f"count:{activity}": 1, f"microseconds:{activity}": round(1e6 * spent)})
        return spent

    def _write(
        self,
        further: Mapping[str, Argument] | None = None,
        *,
        store: bool = False,
        publish: bool = False,
        keep_spare: bool = True,
    ) -> None:
        """Commit the counters, with a checkpoint and an estimate if asked. Events always bring a checkpoint."""
        pipeline, counters = self._pipeline, self._pipeline.counters()
        meta: dict[str, Argument] = {"consumed_samples": self._samples, "consumed_bytes": self._bytes}
        meta |= {"clock": encode({"samples": pipeline.samples, "t": pipeline.t, "round": pipeline.round})}
        meta |= {"advanced_at": self._advanced_at, **({"waiting_since": self._taken_at} if self._taken_at else {})}
        results, state = {"counters": encode(counters)}, []
        stages: list[Stage] = ["taken"]
        if publish:
            with self._pace.turn():
                started = time.thread_time()
                self._publish(meta, results)
                self._refit_cost = self._time("publish", started)
            now = time.monotonic()
            if not meta.get("failure"):
                self._refits.published(counters, self._refit_cost, now)
            self._rested_at, self._refit_booked, self._changed = now + rest_after(self._refit_cost), None, False
            stages.append("published")
        if store := store or self._must_store or bool(self._events):
            started = time.thread_time()
            state = archive.pieces(pipeline.dump())
            self._checkpoints.written(self._bytes, sum(map(len, state)), self._time("checkpoint", started), keep_spare)
            meta["stored_bytes"] = self._bytes
            stages.append("stored")
        for stage in stages:
            meta[stage] = self._done[stage] = self._position
            if stage != "taken":
                meta |= {
                    f"{stage}_samples": self._samples,
                    **({f"{stage}_at": self._taken_at} if self._taken_at else {}),
                }
        meta |= further or {}
        self._commit(
            meta, state=state, position=self._position, keep_spare=keep_spare, results=results, events=self._events
        )
        for event in map(orjson.loads, self._events.values()):
            log.info("event", extra={"feeder": self.feeder_id, **{k: event[k] for k in _LOGGED if event.get(k)}})
        self._events, self._must_store, self._report_at = {}, False, time.monotonic() + REPORT_INTERVAL

    def _publish(self, meta: dict[str, Argument], results: dict[str, bytes]) -> None:
        pipeline = self._pipeline
        self._failed = False
        try:
            topology = pipeline.topology()
            results |= {"topology": encode(topology), "admittance": encode(pipeline.admittance())}
            results["meters"] = encode(pipeline.meters())
        except Exception as error:
            # Solving for a reader changes no state, so the state is sound, and later samples may solve well.
            log.exception("feeder could not be solved", extra={"feeder": self.feeder_id})
            meta["failure"] = failure_of(error)
            return
        self._status = topology["status"]
        self._probing.review(pipeline, self._status)
        meta |= {"summary": encode(summarise(pipeline.definition, topology)), "failure": ""}
        if frame := self._timeline.note(topology):
            results |= frame
            meta["timeline"] = self._timeline.index
        if self._history.note(pipeline.t, pipeline.samples, topology["expected_error"]):
            results["history"] = self._history.encode()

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
