"""Deciding what quarantined samples mean. Every explanation competes, the innocent ones first.

This is a sequential test (Wald, 1947): where the samples so far cannot decide, the answer is to wait for more.
"""

from dataclasses import dataclass

import numpy as np

from estimator.detection.line_changes import MARGIN, Finding, Verdict, explain
from estimator.detection.meter_faults import MeterFault, Symptom, blame_a_meter, blame_any_meter
from estimator.detection.monitor import Monitor
from estimator.detection.residual_test import ReferenceModel, ResidualTest
from estimator.measurement.frames import Frames

MOST_QUARANTINED = 256
# An oddity that fits no line counts when it has lasted this long. A five-cycle fault spans ten samples at 120 a second.
LASTING_SAMPLES, LASTING_SECONDS = 16, 0.5
# A change that stands out within this many samples is sudden.
SUDDEN_RUN = 4
# How far beyond their threshold samples must stand to be a plain change, or a gross one.
PLAIN, _GROSS = 3, 10


@dataclass(frozen=True, eq=False)
class Quarantine:
    """Samples that raised an alarm, held out of the fit. `sudden` says that they stood out within a few samples."""

    frames: Frames
    sudden: bool = True

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def full(self) -> bool:
        return len(self) >= MOST_QUARANTINED

    @property
    def lasting(self) -> bool:
        t = self.frames.t
        return self.full or bool(len(t) >= LASTING_SAMPLES and t[-1] - t[0] >= LASTING_SECONDS)


class Wait:
    """More samples are needed."""


class Harmless:
    """The samples are noisier than usual, and belong in the fit."""


class BadData:
    """The samples were wrong, and what made them so has passed."""


@dataclass(frozen=True, eq=False)
class Drift:
    """The lines have all moved a little, to where this `reference` has them."""

    reference: ReferenceModel


@dataclass(frozen=True, eq=False)
class Transition:
    """Lines have switched or changed."""

    finding: Finding


class Unexplained:
    """The grid has changed, and in no way that was tried."""


Decision = Wait | Harmless | BadData | MeterFault | Drift | Transition | Unexplained


def classify(quarantine: Quarantine, monitor: Monitor) -> Decision:
    frames, lasting = quarantine.frames, quarantine.lasting
    test = monitor.test(frames)
    if not test.alarmed and (not quarantine.sudden or lasting):
        return Harmless()
    if monitor.may_wander_unseen and not quarantine.sudden:
        return Harmless()
    if monitor.in_a_sag(frames) and not lasting:
        return Wait()
    fault = blame_a_meter(monitor, frames, test) if test.alarmed else None
    tolerable = monitor.tolerates(frames)
    if tolerable and fault is not None and (fault.slight or not fault.evident):
        return Harmless()
    finding = _line_finding(quarantine, monitor, test)
    if fault is not None and _meter_is_likelier(fault, finding):
        if fault.slight and not quarantine.sudden:
            return Harmless()
        return fault if lasting else Wait()
    if tolerable and not finding.is_switching:
        return Harmless()
    if finding.best is None:
        return _unexplained(quarantine, monitor, test)
    patient = not (quarantine.full or (lasting and test.severity_of_own > _GROSS))
    if not finding.best.operations:
        if patient and not (finding.verdict is Verdict.DRIFT and (lasting or not quarantine.sudden)):
            return Wait()
        return Drift(finding.best.reference) if monitor.noise_is_white and not monitor.may_wander_unseen else Harmless()
    # Where meters are real, a transient can mimic any new impedance.
    if finding.changes_an_impedance and not monitor.noise_is_white and not lasting:
        return Wait()
    decided = finding.verdict is Verdict.LOCATED or (finding.inseparable and len(frames) > 2)
    return Transition(finding) if decided or not patient else Wait()


def classify_passed(quarantine: Quarantine, monitor: Monitor) -> Decision:
    """For samples after which all is as before."""
    frames = quarantine.frames
    singles = (frames[index : index + 1] for index in range(len(frames)))
    return Harmless() if all(map(monitor.tolerates, singles)) else BadData()


def is_back_to_normal(quarantine: Quarantine, sample: Frames, monitor: Monitor) -> bool:
    """Whether the sample passes, and does not even lean the way that the last quarantined one did."""
    test = monitor.test(sample)
    if test.alarmed or not test.watched or not monitor.reference.trusted:
        return not test.alarmed
    last = quarantine.frames.last(1)
    difference = np.where(last.measured & sample.measured, last.values - sample.values, 0)
    before, now = test.line_statistics(test.error + np.vstack([test.errors(difference), 0 * test.error]))
    line = int(before.argmax())
    return bool(now[line] < max(before[line] / 4, 8))


def _line_finding(quarantine: Quarantine, monitor: Monitor, test: ResidualTest) -> Finding:
    finding, frames = Finding(Verdict.UNEXPLAINED), quarantine.frames
    if not monitor.reference.trusted:
        return finding
    if test.alarmed:
        finding = explain(test, sudden=quarantine.sudden)
    if quarantine.sudden and finding.verdict is Verdict.UNEXPLAINED:
        # A trip often follows the fault that caused it, so the first samples may be of another kind.
        for length in (n for n in (2, 4, 8) if n < len(frames) and (n == 2 or quarantine.lasting)):
            if (tail := monitor.test(frames.last(length))).alarmed:
                finding = explain(tail, sudden=True)
    return finding


def _meter_is_likelier(fault: MeterFault, finding: Finding) -> bool:
    """A meter gets the benefit of the doubt, unless its step is slight or it reads just what a dead bus would."""
    if finding.best is None:
        return True
    if fault.slight or (fault.symptom is Symptom.ZERO and finding.is_switching):
        return False
    return fault.cost < finding.best.score + MARGIN


def _unexplained(quarantine: Quarantine, monitor: Monitor, test: ResidualTest) -> Decision:
    trusted, severity = monitor.reference.trusted, test.severity_of_own
    gross = quarantine.lasting and (severity > _GROSS or (quarantine.sudden and not trusted))
    if gross or (quarantine.full and severity > PLAIN):
        return (blame_any_meter(monitor, quarantine.frames, test) if trusted else None) or Unexplained()
    return Harmless() if quarantine.full else Wait()
