"""Samples that come after later ones: out-of-sequence measurements (Bar-Shalom, 2002).

The parameters do not move, so a late sample is simply added to the statistics of its topology. Late samples are
gathered and sorted first, since the Haar transform needs neighbours. They are held against the reference model, never
against the live stream, and one that fails is an outlier and no sign of a change.

A late sample may complete an instant of which a part has counted already. One sample cannot be taken out of a
triangular factor of details, so the statistics that hold the part lose its weight instead. That is exact once all their
samples are completed. Until then a share f of them is left, and their variance is understated by f (1 − f) at most.
"""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator.arrays import BoolArray, ComplexArray, IntArray, RealArray
from estimator.detection.late_samples import LateScreen
from estimator.measurement.conditioning import frames_of, in_slack_frame, with_dead_nodes
from estimator.measurement.dropouts import with_held_readings
from estimator.measurement.frames import Availability, Frames
from estimator.measurement.memory import MOST_SEGMENTS, Memory, Segment
from estimator.measurement.spans import distance
from estimator.measurement.statistics import Band
from estimator.results import Event
from estimator.tracking.stream import Stream
from estimator.tracking.tracker import take, track
from estimator.tracking.warmup import are_usable

log = logging.getLogger(__name__)

# Late samples wait until they fill this many phasors (2 MiB), or the live stream has moved on by so many intervals.
_GATHERED_PHASORS, _LIVE_INTERVALS = 2**17, 512
_BLOCK = 512
# Fewer samples than this get no statistics of their own. Their gaps are filled in, where this share has the channel.
_FEWEST_ALIKE, _USUAL_SHARE = 16, 0.8
_REFIT_GROWTH = 1.5
_SAME_TIME = 1.1e-3
_NOWHERE = -1


