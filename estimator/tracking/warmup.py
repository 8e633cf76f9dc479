"""The first samples, which no model is there to test. Wild ones are found by their median absolute deviation.

This is Hampel's identifier (Hampel, 1974).
"""

import numpy as np

from estimator.arrays import BoolArray
from estimator.detection.monitor import Monitor
from estimator.inference.assessment import Assessment
from estimator.measurement.conditioning import in_slack_frame
from estimator.measurement.dropouts import LONGEST_HOLD, clock_glitches, loads_move_slowly, with_held_readings
from estimator.measurement.frames import Frames
from estimator.measurement.memory import Segment, usual_interval
from estimator.measurement.statistics import Statistics
from estimator.network.layout import Layout
from estimator.topology.selection import is_sound, learn
from estimator.tracking.learnt import reference_of

WARMUP = 32
# A sample this many median deviations from the others is left out until they predict it.
_UNUSUAL = 10


def are_usable(layout: Layout, samples: Frames) -> BoolArray:
    """A sample needs a voltage. With no lines declared it needs every channel, since nothing could stand in for one."""
    if layout.network.blind:
        return np.asarray((samples.known | samples.deenergised | ~layout.informative).all(axis=1))
    return np.asarray(samples.values[:, : layout.channels.voltage_count].any(axis=1))


def first_samples(layout: Layout, samples: Frames) -> Frames:
    """Those that can be used, with their lost frames held where the loads allow it."""
    if loads_move_slowly(layout.channels, samples):
        interval = usual_interval(samples.t)
        samples = samples.without(clock_glitches(layout, samples[:0], samples, interval))
        samples = in_slack_frame(layout, with_held_readings(layout, samples[:0], samples, interval, LONGEST_HOLD))
        # The first samples had no reading to hold, and each would cost a set of statistics of its own.
        lacking = (samples.usual_availability().known & ~samples.known).any(axis=1)
        if not lacking.all():
            samples = samples[~np.logical_and.accumulate(lacking)]
    return samples[are_usable(layout, samples)]


def first_assessment(layout: Layout, samples: Frames, rate: float) -> tuple[Assessment, BoolArray]:
    """A model of the samples, and which of them it rests on.

    One wild reading would ruin a fit, so the unusual samples are first left out, and return if the rest predict them.
    If the fit fails all the same, a line may have switched, and then one half of the samples lies wholly on one side.
    """
    usual, early = usual_samples(samples), np.arange(len(samples)) < len(samples) // 2
    assessment, trusted = learn(layout, _statistics(samples[usual])), usual
    for half in (usual & early, usual & ~early) if len(samples) >= WARMUP and not assessment.passes else ():
        if half.any() and (rival := learn(layout, _statistics(samples[half]), thorough=False)).passes:
            assessment, trusted = rival, half
            break
    if trusted.all():
        return assessment, trusted
    reference, kept = reference_of(assessment, trusted=is_sound(assessment)), trusted.copy()
    monitor = Monitor(reference, 0, samples[trusted], usual_interval(samples.t), False, rate)
    for index in np.flatnonzero(~trusted):
        kept[index] = not monitor.test(samples[index : index + 1]).alarmed
    return (learn(layout, _statistics(samples[kept])) if kept.sum() > trusted.sum() else assessment), kept


def _statistics(samples: Frames) -> list[Statistics]:
    interval = usual_interval(samples.t)
    return [
        Segment.empty(0, group.usual_availability())
        .absorbing(group, np.ones(len(group)), interval)
        .closed(interval)
        .statistics()
        for group in samples.grouped()
    ]


def usual_samples(samples: Frames) -> BoolArray:
    if len(samples) < 5:
        return np.ones(len(samples), bool)
    values = np.where(samples.known, samples.values, complex(np.nan, np.nan))[:, samples.known.any(axis=0)]
    centre = np.nanmedian(values.real, axis=0) + 1j * np.nanmedian(values.imag, axis=0)
    distance = np.abs(values - centre)
    oddness = np.nanmax(distance / (np.nanmedian(distance, axis=0) + 1e-9), axis=1)
    return np.asarray(oddness <= max(_UNUSUAL, np.median(oddness)))
