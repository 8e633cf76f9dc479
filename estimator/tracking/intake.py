"""The first look at samples, before any model: which of them say anything at all."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.measurement.conditioning import frames_of, with_dead_nodes
from estimator.measurement.frames import Frames
from estimator.measurement.health import MeterHealth
from estimator.measurement.repeats import Fingerprints
from estimator.network.layout import Layout


class Tally(Protocol):
    """What a stream counts of the samples that it is given."""

    health: MeterHealth
    fingerprints: Fingerprints
    incomplete: int
    blackout: bool


def taken_in(tally: Tally, layout: Layout, t: RealArray, readings: ComplexArray) -> Frames:
    """The samples that have a live voltage, with those that repeat earlier ones marked."""
    tally.health.count(readings)
    frames = frames_of(layout, t, readings)
    has_voltage = np.asarray(frames.measured[:, : layout.channels.voltage_count].any(axis=1))
    tally.incomplete += int((~has_voltage).sum())
    frames = with_dead_nodes(layout, frames if has_voltage.all() else frames[has_voltage])
    live = np.asarray(frames.values[:, : layout.channels.voltage_count].any(axis=1))
    if len(frames):
        tally.blackout = not live[-1]
    frames = frames if live.all() else frames[live]
    return replace(frames, fresh=tally.fingerprints.mark(frames.values))
