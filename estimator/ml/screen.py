"""Whether a sample, or the sum of a run of them, is what the model predicts.

Two tests share the false-alarm rate: the whole whitened residual against χ², and its projection on each line's
signature, a current between the line's ends. The projection is a generalised likelihood ratio, with the cross term of
real and imaginary parts kept, and finds a change in a line far sooner than the first test does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.ml.definite import Definite
from estimator.ml.evidence import Evidence
from estimator.ml.model import Model, Pair
from estimator.ml.noise import ChannelNoise
from estimator.ml.quantiles import chi_square
from estimator.ml.residuals import Residuals, real_form
from estimator.ml.slopes import Slopes

# A model that is not trusted condemns only what lies ten standard deviations beyond its own misfit.
_GROSS = 100
# How well a gap must be predicted: a voltage in per unit, and a current relative to its usual size.
_VAGUEST_VOLTAGE, _VAGUEST_CURRENT = 0.005, 0.03


@dataclass(frozen=True, eq=False)
class Judge:
    """The model that samples are held against, with the `information` about its parameters from `count` samples."""

    model: Model
    noise: ChannelNoise
    information: RealArray
    count: float
    trusted: bool

    @cached_property
    def factor(self) -> Definite:
        return Definite(self.information)


class Screen:
    """The tests at the operating point of some evidence, allowing for the judge's own uncertainty.

    `error` is that evidence summed into one whitened residual. With `one_sample` the tests are made for single samples
    like these, otherwise for their sum.
    """

    def __init__(self, judge: Judge, evidence: Evidence, rate: float, *, one_sample: bool = False) -> None:
        self.judge, self.rate = judge, rate
        self.residuals = residuals = Residuals(judge.model, judge.noise, evidence)
        slopes, weights = Slopes(judge.model, residuals), evidence.steady_weights
        jacobian = slopes.jacobian(slopes.signals @ weights / (np.sqrt(evidence.count) if one_sample else 1))
        spread = judge.factor.whiten(jacobian)
        shrink = np.eye(residuals.dimension)
        if residuals.dimension:
            shrink = np.triu(lapack.dtrtri(np.linalg.qr(np.vstack([shrink, spread]), mode="r"))[0])
        self.whitener: ComplexArray = residuals.whitener @ shrink
        self._operator = real_form(residuals.operator) @ shrink
        self.error: RealArray = weights @ residuals.errors @ shrink
        model = judge.model
        lines = (pair for pair, is_line in zip(model.branches.pairs, model.branches.is_line, strict=True) if is_line)
        self.watched: list[Pair] = list(dict.fromkeys([*model.layout.declared, *lines]))
        self.bases = orthonormal(self.signatures(self.watched))
        self._stacked_bases = self.bases.transpose(1, 0, 2).reshape(
            self.bases.shape[0] * self.bases.shape[1], residuals.dimension
        )
        # Runs of 1, 2, 4 … samples make two tests a sample, and each has its two parts.
        chance, leniency = rate / 4, 1 if judge.trusted else _GROSS
        self.limit = leniency * chi_square(residuals.dimension, chance) + 1e-9
        line_limit = chi_square(self.bases.shape[1], chance / max(len(self.watched), 1))
        self._line_limit = leniency * line_limit

    def errors(self, samples: ComplexArray) -> RealArray:
        """Whitened residuals. A channel that the screen knows must not be NaN, and the others must be finite."""
        return np.asarray(samples.view(float) @ self._operator)

    def signatures(self, pairs: Sequence[Pair], *, charging: bool = False) -> RealArray:
        """Shape (pairs, 2m, dimension): what a current in each slot between two buses adds to the residual.

        With `charging` there are twice as many rows, for a current from both buses to the ground as well.
        """
        layout = self.judge.model.layout
        lines = layout.lines(pairs, 1)
        grounded = np.vstack([self.whitener, np.zeros((1, self.whitener.shape[1]))])
        tails, heads = (grounded[layout.nodes[end]] * lines.phases[:, :, None] for end in lines.ends.T)
        dipoles = np.concatenate([tails - heads, tails + heads], axis=1) if charging else tails - heads
        # What is left of a current between two unmetered buses is rounding, and no signature.
        visible = np.linalg.norm(dipoles, axis=2, keepdims=True) > 1e-11 * np.abs(grounded).max(initial=0)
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
        columns = self._operator[np.repeat(gaps, 2)]
        precision = Definite(columns @ columns.T, 1e-14)
        spread = np.sqrt(precision.inverse().diagonal().reshape(-1, 2).sum(axis=1))
        n = len(gaps) // 2
        usual = np.sqrt(self.residuals.evidence.power)
        allowed = np.where(
            np.arange(2 * n) < n, _VAGUEST_VOLTAGE, _VAGUEST_CURRENT * np.maximum(usual, np.median(usual[n:]))
        )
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
