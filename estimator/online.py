"""The estimator as its users see it: samples in, answers out."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.fit.information import SampleInformation, parameter_names
from estimator.fit.priors import parameter_vector
from estimator.fit.residuals import Residuals
from estimator.measurement.nodal import by_node
from estimator.measurement.statistics import Statistics
from estimator.network.components import NetworkError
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

Method = Literal["ml", "rls"]

FALSE_ALARM_RATE = 1e-9
DEFAULT_FORGETTING = {"ml": 1.0, "rls": 0.8}
# Under `rls`, lines are watched with a memory of at least a thousand samples, since five would prove nothing.
_LEAST_WATCHING_FORGETTING = 0.999
_MOST_DENSE_PARAMETERS = 1000
# No phasor in per unit comes near this, and the squares of those that do would overflow.
_LARGEST_PHASOR = 1e12


def conflict(old: Network, old_method: Method, new: Network, new_method: Method) -> str | None:
    """Why what was learnt under one declaration is of no use under another, or None if it carries over."""
    if old.nodes != new.nodes:
        return "the buses, their order or their phases differ"
    if [channel.reading for channel in old.channels] != [channel.reading for channel in new.channels]:
        return "the meters, their order or what they read differ"
    if (old_method, new_method) == ("ml", "rls"):
        return 'method "rls" needs every past sample with equal weight, and "ml" has not kept them so'
    return None


class Estimator:
    """Learns the admittance matrix of a `network` from phasors in per unit, with currents positive into the network.

    `forgetting` is λ in (0, 1]: by default 1 under `ml` and 0.8 under `rls`. `false_alarm_rate` is the chance, for each
    sample of an unchanged grid, that it is suspected.
    """

    def __init__(
        self,
        network: Network,
        *,
        method: Method = "ml",
        forgetting: float | None = None,
        false_alarm_rate: float = FALSE_ALARM_RATE,
    ) -> None:
        self.network, self.method = network, method
        self.forgetting = _checked(network, method, forgetting, false_alarm_rate)
        self.t: float | None = None
        self._handed = self._dropped = 0
        self._stream = Stream.new(Layout(network), self._watching_forgetting, false_alarm_rate)
        self._rls = self._new_rls() if method == "rls" else None
        self._backfill = Backfill()
        self._cached: tuple[Report, Estimate] | None = None

    @property
    def samples(self) -> int:
        """The samples taken in, outliers and suspects included."""
        return self._handed - self.incomplete

    @property
    def incomplete(self) -> int:
        """The samples that lacked channels and could not be used."""
        return self._dropped + self._backfill.absorbed(self._stream).incomplete

    @property
    def outliers(self) -> int:
        """The samples that were judged wrong, and left out of the maximum-likelihood fit."""
        return self._backfill.absorbed(self._stream).outliers

    @property
    def repeats(self) -> int:
        """The samples that repeated earlier ones. They are tested for changes, but add nothing to the fit."""
        return self._backfill.absorbed(self._stream).fingerprints.repeats

    @property
    def suspects(self) -> int:
        """The samples that await judgement."""
        return len(self._stream.quarantine)

    def update(self, v: ArrayLike, i: ArrayLike, t: ArrayLike | None = None) -> list[Event]:
        """Take one sample, or one in each row with the oldest first, and return the events that they prove.

        `v` and `i` have a column for each node, or for each voltage and current of the network's `meters`.
        NaN marks a channel that was not measured. `t` is in seconds; without it, samples are one second apart.
        """
        voltages, currents, times = self._validated(v, i, t)
        if not len(times):
            return []
        self._handed, self.t, self._cached = self._handed + len(times), float(times[-1]), None
        readings = np.hstack([voltages, currents])
        if self._rls is not None:
            nodal_v, nodal_i = by_node(self._stream.layout, readings * self._stream.layout.polarity)
            usable = np.isfinite(nodal_v + nodal_i).all(axis=1)
            self._dropped += int((~usable).sum())
            self._rls.update(nodal_v[usable], nodal_i[usable])
            self._stream.health.count(readings[~usable])
            readings, times = readings[usable], times[usable]
        return self._backfill.interleaved(self._stream, times, readings)

    def backfill(self, v: ArrayLike, i: ArrayLike, t: ArrayLike, earlier: ArrayLike | None = None) -> None:
        """Take samples that are older than the newest, in any order. They count in the estimate, and prove no event.

        A row that completes an instant may hold its earlier readings again. `earlier` has a column for each of `v` and
        then of `i`, and marks the channels that were given for that instant before, so that none counts twice.
        """
        voltages, currents, times = self._validated(v, i, t, in_order=False)
        readings = np.hstack([voltages, currents])
        given: BoolArray = np.zeros(readings.shape, bool) if earlier is None else np.array(earlier, bool, ndmin=2)
        if given.shape != readings.shape:
            raise ValueError(f"earlier needs the shape {readings.shape} of v and i side by side, not {given.shape}")
        if not len(times):
            return
        now = self.t = float(times.max()) if self.t is None else self.t
        self._handed, self._cached = self._handed + int((~given.any(axis=1)).sum()), None
        if self._rls is not None:
            layout = self._stream.layout
            nodal_v, nodal_i = by_node(layout, readings * layout.polarity)
            was_usable = np.isfinite(np.add(*by_node(layout, np.where(given, 0j, np.nan)))).all(axis=1)
            usable = np.isfinite(nodal_v + nodal_i).all(axis=1) & ~was_usable
            self._dropped += int((~given.any(axis=1)).sum() - usable.sum())
            ages = np.maximum(now - times[usable], 0) / self._stream.interval
            self._rls.include(nodal_v[usable], nodal_i[usable], ages)
            times, readings, given = times[usable], readings[usable], given[usable] & False
        self._backfill.gather(self._stream, now, times, readings, given)

    def estimate(self) -> Estimate:
        """The grid as the samples so far show it. Asking changes nothing."""
        return self._answers()[1]

    def information(self) -> Information:
        """The parameter vector x̂ and the information matrix Z⁻¹."""
        if self._rls is not None:
            pairs, x = self._rls.parameters()
            labels = [bus + (phase and "." + phase) for bus, phase in self.network.nodes]
            symbol = "y" if self._rls.laplacian and not self.network.buses[0].phases else "Y"
            names = tuple(f"{symbol}[{labels[a]},{labels[b]}]" for a, b in pairs)
            dense = len(x) <= _MOST_DENSE_PARAMETERS
            return Information(
                names, x, *((self._rls.information_matrix(), None) if dense else (None, self._rls.voltage_factor()))
            )
        report = self._answers()[0]
        fit = report.fit or report.prior_fit()
        names, matrix = parameter_names(fit.model, report.topology), fit.normal_equations[0]
        dense = len(names) <= _MOST_DENSE_PARAMETERS
        return Information(
            names, parameter_vector(fit.model), *((matrix, None) if dense else (None, fit.factor.upper()))
        )

    def operating_point(self) -> OperatingPoint | None:
        """The newest sample that passed, turned so that the slack's angle is nominal."""
        newest, report, layout = self._stream.newest, self._answers()[0], self._stream.layout
        if not len(newest) or report.fit is None:
            return None
        channels, measured = layout.channels, newest.measured[0]
        v, i = (values[0] for values in by_node(layout, np.where(measured, newest.values, np.nan)))
        inferred, dead = np.isnan(v), channels.at_nodes(newest.deenergised[0])
        if np.isnan(v + i).any():
            statistics = Statistics.of(newest.only_measured(), report.topology)
            residuals = Residuals.pooled(report.fit.model, statistics, report.fit.noise.of_mean(0))
            voltages = residuals.voltages[:, 0]
            v = np.where(inferred, voltages, v)
            i = np.where(np.isnan(i), residuals.equations.admittance @ voltages * ~dead, i)
        suspect = bool(self.suspects) or self._stream.blackout
        return OperatingPoint(float(newest.t[0]), v, i, tuple(np.flatnonzero(inferred).tolist()), suspect)

    def voltage_factor(self) -> ComplexArray:
        """F with FᴴF = Σ λ^age v vᴴ and the paper's prior, on which the paper's design problem depends."""
        if self._rls is not None:
            return self._rls.voltage_factor()
        fit = self._answers()[0].fit
        rows = [residuals.voltages.conj().T for residuals in fit.residuals] if fit else []
        prior = np.sqrt(PRIOR_WEIGHT) * np.eye(len(self.network.nodes), dtype=complex)
        return np.asarray(np.linalg.qr(np.vstack([*rows, prior]), mode="r"))

    def sample_information(self) -> SampleInformation | None:
        """Under `ml`, what one more sample would add to log det Z⁻¹, as a function of its voltages."""
        report = self._answers()[0]
        return SampleInformation(report.fit, report.topology) if report.fit and self.method == "ml" else None

    def reconfigure(
        self,
        network: Network,
        *,
        method: Method | None = None,
        forgetting: float | None = None,
        false_alarm_rate: float = FALSE_ALARM_RATE,
    ) -> None:
        """Change the declaration or the settings, and keep what was learnt. `conflict` says when that cannot be."""
        method = method or self.method
        if reason := conflict(self.network, self.method, network, method):
            raise ValueError(f"what was learnt cannot be kept: {reason}")
        self.forgetting, self.method = _checked(network, method, forgetting, false_alarm_rate), method
        self._backfill.finish(self._stream)
        self._stream.configure(self._watching_forgetting, false_alarm_rate)
        if network != self.network:
            redeclare(self._stream, Layout(network))
        self.network, self._cached = network, None
        learnt = self._rls.to_arrays() if self._rls is not None and method == "rls" else None
        self._rls = None
        if learnt:
            self._rls = self._new_rls()
            self._rls.load_arrays(learnt)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """What was learnt, as plain arrays of bounded size. The declaration and settings are not among them."""
        arrays = {f"ml.{name}": array for name, array in checkpoint.dump(self._stream).items()}
        if self._rls is not None:
            arrays |= {f"rls.{name}": array for name, array in self._rls.to_arrays().items()}
        arrays |= {f"late.{name}": array for name, array in self._backfill.to_arrays().items()}
        counts = np.array([self._handed, self._dropped], np.int64)
        return arrays | {"counts": counts, "t": np.array([] if self.t is None else [self.t], float)}

    @classmethod
    def from_arrays(
        cls,
        arrays: Mapping[str, NDArray[Any]],
        network: Network,
        *,
        method: Method = "ml",
        forgetting: float | None = None,
        false_alarm_rate: float = FALSE_ALARM_RATE,
    ) -> "Estimator":
        """The estimator that gave these arrays, which had this declaration."""
        estimator = cls(network, method=method, forgetting=forgetting, false_alarm_rate=false_alarm_rate)
        stream = estimator._stream
        load = checkpoint.load if "ml.format" in arrays else load_format_1
        estimator._stream = load(_under("ml.", arrays), stream.layout, stream.forgetting, false_alarm_rate)
        if estimator._rls is not None:
            estimator._rls.load_arrays(_under("rls.", arrays))
        estimator._backfill = Backfill.from_arrays(_under("late.", arrays))
        estimator._handed, estimator._dropped = arrays["counts"].tolist()
        estimator.t = next(iter(arrays["t"].tolist()), None)
        return estimator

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
            estimate = report.estimate
            if self._rls is not None:
                estimate = least_squares_estimate(self.network, self._rls.admittance(), estimate)
            self._cached = report, estimate
        return self._cached

    def _validated(
        self, v: ArrayLike, i: ArrayLike, t: ArrayLike | None, *, in_order: bool = True
    ) -> tuple[ComplexArray, ComplexArray, RealArray]:
        voltages, currents = np.atleast_2d(np.asarray(v, complex), np.asarray(i, complex))
        channels, count = self.network.channels, len(voltages)
        if (voltages.shape, currents.shape) != ((count, channels.voltage_count), (count, channels.current_count)):
            sizes = " and ".join(map(str, dict.fromkeys([channels.voltage_count, channels.current_count])))
            raise ValueError(
                f"v and i need {sizes} values a sample, but have shapes {voltages.shape} and {currents.shape}"
            )
        times = (
            (-1 if self.t is None else self.t) + np.arange(1.0, count + 1) if t is None else np.array(t, float, ndmin=1)
        )
        if times.shape != (count,) or not np.isfinite(times).all():
            raise ValueError(f"t needs one finite time for each of the {count} samples")
        if in_order and (np.diff(times) < 0).any():
            raise ValueError(
                f"samples must be in order of time, but sample {int(np.argmax(np.diff(times) < 0)) + 1} goes back"
            )
        return _representable(voltages), _representable(currents), times


def _representable(phasors: ComplexArray) -> ComplexArray:
    """With absurdly large values, infinity among them, taken as not measured."""
    absurd = np.abs(phasors) > _LARGEST_PHASOR
    return np.where(absurd, np.nan, phasors) if absurd.any() else phasors


def _checked(network: Network, method: Method, forgetting: float | None, false_alarm_rate: float) -> float:
    """The forgetting factor to use, if the settings are usable."""
    if method not in DEFAULT_FORGETTING:
        raise ValueError(f'the method must be "ml" or "rls", not {method!r}')
    if forgetting is not None and not 0 < forgetting <= 1:
        raise ValueError(f"the forgetting factor must be in (0, 1], not {forgetting}")
    if not 0 < false_alarm_rate < 1:
        raise ValueError(f"the false-alarm rate must be between 0 and 1, not {false_alarm_rate}")
    if method == "rls":
        network.require_every_meter('method "rls"', 'use "method": "ml" with declared "lines"')
        if any(line.connection for line in network.lines or ()):
            raise NetworkError('method "rls" knows no transformer with a "connection"; use "method": "ml"')
    return DEFAULT_FORGETTING[method] if forgetting is None else forgetting


def _under(prefix: str, arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
