"""What each decision on a quarantine does to the stream."""

from dataclasses import replace

import numpy as np

from estimator.arrays import BoolArray
from estimator.detection.announcements import meter_event
from estimator.detection.classification import Harmless, Unexplained, Wait
from estimator.detection.meter_faults import STUCK_WITHIN, MeterFault, Symptom
from estimator.measurement.dropouts import LONGEST_HOLD, first_gap_scores
from estimator.measurement.frames import Frames
from estimator.modelled.announcements import changed_elements, impedance_event, operation_events
from estimator.modelled.classification import (
    Decision,
    NewImpedance,
    Operated,
    Patience,
    stands_out,
    stretches,
    unsettled,
)
from estimator.modelled.feeder import Response
from estimator.modelled.learnt import Learnt, read_in
from estimator.modelled.states import fits, likeliest_state, other_topologies
from estimator.modelled.stream import Stream
from estimator.results import Event


def act(stream: Stream, decision: Decision) -> None:
    match decision:
        case Wait():
            pass
        case Patience():
            stream.patient = True
        case Harmless():
            _release(stream)
        case MeterFault():
            take_out(stream, decision)
        case Operated():
            _operate(stream, decision)
        case NewImpedance():
            _change_impedance(stream, decision)
        case Unexplained():
            _lose_track(stream)


def report_only(stream: Stream, reporting: BoolArray) -> None:
    """From here on, samples are expected to have these channels."""
    if not np.array_equal(reporting, stream.reporting):
        stream.flush()
        stream.reporting = reporting
        stream.adopt(stream.known.under(stream.known.response, reporting), stream.baseline)


def correct_state(stream: Stream, samples: Frames) -> bool:
    """If the state that is believed cannot give these samples and another can, that one began at some time since the
    last review. So the samples since then are given up."""
    learnt = stream.known
    point = learnt.point(samples, stream.reporting)
    if fits(point) or not fits(found := likeliest_state(point)):
        return False
    since = samples.t[0] - learnt.memory.recent.weight * stream.interval
    stream.outliers += round(learnt.memory.recent.weight) + len(stream.window)
    stream.window, stream.learnt = stream.window[:0], replace(learnt, memory=learnt.memory.without_recent())
    stream.events += operation_events(learnt.response, found.response, frozenset(), float(since), float(samples.t[-1]))
    _enter(stream, found.response, samples, float(since))
    return True


def refit(stream: Stream) -> None:
    """Few meters' levels may fit a wrong topology, and the way that they move does not. Then others are tried."""
    before, baseline = stream.known, stream.baseline
    stream.adopt(before.refitted(before.fit(revise_classes=True)), baseline)
    if stream.known.consistent:
        return
    unbent = replace(before.forgetful(), memory=before.memory)
    for response in other_topologies(unbent.point(baseline, stream.reporting)):
        rival = replace(
            unbent, response=response, observed=before.observed | changed_elements(before.response, response)
        )
        if (rival := rival.refitted(rival.fit())).consistent:
            if before.earlier.vector.any():
                since, now = stream.past[-1][0] if stream.past else float(baseline.t[0]), float(baseline.t[-1])
                stream.events += operation_events(before.response, response, frozenset(), since, now)
            stream.adopt(rival.under(rival.response, stream.reporting), baseline)
            return


def give_up_recent(stream: Stream) -> None:
    """After samples on which the arithmetic has failed. They are all that is lost."""
    learnt = stream.known
    stream.outliers += len(stream.take_quarantined()) + len(stream.window) + round(learnt.memory.recent.weight)
    stream.window, stream.review_age = stream.window[:0], max(stream.review_age, stream.age + stream.mean_length)
    stream.learnt = replace(learnt, memory=learnt.memory.without_recent())


def take_out(stream: Stream, fault: MeterFault) -> None:
    """Correct or mute the faulty channels from here on. A step that undoes earlier ones is no news."""
    if fault.symptom is Symptom.STUCK:
        _withdraw_stuck_samples(stream, fault.faulty)
    layout, frames = stream.feeder.layout, stream.take_quarantined()
    health, mended = fault.recorded(stream.health, stream.baseline, frames.last(stream.mean_length), stream.interval)
    if not mended:
        stream.events.append(meter_event(layout, fault, float(frames.t[0]), float(frames.t[-1])))
    if fault.factors is not None:
        fault = replace(fault, factors=health.errors / stream.health.errors)
    samples = fault.taken_out(layout, frames[stream.settling :].only_measured().padded())
    stream.outliers += len(frames) - len(samples)
    stream.health, stream.arrived, stream.baseline = health, samples.only_measured().last(LONGEST_HOLD), samples[:0]
    stream.remember(samples)
    if fault.factors is None:
        report_only(stream, stream.reporting & ~fault.faulty)
        stream.gap_scores = first_gap_scores(stream.reporting)
    else:
        # The step is known only roughly, so the gains before it and after it are different parameters.
        stream.flush()
        learnt = stream.known.folded()
        earlier = learnt.earlier.without(np.flatnonzero(fault.faulty))
        stream.adopt(replace(learnt, earlier=earlier).forgetful(), stream.baseline)
    stream.admit(samples)


