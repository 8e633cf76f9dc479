"""The residuals of the condition equations, whitened by their covariance: a Gauss-Helmert model (Koch, 1999).

With a meter on every node the residual is r = i − Y v, and its covariance S = Σᵢ + Y Σᵥ Yᵀ. Angle and magnitude noise
differ, so S is real, of twice the size. A whitened residual is therefore a real row e = Re(r L), with L complex.
"""

from functools import cached_property
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
from scipy.linalg import lapack

from estimator.arrays import ComplexArray, RealArray
from estimator.measurement.equations import Equations
from estimator.measurement.noise import NOISE_FLOOR, BandNoise, LoadNoise, NoiseSources
from estimator.measurement.statistics import Band, Statistics
from estimator.network.layout import Layout
from estimator.network.model import Model


def real_form(operator: ComplexArray) -> RealArray:
    """M such that `z.view(float) @ M` is Re(z @ operator)."""
    real = np.empty((2 * len(operator), operator.shape[1]))
    real[::2], real[1::2] = operator.real, -operator.imag
    return real


class Conditions(Protocol):
    """For a row z of true readings, (z × `gains`) @ `conditions` is zero but for what unmetered `loads` add.

    The `exact` rows are those of injections that are known to be zero.
    """

    layout: Layout
    gains: ComplexArray
    conditions: ComplexArray
    exact: ComplexArray
    loads: LoadNoise | None


_Conditions = TypeVar("_Conditions", bound=Conditions)


class BandResiduals(Generic[_Conditions]):
    """One band of some statistics under some conditions. A row z has the whitened residual Re(z @ `operator`).

    `channel_weights` say what a unit error of the model in each channel would add to that.
    """

    def __init__(self, equations: _Conditions, statistics: Statistics, band: Band, noise: BandNoise) -> None:
        self.equations, self.statistics, self.band, self.noise = equations, statistics, band, noise
        self.sources = NoiseSources(equations.layout.channels, statistics.level, equations.loads)
        self.variances = self.sources.variances(noise)
        conditions = equations.gains[:, None] * equations.conditions
        noisy = self.variances > 0
        rounding = NOISE_FLOOR * equations.exact
        noise_rows = self.sources.through(conditions)[noisy] * np.sqrt(self.variances[noisy, None])
        self._root = _inverse_root(np.vstack([noise_rows, rounding, 1j * rounding]).view(float))
        self.channel_weights: ComplexArray = equations.conditions @ self._root
        self.operator: ComplexArray = equations.gains[:, None] * self.channel_weights
        self._real_operator = real_form(self.operator)
        self.errors = self.whiten(band.rows)
        self.cost = float(np.vdot(self.errors, self.errors))

    def under(self, noise: BandNoise) -> Self:
        return type(self)(self.equations, self.statistics, self.band, noise)

    @property
    def count(self) -> float:
        return self.band.count

    @property
    def dimension(self) -> int:
        """The number of real equations that one sample gives."""
        return int(self.operator.shape[1])

    @cached_property
    def unit_response(self) -> RealArray:
        """Shape (sources, dimension): the whitened residual of a unit of each source of noise."""
        return np.ascontiguousarray(self.sources.through(self.operator).real)

    @cached_property
    def corrected(self) -> ComplexArray:
        """The likeliest readings that obey the equations."""
        return self.band.rows - self.likeliest_error(self.errors)

    @cached_property
    def remaining_noise(self) -> ComplexArray:
        """The noise that remains in one corrected row, for each source."""
        noisy, deviations = self.variances > 0, np.sqrt(self.variances)
        errors = (deviations[:, None] * self.unit_response)[noisy]
        return self.sources.combined(np.diag(deviations)[noisy]) - self.likeliest_error(errors)

    def whiten(self, rows: ComplexArray) -> RealArray:
        return np.asarray(np.ascontiguousarray(rows).view(float) @ self._real_operator)

    def likeliest_error(self, errors: RealArray) -> ComplexArray:
        """The noise on each channel that most likely gave these whitened residuals."""
        return np.asarray((errors @ self._correction).view(complex))

    @cached_property
    def _correction(self) -> RealArray:
        return np.ascontiguousarray(self.sources.combined(self.unit_response.T * self.variances)).view(float)


class Residuals(BandResiduals[Equations]):
    """Under a model of lines. `injection_weights` say what a unit error in each node's injection would add."""

    @classmethod
    def pooled(cls, model: Model, statistics: Statistics, noise: BandNoise) -> "Residuals":
        equations = Equations(model, statistics.topology, statistics.availability)
        return cls(equations, statistics, statistics.pooled, noise)

    @cached_property
    def injection_weights(self) -> ComplexArray:
        equations, channels = self.equations, self.equations.model.layout.channels
        weights = np.zeros((len(equations.admittance), self.dimension), complex)
        weights[equations.zero_nodes] = equations.exact @ self._root
        return np.asarray(weights + channels.injections_by_node @ self.channel_weights)

    @cached_property
    def voltages(self) -> ComplexArray:
        """The grid's own voltages, shape (n, rows)."""
        return self.voltages_of(self.corrected)

    def voltages_of(self, corrected: ComplexArray) -> ComplexArray:
        return np.asarray(((corrected * self.equations.gains) @ self.equations.inference).T)

    def voltage_response(self, change: tuple[ComplexArray, ComplexArray], gain_change: ComplexArray) -> ComplexArray:
        """To first order, how `voltages` move when the model's `current_rows` and the gains change."""
        equations, zero = self.equations, self.equations.zero_nodes
        at_junctions, on_channels = -self.voltages.T @ change[0][zero].T, -self.voltages.T @ change[1].T
        if len(gain_change):
            on_channels += self.corrected * gain_change
        residual = on_channels @ equations.conditions + at_junctions @ equations.zero_conditions[zero]
        on_channels -= self.likeliest_error(residual.view(float) @ real_form(self._root)) * equations.gains
        return np.asarray((on_channels @ equations.inference + at_junctions @ equations.zero_inference[zero]).T)


def _inverse_root(noise_rows: RealArray) -> ComplexArray:
    """L for the covariance BᵀB of these rows. By QR, since very short lines make BᵀB singular to rounding."""
    columns = noise_rows.shape[1]
    if not columns:
        return np.zeros((0, 0), complex)
    factored = lapack.dgeqrt(min(32, columns), noise_rows)[0]
    inverse = np.triu(lapack.dtrtri(factored[:columns])[0])
    return np.ascontiguousarray(inverse[::2] - 1j * inverse[1::2])
