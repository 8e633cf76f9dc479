"""Learning a feeder of lines from the samples themselves: every admittance, and which lines there are."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.fit.information import SampleInformation, parameter_names
from estimator.fit.priors import parameter_vector
from estimator.fit.residuals import Residuals
from estimator.inference.voltages import voltage_deviations
from estimator.learner import MOST_DENSE_PARAMETERS, Counts, Settings
from estimator.measurement.nodal import by_node
from estimator.measurement.statistics import Statistics
from estimator.network.correspondence import Correspondence
from estimator.network.declaration import Network
from estimator.network.layout import Layout
from estimator.results import Estimate, Event, Information, OperatingPoint
from estimator.rls.recursion import PRIOR_WEIGHT, Rls
from estimator.rls.reporting import least_squares_estimate
from estimator.tracking import checkpoint
from estimator.tracking.backfill import Backfill
from estimator.tracking.format_1 import load_format_1
from estimator.tracking.reconfiguration import redeclare
from estimator.tracking.report import Report, recorded_model
from estimator.tracking.stream import Stream

# Under `rls`, lines are watched with a memory of at least a thousand samples, since five would prove nothing.
_LEAST_WATCHING_FORGETTING = 0.999


class LineLearner:
    """Under `rls` the paper's recursion gives the matrix, and the stream only watches the lines."""

    def __init__(self, network: Network, settings: Settings) -> None:
        self.network, (self.method, self.forgetting, rate) = _of_lines_alone(network), settings
        self.dropped = 0
        self._stream = Stream.new(Layout(self.network), self._watching_forgetting, rate)
        self._rls = self._new_rls() if self.method == "rls" else None
        self._backfill = Backfill()
        self._cached: tuple[Report, Estimate] | None = None

    @property
    def suspects(self) -> int:
        return len(self._stream.quarantine)

    def counts(self) -> Counts:
        stream = self._backfill.absorbed(self._stream)
        return Counts(self.dropped + stream.incomplete, stream.outliers, stream.fingerprints.repeats)

    def update(self, t: RealArray, readings: ComplexArray) -> list[Event]:
        self._cached = None
        if self._rls is not None:
            nodal_v, nodal_i = by_node(self._stream.layout, readings * self._stream.layout.polarity)
            usable = np.isfinite(nodal_v + nodal_i).all(axis=1)
            self.dropped += int((~usable).sum())
            self._rls.update(nodal_v[usable], nodal_i[usable])
            self._stream.health.count(readings[~usable])
            readings, t = readings[usable], t[usable]
        return self._backfill.interleaved(self._stream, t, readings)

    def backfill(self, now: float, t: RealArray, readings: ComplexArray, given: BoolArray) -> None:
        self._cached = None
        if self._rls is not None:
            layout = self._stream.layout
            nodal_v, nodal_i = by_node(layout, readings * layout.polarity)
            was_usable = np.isfinite(np.add(*by_node(layout, np.where(given, 0j, np.nan)))).all(axis=1)
            usable = np.isfinite(nodal_v + nodal_i).all(axis=1) & ~was_usable
            self.dropped += int((~given.any(axis=1)).sum() - usable.sum())
            ages = np.maximum(now - t[usable], 0) / self._stream.interval
            self._rls.include(nodal_v[usable], nodal_i[usable], ages)
            t, readings, given = t[usable], readings[usable], given[usable] & False
        self._backfill.gather(self._stream, now, t, readings, given)

    def estimate(self) -> Estimate:
        return self._answers()[1]

    def information(self) -> Information:
        if self._rls is not None:
            pairs, x = self._rls.parameters()
            labels = [bus + (phase and "." + phase) for bus, phase in self.network.nodes]
            symbol = "y" if self._rls.laplacian and not self.network.buses[0].phases else "Y"
            names = tuple(f"{symbol}[{labels[a]},{labels[b]}]" for a, b in pairs)
            dense = len(x) <= MOST_DENSE_PARAMETERS
            return Information(
                names, x, *((self._rls.information_matrix(), None) if dense else (None, self._rls.voltage_factor()))
            )
        report = self._answers()[0]
        fit = report.fit or report.prior_fit()
        names, matrix = parameter_names(fit.model, report.topology), fit.normal_equations[0]
        dense = len(names) <= MOST_DENSE_PARAMETERS
        return Information(
            names, parameter_vector(fit.model), *((matrix, None) if dense else (None, fit.factor.upper()))
        )

    def operating_point(self) -> OperatingPoint | None:
        newest, report, layout = self._stream.newest, self._answers()[0], self._stream.layout
        if not len(newest) or report.fit is None:
            return None
        channels, measured = layout.channels, newest.measured[0]
        v, i = (values[0] for values in by_node(layout, np.where(measured, newest.values, np.nan)))
        inferred, dead = np.isnan(v), channels.at_nodes(newest.deenergised[0])
        statistics = Statistics.of(newest.only_measured(), report.topology)
        residuals = Residuals.pooled(report.fit.model, statistics, report.fit.noise.of_mean(0))
        if np.isnan(v + i).any():
            voltages = residuals.voltages[:, 0]
            v = np.where(inferred, voltages, v)
            i = np.where(np.isnan(i), residuals.equations.admittance @ voltages * ~dead, i)
        suspect = bool(self.suspects) or self._stream.blackout
        deviations = voltage_deviations(report.fit, residuals, v)
        unread, readings = tuple(np.flatnonzero(inferred).tolist()), np.where(measured, newest.values[0], np.nan)
        return OperatingPoint(float(newest.t[0]), v, i, unread, suspect, deviations, readings)

    def voltage_factor(self) -> ComplexArray:
        if self._rls is not None:
            return self._rls.voltage_factor()
        fit = self._answers()[0].fit
        rows = [residuals.voltages.conj().T for residuals in fit.residuals] if fit else []
        prior = np.sqrt(PRIOR_WEIGHT) * np.eye(len(self.network.nodes), dtype=complex)
        return np.asarray(np.linalg.qr(np.vstack([*rows, prior]), mode="r"))

    def sample_information(self) -> SampleInformation | None:
        report = self._answers()[0]
        return SampleInformation(report.fit, report.topology) if report.fit and self.method == "ml" else None

    def reconfigure(self, network: Network, settings: Settings) -> None:
        network, (self.method, self.forgetting, false_alarm_rate) = _of_lines_alone(network), settings
        self._backfill.finish(self._stream)
        self._stream.configure(self._watching_forgetting, false_alarm_rate)
        if network != self.network:
            redeclare(self._stream, Layout(network))
        same, learnt = Correspondence(self.network, network), self._rls
        self.network, self._cached, self._rls = network, None, None
        if learnt is not None and self.method == "rls":
            self._rls = self._new_rls()
            self._rls.carry_on_from(learnt, same.nodes)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        arrays = {f"ml.{name}": array for name, array in checkpoint.dump(self._stream).items()}
        if self._rls is not None:
            arrays |= {f"rls.{name}": array for name, array in self._rls.to_arrays().items()}
        arrays |= {f"late.{name}": array for name, array in self._backfill.to_arrays().items()}
        return arrays

    def load_arrays(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        stream = self._stream
        load = checkpoint.load if "ml.format" in arrays else load_format_1
        self._stream = load(_under("ml.", arrays), stream.layout, stream.forgetting, stream.false_alarm_rate)
        if self._rls is not None:
            self._rls.load_arrays(_under("rls.", arrays))
        self._backfill = Backfill.from_arrays(_under("late.", arrays))

    @property
    def _watching_forgetting(self) -> float:
        return self.forgetting if self.method == "ml" else max(self.forgetting, _LEAST_WATCHING_FORGETTING)

    def _new_rls(self) -> Rls:
        network, records = self.network, recorded_model(self._stream.layout)
        return Rls(
            len(network.nodes),
            laplacian=network.structure == "laplacian",
            forgetting=self.forgetting,
            start=records.admittance(0) if len(records.branches) else None,
            groups=np.array([" abc".index(phase) for _, phase in network.nodes], np.intp),
        )

    def _answers(self) -> tuple[Report, Estimate]:
        if self._cached is None:
            report = Report(self._backfill.absorbed(self._stream))
            estimate = _with_recorded_states(self.network, report.estimate)
            if self._rls is not None:
                estimate = least_squares_estimate(self.network, self._rls.admittance(), estimate)
            self._cached = report, estimate
        return self._cached


def _with_recorded_states(network: Network, estimate: Estimate) -> Estimate:
    """A state on record is believed where the samples do not tell, unless they have shown that something changed."""
    normal = {name: line.normal for name, line in network.line_by_id.items() if line.normal}
    if not normal or estimate.status == "inconsistent" or any(p.code == "change_ambiguous" for p in estimate.problems):
        return estimate
    lines = (
        replace(line, state=normal[line.id], assumed=True) if line.state == "unknown" and line.id in normal else line
        for line in estimate.lines
    )
    return replace(estimate, lines=tuple(lines))


def _of_lines_alone(network: Network) -> Network:
    """Method `rls` learns any matrix with no model, so there a model's lines and equipment are left for it to find."""
    if not network.modelled:
        return network
    buses = [replace(bus, loads=()) for bus in network.buses]
    return replace(network, buses=buses, lines=None, structure="symmetric", transformers=(), capacitors=(), reactors=())


def _under(prefix: str, arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
