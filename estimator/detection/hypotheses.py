"""Explanations of quarantined samples, each scored by its generalised likelihood ratio and its prior odds.

The test is that of Willsky and Jones (1976), with drift scored by its marginal likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import RealArray
from estimator.detection.operations import SCALED_TOLERANCE, Operation, operated
from estimator.detection.residual_test import ReferenceModel
from estimator.fit.definite import Definite
from estimator.fit.solver import Fit
from estimator.measurement.statistics import Statistics
from estimator.network.branches import invert, size
from estimator.network.layout import Link
from estimator.network.model import Model

# Prior odds, as −2 log: against an operation on a given line, and against a given new complex value.
_OPERATION_PENALTY, _NEW_VALUE_PENALTY, _FURTHER_PARAMETER_PENALTY = 14.0, 14.0, 3.0
_CHARGING_PENALTY = 10.0
_STEPS = 8
# Standard deviations of drift, relative: each line's own, and that of all resistances together.
_DRIFTS = ((0.0, 0.01), (0.0, 0.1), (0.001, 0.01), (0.01, 0.05), (0.05, 0.1))


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """`reference` holds if it is true. `cost` is the samples' χ² under it, and `score` adds its prior odds.

    Drift is the hypothesis with no operations.
    """

    operations: Sequence[Operation]
    reference: ReferenceModel
    topology: int
    cost: float
    score: float

    @property
    def links(self) -> frozenset[Link]:
        return frozenset(operation.link for operation in self.operations)


def switching(reference: ReferenceModel, statistics: Statistics, chosen: Sequence[Operation]) -> Hypothesis:
    """The known parameters may move as far as their uncertainty allows. New ones are fitted to the samples."""
    model, topology = operated(reference.model, statistics.topology, chosen)
    cost, fit, information = _fit_new(reference, Fit(model, reference.noise, [statistics.under(topology)]))
    if any(operation.scaled for operation in chosen):
        cost, fit, information = _fit_new(reference, fit.of(_as_multiple(fit, model)))
    penalty = sum(_penalty(model, operation) for operation in chosen)
    return Hypothesis(
        chosen, replace(reference, model=fit.model, information=information), topology, cost, cost + penalty
    )


def drifting(reference: ReferenceModel, statistics: Statistics) -> Hypothesis:
    """Every line has moved a little. The score is the marginal likelihood, so a wider drift must earn its width."""
    fit = Fit(reference.model, reference.noise, [statistics])
    information, gradient = fit.sample_equations(reference.model)
    covariance, (own, common) = reference.factor.inverse(), _drift_covariances(reference.model)
    unchanged = Definite(reference.information + information).log_det() - reference.factor.log_det()
    options = []
    for own_size, common_size in _DRIFTS:
        widened = Definite(covariance + own_size**2 * own + common_size**2 * common)
        total = widened.inverse() + information
        posterior = Definite(total)
        step = posterior.solve(gradient)
        cost = fit.sample_cost - float(gradient @ step)
        options.append((cost + posterior.log_det() + widened.log_det() - unchanged, cost, step, total))
    score, cost, step, total = min(options, key=lambda option: option[0])
    followed = replace(reference, model=fit.moved(step), information=total, count=statistics.count)
    return Hypothesis((), followed, statistics.topology, cost, score)


def predicted_cost(reference: ReferenceModel, statistics: Statistics) -> float:
    """The samples' χ² if nothing has changed."""
    return _fit_new(reference, Fit(reference.model, reference.noise, [statistics]))[0]


def _penalty(model: Model, operation: Operation) -> float:
    phases = len(model.layout.phase_indices(operation.link))
    further = phases * (phases + 1) - 2 if operation.new and not operation.scaled else 0
    charging = _CHARGING_PENALTY * phases * (operation.charging == "new")
    return _OPERATION_PENALTY + _NEW_VALUE_PENALTY * operation.new + _FURTHER_PARAMETER_PENALTY * further + charging


def _fit_new(reference: ReferenceModel, fit: Fit) -> tuple[float, Fit, RealArray]:
    """The least cost, its fit, and the reference's information with that about the new parameters added."""
    known, branches = reference.model.parameter_count, len(reference.model.branches)
    best: tuple[float, Fit, RealArray] | None = None
    for _ in range(_STEPS):
        information, gradient = fit.sample_equations(fit.model)
        information[:known, :known] += reference.information
        cost = fit.sample_cost - gradient[:known] @ Definite(information[:known, :known]).solve(gradient[:known])
        if fit.model.parameter_count == known:
            return float(cost), fit, reference.information
        prior_information, prior_gradient = fit.prior.normal_equations()
        information[known:, known:] += prior_information[known:, known:]
        gradient[known:] += prior_gradient[known:]
        total = float(cost + fit.prior.branch_costs[branches:].sum())
        if best is None or total < best[0]:
            kept = np.zeros_like(information)
            kept[:known, :known], kept[known:, known:] = reference.information, information[known:, known:]
            best = total, fit, kept
        step = Definite(information).solve(gradient)
        if cost - (fit.sample_cost - gradient @ step) < 0.05:
            break
        step[:known] = 0
        with np.errstate(all="ignore"):
            fit = fit.of(fit.moved(step))
        if not np.isfinite(fit.cost):
            break
    assert best is not None
    return best


def _as_multiple(fit: Fit, before: Model) -> Model:
    """The last branch held near the multiple of its old admittance that passes the same currents."""
    branches = fit.model.branches
    drops = fit.model.across(fit.residuals[0].voltages)[-1]
    old, new = before.branches.y[-1] @ drops, branches.y[-1] @ drops
    y, centre, tolerance = branches.y.copy(), branches.centre.copy(), branches.tolerance.copy()
    y[-1] = centre[-1] = before.branches.y[-1] * np.vdot(old, new) / (np.vdot(old, old) + 1e-100)
    tolerance[-1] = SCALED_TOLERANCE
    return replace(fit.model, branches=replace(branches, y=y, centre=centre, tolerance=tolerance))


def _drift_covariances(model: Model) -> tuple[RealArray, RealArray]:
    branches, gains = model.branches, np.zeros(2 * len(model.gains))
    y = branches.y * branches.is_line[:, None, None]
    own = np.concatenate([gains, np.repeat(size(y, branches.phases)[branches.entries[0]], 2)])
    warmer = -y @ invert(y, branches.phases).real @ y
    common = np.concatenate([gains, np.ascontiguousarray(warmer[branches.entries]).view(float)])
    return np.diag(own**2), np.outer(common, common)
