"""Damped Gauss-Newton steps on Σ rᵀ S⁻¹ r."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from estimator.arrays import RealArray
from estimator.ml.definite import Definite
from estimator.ml.evidence import Evidence
from estimator.ml.model import WEAK_TOLERANCE, Model, invert
from estimator.ml.noise import ChannelNoise
from estimator.ml.priors import Prior
from estimator.ml.residuals import Residuals
from estimator.ml.slopes import Slopes

# A fit ends when a further step would lower the cost by less than this for each parameter: 3 % of a standard deviation.
_CONVERGED = 1e-3
_NEGLIGIBLE_SHARE = 0.02
_DAMPINGS = (0.0, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 1e3)


class Fit:
    """A model set against evidence. Its cost is −2 log of the posterior, less a constant."""

    def __init__(self, model: Model, noise: ChannelNoise, evidence: Sequence[Evidence]) -> None:
        self.model, self.noise, self.evidence = model, noise, evidence
        self.residuals = [Residuals(model, noise, piece) for piece in evidence]
        self.prior = Prior(model)
        self.sample_cost = sum(residuals.cost for residuals in self.residuals)
        self.cost = self.sample_cost + self.prior.cost

    @property
    def equations(self) -> float:
        return sum(residuals.dimension * residuals.evidence.count for residuals in self.residuals)

    @property
    def count(self) -> float:
        return sum(piece.count for piece in self.evidence)

    @property
    def variance_factor(self) -> float:
        """How much larger than the noise the residuals are, in variance; 1 while there are too few to tell."""
        freedom = self.equations - self.model.parameter_count
        return self.sample_cost / freedom if freedom > 20 else 1.0

    @cached_property
    def normal_equations(self) -> tuple[RealArray, RealArray]:
        """The information matrix, and −½ of the cost's gradient."""
        information, gradient = self.prior.normal_equations()
        return information + self._own_sample_equations[0], gradient + self._own_sample_equations[1]

    @cached_property
    def _own_sample_equations(self) -> tuple[RealArray, RealArray]:
        return self.sample_equations(self.model)

    @cached_property
    def sceptical(self) -> Definite:
        """The information with next to none of the lines' weak priors. These steady a fit, but may prove nothing."""
        branches = self.model.branches
        weak = np.append(branches.is_line & (branches.tolerance == WEAK_TOLERANCE), False)[self.model.parameter_branch]
        return Definite(self._own_sample_equations[0] + self.prior.normal_equations()[0] * np.where(weak, 1e-4, 1))

    @cached_property
    def factor(self) -> Definite:
        return Definite(self.normal_equations[0])

    @cached_property
    def covariance(self) -> RealArray:
        return self.factor.inverse() * max(self.variance_factor, 1)

    @cached_property
    def honest_covariance(self) -> RealArray:
        """The covariance to report. Noise that remains in the corrected channels passes for signal, and where it is
        all the signal there is, as on a phase with no load, the information that it seems to give is taken out."""
        information, spurious = self.normal_equations[0], np.zeros_like(self.normal_equations[0])
        for residuals in self.residuals:
            count = residuals.evidence.count
            spurious += (count + 4 * np.sqrt(count)) * Slopes(
                self.model, residuals, residuals.remaining_noise
            ).information()
        scale = 1 / np.sqrt(information.diagonal() + 1e-200)
        if (
            not len(scale)
            or not lapack.dpotrf((information - spurious / _NEGLIGIBLE_SHARE) * scale * scale[:, None])[1]
        ):
            return self.covariance
        shares, directions = np.linalg.eigh(self.factor.whiten(self.factor.whiten(spurious).T))
        directions = self.factor.unwhiten(directions)
        from_samples = np.clip(((self._own_sample_equations[0] @ directions) * directions).sum(axis=0), 1e-12, 1)
        kept = 1 - from_samples + np.maximum(from_samples - shares, 0) ** 2 / from_samples
        return np.asarray(directions / np.maximum(kept, 1e-12) @ directions.T * max(self.variance_factor, 1))

    def sample_equations(self, model: Model) -> tuple[RealArray, RealArray]:
        """The samples' part of the normal equations, for this model or one that tries further lines."""
        information, gradient = np.zeros((model.parameter_count,) * 2), np.zeros(model.parameter_count)
        for residuals in self.residuals:
            slopes = Slopes(model, residuals)
            information += slopes.information()
            gradient += slopes.gradient()
        return information, gradient

    def of(self, model: Model) -> "Fit":
        return Fit(model, self.noise, self.evidence)

    def moved(self, step: RealArray) -> Model:
        """The model after a step, bent so that the step's linear prediction comes true.

        The step predicts new drops d′ and new currents y d′ + δ d for the lines, and these obey Kirchhoff's laws. Each
        line gets the admittance that joins the two. Under voltage noise that is a straight step in z for a line of a
        tree, however short, and under current noise a straight step in y. Plain steps in y diverge.
        """
        model, values = self.model, step.view(complex)
        gain_change, change = values[: len(model.gains)], model.branches.matrices(values[len(model.gains) :])
        cross, gram = np.zeros_like(change), np.zeros_like(change)
        for residuals in self.residuals:
            conducting = model.conducting(residuals.evidence.topology, residuals.evidence.dead)
            reduction = model.reduction(conducting)
            shift = residuals.voltage_response(model.stamp(reduction @ change @ reduction.mT), gain_change)
            before, after = (reduction.mT @ model.across(v) for v in (residuals.voltages, residuals.voltages + shift))
            cross += before @ after.conj().mT
            gram += after @ after.conj().mT
        ridge = (1e-9 * np.trace(gram, axis1=1, axis2=2).real + 1e-100)[:, None, None] * np.eye(change.shape[1])
        change = change @ (cross + ridge) @ invert(gram + ridge, model.branches.phases)
        return replace(model.with_y(model.branches.y + (change + change.mT) / 2), gains=model.gains + gain_change)


def optimise(fit: Fit, iterations: int = 40, *, tolerance: float = 0) -> Fit:
    """The nearest minimum. The cost never rises."""
    level, tolerance = 0, max(tolerance, _CONVERGED * max(fit.model.parameter_count, 1))
    for _ in range(iterations):
        # A model far from the samples needs no polish, and a large sum cannot resolve any.
        enough = max(tolerance * max(fit.variance_factor, 1), 1e-11 * fit.cost)
        better = next(((tried, moved) for tried, moved in _attempts(fit, level, enough) if moved.cost < fit.cost), None)
        if better is None:
            break
        level, gained, fit = max(better[0] - 1, 0), fit.cost - better[1].cost, better[1]
        if gained < enough:
            break
    return fit


def _attempts(fit: Fit, level: int, enough: float) -> Iterator[tuple[int, Fit]]:
    """Ever more damped steps, for as long as they promise to gain `enough`."""
    information, gradient = fit.normal_equations
    previous = np.inf
    for tried in range(level, len(_DAMPINGS)):
        step = (Definite(information, _DAMPINGS[tried]) if tried else fit.factor).solve(gradient)
        promised = float(gradient @ step)
        if promised < enough:
            return
        if promised > 0.98 * previous:
            continue
        previous = promised
        for share in (1, 0.3):
            with np.errstate(all="ignore"):
                moved = fit.of(fit.moved(share * step))
            yield tried, moved
