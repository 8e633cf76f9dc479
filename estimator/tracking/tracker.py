"""Method `ml` as a stream: condition each sample, test it, absorb it, and refit on a schedule.

Everything here is scheduled by sample count, so the outcome does not depend on how the samples were batched.
"""

from dataclasses import replace

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.detection.classification import (
    MOST_QUARANTINED,
    PLAIN,
    SUDDEN_RUN,
    Harmless,
    Quarantine,
    classify,
    classify_passed,
    is_back_to_normal,
)
from estimator.detection.runs import WINDOW
from estimator.measurement.conditioning import conditioned
from estimator.measurement.dropouts import (
    LONGEST_HOLD,
    gap_scores_after,
    loads_move_slowly,
    still_reporting,
)
from estimator.measurement.frames import Availability, Frames
from estimator.measurement.memory import Memory, Segment, usual_interval
from estimator.results import Event
from estimator.tracking.actions import act, give_up_recent, review_recent
from estimator.tracking.intake import taken_in
from estimator.tracking.learnt import Learnt
from estimator.tracking.stream import Stream
from estimator.tracking.warmup import WARMUP, are_usable, first_assessment, first_samples

# The sizes at which a quarantine is classified again, unless something new has happened.
_REVIEWS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, MOST_QUARANTINED)


def track(stream: Stream, t: RealArray, readings: ComplexArray) -> list[Event]:
    take(stream, taken_in(stream, stream.layout, t, readings))
    events, stream.events = stream.events, []
    return events


def take(stream: Stream, waiting: Frames) -> None:
    """Samples are conditioned a few at a time, since a fault that one reveals changes how the next are read."""
    reach = WINDOW
    while len(waiting):
        raw = waiting[: min(reach, _room(stream))]
        held_over = stream.interval if stream.slow_loads and stream.learnt is not None else None
        arrived, samples = conditioned(stream.layout, stream.arrived, stream.health.applied(raw), held_over)
        health = stream.health
        try:
            taken = _step(stream, samples)
            if stream.health is health:
                health.notice(raw[:taken])
                stream.arrived = (stream.arrived + arrived[:taken]).last(LONGEST_HOLD)
            _keep_schedule(stream)
        except (FloatingPointError, np.linalg.LinAlgError):
            taken = len(samples)
            give_up_recent(stream)
        waiting, reach = waiting[taken:], 4 * max(taken, 1)


def _room(stream: Stream) -> int:
    """How many samples can be taken before something else is due."""
    if stream.learnt is None:
        return WARMUP - len(stream.window)
    return 1 if len(stream.quarantine) else max(min(WINDOW - len(stream.window), stream.due - stream.age), 1)


def _step(stream: Stream, samples: Frames) -> int:
    """Deal with the first of these samples, and return how many those were."""
    if stream.learnt is None:
        _warm_up(stream, samples)
        return len(samples)
    usable = are_usable(stream.layout, samples)
    if not usable[0]:
        unusable = _leading(~usable)
        stream.incomplete += unusable
        return unusable
    return _deliberate(stream, samples) if len(stream.quarantine) else _watch(stream, samples)


def _leading(chosen: BoolArray) -> int:
    return len(chosen) if chosen.all() else int(chosen.argmin())


def _warm_up(stream: Stream, samples: Frames) -> None:
    stream.window, stream.newest = stream.window + samples[samples.fresh], samples.last(1)
    if len(stream.window) < WARMUP:
        return
    samples = first_samples(stream.layout, stream.window)
    stream.incomplete += len(stream.window) - len(samples)
    stream.window = samples
    if len(samples) < WARMUP:
        return
    assessment, kept = first_assessment(stream.layout, samples, stream.false_alarm_rate)
    end = int(np.flatnonzero(kept)[-1]) + 1
    stream.window, stream.outliers = samples[:0], stream.outliers + int((~kept[:end]).sum())
    stream.slow_loads = loads_move_slowly(stream.layout.channels, samples[kept], so_far=bool(samples.filled.any()))
    memory = Memory(Segment.empty(0, samples[kept].usual_availability()), usual_interval(samples.t))
    stream.adopt(Learnt.of(memory, assessment))
    stream.restart(samples[kept])
    # Odd samples at the end may be the first of a change.
    while end < len(samples):
        end += _step(stream, samples[end : end + 1])


def _watch(stream: Stream, samples: Frames) -> int:
    """Pass samples into the window up to the first alarm."""
    regular = _leading(samples.have(stream.availability))
    passing = samples[:regular] if regular else _irregular(stream, samples[:1])
    if passing is None:
        return 1
    before, window = len(stream.window), stream.window + stream.reconciled(passing)
    alarm = stream.run_tests.first_alarm(stream.flushed, window, before)
    stream.window = window if alarm is None else window[: alarm.end]
    taken = len(stream.window) - before
    stream.age += taken
    if regular and stream.gap_scores.any():
        stream.gap_scores = gap_scores_after(stream.gap_scores, stream.availability.reporting, taken)
    for length in alarm.lengths if alarm else ():
        if _set_aside(stream, length):
            break
    if len(stream.window):
        stream.newest = stream.window.last(1)
    return taken


