"""Learning the meters' real noise in each band: variance-component estimation by iterated MINQUE (Rao, 1971).

The components are the three kinds of noise on voltages and on currents, the clocks, and any one meter's voltages,
currents or clock that stand out. Noise is taken as white until slower bands prove noisier than the fastest.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator.arrays import BoolArray, RealArray
from estimator.fit.lack_of_fit import FEWEST_EQUATIONS, LackOfFit
from estimator.fit.quantiles import chi_square, variance_ratio
from estimator.fit.residuals import BandResiduals, Residuals
from estimator.fit.solver import Fit, optimise
from estimator.measurement.noise import ANGLE, GROWTH_IN_A_BAND, BandNoise, NoiseSources, Spectrum
from estimator.measurement.octaves import BANDS
from estimator.network.channels import Channels

# Noise that is known to linger has been calibrated before, and each round for all its bands is dear.
_ROUNDS, _FURTHER_ROUNDS = 6, 2
_SIGNIFICANT = chi_square(1, 1e-6)
# Once noise is known to linger, no level is expected of a band, and the samples are followed sooner.
_SUGGESTIVE = chi_square(1, 0.05)
# Errors in variance below these are left alone: for a kind of noise, and for one meter.
_KIND_TOLERANCE, _METER_TOLERANCE = 0.08, 0.4
_METERS_A_ROUND = 8
# The relative standard deviation of the prior on a component: about the declared noise, and about the next faster band.
_PRIOR_ON_DECLARED, _PRIOR_ON_FASTER = 1.0, 3.0
# A clock that has shown no noise yet is tried at this share of its channels' angle noise.
_TRIAL_CLOCK_SHARE = 0.3
# One that the samples keep shrinking is zero below this share, or it would never settle.
_NEGLIGIBLE_CLOCK_SHARE = 1e-3
# A band must be this much noisier than the fastest to count, and chance must be excluded: more firmly to leave white
# noise than to stay away from it.
_LINGERING_RATIO, _CHANCE_TO_LEAVE_WHITE, _CHANCE_TO_STAY_AWAY = 1.3, 1e-6, 1e-2


def calibrate(fit: Fit, *, slowest_band: int = BANDS) -> Fit:
    """The fit under the noise that its heaviest statistics show. Only bands up to `slowest_band` can prove that it
    lingers."""
    for _ in range(_ROUNDS if fit.noise.white else _FURTHER_ROUNDS):
        spectrum = _by_band(fit) if _lingers(fit, slowest_band) else _white(fit)
        if spectrum is fit.noise:
            break
        fit = optimise(Fit(fit.model, spectrum, fit.statistics), 10)
    return fit


def _lingers(fit: Fit, slowest_band: int) -> bool:
    """An F test of each band's residuals against those of the fastest."""
    details, fastest = fit.statistics[0].details, fit.residuals[0]
    if len(details) < 2 or details[0].index or not fastest.dimension:
        return not fit.noise.white
    fastest = fastest if fastest.noise == fit.noise.bands[0] else fastest.under(fit.noise.bands[0])
    equations = np.array([band.count * fastest.dimension for band in details])
    variance = np.array([np.square(fastest.whiten(band.rows)).sum() for band in details]) / equations
    chance = _CHANCE_TO_LEAVE_WHITE if fit.noise.white else _CHANCE_TO_STAY_AWAY
    limit = _LINGERING_RATIO * variance_ratio(equations[1:], equations[0], chance) * max(variance[0], 1e-6)
    eligible = [(band.index or 0) <= slowest_band for band in details[1:]]
    return bool(((variance[1:] > limit) & eligible).any())


def _white(fit: Fit) -> Spectrum:
    if not fit.noise.white:
        return Spectrum.flat(fit.noise.bands[0])
    test = fit.lack_of_fit[0]
    corrected = _corrected(test.residuals, test.rest, test.rest_count, _SIGNIFICANT)
    return fit.noise if corrected is None else Spectrum.flat(corrected)


