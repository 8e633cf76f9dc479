"""Scoring a vector of the channels against Gaussian explanations, by their marginal likelihood."""

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.fit.definite import Definite
from estimator.measurement.noise import BandNoise, NoiseSources
from estimator.measurement.statistics import Level
from estimator.modelled.feeder import Feeder

# A variance that leaves a channel free, in per unit.
_FREE = 1e6
# No current is read better than this share of the feeder's usual current, and no voltage than this in per unit.
_CURRENT_FLOOR, _VOLTAGE_FLOOR = 5e-5, 1e-6
# An idle meter reads only its own noise, which is up to this share of the current that it first read.
_IDLE_FLOOR = 1e-3


class Gaussian:
    """With this covariance of the channels' real and imaginary parts. Those that are not `known` say nothing."""

    def __init__(self, covariance: RealArray, known: BoolArray) -> None:
        self.known = np.repeat(known, 2)
        self._factor = Definite(covariance * np.outer(self.known, self.known) + np.diag(_FREE * ~self.known))

    def whiten(self, rows: RealArray) -> RealArray:
        return self._factor.whiten((rows * self.known).T).T

    def solve(self, rows: RealArray) -> RealArray:
        return self._factor.solve((rows * self.known).T).T

    def whiten_one(self, vector: ComplexArray) -> RealArray:
        return np.asarray(self.whiten(np.ascontiguousarray(vector[None]).view(float))[0])

    def log_det(self) -> float:
        return self._factor.log_det()


class Directions:
    """Rival explanations of a whitened vector. Each is a pair of `rows`, with amounts of mean zero and variance 1."""

    def __init__(self, rows: RealArray) -> None:
        self._rows = rows
        pairs = rows.reshape(-1, 2, rows.shape[1])
        self.gram: RealArray = pairs @ pairs.mT
        self._covariance = np.linalg.inv(self.gram + np.eye(2))
        self._log_det = -np.log(np.maximum(np.linalg.det(self._covariance), 1e-300))

    def projections(self, vectors: RealArray) -> RealArray:
        """Shape (vectors, explanations, 2)."""
        return (vectors @ self._rows.T).reshape(len(vectors), len(self.gram), 2)

    def fitted(self, projections: RealArray) -> tuple[RealArray, RealArray, RealArray]:
        """Each explanation's amounts, the χ² that it takes away, and its gain in −2 log of the marginal likelihood."""
        along, across, covariance = projections[..., 0], projections[..., 1], self._covariance
        first = covariance[:, 0, 0] * along + covariance[:, 0, 1] * across
        second = covariance[:, 0, 1] * along + covariance[:, 1, 1] * across
        explained = first * along + second * across
        return np.stack([first, second], axis=-1), explained, explained - self._log_det


def meter_covariance(feeder: Feeder, noise: BandNoise, readings: ComplexArray) -> RealArray:
    """Of the meters' noise on these readings."""
    channels, magnitude = feeder.layout.channels, np.abs(readings)
    sources = NoiseSources(channels, Level(readings, magnitude**2, readings**2))
    rows = (np.sqrt(sources.variances(noise))[:, None] * sources.through(np.eye(len(channels), dtype=complex))).view(
        float
    )
    currents = magnitude[~channels.is_voltage & (magnitude > 0)]
    of_all = _CURRENT_FLOOR * np.median(currents) if len(currents) else 1e-9
    of_idle = _IDLE_FLOOR * feeder.currents * feeder.idle(magnitude)
    floor = np.where(channels.is_voltage, _VOLTAGE_FLOOR, np.maximum(of_all, of_idle))
    return np.asarray(rows.T @ rows + on_each(floor))


def on_each(deviations: RealArray) -> RealArray:
    """The covariance of independent errors of these sizes, on each part of each channel."""
    return np.diag(np.repeat(deviations**2, 2))
