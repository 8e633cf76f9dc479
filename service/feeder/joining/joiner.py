"""Decides for each share where it goes, and for each sample when."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from math import inf
from typing import Any

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from service.feeder.channels import Channels
from service.feeder.entries import Batch
from service.feeder.joining.clock import STEPS_REMEMBERED, TOLERANCE, FeederClock
from service.feeder.joining.history import History
from service.feeder.joining.masks import Mask, members
from service.feeder.joining.meters import Coverage, MeterEvent, Meters
from service.feeder.joining.output import Release, Run, collected
from service.feeder.joining.renumbering import Renumbering
from service.feeder.joining.unfinished import Instant, Unfinished
from service.feeder.joining.waiting import MISSING, Sample, Waiting
from service.limits import HORIZON_SECONDS

# Shares placed between two writes of the table. Each may open a row, so this bounds the table too.
_CHUNK = 2048
_UNUSED, _TOO_LATE = -1, -2


@dataclass
class Tally:
    """Everything `received` began a sample that is waiting or has gone, or is in exactly one of the other counts.

    That is apart from `backfilled`, which counts those that were used although nothing waited for them any more.
    """

    received: int = 0
    merged: int = 0
    duplicate: int = 0
    late: int = 0
    ahead: int = 0
    empty: int = 0
    incomplete: int = 0
    backfilled: int = 0


class Joiner:
    def __init__(self, channels: Channels, wait: float, horizon: float = HORIZON_SECONDS) -> None:
        self.tally = Tally()
        self.meters = Meters(channels)
        self.clock = FeederClock(len(channels.meters), self.meters.live, wait, horizon)
        self.waiting = Waiting(channels.count)
        self.history = History(max(horizon, wait))
        self.unfinished = Unfinished(channels.count)
        # The time of the last sample that went as a live one.
        self._newest = -inf
        self.late_in_a_row = 0
        # The channels that the previous sample went without and that had sent nothing since, and its time.
        self._missed: tuple[Mask, float] = (0, -inf)
        self._fast: Mask = 0
        self._output: list[Release | MeterEvent] = []

    def take(self, batch: Batch) -> Iterator[Run | MeterEvent]:
        """What may go now, in order. The caller must exhaust it."""
        coverages = [self.meters.coverage(layout) for layout in batch.layouts]
        self.tally.received += len(batch.t)
        if self._is_whole_and_in_order(batch, coverages):
            yield self._pass_through(batch, coverages[0])
        else:
            for first in range(0, len(batch.t), _CHUNK):
                items = slice(first, min(first + _CHUNK, len(batch.t)))
                rows = self._place(batch.t[items].tolist(), [coverages[k] for k in batch.layout[items].tolist()])
                self._write(batch, items, rows)
                yield from self._collect()
        newest = np.full(len(coverages), -inf)
        np.maximum.at(newest, batch.layout, batch.t)
        for t, (_, _, indices) in zip(newest.tolist(), coverages, strict=True):
            self.meters.seen[indices] = np.maximum(self.meters.seen[indices], t)

    def too_late(self, batch: Batch) -> list[int]:
        """Which of the items `take` would count as late. It spoils the joiner, so it is for a copy."""
        coverages = [self.meters.coverage(layout) for layout in batch.layouts]
        rows = self._place(batch.t.tolist(), [coverages[k] for k in batch.layout.tolist()])
        return [item for item, row in enumerate(rows) if row == _TOO_LATE]

    def flush(self) -> Iterator[Run | MeterEvent]:
        """Stops waiting, as at the end of a recording."""
        while self.waiting:
            self._let_go(self.waiting.pop(0))
        return self._collect()

    def redefine(self, channels: Channels, wait: float, horizon: float = HORIZON_SECONDS) -> Iterator[Run | MeterEvent]:
        """Whatever is known of a meter that stays is kept, and so are its readings in the samples that wait."""
        before = self.meters.channels
        columns, meters = Renumbering.of_channels_and_meters(before, channels)
        t, values = self.waiting.to_state()
        values = columns.array(values, MISSING)
        self.meters.redeclare(channels, columns, meters)
        self.history.renumber(columns)
        self.history.horizon, self.unfinished = max(horizon, wait), self.unfinished.renumbered(columns)
        self._missed = (columns.mask(self._missed[0]) & self.meters.live_channels, self._missed[1])
        self._fast = meters.mask(self._fast)
        present = ~np.isnan(values) & channels.metered
        self._refill(t, present, values[present])
        self.clock.renumber(meters, self.meters.live, wait, horizon)
        self._release()
        return self._collect()

    def to_state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        t, values = self.waiting.to_state()
        self.unfinished.expire(self.clock.oldest)
        present = ~np.isnan(values)
        facts = {
            "tally": asdict(self.tally),
            "meters": self.meters.to_state(),
            "clock": self.clock.to_state(),
            "newest": self._newest,
            "late_in_a_row": self.late_in_a_row,
            "missed": self._missed,
            "fast": self._fast,
        }
        arrays: dict[str, np.ndarray] = {"t": t, "present": np.packbits(present, axis=1), "values": values[present]}
        return facts, arrays | self.history.to_state() | self.unfinished.to_state()

    def restore(self, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self.tally = Tally(**facts["tally"])
        self.meters.restore(facts["meters"])
        self.clock.configure(self.meters.live)
        self.clock.restore(facts["clock"])
        if "held" in facts:
            self.history.restore_unpaged(arrays["taken"], facts["held"])
            self._newest = float(arrays["taken"].max(initial=-inf))
        else:
            self.history.restore(arrays)
            self.unfinished.restore(arrays)
            self._newest = facts["newest"]
        self.late_in_a_row, self._missed, self._fast = facts["late_in_a_row"], tuple(facts["missed"]), facts["fast"]
        present = np.unpackbits(arrays["present"], axis=1, count=self.meters.channels.count).astype(bool)
        self._refill(arrays["t"], present, arrays["values"])

    def _refill(self, t: RealArray, present: BoolArray, values: ComplexArray) -> None:
        self.waiting = Waiting(self.meters.channels.count)
        for time, flags in zip(t.tolist(), present, strict=True):
            sample = self.waiting.open(time)
            sample.channels, sample.meters, _ = self.meters.coverage(np.flatnonzero(flags))
        rows, channels = np.nonzero(present)
        self.waiting.write(rows, channels, values)

    def _is_whole_and_in_order(self, batch: Batch, coverages: list[Coverage]) -> bool:
        return (
            len(coverages) == 1
            and coverages[0].channels == self.meters.live_channels
            and not self._awaits_backlog
            and len(batch.layouts[0]) == coverages[0].channels.bit_count()
            and not self.waiting
            and batch.t[0] > max(self._newest + TOLERANCE, self.clock.now)
            and not self.history.has_any(batch.t[0], batch.t[-1])
            and not self.unfinished.reaches(batch.t[0])
            and bool((batch.t[1:] > batch.t[:-1] + TOLERANCE).all())
        )

    def _pass_through(self, batch: Batch, coverage: Coverage) -> Run:
        """What `_place` would do with such a batch, without visiting its samples."""
        times, layout = batch.t.tolist(), batch.layouts[0]
        for t in times[-STEPS_REMEMBERED:]:
            self.clock.report(t, coverage.meters, coverage.indices)
        self.history.add(times, coverage.channels)
        self._newest = times[-1]
        self.meters.unjoined &= ~coverage.meters
        self.late_in_a_row, self._missed, self._fast = 0, (0, times[-1]), self.clock.fast
        values = batch.values.reshape(len(times), -1)
        if not np.array_equal(layout, np.arange(self.meters.channels.count)):
            values, given = np.full((len(times), self.meters.channels.count), MISSING), values
            values[:, layout] = given
        return Run(batch.t, values)

    def _place(self, times: list[float], coverages: list[Coverage]) -> list[int]:
        """The row of the table that each share belongs in, or `_UNUSED` or `_TOO_LATE`."""
        waiting, clock, tally, rows = self.waiting, self.clock, self.tally, []
        for t, (channels, meters, indices) in zip(times, coverages, strict=True):
            if not channels:
                tally.empty += 1
                rows.append(_UNUSED)
                continue
            sample, crowded = waiting.by_time.get(t) or waiting.near(t), False
            taken, instant = (None, None) if sample else (self.history.near(t), self.unfinished.near(t))
            if instant and instant.t < clock.oldest:
                instant = None
            held = sample.channels if sample else taken[1] if taken else instant.channels if instant else 0
            if not channels & ~held:
                tally.duplicate += 1
                rows.append(_UNUSED)
                continue
            if sample:
                tally.merged += 1
            elif t > clock.latest and not meters & ~clock.fast:
                tally.ahead += 1
                self.meters.unjoined |= meters
                rows.append(_UNUSED)
            elif taken or instant or t < clock.earliest or t <= self.history.forgotten:
                rows.append(self._place_in_the_past(t, channels, meters, taken, instant))
            else:
                sample = waiting.open(t)
                crowded = len(waiting) > waiting.capacity
            if sample:
                sample.channels |= channels
                sample.meters |= meters
                rows.append(sample.row)
            before = clock.now
            moved = clock.report(t, meters, indices)
            if clock.now < before:
                self._retract()
            if moved or crowded or not sample or not self.meters.live_channels & ~sample.channels:
                self._release()
        return rows

    def _place_in_the_past(
        self, t: float, channels: Mask, meters: Mask, taken: tuple[float, Mask] | None, instant: Instant | None
    ) -> int:
        """For a share that nothing waits for. If its sample was `taken` and is kept no longer, it counts apart."""
        clock, tally = self.clock, self.tally
        self.meters.unjoined |= meters
        # Nothing waits for a silent meter, so this is how one comes back.
        if channels & self.meters.silent and t >= clock.earliest:
            self._revive(channels, t)
        if t < clock.oldest or t <= self.history.forgotten:
            tally.late += 1
            self.late_in_a_row += bool(channels & self.meters.live_channels)
            return _TOO_LATE
        t, earlier = taken or (instant.t if instant else t, 0)
        tally.backfilled += 1
        tally.merged += bool(taken or instant)
        tally.incomplete += not (taken or instant)
        instant = instant or self.unfinished.keep(Instant(t, 0), clock.oldest, awaited=not taken)
        instant.channels |= channels & ~earlier
        used = bool(taken) or 2 * self.meters.owning(instant.channels).bit_count() >= self.meters.live.bit_count()
        if taken:
            self.history.complete(t, earlier | channels)
        elif used:
            tally.incomplete -= 1
            self.history.add([t], instant.channels)
        if earlier | instant.channels == self.meters.metered:
            self.unfinished.discard(instant)
        row = self.waiting.lend_row()
        self._output.append(Release(t, row, instant, earlier, used, repeated=channels & earlier))
        return row

    def _retract(self) -> None:
        """The feeder's time has gone back from a wild stamp, whose sample may have been taken."""
        clock = self.clock
        self._newest = min(self._newest, clock.now - 2 * TOLERANCE)
        self.tally.ahead += self.waiting.remove(lambda sample: sample.t > clock.latest + clock.horizon)

    def _release(self) -> None:
        waiting, clock = self.waiting, self.clock
        if clock.minority_may_take_over():
            self._hand_over()
        while waiting:
            oldest = waiting[0]
            lacking = self.meters.live_channels & ~oldest.channels
            # What only silent meters have sent does not hold up the others.
            passed_by = oldest.t < clock.now - TOLERANCE and not oldest.channels & self.meters.live_channels
            if lacking and oldest.t >= clock.earliest and not passed_by:
                if len(waiting) <= waiting.capacity:
                    break
                if waiting.times[-1] > clock.latest:
                    self.meters.unjoined |= waiting.pop(-1).meters
                    self.tally.ahead += 1
                    continue
            if self._is_sample(waiting.pop(0)) and oldest.t > self._newest:
                self._notice_silence(oldest.t, lacking)
            self._let_go(oldest)
        if clock.fast & ~self._fast:
            # Left waiting, a fast clock's readings would be joined to the others' of a later moment.
            self.tally.ahead += waiting.remove(lambda sample: sample.t > clock.now and not sample.meters & ~clock.fast)
            self.meters.unjoined |= clock.fast
        self._fast = clock.fast

    def _is_sample(self, sample: Sample) -> bool:
        """With under half of the live meters in it, it is more likely the stray of a wrong clock."""
        live = self.meters.live
        voices = (sample.meters & live).bit_count()
        return bool(sample.channels & self.meters.live_channels) and 2 * voices >= live.bit_count()

    def _let_go(self, sample: Sample) -> None:
        if not self._is_sample(sample):
            self.tally.incomplete += 1
            self.meters.unjoined |= sample.meters
            self._output.append(Release(sample.t, sample.row, self._kept(sample, awaited=False), used=False))
            return
        if sample.channels & self.meters.silent:
            self._revive(sample.channels, sample.t)
        awaited = bool(self.meters.silent & ~sample.channels) and self._awaits_backlog
        instant = (
            self._kept(sample, awaited=awaited) if awaited or self.meters.live_channels & ~sample.channels else None
        )
        is_late = sample.t < self._newest
        self._output.append(Release(sample.t, sample.row, instant, 0 if is_late else None))
        self._newest = max(self._newest, sample.t)
        self.history.add([sample.t], sample.channels)
        self.clock.reach(sample.t)
        self.meters.unjoined &= ~sample.meters
        self.late_in_a_row = 0

    @property
    def _awaits_backlog(self) -> bool:
        """A meter that has been silent for longer than the horizon is more likely dead than cut off."""
        return any(since >= self.clock.oldest for since in self.meters.silent_since.values())

    def _kept(self, sample: Sample, *, awaited: bool) -> Instant:
        return self.unfinished.keep(Instant(sample.t, sample.channels), self.clock.oldest, awaited=awaited)

    def _notice_silence(self, t: float, lacking: Mask) -> None:
        """A channel is silent once two samples running have gone without it, and no later one has it either.

        Counting samples, not seconds, keeps a gap in everyone's data from silencing the slowest to return.
        """
        for place in range(len(self.waiting)):
            if not lacking:
                break
            if lacking & (later := self.waiting[place]).channels and self._is_sample(later):
                lacking &= ~later.channels
        (missed, since), self._missed = self._missed, (lacking, t)
        if lacking & missed:
            self._output += self.meters.silence(lacking & missed, since, max(self.clock.now, t))
            self._missed = (lacking & ~missed, t)
            self.clock.configure(self.meters.live)

    def _hand_over(self) -> None:
        """The meters that still run become the live ones."""
        meters, running = self.meters, self.clock.running
        now = float(self.clock.stamps[members(running)].min())
        since = next((t for t in self.waiting.times if t > self.clock.now), now)
        stopped = meters.channels_of(meters.live & ~running)
        self._output += meters.revive(meters.channels_of(running & ~meters.live), since, now)
        self._output += meters.silence(stopped & meters.live_channels, since, now)
        self.clock.configure(meters.live)

    def _revive(self, channels: Mask, t: float) -> None:
        self._output += self.meters.revive(channels, t, max(self.clock.now, t))
        self.clock.configure(self.meters.live)

    def _write(self, batch: Batch, items: slice, rows: list[int]) -> None:
        phasors = slice(batch.starts[items.start], batch.starts[items.stop])
        row_of, channels = np.repeat(rows, batch.sizes[items]), batch.channels[phasors]
        used = (row_of >= 0) & self.meters.channels.metered[channels]
        self.waiting.write(row_of[used], channels[used], batch.values[phasors][used])

    def _collect(self) -> Iterator[Run | MeterEvent]:
        output, self._output = collected(self._output, self.waiting), []
        self.waiting.recycle()
        return iter(output)