def _by_band(fit: Fit) -> Spectrum:
    """No band is taken to be quieter than a faster one. One with too few rows to tell is taken to be as noisy as a
    random walk would make it."""
    heaviest, equations, old = fit.statistics[0], fit.residuals[0].equations, fit.noise
    tests = {test.residuals.band.index: test for test in fit.lack_of_fit if test.residuals.statistics is heaviest}
    if old.white:
        tests = {band.index: LackOfFit(Residuals(equations, heaviest, band, old.bands[0])) for band in heaviest.details}
    slowest = max((band.index or 0 for statistics in fit.statistics for band in statistics.details), default=0)
    bands: list[BandNoise] = []
    effective: list[BandNoise] = []
    faster: BandNoise | None = None
    for index in range(max(slowest, 1) + 1):
        test = tests.get(index)
        if test is not None and test.noise_factor is not None and test.rest_count >= 2:
            faster = noise_shown(test, old.of_band(index), faster, along_signals=False)
            bands.append(faster)
            inflated = old.effective_of_band(index) != old.of_band(index)
            start = old.effective_of_band(index) if inflated else faster
            effective.append(noise_shown(test, start, faster, along_signals=True))
        else:
            bands.append(bands[-1] * GROWTH_IN_A_BAND if bands else old.bands[0])
            effective.append(effective[-1].at_least(bands[-1]) if effective else old.effective[0])
    same = len(bands) == len(old.bands) and all(map(_alike, bands + effective, old.bands + old.effective))
    return old if same else Spectrum(tuple(bands), tuple(effective))


def noise_shown(test: LackOfFit[Any], noise: BandNoise, least: BandNoise | None, *, along_signals: bool) -> BandNoise:
    """The noise that one part of the residuals shows. The part along the signals is the error term for the parameters,
    as the lack-of-fit mean square is in an analysis of variance with random effects."""
    if least is not None and not _alike(noise, noise.at_least(least)):
        noise = noise.at_least(least)
    for _ in range(_ROUNDS):
        test = test.under(noise)
        if along_signals:
            corrected = _corrected(test.residuals, test.along, len(test.along), _SIGNIFICANT, least)
        else:
            corrected = _corrected(test.residuals, test.rest, test.rest_count, _SUGGESTIVE, least)
        if corrected is None or _alike(noise, corrected):
            break
        noise = corrected
    return noise


def _alike(one: BandNoise, other: BandNoise) -> bool:
    pairs = zip(one.parts, other.parts, strict=True)
    return all((np.abs(a - b) <= 2 * _KIND_TOLERANCE * np.maximum(a, b)).all() for a, b in pairs)


@dataclass(frozen=True, eq=False)
class _Components:
    """Each row adds `variance` to the channels' kinds of noise, and `clock` and `loads` to the devices'. The first rows
    are the `kinds`, and each of the others belongs to one meter or device."""

    variance: RealArray
    clock: RealArray
    loads: RealArray
    kinds: int

    @classmethod
    def of(cls, channels: Channels, noise: BandNoise, *, lingering: bool) -> "_Components":
        voltages = np.bincount(channels.device, channels.is_voltage & channels.metered, len(noise.clock))
        angle = np.bincount(channels.device, noise.variance[ANGLE]) / np.bincount(channels.device)
        # In white noise, a clock cannot be told from the angle of a device's only voltage.
        clock = np.maximum(noise.clock, _TRIAL_CLOCK_SHARE * angle * (lingering | (voltages > 1)))
        of_kinds, of_meters = kind_masks(channels) * noise.variance, meter_masks(channels)[:, None] * noise.variance
        of_devices = np.concatenate([clock, noise.loads])
        is_clock = np.arange(len(of_devices)) < len(clock)
        together = np.array([is_clock, ~is_clock][: 1 + bool(len(noise.loads))]) * of_devices
        none = np.zeros((len(of_devices) + len(together), *noise.variance.shape))
        variance = np.concatenate([of_kinds, none[: len(together)], of_meters, none[len(together) :]])
        before, between = (np.zeros((len(rows), len(of_devices))) for rows in (of_kinds, of_meters))
        shared = np.vstack([before, together, between, np.diag(of_devices)])
        return cls(variance, shared[:, is_clock], shared[:, ~is_clock], len(of_kinds) + len(together))

    def on_sources(self, sources: NoiseSources) -> RealArray:
        on_channels = np.einsum("gkc,kac->gac", self.variance, sources.exposure)
        return np.hstack([on_channels.reshape(len(self.variance), -1), self.clock, self.loads[:, sources.load_device]])


