"""Whether a sample, or the sum of a run of them, is what the model predicts: bad-data detection (Abur and Expósito).

Two tests share the false-alarm rate: the whole whitened residual against χ², and its projection on each line's
signature, a current between the line's ends. The projection is a generalised likelihood ratio, with the cross term of
real and imaginary parts kept, and finds a change in a line far sooner than the first test does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.fit.definite import Definite
from estimator.fit.jacobian import Jacobian
from estimator.fit.quantiles import chi_square
from estimator.fit.residuals import Residuals, real_form
from estimator.measurement.noise import BandNoise, Spectrum
from estimator.measurement.statistics import Statistics
from estimator.network.branches import charging_branches, series_branches
from estimator.network.layout import Link
from estimator.network.model import Model

# A model that is not trusted condemns only what lies ten standard deviations beyond its own misfit.
_GROSS = 100
# How well a gap must be predicted: a voltage in per unit, and a current relative to its usual size.
_VAGUEST_VOLTAGE, _VAGUEST_CURRENT = 0.005, 0.03


@dataclass(frozen=True, eq=False)
class ReferenceModel:
    """The model that samples are held against, with the `information` about its parameters from `count` samples."""

    model: Model
    noise: Spectrum
    information: RealArray
    count: float
    trusted: bool

    @cached_property
    def factor(self) -> Definite:
        return Definite(self.information)

    def under(self, noise: BandNoise) -> "ReferenceModel":
        """For rows that all have this noise."""
        return replace(self, noise=Spectrum.flat(noise))


class ResidualTest:
    """The tests at the operating point of some statistics, allowing for the reference's own uncertainty.

    `error` is their sum as one whitened residual. With `one_sample` the tests are made for single samples
    like these, otherwise for their sum.
    """

    def __init__(
        self, reference: ReferenceModel, statistics: Statistics, rate: float, *, one_sample: bool = False
    ) -> None:
        self.reference, self.statistics, self.rate = reference, statistics, rate
        self.residuals = residuals = Residuals.pooled(reference.model, statistics, reference.noise.bands[0])
        factored, weights = Jacobian(reference.model, residuals), statistics.steady_weights
        jacobian = factored.of_sample(factored.signals @ weights / (np.sqrt(statistics.count) if one_sample else 1))
        spread = reference.factor.whiten(jacobian)
        shrink = np.eye(residuals.dimension)
        if residuals.dimension:
            shrink = np.triu(lapack.dtrtri(np.linalg.qr(np.vstack([shrink, spread]), mode="r"))[0])
        self.injection_weights: ComplexArray = residuals.injection_weights @ shrink
        self._channel_weights: ComplexArray = residuals.channel_weights @ shrink
        self.operator: ComplexArray = residuals.equations.gains[:, None] * self._channel_weights
        self.real_operator = real_form(self.operator)
        self.error: RealArray = weights @ residuals.errors @ shrink
        model = reference.model
        self.watched: list[Link] = list(dict.fromkeys([*model.layout.declared, *model.branches.line_links]))
        self.bases = orthonormal(self.signatures(self.watched))
        self._stacked_bases = self.bases.transpose(1, 0, 2).reshape(
            self.bases.shape[0] * self.bases.shape[1], residuals.dimension
        )
        # Runs of 1, 2, 4 … samples make two tests a sample, and each has its two parts.
        chance, leniency = rate / 4, 1 if reference.trusted else _GROSS
        self.limit = leniency * chi_square(residuals.dimension, chance) + 1e-9
        line_limit = chi_square(self.bases.shape[1], chance / max(len(self.watched), 1))
        self._line_limit = leniency * line_limit

    def errors(self, samples: ComplexArray) -> RealArray:
        """Whitened residuals. A channel that the test knows must not be NaN, and the others must be finite."""
        return np.asarray(samples.view(float) @ self.real_operator)

    def signatures(self, links: Sequence[Link], *, charging: bool = False) -> RealArray:
        """Shape (links, 2m, dimension): what a current in each phase between two buses adds to the residual.

        With `charging` there are twice as many rows, for a current from both buses to the ground as well.
        """
        layout = self.reference.model.layout
        lines = series_branches(layout, links, 1)
        weights = self.injection_weights, self._channel_weights
        dipoles = Model.of(layout, lines, 1).signatures(*weights)
        if charging:
            at_ends = Model.of(layout, charging_branches(lines), 1).signatures(*weights)
            dipoles = np.concatenate([dipoles, at_ends[::2] + at_ends[1::2]], axis=1)
        # What is left of a current between two unmetered buses is rounding, and no signature.
        largest = max(np.abs(weight).max(initial=0) for weight in (self.injection_weights, dipoles))
        visible = np.linalg.norm(dipoles, axis=2, keepdims=True) > 1e-11 * largest
        return np.concatenate([dipoles.real * visible, dipoles.imag * visible], axis=1)

    def line_statistics(self, errors: RealArray) -> RealArray:
        """Shape (rows, watched lines)."""
        projected = np.square(self._stacked_bases @ errors.T)
        return np.asarray(projected.reshape(self.bases.shape[1], len(self.bases), len(errors)).sum(axis=0).T)

    def severity(self, errors: RealArray) -> RealArray:
        """Each row's largest statistic over its threshold, so that above 1 is an alarm."""
        whole = np.einsum("ij,ij->i", errors, errors) / self.limit
        return np.asarray(np.maximum(whole, self.line_statistics(errors).max(axis=1, initial=0) / self._line_limit))

    @cached_property
    def severity_of_own(self) -> float:
        return float(np.nan_to_num(self.severity(self.error[None])[0], nan=np.inf))

    @property
    def alarmed(self) -> bool:
        return self.severity_of_own > 1

    def filled(self, sample: ComplexArray, gaps: BoolArray, t: float) -> ComplexArray | None:
        """The sample with its `gaps` drawn from what the rest predicts, or None if that is too vague.

        The likeliest values would make the meters seem quieter than they are, and vague ones would pass for changes of
        load that never were. The time seeds the draw.
        """
        columns = self.real_operator[np.repeat(gaps, 2)]
        precision = Definite(columns @ columns.T, 1e-14)
        spread = np.sqrt(precision.inverse().diagonal().reshape(-1, 2).sum(axis=1))
        is_voltage, usual = self.reference.model.layout.channels.is_voltage, np.sqrt(self.statistics.level.power)
        typical_current = np.median(usual[~is_voltage]) if not is_voltage.all() else 0
        allowed = np.where(is_voltage, _VAGUEST_VOLTAGE, _VAGUEST_CURRENT * np.maximum(usual, typical_current))
        if not (spread < allowed[gaps]).all():
            return None
        noise = np.random.default_rng(np.array([t]).view(np.uint64)).standard_normal(columns.shape[1])
        sample = np.where(gaps, 0, sample)
        sample[gaps] = precision.solve(columns @ (noise - self.errors(sample))).view(complex)
        return sample


def orthonormal(signatures: RealArray) -> RealArray:
    """For each stack of rows, orthonormal rows of the same span, padded with zeros."""
    if not signatures.size:
        return signatures
    _, values, right = np.linalg.svd(signatures, full_matrices=False)
    basis = right * (values > 1e-7 * values[:, :1])[:, :, None] * (values > 0)[:, :, None]
    return np.pad(basis, ((0, 0), (0, signatures.shape[1] - basis.shape[1]), (0, 0)))
