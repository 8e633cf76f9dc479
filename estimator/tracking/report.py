"""From the stream's state to an answer that claims no more than the samples prove."""

from dataclasses import replace

import numpy as np

from estimator.fit.covariance import matrix_variance
from estimator.fit.gains import declared_classes, learnt_class
from estimator.fit.solver import Fit
from estimator.inference.assessment import Assessment
from estimator.inference.lines import LineValues, is_negative, line_states, unmeasured
from estimator.inference.meters import Calibration, health_problems, meter_estimates
from estimator.inference.records import check_records, with_records
from estimator.inference.series import series_estimates
from estimator.inference.wiring import imbalance_problems, wiring_problems
from estimator.measurement.noise import Spectrum
from estimator.network.branches import series_branches
from estimator.network.layout import Layout
from estimator.network.model import Model
from estimator.results import Estimate, Problem, Status
from estimator.topology.search import SAMPLES_A_NODE
from estimator.topology.selection import is_sound
from estimator.tracking.diagnosis import BLACKOUT, NO_FIT, Diagnosis
from estimator.tracking.stream import Stream
from estimator.tracking.warmup import WARMUP


class Report:
    """`fit` is what the `estimate` was read from, or None before any sample."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._layout = stream, stream.layout
        self.fit: Fit | None = None
        self.topology = 0
        try:
            assessment = stream.assess()
            estimate = self._from_records() if assessment is None else self._from_samples(assessment)
        except (FloatingPointError, np.linalg.LinAlgError):
            self.fit, estimate = None, replace(self._from_records(), problems=(NO_FIT,))
        problems = (*estimate.problems, *health_problems(stream.layout, stream.health))
        calibration = None if self.fit is None else Calibration.of(self.fit)
        meters = meter_estimates(stream.layout, calibration, stream.health, stream.interval, problems)
        accuracy = None if self.fit is None else learnt_class(self.fit.model)
        self.estimate = replace(estimate, problems=problems, meters=meters, transformer_class=accuracy)

    def prior_fit(self) -> Fit:
        """What is known with no samples: the records."""
        return Fit(recorded_model(self._layout), Spectrum.declared(self._layout.network), [])

    def _from_records(self) -> Estimate:
        layout = self._layout
        problem = BLACKOUT if self._stream.blackout else Problem("no_samples", "no sample has been taken in yet")
        lines = tuple(unmeasured(layout, link, "unknown") for link in layout.declared)
        dead = tuple(bus.id for bus in layout.network.buses) if self._stream.blackout else ()
        return Estimate(recorded_model(layout).admittance(0), "learning", (problem,), None, lines, dead_buses=dead)

    def _from_samples(self, assessment: Assessment) -> Estimate:
        stream, layout, learnt = self._stream, self._layout, self._stream.learnt
        self.topology = topology = assessment.topology
        drifting = learnt is not None and learnt.drifting
        consistent = assessment.consistent or drifting
        contradicted = not consistent and _is_contradicted(assessment)
        sound = consistent and ((learnt is not None and learnt.reference.trusted) or is_sound(assessment))
        dead = layout.channels.at_nodes(stream.newest.deenergised[0]) | stream.blackout
        states = line_states(assessment, dead)
        doubtful = learnt.doubtful if learnt else frozenset()
        states |= dict.fromkeys(states if not sound else doubtful, "unknown")
        checks = check_records(assessment.fit, topology) if consistent else {}
        self.fit = fit = with_records(assessment, checks)
        values = LineValues(assessment, fit)
        lines = tuple(
            values.line(p, state, checks.get(p) if state == "closed" else None) for p, state in states.items()
        )
        if contradicted:
            lines = tuple(unmeasured(layout, link, "unknown") for link in states)
        elif not sound:
            lines = tuple(replace(line, determined=False) for line in lines)
        admittance = values.model.admittance(topology)

        diagnosis = Diagnosis(stream, assessment)
        problems = list(diagnosis.faults() if contradicted else diagnosis.doubts(states, dead, sound))
        if consistent and (negative := [x for x, line in zip(states, lines, strict=True) if is_negative(line)]):
            problems.append(diagnosis.negative(negative, set(values.negative)))
        closed = {link: line for link, line in zip(states, lines, strict=True) if line.state == "closed"}
        vague = [link for link, line in closed.items() if not line.determined]
        if vague and sound:
            problems += diagnosis.turned_voltages()
        series = series_estimates(fit, topology) if sound else ()
        summed = sum(len(run.buses) - 1 for run in series)
        # A feeder with a few short lines is known all the same. One of which half is unknown is not.
        unsettled = bool(problems) or 2 * (len(vague) - summed) >= max(len(closed), 1)
        status: Status = "inconsistent" if contradicted else "learning" if unsettled else "settled"
        if consistent:
            problems += diagnosis.remarks(vague, drifting and stream.forgetting == 1 and assessment.consistent)
        expected = None
        if sound or (consistent and not layout.network.blind and not assessment.may_hide_misfit):
            variance = matrix_variance(fit.model, fit.reported_covariance, fit.model.closed[topology])
            if learnt is not None and drifting:
                variance += np.linalg.norm(learnt.reference.model.admittance(topology) - admittance) ** 2
            expected = float(np.sqrt(variance) / max(np.linalg.norm(admittance), 1e-30))
        dead_buses = tuple(layout.network.buses[bus].id for bus in np.unique(layout.network.node_bus[dead]))
        return Estimate(admittance, status, tuple(problems), expected, lines, series, dead_buses=dead_buses)


def _is_contradicted(assessment: Assessment) -> bool:
    """Whether a misfit is the grid's doing. With few samples, it may be that the right model has not been found yet."""
    layout, fit = assessment.model.layout, assessment.fit
    if fit.count >= (SAMPLES_A_NODE * layout.n if layout.network.blind else 0) + WARMUP:
        return True
    return bool(wiring_problems(layout, fit.statistics[0]) or imbalance_problems(layout, fit.statistics[0]))


def recorded_model(layout: Layout) -> Model:
    """The lines that have a record, at their records."""
    recorded = [link for link, line in layout.declared.items() if line.z is not None]
    tolerance = np.array([layout.declared[link].tolerance for link in recorded])
    return Model.of(layout, replace(series_branches(layout, recorded, 1), tolerance=tolerance), 1).with_gain_class(
        np.nan_to_num(declared_classes(layout.network))
    )
