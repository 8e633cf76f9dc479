"""How large the instrument transformers' errors are: the accuracy class of greatest marginal likelihood.

This is type-II maximum likelihood (MacKay, 1992) on the linearised fit. Where the samples cannot tell, a usual class
is assumed, so that a constant ratio error is never taken for a voltage drop.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.fit.definite import Definite
from estimator.fit.priors import Prior, class_deviations
from estimator.fit.quantiles import chi_square
from estimator.fit.robustness import NormalEquations
from estimator.fit.solver import Fit
from estimator.network.declaration import Network
from estimator.network.model import Model

USUAL_CLASS = 0.5
# From better than any metering class to a transformer on the wrong tap.
_CLASSES = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 1.0, 2.0, 3.0])
# Prior odds, as −2 log: of a class far from the usual one, of ideal transformers, and of a wrong declaration.
_UNUSUAL_PENALTY, _IDEAL_PENALTY, _MISDECLARED_PENALTY = 16.0, 8.0, chi_square(1, 1e-6)
# A class is changed only for one that is this much likelier, so that a refit need not chase it.
_WORTH_A_CHANGE = 2.0
# Meters whose noise lingers are real ones, which are never ideal.
_LEAST_REAL_CLASS = 0.05


def declared_classes(network: Network) -> RealArray:
    """Each channel's accuracy class, or NaN if none is declared."""
    own = (channel.meter.transformer_class for channel in network.channels)
    return np.array([network.transformer_class if declared is None else declared for declared in own], float)


def learnt_class(model: Model) -> float | None:
    return undeclared_class(model.layout.network, model.gain_class)


def undeclared_class(network: Network, classes: RealArray) -> float | None:
    """The class of the channels that declare none, if there are any. With no `classes`, all are ideal."""
    undeclared = np.isnan(declared_classes(network))
    if not undeclared.any():
        return None
    return float(classes[undeclared].max()) if len(classes) else 0.0


def likeliest_classes(fit: Fit) -> RealArray:
    def linearised(classes: RealArray) -> GainFit:
        model = fit.model.with_gain_class(classes)
        of_samples = fit.own_equations if len(fit.model.gains) else fit.sample_equations(model)
        return GainFit(model.gains, of_samples, Prior(model).normal_equations(), max(fit.variance_factor, 1))

    return best_classes(fit.model.layout.network, fit.model.gain_class, linearised, may_be_ideal=fit.noise.white)


@dataclass(frozen=True, eq=False)
class GainFit:
    """The normal equations of a fit whose parameters begin with these `gains`, in their two parts."""

    gains: ComplexArray
    of_samples: NormalEquations
    of_prior: NormalEquations
    variance_factor: float = 1.0


def best_classes(
    network: Network,
    present: RealArray,
    linearised: Callable[[RealArray], GainFit],
    *,
    may_be_ideal: bool,
    judged_by: BoolArray | bool = True,
) -> RealArray:
    """For each channel, given the fit under any classes. A declared class stands unless the samples need a worse.

    The channels that the classes are not `judged_by` follow the others.
    """
    declared = declared_classes(network)
    undeclared, stated = np.isnan(declared), np.nan_to_num(declared) > 0
    classes = present.copy() if len(present) else np.nan_to_num(declared)
    if undeclared.any():
        options = np.append(0, _CLASSES) if may_be_ideal else _CLASSES[_CLASSES >= _LEAST_REAL_CLASS]
        unusual = np.minimum(np.log(np.maximum(options, 1e-9) / USUAL_CLASS) ** 2, _UNUSUAL_PENALTY)
        penalty = np.where(options > 0, unusual, _IDEAL_PENALTY) - _WORTH_A_CHANGE * (options == classes[undeclared][0])
        classes[undeclared & judged_by] = 1
        costs = _marginal_costs(linearised(classes), classes, undeclared & judged_by, options)
        classes[undeclared] = options[np.argmin(costs + penalty)]
    if stated.any():
        factors = 2.0 ** np.arange(6)
        factors = factors[factors * declared[stated].max() <= max(_CLASSES[-1], declared[stated].max())]
        classes[stated] = declared[stated]
        costs = _marginal_costs(linearised(classes), classes, stated & judged_by, factors)
        classes[stated] *= factors[np.argmin(costs + _MISDECLARED_PENALTY * (factors > 1))]
    return np.asarray(classes)


def _marginal_costs(fit: GainFit, classes: RealArray, chosen: BoolArray, factors: RealArray) -> RealArray:
    """−2 log of the marginal likelihood, less a constant, with the chosen channels' classes times each factor."""
    (information, gradient), (prior_information, prior_gradient) = fit.of_samples, fit.of_prior
    own = np.flatnonzero(np.repeat(chosen, 2))
    if not len(own):
        return np.zeros(len(factors))
    others = np.setdiff1d(np.arange(len(gradient)), own)
    adapting = Definite((information + prior_information)[np.ix_(others, others)])
    coupling = adapting.whiten(information[np.ix_(others, own)])
    left = information[np.ix_(own, own)] - coupling.T @ coupling
    pull = gradient[own] - coupling.T @ adapting.whiten((gradient + prior_gradient)[others, None])[:, 0]
    pull += left @ (fit.gains - 1).view(float)[own]
    width = class_deviations(classes).ravel()[own] / np.sqrt(fit.variance_factor)
    strength, directions = np.linalg.eigh(left * width * width[:, None])
    # What is left of the information in a direction that the other parameters explain is only rounding.
    seen = strength > 1e-13 * (information.diagonal()[own] * width**2).max()
    shrink = 1 + np.outer(factors**2, strength[seen])
    explained = np.outer(factors**2, np.square((width * pull) @ directions[:, seen])) / shrink
    return np.asarray((np.log(shrink) - explained).sum(axis=1))
