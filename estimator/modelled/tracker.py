"""A modelled feeder as a stream: condition each sample, screen it, absorb it, and review the model on a schedule.

Everything here is scheduled by sample count, so the outcome does not depend on how the samples were batched.
"""

from dataclasses import replace

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.measurement.conditioning import conditioned, in_slack_frame
from estimator.measurement.dropouts import (
    LONGEST_HOLD,
    first_gap_scores,
    gap_scores_after,
    loads_move_slowly,
    still_reporting,
)
from estimator.measurement.frames import Frames
from estimator.measurement.memory import usual_interval
from estimator.modelled.actions import act, correct_state, give_up_recent, refit, report_only, take_out
from estimator.modelled.backfill import absorb_late
from estimator.modelled.classification import classify, stuck_meter
from estimator.modelled.feeder import Feeder
from estimator.modelled.states import fits, likeliest_state, not_on_record
from estimator.modelled.stream import Stream
from estimator.results import Event
from estimator.tracking.intake import taken_in
from estimator.tracking.warmup import WARMUP, first_samples, usual_samples

_WINDOW = 256
# The state is reviewed when the samples have doubled, and at least this often. So is the fit, less often.
_LONGEST_REVIEW, _LONGEST_REVIEW_SECONDS, _LONGEST_REFIT = 8192, 600, 2**18


def track(stream: Stream, t: RealArray, readings: ComplexArray) -> list[Event]:
    take(stream, taken_in(stream, stream.feeder.layout, t, readings))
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
        held_over = stream.interval if stream.slow_loads else None
        arrived, samples = conditioned(stream.feeder.layout, stream.arrived, health.applied(raw), held_over)
        try:
            taken = _deliberate(stream, samples) if len(stream.quarantine) else _watch(stream, samples)
            if stream.health is health:
                health.notice(raw[:taken])
                stream.arrived = (stream.arrived + arrived[:taken]).last(LONGEST_HOLD)
            _keep_schedule(stream)
        except (FloatingPointError, np.linalg.LinAlgError):
            taken = len(samples)
            give_up_recent(stream)
        waiting, reach = waiting[taken:], 8 * max(taken, 8)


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
    frames = first_samples(layout, in_slack_frame(layout, frames))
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
    stream.adopt(learnt.refitted(learnt.fit(revise_classes=True)).emptied(), stream.baseline)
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
    jumps = samples.values - values[earlier]
    alarms = stream.screen.alarms(jumps)
    if alarms.any() and (filled := samples.filled | (stream.baseline + samples).filled[earlier]).any():
        # What a held reading gets wrong is no news.
        again = alarms & filled.any(axis=1)
        alarms[again] = stream.screen.alarms(stream.screen.completed(jumps[again] * ~filled[again], ~filled[again]))
    passed = _leading(~alarms)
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
        # A meter that sticks makes no jump, and may never fail the screen.
        if fault := stuck_meter(stream, stream.window):
            take_out(stream, fault)
        last = stream.window.last(4 * WARMUP)
        stream.slow_loads = loads_move_slowly(stream.feeder.layout.channels, last, so_far=stream.slow_loads)
        stream.flush(keeping=stream.settling)
    if stream.age < stream.review_age:
        return
    stream.flush(keeping=stream.settling)
    absorb_late(stream)
    if not correct_state(stream, stream.baseline) and stream.age >= stream.refit_age:
        refit(stream)
        memory_span = 0.5 / (1 - stream.forgetting) if stream.forgetting < 1 else np.inf
        stream.refit_age = stream.age + int(min(stream.age, _LONGEST_REFIT, memory_span))
    stream.adopt(replace(stream.known, memory=stream.known.memory.committed()), stream.baseline)
    longest = min(_LONGEST_REVIEW, _LONGEST_REVIEW_SECONDS / stream.interval, stream.refit_age - stream.age)
    stream.review_age = stream.age + max(int(longest), 4 * WARMUP)
