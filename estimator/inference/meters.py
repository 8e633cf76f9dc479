"""What has been learnt of each meter: its gains, its noise by timescale, its clock, and what is wrong with it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.fit.gains import USUAL_CLASS, declared_classes
from estimator.fit.priors import class_deviations
from estimator.fit.solver import Fit
from estimator.inference.assessment import WILD_GAIN
from estimator.inference.wiring import blaming, wrong_current
from estimator.measurement.health import MeterHealth
from estimator.measurement.noise import NoiseSources, Spectrum
from estimator.measurement.octaves import OCTAVES_IN_A_BAND
from estimator.measurement.statistics import Level
from estimator.network.layout import Layout
from estimator.results import ChannelEstimate, ClockEstimate, ClockWander, MeterEstimate, NoiseLevel, Problem


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a fit says of the meters: each channel's gain, with the standard deviations of its ratio and its angle in
    `spread`, and the `noise` at a `level` in the `bands` that have samples."""

    gains: ComplexArray
    spread: RealArray
    noise: Spectrum
    level: Level
    bands: tuple[int, ...]

    @classmethod
    def of(cls, fit: Fit) -> "Calibration":
        count, heaviest = len(fit.model.layout.channels), fit.statistics[0]
        gains, spread = np.ones(count, complex), np.zeros((count, 2))
        if len(fit.model.gains):
            gains = fit.model.gains
            spread = np.sqrt(np.abs(fit.reported_covariance.diagonal()[: 2 * count])).reshape(count, 2)
        bands = tuple(band.index or 0 for band in heaviest.details if band.count >= 2)
        return cls(gains, spread, fit.noise, heaviest.level, bands)


def meter_estimates(
    layout: Layout, calibration: Calibration | None, health: MeterHealth, interval: float, problems: Sequence[Problem]
) -> tuple[MeterEstimate, ...]:
    channels = layout.channels
    if calibration is None:
        classes = np.nan_to_num(declared_classes(layout.network), nan=USUAL_CLASS)
        gains, spread, levels = np.ones(len(channels), complex), class_deviations(classes), []
    else:
        gains, spread, levels = calibration.gains, calibration.spread, _by_timescale(layout, calibration, interval)
    errors = health.ratio / gains

    def channel_estimate(column: int) -> ChannelEstimate:
        return ChannelEstimate(
            channels[column].quantity,
            channels[column].phase_label,
            float(abs(errors[column]) - 1),
            float(spread[column, 0]),
            float(np.angle(errors[column], deg=True)),
            float(np.degrees(spread[column, 1])),
            tuple(
                NoiseLevel(seconds, float(own[0, column]), float(np.degrees(own[1, column])))
                for seconds, own, _ in levels
                if np.isfinite(own[0, column])
            ),
        )

    estimates = []
    for index, meter in enumerate(channels.meters):
        columns = np.flatnonzero((channels.meter == index) & channels.metered).tolist()
        if not columns:
            continue
        device = channels.device[columns[0]]
        wander = tuple(ClockWander(seconds, float(np.degrees(clocks[device]))) for seconds, _, clocks in levels)
        estimates.append(
            MeterEstimate(
                meter.id,
                meter.bus,
                channels.devices[device],
                float(health.received[columns].mean() / health.offered) if health.offered else None,
                tuple(map(channel_estimate, columns)),
                ClockEstimate(float(np.degrees(health.clock[device])), int(health.clock_steps[device]), wander),
                tuple(problem for problem in problems if problem.meter == meter.id),
            )
        )
    return tuple(estimates)


def _by_timescale(
    layout: Layout, calibration: Calibration, interval: float
) -> list[tuple[float, RealArray, RealArray]]:
    """For each band that has samples: its seconds, each channel's relative noise along and across it, and each clock's.

    Each is the Allan deviation of means over those seconds. A channel that has read nothing has NaN.
    """
    level = calibration.level
    sources, found = NoiseSources(layout.channels, level), []
    for band in calibration.bands:
        noise, samples = calibration.noise.of_band(band), 2.0 ** (OCTAVES_IN_A_BAND * band)
        own = sources.channel_variances(noise) / np.where(level.power > 0, level.power, np.nan)
        found.append((samples * interval, np.sqrt(own / samples), np.sqrt(noise.clock / samples)))
    return found


def gain_problems(layout: Layout, all_gains: ComplexArray) -> Iterator[Problem]:
    """Meters whose readings fit only with a gain that no instrument transformer has."""
    channels = layout.channels
    wild = np.flatnonzero(np.abs(all_gains - 1) > WILD_GAIN)
    # Where many are far off, the model has bent itself around some other fault.
    if not 0 < len(set(channels.meter[wild])) <= max(len(channels.meters) // 4, 1):
        return
    for meter, quantity in dict.fromkeys((channels[column].meter, channels[column].quantity) for column in wild):
        columns = channels.columns(meter.id, quantity)
        gains = all_gains[columns]
        if quantity == "current":
            yield wrong_current(layout, meter, [channels[column].phase for column in columns], gains)
        else:
            worst = gains[np.abs(gains - 1).argmax()]
            text = f"needs a factor of {abs(worst):.3g} at {round(np.angle(worst, deg=True))}°"
            yield blaming(layout, meter, "voltage_scale", quantity, f'{text}; check its ratio and "base_kv"')


def health_problems(layout: Layout, health: MeterHealth) -> Iterator[Problem]:
    """Faults that were announced and still last."""
    channels = layout.channels
    for index, meter in enumerate(channels.meters):
        own = channels.meter == index
        if (own & health.muted).any():
            detail = f'meter "{meter.id}" gives readings that cannot be true, and they are left out'
            yield Problem("meter_faulty", detail, meter.bus, meter.id)
        elif (health.ratio[own] != 1).any():
            change = health.ratio[own][np.abs(health.ratio[own] - 1).argmax()] - 1
            detail = f'the ratio of meter "{meter.id}" has changed by {change:+.2%}, which is taken out of its readings'
            yield Problem("meter_faulty", detail, meter.bus, meter.id)
        if offset := np.degrees(health.clock[channels.device[own][0]]):
            detail = (
                f'the clock of meter "{meter.id}" has stepped by {offset:+.3g}°, which is taken out of its readings'
            )
            yield Problem("meter_clock", detail, meter.bus, meter.id)
