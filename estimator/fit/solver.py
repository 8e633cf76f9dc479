"""The maximum a posteriori fit: Levenberg-Marquardt steps on the errors-in-variables cost Σ rᵀ S⁻¹ r.

The damping is scaled by the diagonal of the information, as in Marquardt (1963).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby

import numpy as np

from estimator.arrays import RealArray
from estimator.fit.definite import Definite
from estimator.fit.jacobian import Jacobian
from estimator.fit.lack_of_fit import LackOfFit
from estimator.fit.priors import Prior
from estimator.fit.residuals import Residuals
from estimator.fit.robustness import NormalEquations, widened_by_scatter, without_spurious_information
from estimator.measurement.equations import Equations
from estimator.measurement.noise import Spectrum
from estimator.measurement.statistics import Statistics
from estimator.network.branches import invert
from estimator.network.model import Model

# A fit ends when a further step would lower the cost by less than this for each parameter: 3 % of a standard deviation.
_CONVERGED = 1e-3
_DAMPINGS = (0.0, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 1e3)


class Fit:
    """A model set against statistics, the heaviest first. Its cost is −2 log of the posterior, less a constant."""

    def __init__(self, model: Model, noise: Spectrum, statistics: Sequence[Statistics]) -> None:
        self.model, self.noise, self.statistics = model, noise, statistics
        self.residuals: list[Residuals] = []
        for segment in statistics:
            equations = Equations(model, segment.topology, segment.availability)
            self.residuals += [Residuals(equations, segment, band, level) for band, level in noise.split(segment)]
        self.prior = Prior(model)
        self.sample_cost = sum(residuals.cost for residuals in self.residuals)
        self.cost = self.sample_cost + self.prior.cost

    def of(self, model: Model) -> "Fit":
        return Fit(model, self.noise, self.statistics)

    def residuals_of(self, topology: int) -> list[Residuals]:
        """The bands of the heaviest statistics of this topology."""
        heaviest = next(segment for segment in self.statistics if segment.topology == topology)
        return [residuals for residuals in self.residuals if residuals.statistics is heaviest]

    @property
    def equation_count(self) -> float:
        return sum(residuals.dimension * residuals.count for residuals in self.residuals)

    @property
    def count(self) -> float:
        return sum(segment.count for segment in self.statistics)

    @property
    def variance_factor(self) -> float:
        """How much larger than the noise the residuals are, in variance; 1 while there are too few to tell."""
        freedom = self.equation_count - self.model.parameter_count
        return self.sample_cost / freedom if freedom > 20 else 1.0

    @cached_property
    def lack_of_fit(self) -> list[LackOfFit[Residuals]]:
        return [LackOfFit(residuals) for residuals in self.residuals]

    @cached_property
    def own_equations(self) -> NormalEquations:
        """The samples' part of the `normal_equations`."""
        return self.sample_equations(self.model)

    @cached_property
    def normal_equations(self) -> NormalEquations:
        """The information matrix, and −½ of the cost's gradient."""
        information, gradient = self.prior.normal_equations()
        return information + self.own_equations[0], gradient + self.own_equations[1]

    def sample_equations(self, model: Model) -> NormalEquations:
        """The samples' part of the normal equations, for this model or one that tries further parameters."""
        information, gradient = np.zeros((model.parameter_count,) * 2), np.zeros(model.parameter_count)
        for residuals in self.residuals:
            jacobian = Jacobian(model, residuals)
            information += jacobian.information()
            gradient += jacobian.gradient()
        return information, gradient

    @cached_property
    def factor(self) -> Definite:
        return Definite(self.normal_equations[0])

    @cached_property
    def sceptical(self) -> Definite:
        """The information with next to none of the lines' weak priors. These steady a fit, but may prove nothing."""
        return Definite(self.own_equations[0] + self.prior.normal_equations(weak_share=1e-4)[0])

    @cached_property
    def covariance(self) -> RealArray:
        return self.factor.inverse() * max(self.variance_factor, 1)

    @cached_property
    def reported_covariance(self) -> RealArray:
        """Without the information that is only noise, and widened where the timescales disagree."""
        model, information = self.model, self.normal_equations[0]
        covariance = without_spurious_information(
            model, self.residuals, self.own_equations[0], information, self.factor
        )
        if not self.noise.white and model.parameter_count:
            jacobians = (Jacobian(model, residuals) for residuals in self.residuals)
            bands = [(jacobian.information(), jacobian.gradient()) for jacobian in jacobians]
            covariance = widened_by_scatter(model, covariance, bands, self.factor)
        return covariance * max(self.variance_factor, 1)

    def moved(self, step: RealArray) -> Model:
        """The model after a step, bent so that the step's linear prediction comes true.

        The step predicts new drops d′ and new currents y d′ + δ d for the lines, and these obey Kirchhoff's laws. Each
        line gets the admittance that joins the two. Under voltage noise that is a straight step in z for a line of a
        tree, however short, and under current noise a straight step in y. Plain steps in y diverge.
        """
        model, values = self.model, step.view(complex)
        gain_change, change = values[: len(model.gains)], model.branches.matrices(values[len(model.gains) :])
        cross, gram = np.zeros_like(change), np.zeros_like(change)
        for equations, bands in groupby(self.residuals, key=lambda residuals: residuals.equations):
            reduction = model.reduction(equations.conducting)
            changed_rows = model.current_rows(reduction @ change @ reduction.mT)
            for residuals in bands:
                shifted = residuals.voltages + residuals.voltage_response(changed_rows, gain_change)
                before, after = (reduction.mT @ model.across(v) for v in (residuals.voltages, shifted))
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
