"""Samples that raised an alarm, held out of the fit until they prove to be outliers, drift or a change."""

from dataclasses import replace

import numpy as np

from estimator.arrays import BoolArray
from estimator.ml.announcements import announce
from estimator.ml.changes import Finding, Verdict, explain
from estimator.ml.memory import Memory
from estimator.ml.screen import Screen
from estimator.ml.stream import WINDOW, Stream
from estimator.ml.warmup import WARMUP
from estimator.ml.window import Window
from estimator.results import Event

MOST_SUSPECTS = 256
# An oddity that fits no line counts when it has lasted this long. A five-cycle fault spans ten samples at 120 a second.
LASTING_SAMPLES, LASTING_SECONDS = 16, 0.5
# A change that stands out within this many samples is sudden.
_SUDDEN_RUN = 4
# The numbers of suspects at which they are weighed again, unless something new has happened.
_REVIEWS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, MOST_SUSPECTS)
# How far beyond their threshold suspects must stand to be a plain change, or a gross one.
_PLAIN, _GROSS = 3, 10


def suspect(stream: Stream, length: int) -> bool:
    """Look again at a run that ends the window, with its own noise. If it still stands out, set it aside."""
    screen = stream.screen_on(stream.window[-length:])
    if not screen.alarmed:
        if length == 1:
            stream.anchor_at(stream.window)
        return False
    onset = len(stream.window) - length
    if length > 1:
        errors = stream.screen.errors(stream.window.values[::-1].copy())
        sums = np.cumsum(errors, axis=0) / np.sqrt(np.arange(1, len(errors) + 1))[:, None]
        onset = len(errors) - 1 - int(stream.screen.severity(sums).argmax())
    stream.window, stream.suspects = stream.window[:onset], stream.window[onset:]
    stream.age -= len(stream.suspects)
    stream.sudden = len(stream.suspects) <= _SUDDEN_RUN
    if len(stream.suspects) > 1:
        _decide(stream)
    return True


def deliberate(stream: Stream, sample: Window) -> int:
    if stream.sudden and _is_back_to_normal(stream, sample):
        stream.outliers += len(stream.suspects)
        stream.suspects = stream.suspects[:0]
        return 0
    if not stream.sudden and stream.screen_on(sample).severity_of_own > _PLAIN:
        # Something else has happened, and the faint suspicion must wait its turn.
        stream.admit(stream.suspects)
        stream.suspects, stream.sudden = sample, True
        return 1
    stream.suspects += sample
    count = len(stream.suspects)
    if count in _REVIEWS or (stream.sudden and (count < _SUDDEN_RUN or _suspects_are_changing(stream))):
        _decide(stream)
    return 1


def review_recent(stream: Stream) -> None:
    """Test all samples since the last refit together, for a change too faint to show within the window.

    The change lies somewhere among them, so they are given up, and the next stretch decides.
    """
    known, since = stream.known, stream.doubted_since
    stream.doubted_since = None
    if not known.judge.trusted or known.drifting or known.memory.recent.weight <= WINDOW:
        return
    screen = Screen(known.judge, known.memory.recent_evidence(), stream.false_alarm_rate)
    finding = explain(screen, sudden=False) if screen.alarmed else Finding(Verdict.UNEXPLAINED)
    if finding.best is None or not finding.best.operations:
        return
    if since is None:
        stream.doubted_since = stream.recent_since
        stream.outliers += round(known.memory.recent.weight)
        stream.adopt(replace(known, memory=known.memory.without_recent()))
    else:
        recent = replace(known.memory.recent, topology=finding.best.topology)
        stream.adopt(replace(known, memory=known.memory.without_recent()))
        _enter(stream, finding, since, float(stream.newest.t[0]), recent.pattern)
        stream.adopt(replace(stream.known, memory=Memory(recent, stream.known.memory.segments)))


def _suspects_are_changing(stream: Stream) -> bool:
    """Whether one of the last two differs from the one before it, so that there is something new to explain."""
    last = stream.suspects[-3:]
    steps = np.diff(stream.screen.errors(last.values * last.measured.all(axis=0)), axis=0) / np.sqrt(2)
    return bool((stream.screen.severity(steps) > 1).any())