def _set_aside(stream: Stream, length: int) -> bool:
    """Look again at a run that ends the window, at its own operating point. If it still fails, take it out."""
    window, monitor = stream.window, stream.monitor(leaving_out=length)
    run = window.last(length)
    if not monitor.test(run).alarmed:
        if length == 1 and run.filled.any() and monitor.test(run, as_filled=True).alarmed:
            # Only what was filled in is wrong, as when a load steps while its meter's frame is lost.
            stream.window, stream.age, stream.incomplete = window[:-1], stream.age - 1, stream.incomplete + 1
            return True
        if length == 1:
            stream.linearise_at(window)
        return False
    onset = len(window) - 1 if length == 1 else stream.run_tests.onset(stream.flushed, window, length)
    stream.window, stream.age = window[:onset], stream.age - (len(window) - onset)
    stream.quarantine = Quarantine(window[onset:], sudden=len(window) - onset <= SUDDEN_RUN)
    if len(stream.quarantine) > 1:
        act(stream, classify(stream.quarantine, stream.monitor()))
    return True


def _irregular(stream: Stream, sample: Frames) -> Frames | None:
    """A sample with other channels or other dead nodes than usual, made regular, or None if it was set aside."""
    channels, usual = stream.layout.channels, stream.availability
    silent_nodes = ~channels.at_nodes(sample.measured[0] & channels.is_voltage)
    deenergised = sample.deenergised[0] | (usual.deenergised & silent_nodes[channels.node])
    if not np.array_equal(deenergised, usual.deenergised) and stream.monitor().test(sample).alarmed:
        stream.quarantine = Quarantine(sample)
        return None
    stream.gap_scores = gap_scores_after(stream.gap_scores, sample.known[0] | sample.deenergised[0])
    reporting = still_reporting(stream.gap_scores, usual.reporting)
    if not reporting[channels.is_voltage].any():
        stream.incomplete += 1
        return None
    availability = Availability(np.where(deenergised, channels.is_voltage, reporting), deenergised)
    if availability != usual:
        stream.flush()
        stream.remember(stream.known.memory.committed(availability=availability))
        # The sample may be wild, so it gives the tests only the channels that they lack. Jumps need a new baseline.
        stale = ~usual.known | (deenergised != usual.deenergised)
        point = stream.linearisation_point
        stream.linearise_at(replace(point, values=np.where(stale, sample.values, point.values)))
        if not stream.known.noise.white and stale[availability.known].any():
            stream.flushed = stream.flushed[:0]
    return stream.conformed(sample)


def _deliberate(stream: Stream, sample: Frames) -> int:
    quarantine, monitor = stream.quarantine, stream.monitor()
    if quarantine.sudden and is_back_to_normal(quarantine, sample, monitor):
        if stream.slow_loads and sample.filled.any() and monitor.test(sample, as_filled=True).alarmed:
            # It passes only because it lacks the meter that is under suspicion.
            stream.incomplete += 1
            return 1
        act(stream, classify_passed(quarantine, monitor))
        return 0
    if not quarantine.sudden and monitor.test(sample).severity_of_own > PLAIN and _is_a_jump(stream, sample):
        # Something else has happened, and the faint suspicion must wait its turn.
        act(stream, Harmless())
        stream.quarantine = Quarantine(sample)
        return 1
    was_lasting, moved = quarantine.lasting, quarantine.sudden and _is_a_jump(stream, sample)
    stream.quarantine = quarantine = replace(quarantine, frames=quarantine.frames + sample)
    early = quarantine.sudden and len(quarantine) < SUDDEN_RUN
    if early or moved or len(quarantine) in _REVIEWS or quarantine.lasting > was_lasting:
        act(stream, classify(quarantine, monitor))
    return 1


def _is_a_jump(stream: Stream, sample: Frames) -> bool:
    """Whether this sample or the one before differs from its predecessor, so that there is something new to explain."""
    last, test = stream.quarantine.frames.last(2) + sample, stream.run_tests.of_length(1)
    steps = np.diff(test.errors(last.values * last.known.all(axis=0)), axis=0) / np.sqrt(2)
    return bool((test.severity(steps) > 1).any())


def _keep_schedule(stream: Stream) -> None:
    if stream.learnt is None or len(stream.quarantine):
        return
    if stream.age >= stream.due:
        stream.linearise_at(stream.linearisation_point + stream.window)
        stream.flush()
        review_recent(stream)
        stream.refit()
    elif len(stream.window) >= WINDOW:
        stream.flush()
