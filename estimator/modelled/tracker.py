"""A modelled feeder as a stream: condition each sample, screen it, absorb it, and review the model on a schedule.

Everything here is scheduled by sample count, so the outcome does not depend on how the samples were batched.
"""

from dataclasses import replace

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.detection.classification import LASTING_SAMPLES
from estimator.detection.meter_faults import Symptom, frozen
from estimator.measurement.conditioning import frames_of, in_slack_frame, with_dead_nodes
from estimator.measurement.dropouts import (
    LONGEST_DROPOUT,
    first_gap_scores,
    gap_scores_after,
    loads_move_slowly,
    still_reporting,
    with_held_readings,
)
from estimator.measurement.frames import Frames
from estimator.measurement.memory import usual_interval
from estimator.modelled.actions import act, correct_state, give_up_recent, report_only, take_out
from estimator.modelled.backfill import absorb_late
from estimator.modelled.classification import classify
from estimator.modelled.feeder import Feeder
from estimator.modelled.states import fits, likeliest_state, not_on_record
from estimator.modelled.stream import Stream
from estimator.results import Event
from estimator.tracking.warmup import WARMUP, usual_samples

_WINDOW = 256
# The state is reviewed when the samples have doubled, and at least this often. So is the fit, less often.
_LONGEST_REVIEW, _LONGEST_REVIEW_SECONDS, _LONGEST_REFIT = 8192, 600, 65536


def track(stream: Stream, t: RealArray, readings: ComplexArray) -> list[Event]:
    layout = stream.feeder.layout
    stream.health.count(readings)
    frames = frames_of(layout, t, readings)
    has_voltage = np.asarray(frames.measured[:, : layout.channels.voltage_count].any(axis=1))
    stream.incomplete += int((~has_voltage).sum())
    frames = with_dead_nodes(layout, frames if has_voltage.all() else frames[has_voltage])
    live = np.asarray(frames.values[:, : layout.channels.voltage_count].any(axis=1))
    if len(frames):
        stream.blackout = not live[-1]
        frames = frames if live.all() else frames[live]
        take(stream, replace(frames, fresh=stream.fingerprints.mark(frames.values)))
    events, stream.events = stream.events, []
    return events


def take(stream: Stream, waiting: Frames) -> None:
    """Samples are conditioned a few at a time, since a fault that one reveals changes how the next are read."""
    reach = _WINDOW
    while len(waiting):
        if stream.learnt is None:
            taken = WARMUP - len(stream.window)
            stream.window, waiting = stream.window + waiting[:taken], waiting[taken:]
            if len(stream.window) == WARMUP:
                waiting = _begin(stream) + waiting
            continue
        room = max(min(_WINDOW - len(stream.window), stream.review_age - stream.age), 1)
        raw, health = waiting[: 1 if len(stream.quarantine) else min(reach, room)], stream.health
        samples = _conditioned(stream, raw)
        try:
            taken = _deliberate(stream, samples) if len(stream.quarantine) else _watch(stream, samples)
            if stream.health is health:
                health.notice(raw[:taken])
                stream.arrived = (stream.arrived + samples[:taken]).last(LONGEST_DROPOUT)
            _keep_schedule(stream)
        except (FloatingPointError, np.linalg.LinAlgError):
            taken = len(samples)
            give_up_recent(stream)
        waiting, reach = waiting[taken:], 8 * max(taken, 8)


def _conditioned(stream: Stream, raw: Frames) -> Frames:
    layout, samples = stream.feeder.layout, stream.health.applied(raw)
    if stream.slow_loads:
        samples = with_held_readings(layout, stream.arrived, samples, stream.interval)
    return in_slack_frame(layout, samples)


def _begin(stream: Stream) -> Frames:
    """Find the state and the noise from the first samples. They are returned, to be screened as any others are."""
    raw, stream.window = stream.window, stream.window[:0]
    try:
        start(stream, raw)
    except (FloatingPointError, np.linalg.LinAlgError):
        stream.adopt(None, raw[:0])
        stream.outliers += len(raw)
        return raw[:0]
    return raw


