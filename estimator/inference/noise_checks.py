"""The noise that the residuals show, held against the noise that was declared.

Each source of noise is weighed by its redundancy number (Baarda, 1968).
"""

from collections.abc import Iterator

import numpy as np

from estimator.arrays import RealArray
from estimator.fit.residuals import Residuals
from estimator.fit.solver import Fit
from estimator.fit.variance_components import kind_masks, meter_masks
from estimator.inference.wiring import blaming
from estimator.measurement.noise import ANGLE, MAGNITUDE, BandNoise
from estimator.network.channels import QUANTITIES
from estimator.results import Problem

_KIND_NAMES = ("v_mag", "i_mag", "v_deg", "i_deg", "v_abs", "i_abs")
# Noise is remarked on when it is off by these factors: a kind of noise, and one meter's against the others'.
_REPORTED_RATIO, _REPORTED_METER_RATIO = 1.3, 1.8
# In the field sound meters differ by more, since a lost frame's stand-in lags behind a lively load.
_REPORTED_IN_THE_FIELD = 6.0
# Noise that makes up less than this of one equation's residual is not measured well enough for a remark. The
# second figure is for the meters that one is compared with.
_LEAST_LEVERAGE, _OTHERS = 0.2, 1.0
# Five times the total vector error that IEEE C37.118.1 allows.
_ABSURD_NOISE = 0.05


def noise_problems(fit: Fit) -> Iterator[Problem]:
    """Where the fastest noise is not as declared. Noise that lingers is not what a declaration describes, so then only
    a meter that stands out from the others is remarked on."""
    layout, fastest = fit.model.layout, fit.lack_of_fit[0].under(fit.noise.bands[0]).residuals
    ratio, weight = np.sqrt(_ratio_to_declared(fastest)), _leverage(fastest)
    if (ratio == 1).all():
        return
    kinds, usual = [], np.ones_like(ratio)
    for name, member in zip(_KIND_NAMES, kind_masks(layout.channels), strict=True):
        seen = member & (weight > 0)
        if seen.any():
            usual[member] = typical = np.median(ratio[seen])
            if weight[member].sum() > _LEAST_LEVERAGE and not 1 / _REPORTED_RATIO < typical < _REPORTED_RATIO:
                kinds.append(f"{name} is {typical:.2g} times its declared or default value")
    if kinds and fit.noise.white:
        detail = f'{", ".join(kinds)}; the uncertainties follow the samples, but correct any declared "noise"'
        yield Problem("noise_mismatch", detail)
    masks = meter_masks(layout.channels)
    # A meter can stand out only in a kind of noise that shows in the others too.
    own = (weight @ masks.T) @ masks
    weight = weight * (weight @ (layout.channels.is_voltage[:, None] == layout.channels.is_voltage) - own > _OTHERS)
    share = masks @ weight.sum(axis=0)
    relative = masks @ (weight * ratio / usual).sum(axis=0) / np.maximum(share, _LEAST_LEVERAGE)
    owners = [(meter, quantity) for quantity in QUANTITIES for meter in layout.channels.meters]
    least, most = (1 / _REPORTED_METER_RATIO, _REPORTED_METER_RATIO) if fit.noise.white else (0, _REPORTED_IN_THE_FIELD)
    for (meter, quantity), seen, factor in zip(owners, share, relative, strict=True):
        if seen > _LEAST_LEVERAGE and not least <= factor < most:
            text = (
                f"is {factor:.2g} times as noisy as its declaration and the other meters suggest; check the meter, or "
                'declare its own "noise"'
            )
            yield blaming(layout, meter, "noise_mismatch", quantity, text)


def exceeds_declared(residuals: Residuals) -> bool:
    """Whether the residuals are clearly larger than the declared noise allows."""
    weight = _leverage(residuals)
    declared = weight / _ratio_to_declared(residuals)
    by_meter = meter_masks(residuals.equations.model.layout.channels) @ (weight - 2 * declared).sum(axis=0)
    return bool(weight.sum() > _REPORTED_RATIO * declared.sum() or by_meter.max() > 0.1)


def is_absurd(residuals: Residuals) -> bool:
    """Whether some channel would have to be noisier than any meter is, and than it was declared to be."""
    relative = [MAGNITUDE, ANGLE]
    huge = (_with_clocks(residuals) > _ABSURD_NOISE**2) & (_ratio_to_declared(residuals) > _REPORTED_METER_RATIO**2)
    return bool((_leverage(residuals) * huge)[relative].sum() > _LEAST_LEVERAGE)


def _with_clocks(residuals: Residuals) -> RealArray:
    """The channels' variances, with each one's clock counted as noise on its angle."""
    variance = residuals.noise.variance.copy()
    variance[ANGLE] += residuals.noise.clock[residuals.equations.model.layout.channels.device]
    return variance


def _ratio_to_declared(residuals: Residuals) -> RealArray:
    declared = BandNoise.declared(residuals.equations.model.layout.network).variance
    return np.asarray(np.divide(_with_clocks(residuals), declared, out=np.ones_like(declared), where=declared > 0))


def _leverage(residuals: Residuals) -> RealArray:
    """Shape (3, channels): how many of a sample's equations each kind of noise on each channel accounts for."""
    exposure = residuals.sources.exposure
    of_sources = np.square(residuals.unit_response[: exposure[0].size]).sum(axis=1).reshape(exposure[0].shape)
    return np.asarray(_with_clocks(residuals) * (exposure * of_sources).sum(axis=1))