def _is_back_to_normal(stream: Stream, sample: Window) -> bool:
    """Whether the sample passes, and does not even lean the way that the last suspect did."""
    screen = stream.screen_on(sample)
    if screen.alarmed or not screen.watched:
        return not screen.alarmed
    last = stream.suspects[-1:]
    errors = np.vstack([screen.errors(np.where(last.measured, last.values, sample.values))[0], screen.error])
    before, now = screen.line_statistics(errors)
    line = int(before.argmax())
    return not screen.judge.trusted or bool(now[line] < max(before[line] / 4, 8))


def _decide(stream: Stream) -> None:
    suspects, trusted = stream.suspects, stream.known.judge.trusted
    full = len(suspects) >= MOST_SUSPECTS
    lasting = full or (len(suspects) >= LASTING_SAMPLES and suspects.t[-1] - suspects.t[0] >= LASTING_SECONDS)
    finding, screen = Finding(Verdict.UNEXPLAINED), stream.screen_on(suspects)
    if not screen.alarmed and (not stream.sudden or lasting):
        _release(stream)
        return
    if trusted and screen.alarmed:
        finding = explain(screen, sudden=stream.sudden)
    if trusted and stream.sudden and finding.verdict is Verdict.UNEXPLAINED:
        # A trip often follows the fault that caused it, so the first suspects may be of another kind.
        for length in (n for n in (2, 4, 8) if n < len(suspects) and (n == 2 or lasting)):
            if (tail := stream.screen_on(suspects[-length:])).alarmed:
                finding = explain(tail, sudden=True)
    best, severe = finding.best, screen.severity_of_own > _GROSS
    patient = not (full or (lasting and severe) or (finding.inseparable and len(suspects) > 2))
    if best is None:
        if (
            (lasting and severe)
            or (full and screen.severity_of_own > _PLAIN)
            or (lasting and stream.sudden and not trusted)
        ):
            _relearn(stream, announced=trusted)
        elif full:
            _release(stream)
    elif not best.operations:
        if (finding.verdict is Verdict.DRIFT and (lasting or not stream.sudden)) or not patient:
            stream.adopt(replace(stream.known, judge=best.judge, drifting=True))
            _release(stream)
    elif finding.verdict is Verdict.LOCATED or not patient:
        _switch(stream, finding)


def _release(stream: Stream) -> None:
    suspects, stream.suspects = stream.suspects, stream.suspects[:0]
    stream.admit(suspects)


def _switch(stream: Stream, finding: Finding) -> None:
    """Accept a change. The suspects that it explains begin the new topology, and the others were transients."""
    assert finding.best is not None
    suspects, stream.suspects = stream.suspects, stream.suspects[:0]
    judge, topology = finding.best.judge, finding.best.topology
    fitting = np.ones(len(suspects), bool)
    if stream.sudden:
        singles = (suspects[index : index + 1].evidence(topology) for index in range(len(suspects) - 1))
        fitting[:-1] = [not Screen(judge, single, stream.false_alarm_rate).alarmed for single in singles]
    stream.outliers += int((~fitting).sum())
    stream.flush()
    pattern = suspects[fitting].usual_pattern()
    _enter(stream, finding, float(suspects.t[fitting][0]), float(suspects.t[-1]), pattern)
    stream.restart(suspects[fitting], pattern)


def _enter(stream: Stream, finding: Finding, t: float, detected_t: float, pattern: BoolArray) -> None:
    assert finding.best is not None
    old, judge = stream.known, finding.best.judge
    events, doubtful = announce(finding, old.judge.model, old.topology, old.doubtful, t, detected_t)
    stream.events += events
    memory = old.memory.committed(finding.best.topology, pattern)
    stream.adopt(replace(old, memory=memory, model=judge.model, judge=judge, doubtful=doubtful))


def _relearn(stream: Stream, *, announced: bool) -> None:
    """Start afresh from the last few suspects, which are the likeliest to show the grid as it now is."""
    suspects = stream.suspects
    if announced:
        stream.events.append(Event("change_unlocated", float(suspects.t[0]), float(suspects.t[-1])))
    stream.adopt(None)
    stream.window, stream.suspects = suspects[len(suspects) // 2 :][-WARMUP + 1 :], suspects[:0]
    stream.outliers += len(suspects) - len(stream.window)
    stream.newest = suspects[-1:]
