"""What each decision on a quarantine does to the stream."""

from dataclasses import replace

import numpy as np

from estimator.detection.announcements import announce, meter_event
from estimator.detection.classification import BadData, Decision, Drift, Harmless, Transition, Unexplained, Wait
from estimator.detection.line_changes import Finding, Verdict, explain
from estimator.detection.meter_faults import (
    MeterFault,
    Symptom,
)
from estimator.detection.residual_test import ResidualTest
from estimator.detection.runs import WINDOW
from estimator.measurement.dropouts import LONGEST_HOLD, first_gap_scores
from estimator.measurement.frames import Availability
from estimator.results import Event
from estimator.tracking.stream import Stream
from estimator.tracking.warmup import WARMUP


def act(stream: Stream, decision: Decision) -> None:
    match decision:
        case Wait():
            pass
        case Harmless():
            stream.admit(stream.take_quarantined())
        case BadData():
            stream.outliers += len(stream.take_quarantined())
        case MeterFault():
            _take_out(stream, decision)
        case Drift(reference):
            followed = replace(reference, noise=stream.known.reference.noise)
            stream.adopt(replace(stream.known, reference=followed, drifting=True))
            stream.admit(stream.take_quarantined())
        case Transition(finding):
            _switch(stream, finding)
        case Unexplained():
            _relearn(stream)


def review_recent(stream: Stream) -> None:
    """Test all samples since the last refit together, for a change too faint to show within the window.

    The change lies somewhere among them, so they are given up, and the next stretch decides. Where noise lingers,
    so faint a change cannot be told from it.
    """
    known, since = stream.known, stream.doubted_since
    stream.doubted_since = None
    if not (known.reference.trusted and known.noise.white) or known.drifting or known.memory.recent.weight <= WINDOW:
        return
    if stream.monitor().may_wander_unseen:
        return
    test = ResidualTest(known.reference, known.memory.recent_statistics(), stream.false_alarm_rate)
    finding = explain(test, sudden=False) if test.alarmed else Finding(Verdict.UNEXPLAINED)
    if finding.best is None or not finding.best.operations:
        return
    stream.remember(known.memory.without_recent())
    if since is None:
        stream.doubted_since = stream.recent_since
        stream.outliers += round(known.memory.recent.weight)
    else:
        recent = replace(known.memory.recent, topology=finding.best.topology)
        _enter(stream, finding, since, float(stream.newest.t[0]), recent.availability)
        stream.remember(replace(stream.known.memory, recent=recent))


def give_up_recent(stream: Stream) -> None:
    """After samples on which the arithmetic has failed. They are all that is lost."""
    stream.outliers += len(stream.take_quarantined()) + len(stream.window)
    stream.window = stream.window[:0]
    if stream.learnt is not None:
        stream.outliers += round(stream.learnt.memory.recent.weight)
        stream.due = stream.age + WINDOW
        memory = stream.learnt.memory.without_recent()
        has_present = any(segment.topology == memory.recent.topology for segment in memory.segments)
        stream.adopt(replace(stream.learnt, memory=memory) if has_present else None)


def _switch(stream: Stream, finding: Finding) -> None:
    """Accept a change. The samples that it explains begin the new topology, and the others were transients."""
    assert finding.best is not None
    monitor, sudden, frames = stream.monitor(), stream.quarantine.sudden, stream.take_quarantined()
    fitting = np.ones(len(frames), bool)
    if sudden:
        singles = (frames[index : index + 1] for index in range(len(frames) - 1))
        fitting[:-1] = [not monitor.test_under(finding.best, single).alarmed for single in singles]
    stream.outliers += int((~fitting).sum())
    stream.flush()
    # Readings that were held from before the change are wrong after it.
    samples = frames[fitting].only_measured().padded() if stream.slow_loads else frames[fitting]
    stream.arrived = stream.arrived[stream.arrived.t >= samples.t[0]]
    _enter(stream, finding, float(samples.t[0]), float(frames.t[-1]), samples.usual_availability())
    stream.restart(samples)


def _enter(stream: Stream, finding: Finding, t: float, detected_t: float, availability: Availability) -> None:
    assert finding.best is not None
    old = stream.known
    reference = replace(finding.best.reference, noise=old.reference.noise)
    events, doubtful = announce(finding, old.reference, old.topology, old.doubtful, t, detected_t)
    stream.events += events
    memory = old.memory.committed(finding.best.topology, availability)
    stream.adopt(replace(old, memory=memory, model=reference.model, reference=reference, doubtful=doubtful))


def _take_out(stream: Stream, fault: MeterFault) -> None:
    """Correct or mute the faulty channels from here on. A step that undoes earlier ones is no news."""
    layout, baseline, frames = stream.layout, stream.monitor().baseline, stream.take_quarantined()
    health, mended = fault.recorded(stream.health, baseline, frames, stream.interval)
    if not mended:
        stream.events.append(meter_event(layout, fault, float(frames.t[0]), float(frames.t[-1])))
    if fault.factors is not None:
        fault = replace(fault, factors=health.errors / stream.health.errors)
    samples = fault.taken_out(layout, frames.only_measured().padded() if stream.slow_loads else frames)
    stream.health, stream.arrived = health, samples.last(LONGEST_HOLD)
    stream.flush()
    if fault.factors is None:
        known = stream.availability.known & ~fault.faulty
        availability = Availability(known, stream.availability.deenergised & ~fault.faulty)
        stream.remember(stream.known.memory.committed(availability=availability))
        stream.gap_scores = first_gap_scores(availability.reporting)
    elif fault.symptom is Symptom.RATIO:
        stream.remember(stream.known.memory.without_mean_levels())
    stream.admit(samples)


def _relearn(stream: Stream) -> None:
    """Start afresh from the last few samples, which are the likeliest to show the grid as it now is."""
    frames = stream.take_quarantined()
    if stream.known.reference.trusted:
        stream.events.append(Event("change_unlocated", float(frames.t[0]), float(frames.t[-1])))
    stream.adopt(None)
    stream.window, stream.newest = frames[len(frames) // 2 :].last(WARMUP - 1), frames.last(1)
    stream.outliers += len(frames) - len(stream.window)
