"""Deciding what quarantined samples mean, once the step that they begin with has settled."""

from dataclasses import dataclass

import numpy as np

from estimator.arrays import BoolArray, ComplexArray
from estimator.detection.classification import LASTING_SAMPLES, LASTING_SECONDS, Harmless, Unexplained, Wait
from estimator.detection.line_changes import MARGIN
from estimator.detection.meter_faults import MeterFault, Symptom, frozen
from estimator.measurement.frames import Frames
from estimator.modelled.jumps import Explanation, Jump
from estimator.modelled.learnt import read_in
from estimator.modelled.search import Hypothesis, rivals_of, search
from estimator.modelled.stream import Stream

_LONGEST_WAIT = 192
# A voltage that has moved by this much at every meter may be in a sag, which will pass.
_SAG = 0.025
_SETTLED_WITHIN = 0.1
# The prior odds already favour the loads.
_TEN_TO_ONE = 2 * np.log(10)


@dataclass(frozen=True, eq=False)
class Operated:
    """`best` explains the jump, and its `rivals` nearly as well."""

    best: Hypothesis
    rivals: list[Hypothesis]


@dataclass(frozen=True, eq=False)
class NewImpedance:
    best: Explanation
    rivals: list[Explanation]


class Patience:
    """Whatever has happened counts only if it lasts."""


Decision = Wait | Patience | Harmless | MeterFault | Operated | NewImpedance | Unexplained


def classify(stream: Stream) -> Decision:
    frames = stream.quarantine
    if len(frames) < stream.settling + stream.mean_length:
        return Wait()
    before, after = stretches(stream)
    full = len(frames) >= _LONGEST_WAIT
    lasting = full or (len(frames) >= LASTING_SAMPLES and frames.t[-1] - frames.t[0] >= LASTING_SECONDS)
    if stuck := stuck_meter(stream, frames):
        return stuck if lasting else Wait()
    if not stands_out(stream, after, before).any():
        return Harmless()
    unsteady = unsettled(stream, after, before, after).any()
    if (unsteady and not full) or (not lasting and (stream.patient or _in_a_sag(stream, before, after))):
        return Wait()
    decision = _explained(stream, before, after)
    return decision if lasting or isinstance(decision, Harmless | Operated) else Patience()


def stretches(stream: Stream) -> tuple[Frames, Frames]:
    """The samples just before the step began, and the newest."""
    settled = stream.baseline[: max(len(stream.baseline) - stream.settling, 1)]
    return settled.last(stream.mean_length), stream.quarantine.last(stream.mean_length)


def stands_out(stream: Stream, samples: Frames, others: Frames) -> BoolArray:
    """Which samples fail the screen against the mean of the others."""
    return stream.screen.alarms(_differences(stream, samples, others))


def unsettled(stream: Stream, samples: Frames, before: Frames, after: Frames) -> BoolArray:
    """Which samples are not yet like those `after` a step. The screen knows only the old state, in which the new one's
    ordinary movements may be impossible, so they must also be a good part of the step away."""
    screen, differences = stream.screen, _differences(stream, samples, after)
    step = screen.energy(_differences(stream, after, before)).mean()
    return np.asarray(screen.alarms(differences) & (screen.energy(differences) > _SETTLED_WITHIN**2 * step))


def _differences(stream: Stream, samples: Frames, others: Frames) -> ComplexArray:
    compared = (samples.measured | samples.deenergised) & read_in(others)
    return stream.screen.completed(np.where(compared, samples.values - others.mean(), 0), compared)


def _explained(stream: Stream, before: Frames, after: Frames) -> Decision:
    learnt, before, after = stream.known, _whole_if_any(before), _whole_if_any(after)
    point = learnt.point(before, stream.reporting)
    known, ragged = point.known & read_in(after), _ragged(before) | _ragged(after)
    jump = Jump(point, after.mean(), known, ragged, *learnt.noise.of_jump(before.t, after.t, stream.interval))
    faults = frozen(stream.feeder.layout.channels, before, after)
    evident = [fault for fault in faults if fault.symptom is Symptom.ZERO]
    if jump.fits(jump.by_a_load) and not evident and not jump.resembles_an_operation():
        return Harmless()
    innocent, meter, impedances = jump.innocent(), jump.by_a_meter(evident), jump.by_an_impedance()
    other = min(innocent, meter, *impedances, key=lambda explanation: explanation.score)
    if not learnt.consistent:
        return Harmless() if other is innocent and jump.fits(innocent) else Unexplained()
    ranked = search(jump, jump.unchanged(other, fits=jump.fits(jump.by_a_load)))
    if ranked[0].operations and ranked[0].fits and ranked[0].score < innocent.score - _TEN_TO_ONE:
        return Operated(ranked[0], rivals_of(ranked))
    if jump.fits(innocent) and innocent.score < other.score + MARGIN:
        return Harmless()
    if meter.fault is not None and jump.fits(meter) and meter.score < other.score + MARGIN:
        return Harmless() if meter.fault.slight else meter.fault
    if other.impedance is not None and jump.fits(other):
        return NewImpedance(other, [rival for rival in impedances[1:] if rival.score < other.score + MARGIN])
    return Unexplained()


def _whole_if_any(frames: Frames) -> Frames:
    """Means over different instants obey no network."""
    whole = np.asarray(((frames.measured | frames.deenergised) == read_in(frames)).all(axis=1))
    return frames[whole] if whole.any() else frames


def _ragged(frames: Frames) -> BoolArray:
    return np.asarray(~(frames.measured | frames.deenergised).all(axis=0))


def stuck_meter(stream: Stream, frames: Frames) -> MeterFault | None:
    """One whose last readings all have the same size, while those of the other meters move."""
    channels, last = stream.feeder.layout.channels, frames.last(LASTING_SAMPLES)
    stuck = [fault for fault in frozen(channels, stream.screened + frames, last) if fault.symptom is Symptom.STUCK]
    return stuck[0] if 0 < len(stuck) < len(set(channels.device[read_in(last)])) else None


def _in_a_sag(stream: Stream, before: Frames, after: Frames) -> bool:
    channels, earlier = stream.feeder.layout.channels, np.abs(before.mean())
    compared = channels.is_voltage & read_in(after) & (earlier > 0)
    moved = compared & (np.abs(np.abs(after.mean()) - earlier) > _SAG * earlier)
    return set(channels.meter[moved]) == set(channels.meter[compared])