def _withdraw_stuck_samples(stream: Stream, stuck: BoolArray) -> None:
    """Into the quarantine, from the first in which these channels had the size that they have now."""
    frames = (stream.window + stream.quarantine).only_measured().padded()
    magnitude = np.abs(frames.values[:, stuck])
    moving = np.flatnonzero(~np.isclose(magnitude, magnitude[-1], rtol=10 * STUCK_WITHIN, atol=0).all(axis=1))
    onset = min(int(moving.max(initial=-1)) + 1, len(stream.window))
    stream.age -= len(stream.window) - onset
    stream.window, stream.quarantine = stream.window[:onset], stream.window[onset:] + stream.quarantine


def _release(stream: Stream) -> None:
    """Samples that are like neither those before nor the newest were a transient, or wrong."""
    (before, after), frames = stretches(stream), stream.take_quarantined()
    odd = stands_out(stream, frames, before) & stands_out(stream, frames, after)
    stream.outliers += int(odd.sum())
    stream.admit(frames[~odd])
    _rebase(stream, after)


def _rebase(stream: Stream, samples: Frames) -> None:
    """Later samples are held against these. A channel that they lack is taken for silent."""
    stream.baseline = samples.only_measured().padded()
    if (stream.reporting & ~read_in(samples)).any():
        report_only(stream, stream.reporting & read_in(samples))
        stream.gap_scores = first_gap_scores(stream.reporting)


def _after_the_step(stream: Stream) -> tuple[Frames, float]:
    """The samples of the new state, and when it began. Those of the step itself belong to neither state."""
    (before, after), frames = stretches(stream), stream.take_quarantined()
    samples = frames[~unsettled(stream, frames, before, after) | (frames.t >= after.t[0])].only_measured().padded()
    stream.flush(keeping=stream.settling)
    rising = stands_out(stream, stream.window, stream.baseline[:1])
    stream.window = stream.window[~rising]
    stream.outliers += len(frames) - len(samples) + int(rising.sum())
    stream.flush()
    return samples, float(frames.t[0])


def _operate(stream: Stream, found: Operated) -> None:
    (samples, t), learnt, best = _after_the_step(stream), stream.known, found.best
    rivals = [rival.elements for rival in found.rivals]
    candidates = best.elements.union(*rivals) - best.elements.intersection(*rivals)
    doubtful = learnt.doubtful | candidates
    if best.elements & learnt.doubtful:
        # Undoing a change that was never placed places it no better.
        candidates, doubtful = doubtful, frozenset()
    stream.events += operation_events(learnt.response, best.response, candidates, t, float(samples.t[-1]))
    stream.learnt = replace(learnt, doubtful=doubtful)
    _enter(stream, best.response, samples, t)
    stream.admit(samples)


def _enter(stream: Stream, response: Response, samples: Frames, t: float) -> None:
    observed = stream.known.observed | changed_elements(stream.known.response, response)
    stream.end_state(t)
    learnt = replace(stream.known.folded(), observed=observed)
    if not np.array_equal(learnt.response.values, response.values):
        response = learnt.response.under(response.switching)
    _restart(stream, learnt.under(response, stream.reporting), samples)


def _restart(stream: Stream, learnt: Learnt, samples: Frames) -> None:
    stream.learnt, stream.arrived = learnt, samples.only_measured().last(LONGEST_HOLD)
    _rebase(stream, samples.last(stream.mean_length))
    stream.adopt(stream.known, stream.baseline)


def _change_impedance(stream: Stream, found: NewImpedance) -> None:
    """What was learnt of that stretch no longer holds."""
    samples, t = _after_the_step(stream)
    learnt, parameters = stream.known.folded(), stream.feeder.parameters
    assert found.best.impedance is not None
    assert found.best.amounts is not None
    values, places = learnt.posterior.values.copy(), parameters.places[found.best.impedance]
    before = Response(stream.feeder, learnt.response.switching, values)
    values[places] += found.best.amounts
    stream.events.append(impedance_event(before, found, values, t, float(samples.t[-1])))
    stream.past = [(t, before.switching)]
    learnt = replace(learnt, earlier=learnt.earlier.without(places)).forgetful()
    response = Response(stream.feeder, before.switching, values)
    _restart(stream, replace(learnt, posterior=replace(learnt.posterior, values=values), response=response), samples)
    stream.admit(samples)
    stream.review_age = stream.refit_age = stream.age + 16 * stream.mean_length


def _lose_track(stream: Stream) -> None:
    """The level may yet show what the jump did not."""
    (samples, t), was_consistent = _after_the_step(stream), stream.known.consistent
    _restart(stream, stream.known.folded(), samples)
    if not correct_state(stream, stream.baseline) and was_consistent:
        detail = "the feeder has changed in a way that no switch, tap, capacitor, line or meter explains"
        stream.events.append(Event("change_unlocated", t, float(samples.t[-1]), detail=detail))
    stream.admit(samples)
    stream.review_age = stream.refit_age = stream.age + 16 * stream.mean_length