def start(stream: Stream, raw: Frames) -> None:
    channels, interval = stream.feeder.layout.channels, usual_interval(raw.t)
    if not stream.feeder.currents.any():
        stream.feeder = Feeder(stream.feeder.circuit, np.abs(in_slack_frame(stream.feeder.layout, raw).mean()))
    layout, frames = stream.feeder.layout, stream.health.applied(raw)
    stream.slow_loads = loads_move_slowly(channels, in_slack_frame(layout, frames))
    frames = in_slack_frame(
        layout, with_held_readings(layout, frames[:0], frames, interval) if stream.slow_loads else frames
    )
    frames = frames[usual_samples(frames)]
    stream.reporting = frames.usual_availability().reporting
    stream.gap_scores = first_gap_scores(stream.reporting)
    learnt = stream.first_guess(interval)
    first = frames[:1].padded() if not stream.slow_loads else frames[:3]
    on_record = learnt.point(first, stream.reporting)
    found = likeliest_state(on_record, not_on_record(stream.feeder.circuit) - learnt.observed)
    # Where no state fits, the fault is elsewhere, and the record is still the best guess.
    learnt = learnt.under(found.response if fits(found) else learnt.response, stream.reporting)
    whole = frames[np.asarray((frames.known | frames.deenergised | ~stream.reporting).all(axis=1))]
    learnt = replace(learnt, memory=learnt.memory.absorbing(replace(whole, fresh=whole.fresh | True), 1))
    stream.baseline = frames.padded()[:1]
    stream.adopt(learnt.refitted(learnt.fit()).emptied(), stream.baseline)
    stream.inherited = None
    stream.age, stream.review_age, stream.refit_age = 0, 4 * WARMUP, 4 * WARMUP


def _leading(chosen: BoolArray) -> int:
    return len(chosen) if chosen.all() else int(chosen.argmin())


def _watch(stream: Stream, samples: Frames) -> int:
    """Pass samples into the window up to the first alarm, and return how many were dealt with."""
    regular = _leading(np.asarray(((samples.known | samples.deenergised) == stream.reporting).all(axis=1)))
    if not regular:
        _irregular(stream, samples[:1])
        return 1
    taken = _screened(stream, samples[:regular])
    if stream.gap_scores.any():
        stream.gap_scores = gap_scores_after(stream.gap_scores, stream.reporting, taken)
    return taken


def _screened(stream: Stream, samples: Frames) -> int:
    values = np.vstack([stream.baseline.values, samples.values])
    earlier = np.maximum(np.arange(len(stream.baseline), len(values)) - stream.settling - 1, 0)
    passed = _leading(~stream.screen.alarms(samples.values - values[earlier]))
    stream.admit(samples[:passed])
    stream.remember(samples[:passed])
    stream.quarantine = samples[passed : passed + 1]
    return passed + len(stream.quarantine)


def _irregular(stream: Stream, sample: Frames) -> None:
    """A sample with other channels than usual. If it lacks one that is not yet taken for silent, it is of no use."""
    present = sample.known[0] | sample.deenergised[0]
    stream.gap_scores = gap_scores_after(stream.gap_scores, present)
    reporting = still_reporting(stream.gap_scores, stream.reporting)
    staying = reporting & stream.reporting
    if not staying[stream.feeder.layout.channels.is_voltage].any():
        # With no voltage in common, nothing ties what comes to what has been.
        staying, stream.baseline = reporting, sample
    if (staying & ~present).any() or not staying[stream.feeder.layout.channels.is_voltage].any():
        stream.incomplete += 1
        return
    report_only(stream, staying)
    _screened(stream, sample)
    if not len(stream.quarantine) and (reporting & ~staying).any():
        stream.baseline = sample
        report_only(stream, reporting)


def _deliberate(stream: Stream, sample: Frames) -> int:
    stream.quarantine += sample
    act(stream, classify(stream))
    return 1


def _keep_schedule(stream: Stream) -> None:
    if stream.learnt is None or len(stream.quarantine):
        return
    if len(stream.window) >= _WINDOW:
        _mute_stuck_meters(stream)
        stream.flush(keeping=stream.settling)
    if stream.age < stream.review_age:
        return
    stream.flush(keeping=stream.settling)
    absorb_late(stream)
    if not correct_state(stream, stream.baseline) and stream.age >= stream.refit_age:
        stream.adopt(stream.known.refitted(stream.known.fit()), stream.baseline)
        memory_span = 0.5 / (1 - stream.forgetting) if stream.forgetting < 1 else np.inf
        stream.refit_age = stream.age + int(min(stream.age, _LONGEST_REFIT, memory_span))
    stream.adopt(replace(stream.known, memory=stream.known.memory.committed()), stream.baseline)
    longest = min(_LONGEST_REVIEW, _LONGEST_REVIEW_SECONDS / stream.interval, stream.refit_age - stream.age)
    stream.review_age = stream.age + max(int(longest), 4 * WARMUP)


def _mute_stuck_meters(stream: Stream) -> None:
    """A meter that sticks makes no jump, and may never fail the screen."""
    channels, last = stream.feeder.layout.channels, stream.window.last(LASTING_SAMPLES)
    for fault in frozen(channels, stream.screened + stream.window[:-LASTING_SAMPLES], last):
        if fault.symptom is Symptom.STUCK:
            magnitude = np.abs(stream.window.values[:, fault.faulty])
            moving = np.flatnonzero(~np.isclose(magnitude, magnitude[-1], rtol=1e-11, atol=0).all(axis=1))
            onset = int(moving.max(initial=-1)) + 1
            stream.window, stream.quarantine = stream.window[:onset], stream.window[onset:]
            stream.age -= len(stream.quarantine)
            take_out(stream, fault)
            return
