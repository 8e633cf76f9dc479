"""Corrections that make the stated covariance honest where the plain inverse of the information is too small.

They are the moment correction of an errors-in-variables fit (Fuller, 1987), and the Birge ratio (Birge, 1932).
"""

import numpy as np
from scipy.linalg import lapack

from estimator.arrays import RealArray
from estimator.fit.definite import Definite
from estimator.fit.jacobian import Jacobian
from estimator.fit.residuals import Residuals
from estimator.network.model import Model

_NEGLIGIBLE_SHARE = 0.02
# The scatter is weighed against the model's own claim, which counts for this many degrees of freedom.
_TRUST_IN_THE_MODEL = 2.0

NormalEquations = tuple[RealArray, RealArray]


def without_spurious_information(
    model: Model, residuals: list[Residuals], of_samples: RealArray, information: RealArray, factor: Definite
) -> RealArray:
    """The covariance once the noise that passes for signal is taken out (Fuller, Measurement Error Models).

    Some noise remains in the corrected channels. Where it is all the signal there is, as on a phase with no load, the
    information that it seems to give is not there.
    """
    spurious = np.zeros_like(information)
    for band in residuals:
        spurious += (band.count + 4 * np.sqrt(band.count)) * Jacobian(model, band, band.remaining_noise).information()
    scale = 1 / np.sqrt(information.diagonal() + 1e-200)
    if not len(scale) or not lapack.dpotrf((information - spurious / _NEGLIGIBLE_SHARE) * scale * scale[:, None])[1]:
        return factor.inverse()
    shares, directions = np.linalg.eigh(factor.whiten(factor.whiten(spurious).T))
    directions = factor.unwhiten(directions)
    from_samples = np.clip(((of_samples @ directions) * directions).sum(axis=0), 1e-12, 1)
    kept = 1 - from_samples + np.maximum(from_samples - shares, 0) ** 2 / from_samples
    return np.asarray(directions / np.maximum(kept, 1e-12) @ directions.T)


def widened_by_scatter(
    model: Model, covariance: RealArray, bands: list[NormalEquations], factor: Definite
) -> RealArray:
    """Each branch's covariance times its Birge ratio: how much more the bands disagree on it than they should.

    A band pulls the estimate by Z g, where g is its gradient. Under the model that pull has the covariance
    Z (Λ − Λ Z Λ) Z, where Λ is the band's information. Real data never quite fits, and then the scatter of the pulls
    is the deviation, as in a sandwich estimate (White, 1980).
    """
    inverse, index = factor.inverse(), model.parameter_blocks
    used = index >= 0
    precision = np.linalg.inv(model.blocks(inverse) + np.eye(used.shape[1]) * ~used[:, :, None])
    observed, expected, squared = np.zeros((3, len(model.branches)))
    for information, gradient in bands:
        pull, share = (inverse @ gradient)[index] * used, inverse @ information
        influence = share @ inverse
        spread = precision @ model.blocks(influence - share @ influence)
        observed += np.einsum("bj,bjk,bk->b", pull, precision, pull)
        expected += np.einsum("bjj->b", spread)
        squared += np.einsum("bjk,bkj->b", spread, spread)
    # Satterthwaite's degrees of freedom. Only the part of the variance that the bands can show is widened.
    freedom = expected**2 / (squared + 1e-100)
    excess = np.maximum(observed / (expected + 1e-100) - 1, 0) * freedom / (freedom + _TRUST_IN_THE_MODEL)
    shown = np.minimum(2 * expected / used.sum(axis=1), 1)
    widening = np.sqrt(np.append(1 + shown * excess, 1))[model.parameter_branch]
    return np.asarray(covariance * widening * widening[:, None])
