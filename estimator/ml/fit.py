"""Damped Gauss-Newton steps on Σ rᵀ S⁻¹ r."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from estimator.arrays import RealArray
from estimator.ml.definite import Definite
from estimator.ml.evidence import Evidence
from estimator.ml.model import Model, invert
from estimator.ml.noise import ChannelNoise
from estimator.ml.priors import Prior
from estimator.ml.residuals import Residuals
from estimator.ml.slopes import Slopes

# A fit ends when a further step would lower the cost by less than this: a tenth of a standard deviation in all.
_CONVERGED = 1e-2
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
        return self.normal_equations_of(self.model, self.prior)

    @cached_property
    def factor(self) -> Definite:
        return Definite(self.normal_equations[0])

    @cached_property
    def covariance(self) -> RealArray:
        return self.factor.inverse() * max(self.variance_factor, 1)

    def normal_equations_of(self, model: Model, prior: Prior) -> tuple[RealArray, RealArray]:
        """The information matrix and the descent direction, for this model or one that tries further lines."""
        information, gradient = prior.normal_equations()
        sample_information, sample_gradient = self.sample_equations(model)
        return information + sample_information, gradient + sample_gradient

    def sample_equations(self, model: Model) -> tuple[RealArray, RealArray]:
        """The samples' part of the normal equations."""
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


def optimise(fit: Fit, iterations: int = 40, *, tolerance: float = _CONVERGED) -> Fit:
    """The nearest minimum. The cost never rises."""
    level = 0
    for _ in range(iterations):
        # A model far from the samples needs no polish, and a large sum cannot resolve any.
        enough = max(tolerance * max(fit.variance_factor, 1), 1e-11 * fit.cost)
        better = next(((tried, moved) for tried, moved in _attempts(fit, level, enough) if moved.cost < fit.cost), None)
        if better is None:
            break
        level, gained, fit = max(better[0] - 1, 0), fit.cost - better[1].cost, better[1]
        if gained < enough / 10:
            break
    return fit


def _attempts(fit: Fit, level: int, enough: float) -> Iterator[tuple[int, Fit]]:
    """Ever more damped steps, for as long as they promise to gain `enough`."""
    information, gradient = fit.normal_equations
    previous = np.inf
    for tried in range(level, len(_DAMPINGS)):
        step = (Definite(information, _DAMPINGS[tried]) if tried else fit.factor).solve(gradient)
        promised = gradient @ step
        if promised < enough:
            return
        if promised > 0.98 * previous:
            continue
        previous = promised
        for share in (1, 0.3):
            with np.errstate(all="ignore"):
                moved = fit.of(fit.moved(share * step))
            yield tried, moved
