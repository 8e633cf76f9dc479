"""Learning the meters' real noise where the samples reject the declared one.

This is variance-component estimation (MINQUE). The components are the three kinds of noise on voltages and on
currents, and any one bus's voltages or currents that stand out.
"""

import numpy as np

from estimator.arrays import BoolArray, RealArray
from estimator.ml.fit import Fit, optimise
from estimator.ml.misfit import Split
from estimator.ml.noise import ChannelNoise
from estimator.ml.quantiles import chi_square
from estimator.network import Network
from estimator.results import Problem

_ROUNDS = 6
_SIGNIFICANT = chi_square(1, 1e-6)
# Errors in variance below these are left alone: for a kind of noise, and for one bus.
_KIND_TOLERANCE, _BUS_TOLERANCE = 0.08, 0.4
_BUSES_A_ROUND = 8
_REPORTED_RATIO, _REPORTED_BUS_RATIO = 1.3, 1.8
_KIND_NAMES = ("v_mag", "i_mag", "v_deg", "i_deg", "v_abs", "i_abs")


def calibrate(fit: Fit) -> tuple[Fit, Split]:
    """The fit under the noise that its heaviest evidence shows, and that evidence's split."""
    split = Split(fit.residuals[0], fit.model.layout.network)
    for _ in range(_ROUNDS):
        factor = _correction(fit, split)
        if factor is None:
            break
        fit = optimise(Fit(fit.model, fit.noise.scaled(factor), fit.evidence), 10)
        split = Split(fit.residuals[0], fit.model.layout.network)
    return fit, split


def noise_problems(fit: Fit, split: Split) -> list[Problem]:
    network = fit.model.layout.network
    ratio = np.sqrt(_ratio_to_declared(fit))
    if (ratio == 1).all():
        return []
    weight = (_shares(fit, split) * _leverage(split)).sum(axis=1)
    problems, kinds, usual = [], [], np.ones_like(ratio)
    for name, member in zip(_KIND_NAMES, _kinds(len(network.nodes)), strict=True):
        heard = member & (weight > 0)
        if heard.any():
            usual[member] = np.median(ratio[heard])
            if weight[member].sum() > 0.2 and not 1 / _REPORTED_RATIO < usual[member][0] < _REPORTED_RATIO:
                kinds.append(f"{name} is {usual[member][0]:.2g} times its declared or default value")
    if kinds:
        detail = f'{", ".join(kinds)}; the uncertainties follow the samples, and "noise" should be corrected'
        problems.append(Problem("noise_mismatch", detail))
    meters = _meters(network)
    share = meters @ weight.sum(axis=0)
    relative = np.where(share > 0.2, meters @ (weight * ratio / usual).sum(axis=0) / np.maximum(share, 0.2), 1)
    for (bus, quantity), standing_out in zip(_meter_names(network), relative.tolist(), strict=True):
        if not 1 / _REPORTED_BUS_RATIO < standing_out < _REPORTED_BUS_RATIO:
            detail = (
                f'the {quantity} at bus "{bus}" is {standing_out:.2g} times as noisy as its declaration and the other '
                'meters suggest; check the meter, or declare its own "noise"'
            )
            problems.append(Problem("noise_mismatch", detail, bus))
    return problems


def exceeds_declared(fit: Fit, split: Split) -> bool:
    """Whether the residuals are clearly larger than the declared noise allows."""
    weight = (_shares(fit, split) * _leverage(split)).sum(axis=1)
    declared, meters = weight / _ratio_to_declared(fit), _meters(fit.model.layout.network)
    by_meter = meters @ (weight - 2 * declared).sum(axis=0)
    return bool(weight.sum() > _REPORTED_RATIO * declared.sum() or by_meter.max() > 0.1)


def _ratio_to_declared(fit: Fit) -> RealArray:
    declared = ChannelNoise.declared(fit.model.layout.network).variance
    return np.asarray(np.divide(fit.noise.variance, declared, out=np.ones_like(declared), where=declared > 0))


def _correction(fit: Fit, split: Split) -> RealArray | None:
    """Factors on the variances, or None if the samples agree with them."""
    if split.noise_factor is None:
        return None
    network, residuals = fit.model.layout.network, split.residuals
    response = residuals.noise_response.reshape(-1, residuals.dimension)
    leverage, shares = _leverage(split).ravel(), _shares(fit, split)
    observed = ((split.rest @ response.T) ** 2).sum(axis=0) / split.rest_count
    kinds, meters = _kinds(len(network.nodes)), _meters(network)
    by_kind = np.einsum("gkc,kac->gac", kinds, shares).reshape(len(kinds), -1)
    by_meter = np.tile(meters, 2) * shares.sum(axis=0).ravel()

    def surprise(weights: RealArray, scale: float, tolerance: float) -> RealArray:
        """A lower bound on each component's χ², or zero where it is off by less than the tolerance."""
        excess = weights @ (observed / scale - leverage)
        significance = excess**2 * split.rest_count / (2 * weights**2 @ leverage + 1e-30)
        return np.asarray(significance * (np.abs(excess) > tolerance * (weights @ leverage)))

    if max(surprise(by_kind, 1, _KIND_TOLERANCE).max(), surprise(by_meter, 1, _BUS_TOLERANCE).max()) < _SIGNIFICANT:
        return None
    scale = max(split.noise_factor, 1e-6)
    standing_out = surprise(by_meter, scale, _BUS_TOLERANCE)
    chosen = np.argsort(-standing_out)[: min(_BUSES_A_ROUND, int((standing_out > _SIGNIFICANT).sum()))]
    weights = np.vstack([by_kind, by_meter[chosen]])
    gram = weights @ (response @ response.T) ** 2 @ weights.T
    # A prior of 100 % on each component keeps those that the samples hardly see at the common scale.
    change = np.linalg.solve(gram + 2 / split.rest_count * np.eye(len(gram)), weights @ (observed / scale - leverage))
    factor = 1 + np.tensordot(change[: len(kinds)], kinds, 1) + change[len(kinds) :] @ meters[chosen]
    lowest = 1e-6 / _ratio_to_declared(fit)
    return np.asarray(np.maximum(scale * np.clip(factor, 0.05, 100), lowest))


def _shares(fit: Fit, split: Split) -> RealArray:
    """Shape (3, 2, 2n): each kind's share of the variance of each noise root."""
    return np.asarray(fit.noise.axes(split.residuals.evidence)[1] / np.abs(split.residuals.roots) ** 2)


def _leverage(split: Split) -> RealArray:
    """Shape (2, 2n): how much of each noise root shows in the residuals."""
    return np.asarray((split.residuals.noise_response**2).sum(axis=2))


def _kinds(nodes: int) -> BoolArray:
    """Shape (6, 3, 2n): the variances that each of `_KIND_NAMES` covers."""
    quantity = np.repeat(np.eye(2, dtype=bool), nodes, axis=1)
    return np.asarray(np.eye(3, dtype=bool)[:, None, :, None] & quantity[None, :, None, :]).reshape(6, 3, 2 * nodes)


def _meters(network: Network) -> BoolArray:
    """Shape (2 × buses, 2n): each bus's voltage channels, then each bus's current channels."""
    meter = np.concatenate([network.node_bus, network.node_bus + len(network.buses)])
    return np.asarray(np.arange(2 * len(network.buses))[:, None] == meter)


def _meter_names(network: Network) -> list[tuple[str, str]]:
    return [(bus.id, quantity) for quantity in ("voltage", "current") for bus in network.buses]
