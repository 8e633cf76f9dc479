"""Why a model does not fit its samples: the one meter that would mend it, by hypothesis-testing identification."""

from collections.abc import Iterator

import numpy as np

from estimator.arrays import ComplexArray
from estimator.fit.variance_components import meter_masks
from estimator.inference.meters import gain_problems
from estimator.modelled.feeder import Response, real_rows
from estimator.modelled.fit import Posterior
from estimator.modelled.learnt import Learnt
from estimator.modelled.operating_point import OperatingPoint
from estimator.results import Problem

# A meter is blamed if, with its readings left free, no more than this share of the misfit remains.
_LEFT_UNEXPLAINED = 0.2


def misfit_problems(learnt: Learnt, point: OperatingPoint | None) -> Iterator[Problem]:
    layout = learnt.response.feeder.layout
    blamed = [] if point is None else list(gain_problems(layout, _mending_gains(learnt, point)))
    yield from blamed
    if not blamed:
        causes = 'a switch in another state, a missing element, or a meter\'s "bus", "through" or "phases"'
        yield Problem(
            "model_misfit", f"the samples contradict the model in every state that was tried; check for {causes}"
        )


def _mending_gains(learnt: Learnt, fitted: OperatingPoint) -> ComplexArray:
    """What one meter's voltages or currents would have to be multiplied by, for the records to hold."""
    feeder = learnt.response.feeder
    prior = Posterior.prior(feeder)
    response = Response(feeder, learnt.response.switching, prior.values)
    point = OperatingPoint(response, prior, learnt.noise.bands[0], fitted.readings, fitted.known)
    whitened, best = point.gaussian.whiten_one(point.residual), np.ones(len(point.known), complex)
    least = _LEFT_UNEXPLAINED * point.cost
    for own in meter_masks(feeder.layout.channels) & (point.readings != 0):
        basis = point.gaussian.whiten(real_rows(np.diag(point.readings)[own]))
        errors = np.linalg.lstsq(basis.T, whitened)[0]
        if (left := float(np.square(whitened - errors @ basis).sum())) < least:
            least, best = left, np.ones_like(best)
            best[own] -= errors.view(complex)
    return best
