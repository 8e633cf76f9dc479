"""The meters' noise: variance components for each channel and each device's clock, in each band of timescales."""

from dataclasses import dataclass, field

import numpy as np

from estimator.arrays import ComplexArray, IntArray, RealArray
from estimator.measurement.octaves import BANDS, OCTAVES_IN_A_BAND, band_of
from estimator.measurement.statistics import Band, Level, Statistics
from estimator.network.channels import Channels
from estimator.network.declaration import Network

MAGNITUDE, ANGLE, ABSOLUTE = range(3)
# Meters may be declared exact, but no arithmetic is.
NOISE_FLOOR = 1e-9
# The variance of a random walk's details, the fastest growth allowed for, is four times as large in each octave.
GROWTH_IN_A_BAND = 4.0**OCTAVES_IN_A_BAND
# Between two real µPMUs, steps of 0.03 % are common, and in a sag their filters disagree by a hundredth or two of its
# depth. These are relative standard deviations.
_STEP_OF_A_VOLTAGE, _STEP_OF_A_CURRENT, _SHARE_OF_A_TRANSIENT = 3e-4, 2e-3, 0.02
_SLOWEST_OCTAVE = OCTAVES_IN_A_BAND * (BANDS + 1)


@dataclass(frozen=True, eq=False)
class BandNoise:
    """The variances of one row's noise.

    `variance` has shape (3, channels): relative on the magnitude, in radians on the angle, and absolute on each part.
    `clock` is each device's, in radians. A clock turns all the channels of its device together.
    Where loads are unmetered, `loads` is how far those near each device move, relative to their size.
    """

    variance: RealArray
    clock: RealArray
    loads: RealArray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def declared(cls, network: Network) -> "BandNoise":
        deviations = []
        for channel in network.channels:
            own = network.meter_noise(channel.meter)
            voltage, current = (own.v_mag, own.v_deg, own.v_abs), (own.i_mag, own.i_deg, own.i_abs)
            deviations.append(voltage if channel.quantity == "voltage" else current)
        variance = (np.array(deviations) * [1, np.pi / 180, 1]).T ** 2
        variance[ABSOLUTE] += NOISE_FLOOR**2
        return cls(variance, np.zeros(len(network.channels.devices)))

    @property
    def parts(self) -> tuple[RealArray, RealArray, RealArray]:
        return self.variance, self.clock, self.loads

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BandNoise) and all(map(np.array_equal, self.parts, other.parts))

    def __add__(self, other: "BandNoise") -> "BandNoise":
        return BandNoise(self.variance + other.variance, self.clock + other.clock, self.loads + self._loads_of(other))

    def __mul__(self, factor: float) -> "BandNoise":
        return BandNoise(self.variance * factor, self.clock * factor, self.loads * factor)

    def at_least(self, other: "BandNoise") -> "BandNoise":
        loads = np.maximum(self.loads, self._loads_of(other))
        return BandNoise(np.maximum(self.variance, other.variance), np.maximum(self.clock, other.clock), loads)

    def _loads_of(self, other: "BandNoise") -> RealArray:
        """The other may describe the meters alone."""
        return other.loads if len(other.loads) else np.zeros_like(self.loads)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The noise of each band, from the fastest to the slowest that has samples. White noise has one for all.

    The fit weighs each band by its `effective` noise. That is larger than the meters' own where part of the residuals
    follows the signals, since that part does not average out.
    """

    bands: tuple[BandNoise, ...]
    effective: tuple[BandNoise, ...]

    @classmethod
    def flat(cls, noise: BandNoise) -> "Spectrum":
        return cls((noise,), (noise,))

    @classmethod
    def declared(cls, network: Network) -> "Spectrum":
        return cls.flat(BandNoise.declared(network))

    @property
    def white(self) -> bool:
        return len(self.bands) == 1

    def __mul__(self, factor: float) -> "Spectrum":
        return Spectrum(*(tuple(noise * factor for noise in bands) for bands in (self.bands, self.effective)))

    def of_band(self, index: int | None) -> BandNoise:
        return self.bands[self._place(index)]

    def effective_of_band(self, index: int | None) -> BandNoise:
        return self.effective[self._place(index)]

    def split(self, statistics: Statistics) -> list[tuple[Band, BandNoise]]:
        """The rows that the fit weighs alike, with their effective noise.

        Details within a gap tell only of the model that filled it, so a band counts as far as it is whole.
        """
        bands = (statistics.pooled,) if self.white else statistics.bands
        return [(band, self.effective_of_band(band.index) * (1 / band.whole)) for band in bands]

    def _place(self, index: int | None) -> int:
        """The mean level is as noisy as the slowest details."""
        slowest = len(self.bands) - 1
        return slowest if index is None else min(index, slowest)

    def bound(self, octave: int) -> BandNoise:
        """No less than the noise of an octave's details. A band's upper octaves are bounded by the next band."""
        index = band_of(octave + OCTAVES_IN_A_BAND - 1)
        unlearnt = 0 if self.white else max(index + 1 - len(self.bands), 0)
        return self.of_band(index) * GROWTH_IN_A_BAND**unlearnt

    def of_mean(self, octave: int) -> BandNoise:
        """The noise of the mean of 2^octave samples, about the mean of all: each slower octave adds its share."""
        if self.white:
            return self.bands[0] * 2.0**-octave
        slowest = OCTAVES_IN_A_BAND * len(self.bands)
        total = self.bands[-1] * 2.0 ** -max(slowest, octave)
        for slower in range(octave, slowest):
            total += self.of_band(band_of(slower)) * 2.0 ** -(slower + 1)
        return total

    def of_jump(self, before: RealArray, after: RealArray, interval: float) -> BandNoise:
        """The noise of the difference between the means of two stretches with these times, times len(`after`).

        Each stretch has the noise of its own octave. Each slower one, up to their distance, adds its share.
        """
        octave = (len(after) - 1).bit_length()
        distance = max((after.mean() - before.mean()) / interval, 1)
        noise = self.bound(octave) * (1 + len(after) / len(before))
        for slower in range(octave + 1, min(round(np.log2(distance)), _SLOWEST_OCTAVE) + 1):
            noise += self.bound(slower) * (2 * len(after) / 2**slower)
        return noise


def absolute_errors(channels: Channels, variances: RealArray) -> BandNoise:
    variance = np.zeros((3, len(channels)))
    variance[ABSOLUTE] = variances
    return BandNoise(variance, np.zeros(len(channels.devices)))


def transient_errors(channels: Channels, movement: RealArray) -> BandNoise:
    """What real meters may get wrong of phasors that move by this much."""
    return absolute_errors(channels, (_SHARE_OF_A_TRANSIENT * movement) ** 2)


def step_errors(channels: Channels) -> BandNoise:
    """The steps that real meters make unaided, far beyond their noise."""
    variance = np.zeros((3, len(channels)))
    variance[[MAGNITUDE, ANGLE]] = np.where(channels.is_voltage, _STEP_OF_A_VOLTAGE, _STEP_OF_A_CURRENT) ** 2
    return BandNoise(variance, np.zeros(len(channels.devices)))


@dataclass(frozen=True, eq=False)
class LoadNoise:
    """What unmetered loads do to the channels: `rows` of independent real sources, each near one `device`."""

    rows: ComplexArray
    device: IntArray


class NoiseSources:
    """Independent real sources of noise at a `level`: two on each channel, along and across it, each clock, and any
    `loads`."""

    def __init__(self, channels: Channels, level: Level, loads: LoadNoise | None = None) -> None:
        along = np.exp(0.5j * np.angle(level.pseudo_power))
        aligned = np.minimum(np.abs(level.pseudo_power), level.power)
        spread = np.array([level.power + aligned, level.power - aligned]) / 2
        # A dead node's voltage is exactly zero, and comes from no meter.
        metered = np.broadcast_to(level.power > 0, spread.shape)
        self._directions = np.array([along, 1j * along])
        clocks = (np.arange(len(channels.devices))[:, None] == channels.device) * 1j * level.mean
        self._shared = clocks if loads is None else np.vstack([clocks, loads.rows])
        self.load_device: IntArray = np.zeros(0, np.intp) if loads is None else loads.device
        self.exposure: RealArray = np.array([spread, spread[::-1], metered])
        """Shape (3, 2, channels): the variance of a channel's two sources for a unit of each kind of noise."""

    def channel_variances(self, noise: BandNoise) -> RealArray:
        """Shape (2, channels): along each phasor, and across it."""
        return np.asarray((noise.variance[:, None] * self.exposure).sum(axis=0) + NOISE_FLOOR**2)

    def variances(self, noise: BandNoise) -> RealArray:
        return np.concatenate([self.channel_variances(noise).ravel(), noise.clock, noise.loads[self.load_device]])

    def through(self, operator: ComplexArray) -> ComplexArray:
        """A row for a unit of each source: its effect on the channels, times an operator on them."""
        own = (self._directions[:, :, None] * operator).reshape(self._directions.size, operator.shape[1])
        return np.vstack([own, self._shared @ operator])

    def combined(self, amounts: RealArray) -> ComplexArray:
        """The error on each channel, for rows of amounts of the sources."""
        along, across, shared = np.split(amounts, [self._directions.shape[1], self._directions.size], axis=1)
        return np.asarray(along * self._directions[0] + across * self._directions[1] + shared @ self._shared)
