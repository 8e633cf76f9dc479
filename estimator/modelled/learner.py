"""A modelled feeder as the estimator sees it: samples in, answers out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.inference.voltages import deviations_against_the_slack
from estimator.learner import MOST_DENSE_PARAMETERS, Counts, Settings
from estimator.modelled import checkpoint
from estimator.modelled.backfill import absorb_late, gather
from estimator.modelled.feeder import Feeder
from estimator.modelled.reconfiguration import carried_over, from_estimate
from estimator.modelled.report import Report
from estimator.modelled.stream import Stream
from estimator.modelled.tracker import track
from estimator.network.correspondence import Correspondence
from estimator.network.declaration import Network
from estimator.results import MOST_DENSE_NODES, Estimate, Event, Information, OperatingPoint
from estimator.rls.recursion import PRIOR_WEIGHT

# A deviation from this many draws is good to about a tenth of itself.
_DRAWS = 48
_PREFIX = "model."


class ModelLearner:
    def __init__(self, network: Network, settings: Settings) -> None:
        self._stream = Stream.new(Feeder.of(network), settings.forgetting, settings.false_alarm_rate)
        self.dropped = 0
        self._whole: Stream | None = None
        self._report: Report | None = None

    @classmethod
    def succeeding(cls, estimate: Estimate, counts: Counts, edit: Correspondence, settings: Settings) -> "ModelLearner":
        """For a feeder that was learnt as lines, and has now been given a model."""
        learner = cls(edit.new, settings)
        stream = learner._stream
        stream.incomplete, stream.outliers, stream.fingerprints.repeats = counts
        stream.inherited = from_estimate(estimate, stream.feeder, edit)
        return learner

    @property
    def suspects(self) -> int:
        return len(self._stream.quarantine)

    def counts(self) -> Counts:
        stream = self._with_late_samples()
        return Counts(stream.incomplete, stream.outliers, stream.fingerprints.repeats)

    def update(self, t: RealArray, readings: ComplexArray) -> list[Event]:
        self._whole = self._report = None
        return track(self._stream, t, readings)

    def backfill(self, now: float, t: RealArray, readings: ComplexArray, given: BoolArray) -> None:
        self._whole = self._report = None
        gather(self._stream, t, readings, given)

    def estimate(self) -> Estimate:
        return self._reported().estimate

    def information(self) -> Information:
        posterior, parameters = self._reported().learnt.posterior, self._stream.feeder.parameters
        names = tuple(
            name.replace("[", f".{part}[", 1)
            for name in parameters.names[: parameters.physical]
            for part in ("re", "im")
        )
        x = posterior.values[: parameters.physical].view(float)
        dense = len(x) <= MOST_DENSE_PARAMETERS
        return Information(names, x, *((posterior.information, None) if dense else (None, posterior.factor.upper())))

    def operating_point(self) -> OperatingPoint | None:
        stream, point = self._stream, self._reported().point
        if point is None:
            return None
        circuit, channels, reduction = stream.feeder.circuit, stream.feeder.layout.channels, point.response.reduction
        slack, v = circuit.network.slack_nodes, point.solution[: circuit.n]
        i = point.excitation[: circuit.n] * reduction.energised
        i[slack] = point.solution[circuit.slack_rows]
        errors = (reduction.solve(point.draws(_DRAWS))[: circuit.n] - v[:, None]) / np.sqrt(_DRAWS)
        deviations = deviations_against_the_slack(v, errors, int(slack[0]))
        turn = np.exp(1j * np.angle(stream.feeder.source[0] / v[slack[0]]))
        inferred = np.flatnonzero(~channels.at_nodes(point.known & channels.is_node_voltage))
        suspect = bool(self.suspects) or stream.blackout
        t, readings = float(stream.baseline.t[-1]), np.where(point.known, point.readings * turn, np.nan)
        return OperatingPoint(t, v * turn, i * turn, tuple(inferred.tolist()), suspect, deviations, readings)

    def voltage_factor(self) -> ComplexArray:
        fit, n = self._reported().fit, self._stream.feeder.circuit.n
        if n > MOST_DENSE_NODES:
            raise ValueError(f"the voltages' factor is dense, and is not formed for more than {MOST_DENSE_NODES} nodes")
        rows = [np.sqrt(PRIOR_WEIGHT) * np.eye(n, dtype=complex)]
        for residuals in (band.test.residuals for band in (fit.bands if fit else ())):
            equations = residuals.equations
            amplitudes = (residuals.corrected * equations.gains) @ equations.inference
            rows.append((amplitudes @ equations.solutions[:n].T).conj())
        return np.asarray(np.linalg.qr(np.vstack(rows), mode="r"))

    def sample_information(self) -> None:
        return None

    def reconfigure(self, network: Network, settings: Settings) -> None:
        """Any edit will do: what it leaves unchanged is kept."""
        old, self._whole, self._report = self._stream, None, None
        if old.learnt is not None:
            absorb_late(old)
            old.flush()
        old.forgetting, old.false_alarm_rate = settings.forgetting, settings.false_alarm_rate
        old.adopt(old.learnt, old.screened)
        if network == old.feeder.network:
            return
        stream = self._stream = Stream.new(Feeder.of(network), settings.forgetting, settings.false_alarm_rate)
        edit = Correspondence(old.feeder.network, network)
        learnt = old.inherited if old.learnt is None else old.learnt.folded()
        stream.inherited = None if learnt is None else carried_over(learnt, stream.feeder, edit)
        stream.health = old.health.rearranged(network.channels, edit.channels)
        stream.fingerprints, stream.outliers = old.fingerprints, old.outliers + len(old.quarantine)
        stream.incomplete = old.incomplete + len(old.window) + len(old.late)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {_PREFIX + name: array for name, array in checkpoint.dump(self._stream).items()}

    def load_arrays(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        own, stream = {name.removeprefix(_PREFIX): array for name, array in arrays.items()}, self._stream
        self._stream = checkpoint.load(own, stream.feeder.circuit, stream.forgetting, stream.false_alarm_rate)

    def _with_late_samples(self) -> Stream:
        """The stream as it would be with them in it. It does not change."""
        if self._whole is None:
            self._whole = replace(self._stream) if self._stream.late else self._stream
            absorb_late(self._whole)
        return self._whole

    def _reported(self) -> Report:
        if self._report is None:
            self._report = Report(self._with_late_samples())
        return self._report
