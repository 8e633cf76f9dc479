"""Explanations of suspect samples, each scored by how well it predicts them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import RealArray
from estimator.ml.definite import Definite
from estimator.ml.evidence import Evidence
from estimator.ml.fit import Fit
from estimator.ml.information import parameter_vector
from estimator.ml.model import Model, Pair, invert, size
from estimator.ml.operations import SCALED_TOLERANCE, Operation, operated
from estimator.ml.screen import Judge

# Prior odds, as −2 log: against an operation on a given line, and against a given new complex value.
_OPERATION_PRICE, _NEW_VALUE_PRICE, _FURTHER_PARAMETER_PRICE = 14.0, 14.0, 3.0
_CHARGING_PRICE = 10.0
# A line's charging is the same at both ends, to this share of its prior's width.
_UNEVEN_CHARGING = 0.002
_STEPS = 8
# Standard deviations of drift, relative: each line's own, and that of all resistances together.
_DRIFTS = ((0.0, 0.01), (0.0, 0.1), (0.001, 0.01), (0.01, 0.05), (0.05, 0.1))


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """`judge` holds if it is true. `cost` is the samples' χ² under it, and `score` adds its prior odds.

    Drift is the hypothesis with no operations.
    """

    operations: Sequence[Operation]
    judge: Judge
    topology: int
    cost: float
    score: float

    @property
    def pairs(self) -> frozenset[Pair]:
        return frozenset(operation.pair for operation in self.operations)


def switching(judge: Judge, evidence: Evidence, chosen: Sequence[Operation]) -> Hypothesis:
    """The known parameters may move as far as their uncertainty allows. New ones are fitted to the suspects."""
    model, topology = operated(judge.model, evidence.topology, chosen)
    cost, fit, information = _fit_new(judge, Fit(model, judge.noise, [replace(evidence, topology=topology)]))
    if any(operation.scaled for operation in chosen):
        cost, fit, information = _fit_new(judge, fit.of(_as_multiple(fit, model)))
    price = sum(_price(model, operation) for operation in chosen)
    return Hypothesis(chosen, replace(judge, model=fit.model, information=information), topology, cost, cost + price)


def drifting(judge: Judge, evidence: Evidence) -> Hypothesis:
    """Every line has moved a little. The score is the marginal likelihood, so a wider drift must earn its width."""
    fit = Fit(judge.model, judge.noise, [evidence])
    information, gradient = fit.sample_equations(judge.model)
    covariance, (own, common) = judge.factor.inverse(), _drift_covariances(judge.model)
    unchanged = Definite(judge.information + information).log_det() - judge.factor.log_det()
    options = []
    for own_size, common_size in _DRIFTS:
        widened = Definite(covariance + own_size**2 * own + common_size**2 * common)
        total = widened.inverse() + information
        posterior = Definite(total)
        step = posterior.solve(gradient)
        cost = fit.sample_cost - float(gradient @ step)
        options.append((cost + posterior.log_det() + widened.log_det() - unchanged, cost, step, total))
    score, cost, step, total = min(options, key=lambda option: option[0])
    followed = replace(judge, model=fit.moved(step), information=total, count=evidence.count)
    return Hypothesis((), followed, evidence.topology, cost, score)


def predicted_cost(judge: Judge, evidence: Evidence) -> float:
    """The samples' χ² if nothing has changed."""
    return _fit_new(judge, Fit(judge.model, judge.noise, [evidence]))[0]


def _price(model: Model, operation: Operation) -> float:
    phases = len(model.layout.line_slots(operation.pair))
    further = phases * (phases + 1) - 2 if operation.new and not operation.scaled else 0
    charging = _CHARGING_PRICE * phases * (operation.charging == "new")
    return _OPERATION_PRICE + _NEW_VALUE_PRICE * operation.new + _FURTHER_PARAMETER_PRICE * further + charging


def _fit_new(judge: Judge, fit: Fit) -> tuple[float, Fit, RealArray]:
    """The least cost, its fit, and the judge's information with that about the new parameters added."""
    known, branches = judge.model.parameter_count, len(judge.model.branches)
    best: tuple[float, Fit, RealArray] | None = None
    for _ in range(_STEPS):
        information, gradient = fit.sample_equations(fit.model)
        information[:known, :known] += judge.information
        cost = fit.sample_cost - gradient[:known] @ Definite(information[:known, :known]).solve(gradient[:known])
        if fit.model.parameter_count == known:
            return float(cost), fit, judge.information
        prior_information, prior_gradient = fit.prior.normal_equations()
        uneven = _uneven_charging(fit.model, branches)
        imbalance = uneven @ parameter_vector(fit.model)
        prior_information += uneven.T @ uneven
        prior_gradient -= imbalance @ uneven
        information[known:, known:] += prior_information[known:, known:]
        gradient[known:] += prior_gradient[known:]
        total = float(cost + fit.prior.branch_costs[branches:].sum() + imbalance @ imbalance)
        if best is None or total < best[0]:
            kept = np.zeros_like(information)
            kept[:known, :known], kept[known:, known:] = judge.information, information[known:, known:]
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


def _uneven_charging(model: Model, first: int) -> RealArray:
    """Rows that weigh the difference between the new shunts at a line's two ends, which would pass for its current."""
    shunts = first + np.flatnonzero(~model.branches.is_line[first:])
    blocks, rows = model.parameter_blocks, []
    for near, far in shunts.reshape(-1, 2):
        for one, other in zip(blocks[near][blocks[near] >= 0], blocks[far][blocks[far] >= 0], strict=True):
            rows.append(np.zeros(model.parameter_count))
            rows[-1][[one, other]] = np.array([1, -1]) / (_UNEVEN_CHARGING * model.branches.tolerance[near])
    return np.array(rows).reshape(len(rows), model.parameter_count)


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