@dataclass(eq=False)
class Backfill:
    """The `gathered` readings by their time, each with the channels that were given earlier for that instant.

    They are `due` to be absorbed when the live stream reaches that time.
    """

    gathered: dict[float, tuple[ComplexArray, BoolArray]] = field(default_factory=dict)
    due: float = np.inf
    _absorbed: Stream | None = None

    def gather(self, stream: Stream, now: float, t: RealArray, readings: ComplexArray, earlier: BoolArray) -> None:
        self._absorbed = None
        stream.health.offered += int((~earlier.any(axis=1)).sum())
        stream.health.received += (~np.isnan(readings) & ~earlier).sum(axis=0)
        capacity = max(_GATHERED_PHASORS // readings.shape[1], _BLOCK)
        for time, row, given in zip(t.tolist(), readings, earlier, strict=True):
            if time in self.gathered:
                before, given = self.gathered[time]
                row = np.where(np.isnan(row), before, row)
            elif len(self.gathered) >= capacity:
                self._absorb(stream, now)
                if len(self.gathered) > capacity // 2:
                    self._abandon(stream)
            if not self.gathered:
                self.due = now + _LIVE_INTERVALS * stream.interval
            self.gathered[time] = row, given

    def interleaved(self, stream: Stream, t: RealArray, readings: ComplexArray) -> list[Event]:
        """Track these live samples, and absorb the gathered ones where they fall due."""
        self._absorbed, events = None, []
        while (cut := int(np.searchsorted(t, self.due)) + 1) <= len(t):
            events += track(stream, t[:cut], readings[:cut])
            self._absorb(stream, float(t[cut - 1]))
            t, readings = t[cut:], readings[cut:]
        return events + track(stream, t, readings)

    def finish(self, stream: Stream) -> None:
        """Leave nothing gathered, as before the declaration changes."""
        self._absorbed = None
        if self.gathered:
            self._absorb(stream, 0)
            self._abandon(stream)

    def _absorb(self, stream: Stream, now: float) -> None:
        """All but those whose topology is not known yet: after an unexplained change, or within the quarantine."""
        t, readings, earlier = self._sorted()
        if stream.learnt is None:
            ready = 0 if stream.due else len(t)
        else:
            ready = int(np.searchsorted(t, stream.quarantine.frames.t.min(initial=np.inf)))
        self.gathered = {time: self.gathered[time] for time in t[ready:].tolist()}
        self.due = now + _LIVE_INTERVALS * stream.interval if self.gathered else np.inf
        size = _BLOCK if stream.learnt else len(t)
        for stop in range(ready, 0, -size):
            block = slice(max(stop - size, 0), stop)
            try:
                if stream.learnt is None:
                    _begin_with(stream, t[block], readings[block], earlier[block])
                else:
                    _Block(stream, t[block], readings[block], earlier[block]).absorb()
                    _refit_if_grown(stream)
            except Exception:
                # Raised, it would be blamed on whichever live sample made these due.
                log.exception("late samples left out")
                stream.outliers += len(t[block])

    def _abandon(self, stream: Stream) -> None:
        stream.incomplete += sum(not earlier.any() for _, earlier in self.gathered.values())
        self.gathered, self.due = {}, np.inf

    def absorbed(self, stream: Stream) -> Stream:
        """The stream as it would be with the gathered samples in it. Neither changes."""
        if not self.gathered:
            return stream
        if self._absorbed is None:
            fingerprints = replace(stream.fingerprints, kept=dict(stream.fingerprints.kept))
            self._absorbed = replace(stream, health=stream.health.copy(), fingerprints=fingerprints, events=[])
            replace(self)._absorb(self._absorbed, 0)
        return self._absorbed

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        if not self.gathered:
            return {}
        t, readings, earlier = self._sorted()
        return {"t": t, "readings": readings, "earlier": earlier, "due": np.array([self.due])}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Backfill":
        if not arrays:
            return cls()
        rows = zip(np.array(arrays["readings"]), np.array(arrays["earlier"]), strict=True)
        return cls(dict(zip(arrays["t"].tolist(), rows, strict=True)), arrays["due"].item())

    def _sorted(self) -> tuple[RealArray, ComplexArray, BoolArray]:
        times = sorted(self.gathered)
        readings = np.array([self.gathered[time][0] for time in times], complex)
        earlier = np.array([self.gathered[time][1] for time in times], bool)
        return np.array(times, float), readings, earlier


def _begin_with(stream: Stream, t: RealArray, readings: ComplexArray, earlier: BoolArray) -> None:
    """Before the first fit the window holds every sample, so the stream can start again with all in their order."""
    layout, window = stream.layout, stream.window
    late = with_dead_nodes(layout, frames_of(layout, t, readings))
    live = np.asarray(late.values[:, : layout.channels.voltage_count].any(axis=1))
    place = np.searchsorted(t, window.t - _SAME_TIME).clip(max=len(t) - 1)
    same = (np.abs(t[place] - window.t) < _SAME_TIME) & live[place]
    completed = same & (late.measured[place] | ~window.measured).all(axis=1)
    recovered = int((earlier.any(axis=1) & live).sum() - same.sum())
    stream.incomplete += int((~live & ~earlier.any(axis=1)).sum()) - min(max(recovered, 0), stream.incomplete)
    frames, stream.window = window[~completed] + late[live], window[:0]
    take(stream, frames[np.argsort(frames.t, kind="stable")])
    stream.events = []


class _Block:
    """Late samples in order of time, on their way into the memory."""

    def __init__(self, stream: Stream, t: RealArray, readings: ComplexArray, earlier: BoolArray) -> None:
        self._stream, self._layout = stream, stream.layout
        self._frames, self._earlier = frames_of(stream.layout, t, readings), earlier & stream.layout.informative
        self._is_new = np.asarray(~earlier.any(axis=1))
        if (t[~self._is_new] > stream.window.t.min(initial=np.inf) - _SAME_TIME).any():
            stream.flush()
        memory = stream.known.memory
        self._segments = (memory.recent, *memory.segments)
        self._distances = np.array([distance(segment.spans, t) for segment in self._segments])

    def absorb(self) -> None:
        stream = self._stream
        holder, counted, already_filled = self._earlier_parts()
        unplaced = ~already_filled & self._fresh()
        wanted, tested, additions = unplaced.copy(), np.zeros(len(holder), bool), []
        for frames in self._conditioned():
            for rows, availability in self._by_availability(frames, unplaced, holder):
                passed: dict[int, Frames] = {}
                for topology, chosen in self._by_topology(rows, unplaced):
                    screen = LateScreen(stream.monitor(), topology, availability, frames[chosen])
                    tested[chosen[screen.testable]] = True
                    unplaced[chosen[screen.passed]] = False
                    passed[topology] = passed.get(topology, frames[:0]) + screen.frames[screen.passed]
                additions += [self._segment(k, availability, own) for k, own in passed.items() if len(own)]
        absorbed, weights = wanted & ~unplaced, self._weights(self._frames.t)
        spent = [float(weights[absorbed & (holder == index)].sum()) for index in range(len(self._segments))]
        stream.remember(_exchanged(stream.known.memory, spent, additions))
        stream.outliers += int((unplaced & tested & (self._is_new | counted)).sum())
        recovered = min(int((absorbed & ~self._is_new & ~counted).sum()), stream.incomplete)
        stream.incomplete += int((unplaced & ~tested & self._is_new).sum()) - recovered

    def _earlier_parts(self) -> tuple[IntArray, BoolArray, BoolArray]:
        """For each sample: the segment that holds a part which it supersedes, whether its instant has counted at all,
        and whether that was with gaps filled in, which cannot be undone."""
        stream, measured = self._stream, self._frames.measured
        part = replace(self._frames, measured=self._earlier, values=self._earlier.astype(complex))
        may_have_counted = ~self._is_new & (are_usable(self._layout, part) | stream.slow_loads)
        holder, counted, filled = np.full(len(measured), _NOWHERE), *np.zeros((2, len(measured)), bool)
        as_given = counted.copy()
        sizes = [segment.availability.known.sum() for segment in self._segments]
        for index in np.argsort(sizes, kind="stable").tolist():
            known = self._segments[index].availability.known
            within = may_have_counted & (self._distances[index] < min(_SAME_TIME, stream.interval / 2))
            given = within & (self._earlier | ~known).all(axis=1)
            holder[given & (measured | ~known).all(axis=1)] = index
            counted, as_given, filled = counted | within, as_given | given, filled | (within & ~given)
        return holder, counted, filled & ~as_given

    def _fresh(self) -> BoolArray:
        """A replay that the live stream is in the middle of says nothing of these samples."""
        fingerprints = self._stream.fingerprints
        of_live, fingerprints.presumed = fingerprints.presumed, 0
        fresh = np.ones(len(self._is_new), bool)
        fresh[self._is_new] = fingerprints.mark(self._frames.values[self._is_new])
        fingerprints.presumed = of_live
        return fresh

    def _conditioned(self) -> Iterator[Frames]:
        """With the meters' present faults taken out, and then as they came, since they may predate the faults."""
        stream, layout, health = self._stream, self._layout, self._stream.health
        raw = with_dead_nodes(layout, self._frames)
        faulty = (health.errors != 1).any() or health.muted.any()
        for frames in (health.applied(raw), raw) if faulty else (raw,):
            held = with_held_readings(layout, frames[:0], frames, stream.interval) if stream.slow_loads else frames
            yield in_slack_frame(layout, held)

    def _by_availability(
        self, frames: Frames, unplaced: BoolArray, holder: IntArray
    ) -> Iterator[tuple[IntArray, Availability]]:
        """The samples that can share statistics, and the channels of those."""
        has_voltage = np.asarray(frames.values[:, : self._layout.channels.voltage_count].any(axis=1))
        usable = unplaced & has_voltage & are_usable(self._layout, frames)
        if not usable.any():
            return
        usual = frames[usable].usual_availability()
        usual = replace(usual, known=usual.known & (frames.known[usable].mean(axis=0) >= _USUAL_SHARE))
        existing = [segment.availability for segment in self._segments]
        room, odd = max(MOST_SEGMENTS - len(self._segments), 1), usable.copy()
        groups = []
        for group in frames[usable].grouped():
            own = Availability(group.known[0], group.deenergised[0])
            fillable = (usual.known & ~own.known).any() and not (own.known & ~usual.known).any()
            is_new = own not in existing
            if own == usual or (is_new and (len(group) < _FEWEST_ALIKE or not room or fillable)):
                continue
            room -= is_new
            groups.append((usable & frames.have(own), own))
            odd &= ~groups[-1][0]
        groups.append((odd & (frames.deenergised == usual.deenergised).all(axis=1), usual))
        for members, availability in groups:
            for index in np.unique(holder[members & (holder != _NOWHERE)]).tolist():
                if not (availability.known & ~existing[index].known).any():
                    # It would gain no channel.
                    members[holder == index] = False
            if members.any():
                yield np.flatnonzero(members), availability

    def _by_topology(self, rows: IntArray, unplaced: BoolArray) -> Iterator[tuple[int, IntArray]]:
        """Each sample under the topology nearest in time. The grid may have had another, in a gap or out of sight
        of the live meters, so one that is still `unplaced` is then offered under the next nearest."""
        of_segment = np.array([segment.topology for segment in self._segments])
        topologies = list(dict.fromkeys(of_segment.tolist()))
        apart = np.array([self._distances[of_segment == topology][:, rows].min(axis=0) for topology in topologies])
        for ranked in np.argsort(apart, axis=0, kind="stable"):
            for index, topology in enumerate(topologies):
                possible = (ranked == index) & unplaced[rows]
                if possible.any():
                    yield topology, rows[possible]

    def _weights(self, t: RealArray) -> RealArray:
        """What forgetting would have left of them by now."""
        stream = self._stream
        age = np.maximum(stream.newest.t.max(initial=-np.inf) - t, 0) / stream.interval
        return np.asarray(np.maximum(stream.forgetting**age, 1e-30))

    def _segment(self, topology: int, availability: Availability, frames: Frames) -> Segment:
        interval, frames = self._stream.interval, frames[np.argsort(frames.t, kind="stable")]
        return Segment.empty(topology, availability).absorbing(frames, self._weights(frames.t), interval)


def _exchanged(memory: Memory, spent: list[float], additions: list[Segment]) -> Memory:
    """With so much weight taken from the recent segment and from each of the others, and with the additions."""
    recent, *segments = map(_lightened, (memory.recent, *memory.segments), spent)
    past = Memory(recent, memory.interval, tuple(segment for segment in segments if segment.weight))
    for addition in additions:
        past = replace(past, recent=addition).committed()
    present = [segment for segment in memory.segments if segment.topology == recent.topology][-1:]
    if any(segment.topology == recent.topology for segment in past.segments):
        present = []
    return Memory(recent, memory.interval, (*past.segments, *present))


def _lightened(segment: Segment, spent: float) -> Segment:
    if not spent:
        return segment
    if segment.weight - spent < 0.5:
        return Segment.empty(segment.topology, segment.availability)
    # Unlike fading, this leaves fewer samples, and not lighter ones.
    left, blocks = 1 - spent / segment.weight, segment.blocks
    return replace(
        segment,
        bands=tuple(Band(band.rows * np.sqrt(left), band.count * left, band.index) for band in segment.bands),
        blocks=replace(blocks, weight=blocks.weight * left, squared_weight=blocks.squared_weight * left),
        weight=segment.weight * left,
        squared_weight=segment.squared_weight * left,
    )


def _refit_if_grown(stream: Stream) -> None:
    """Of all but the recent live samples, which must stay apart until their own review."""
    known, memory = stream.known, stream.known.memory
    grown = sum(segment.weight for segment in memory.segments) > _REFIT_GROWTH * known.reference.count
    has_present = any(segment.topology == known.topology for segment in memory.segments)
    if grown and has_present and not known.drifting and not len(stream.quarantine):
        learnt, _ = replace(known, memory=memory.without_recent()).refitted()
        recent = replace(memory.recent, topology=learnt.topology)
        stream.adopt(replace(learnt, memory=replace(learnt.memory, recent=recent)))
