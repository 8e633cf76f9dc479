"""The test that every sample passes through: its jump from an earlier one, against what loads and meters do unaided.

Machines start and stop all the time, so a jump that one load's step explains passes, unless it is also much like an
operation. A capacitor is such a step, of a size and an angle that are known.
"""

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.fit.definite import Definite
from estimator.fit.quantiles import chi_square
from estimator.measurement.noise import BandNoise
from estimator.modelled.gaussian import Directions, Gaussian
from estimator.modelled.jumps import load_step_rows, quiet_covariance
from estimator.modelled.operating_point import OperatingPoint
from estimator.modelled.operations import OPERATION_PENALTY, Matcher, Templates

# Loads do not move as the Gaussian that stands for them, and a model gets part of each step wrong.
_ALLOWANCE, _SHARE_UNEXPLAINED = 1.5, 0.01


class Screen:
    """For jumps with this `noise` and `movement`, near an operating `point`. `rate` is the false-alarm rate."""

    def __init__(self, point: OperatingPoint, noise: BandNoise, movement: float, rate: float) -> None:
        response, self.known = point.response, point.known
        gaussian = Gaussian(quiet_covariance(response, noise, movement, point.corrected), point.known)
        self._whitening = gaussian.whiten(np.kron(np.diag(point.posterior.gains), [[1], [1j]]).view(float))
        self._steps = Directions(gaussian.whiten(load_step_rows(response)))
        self.matcher = Matcher(Templates.at(response, point.excitation), gaussian)
        self._limit = _ALLOWANCE * chi_square(2 * int(point.known.sum()), rate)

    def energy(self, jumps: ComplexArray) -> RealArray:
        """The χ² of each row of differences between readings."""
        return np.asarray(np.square(np.ascontiguousarray(jumps).view(float) @ self._whitening).sum(axis=1))

    def alarms(self, jumps: ComplexArray) -> BoolArray:
        """Which rows of differences need an explanation."""
        whitened = np.ascontiguousarray(jumps).view(float) @ self._whitening
        energy = np.einsum("ij,ij->i", whitened, whitened)
        alarms = energy > 2 * OPERATION_PENALTY
        alarms[alarms] = self.matcher.resemble(whitened[alarms])
        if (large := ~alarms & ~(energy <= self._limit)).any():
            explained = self._steps.fitted(self._steps.projections(whitened[large]))[1].max(axis=1, initial=0)
            alarms[large] = ~(energy[large] - explained <= self._limit + _SHARE_UNEXPLAINED * energy[large])
        return np.asarray(alarms)

    def completed(self, jumps: ComplexArray, known: BoolArray) -> ComplexArray:
        """With the channels that are not known in each row at their likeliest values."""
        jumps = jumps.copy()
        for jump, gaps in zip(jumps, self.known & ~known, strict=True):
            if gaps.any():
                rows = self._whitening[np.repeat(gaps, 2)]
                jump[gaps] = -Definite(rows @ rows.T).solve(rows @ (jump.view(float) @ self._whitening)).view(complex)
        return jumps