def _corrected(
    residuals: BandResiduals[Any], rows: RealArray, count: float, significant: float, least: BandNoise | None = None
) -> BandNoise | None:
    """One step towards the noise that these whitened rows show, or None if they agree with the residuals' own."""
    if count * residuals.dimension < FEWEST_EQUATIONS:
        return None
    noise, network = residuals.noise, residuals.equations.layout.network
    components = _Components.of(network.channels, noise, lingering=least is not None)
    weights, response = components.on_sources(residuals.sources), residuals.unit_response
    expected = np.square(response).sum(axis=1)
    observed = np.square(rows @ response.T).sum(axis=0) / count
    # An upper bound on each component's information, which needs no product of all the sources.
    information = np.square(weights) @ (expected / np.maximum(residuals.variances, weights.max(axis=0) + 1e-100))
    is_kind = np.arange(len(weights)) < components.kinds

    def surprise(scale: float) -> RealArray:
        """A lower bound on each component's χ², or zero where it is off by less than its tolerance."""
        excess = weights @ (observed / scale - expected)
        tolerance = np.where(is_kind, _KIND_TOLERANCE, _METER_TOLERANCE) * (weights @ expected)
        return np.asarray(excess**2 * count / (2 * information + 1e-30) * (np.abs(excess) > tolerance))

    if (surprise(1) < np.where(is_kind, significant, _SIGNIFICANT)).all():
        return None
    overall = max(float(np.vdot(rows, rows)) / (count * residuals.dimension), 1e-6)
    standing_out = surprise(overall) * ~is_kind
    chosen = is_kind.copy()
    chosen[np.argsort(-standing_out)[: min(_METERS_A_ROUND, int((standing_out > _SIGNIFICANT).sum()))]] = True
    # The prior keeps a component that the samples hardly see at the common scale, or at the faster band's level.
    scale, prior = (overall, _PRIOR_ON_DECLARED) if least is None else (min(overall, 1), _PRIOR_ON_FASTER)
    gram = weights[chosen] @ np.square(response @ response.T) @ weights[chosen].T
    gram += 2 / count / prior**2 * np.eye(len(gram))
    step = np.linalg.solve(gram, weights[chosen] @ (observed / scale - expected))
    variance = noise.variance + np.tensordot(step, components.variance[chosen], 1)
    variance = np.clip(variance, noise.variance / 20, noise.variance * 100)
    clock = np.maximum(noise.clock + step @ components.clock[chosen], noise.clock / 20)
    clock *= clock > _NEGLIGIBLE_CLOCK_SHARE * variance[ANGLE].min()
    loads = np.clip(noise.loads + step @ components.loads[chosen], noise.loads / 20, noise.loads * 100)
    return (BandNoise(variance, clock, loads) * scale).at_least(least or BandNoise.declared(network) * 1e-6)


def kind_masks(channels: Channels) -> BoolArray:
    """Shape (6, 3, channels): magnitude, angle and absolute noise, each on the voltages and then on the currents."""
    quantity = np.array([channels.is_voltage, ~channels.is_voltage])
    return np.asarray(np.eye(3, dtype=bool)[:, None, :, None] & quantity[None, :, None, :]).reshape(6, 3, -1)


def meter_masks(channels: Channels) -> BoolArray:
    """Shape (2 × meters, channels): each meter's voltages, and then each meter's currents."""
    own = np.arange(len(channels.meters))[:, None] == channels.meter
    return np.vstack([own & channels.is_voltage, own & ~channels.is_voltage])
