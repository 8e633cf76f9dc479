"""The noise of a modelled feeder, band by band: the meters' own, and how far its loads move."""

from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import RealArray
from estimator.fit.lack_of_fit import LackOfFit
from estimator.fit.residuals import BandResiduals
from estimator.fit.variance_components import noise_shown
from estimator.measurement.noise import GROWTH_IN_A_BAND, MAGNITUDE, BandNoise, Spectrum, step_errors
from estimator.measurement.octaves import BANDS
from estimator.measurement.statistics import Band, Statistics
from estimator.modelled.equations import LoadedEquations
from estimator.network.channels import Channels
from estimator.network.declaration import Network

# A load's mean is this far from its typical size, as a relative standard deviation.
LOAD_TOLERANCE = 0.5
# A band's noise is learnt again from this many rows, or from as many as it was learnt from.
_ROWS_TO_LEARN_AGAIN, _FEWEST_ROWS = 256, 6
_FIRST_MOVEMENT = 0.01**2


@dataclass(frozen=True, eq=False)
class LearntNoise:
    """Each of the `bands`, as learnt from so many `rows`. One with none is as noisy as a random walk would make it.

    A band's `loads` are learnt from what the current meters do not see of them, and its `movement` from what they do.
    """

    bands: tuple[BandNoise, ...]
    movement: RealArray
    rows: RealArray

    @classmethod
    def declared(cls, network: Network) -> "LearntNoise":
        meters, growth = BandNoise.declared(network), GROWTH_IN_A_BAND ** np.arange(BANDS)
        fastest = replace(meters, loads=np.full(len(meters.clock), _FIRST_MOVEMENT))
        return cls(tuple(fastest * factor for factor in growth), _FIRST_MOVEMENT * growth, np.zeros(BANDS))

    @property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.bands, self.bands)

    def learnt(self, equations: LoadedEquations, statistics: Statistics) -> "LearntNoise":
        bands, movement, rows = list(self.bands), self.movement.copy(), self.rows.copy()
        details = {band.index: band for band in statistics.details}
        for index in range(BANDS):
            band, faster = details.get(index), bands[index - 1] if index else None
            if band is not None and band.count >= max(min(rows[index], _ROWS_TO_LEARN_AGAIN), _FEWEST_ROWS):
                movement[index] = _movement(equations, statistics, band) or movement[index]
                start = bands[index]
                if not rows[index]:
                    start = replace(faster or start, loads=np.full(len(start.loads), movement[index]))
                if faster is not None:
                    start = _with_currents_grown_alike(equations.layout.channels, start, faster)
                test = LackOfFit(BandResiduals(equations, statistics, band, start))
                bands[index], rows[index] = noise_shown(test, start, faster, along_signals=False), band.count
            elif faster is not None and not rows[index]:
                bands[index], movement[index] = faster * GROWTH_IN_A_BAND, movement[index - 1] * GROWTH_IN_A_BAND
        return LearntNoise(tuple(bands), movement, rows)

    def of_level(self, channels: Channels, statistics: Statistics) -> BandNoise:
        """Of the row that holds the mean of these statistics. No mean is known better than real meters' steps allow."""
        slowest = self.spectrum.of_band(max((band.index or 0 for band in statistics.details), default=0))
        lasting = replace(step_errors(channels), loads=np.full(len(slowest.loads), LOAD_TOLERANCE**2))
        return slowest + lasting * statistics.count

    def of_jump(self, before: RealArray, after: RealArray, interval: float) -> tuple[BandNoise, float]:
        """Of the difference between the means of two stretches with these times: the meters' noise, and the loads'."""
        bands = tuple(replace(band, loads=np.array([x])) for band, x in zip(self.bands, self.movement, strict=True))
        noise = Spectrum(bands, bands).of_jump(before, after, interval) * (1 / len(after))
        return noise, min(float(noise.loads[0]), LOAD_TOLERANCE**2)


def _with_currents_grown_alike(channels: Channels, noise: BandNoise, faster: BandNoise) -> BandNoise:
    """The currents' noise raised over the `faster` band's as far as that of the voltages' magnitudes is.

    Both pass the same filters. The currents' noise hardly shows in the residuals, so it stays where it starts, and
    taken for less than it is, it shrinks every impedance that only noise passes through.
    """
    read = channels.is_voltage & (faster.variance[MAGNITUDE] > 0)
    growth = np.median(noise.variance[MAGNITUDE, read] / faster.variance[MAGNITUDE, read]) if read.any() else 1
    return replace(noise, variance=np.maximum(noise.variance, faster.variance * growth * ~channels.is_voltage))


def _movement(equations: LoadedEquations, statistics: Statistics, band: Band) -> float | None:
    """The relative variance of the loads that would move the currents so much. The livelier ones decide."""
    expected = np.square(np.abs(equations.response.to_loads)).sum(axis=0)
    loaded = expected > 1e-4 * np.maximum(statistics.level.power, 1e-3 * expected.max())
    seen = statistics.known & ~equations.layout.channels.is_voltage & loaded
    observed = np.square(np.abs(band.rows[:, seen])).sum(axis=0) / band.count
    return float(np.quantile(observed / expected[seen], 0.75)) if seen.any() else None
