"""Bringing readings into the form that the likelihood takes.

Angles are referred to the slack's, as in a power flow, since an off-nominal frequency turns every synchrophasor
(IEEE C37.118.1).
"""

from dataclasses import replace

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.measurement.dropouts import LONGEST_HOLD, clock_glitches, with_held_readings
from estimator.measurement.frames import Frames
from estimator.network.layout import Layout

DEAD_VOLTAGE = 0.05
# A dead bus's current, as a share of the largest in the sample or in per unit, whichever allows more.
_DEAD_CURRENT_SHARE, _DEAD_CURRENT = 1e-3, 1e-3


def frames_of(layout: Layout, t: RealArray, readings: ComplexArray) -> Frames:
    """Without placeholders, and with the sign of each reversed meter's current put right."""
    return Frames.of(t, readings * np.where(layout.informative, layout.polarity, np.nan))


def with_dead_nodes(layout: Layout, frames: Frames) -> Frames:
    """A node with no voltage and no current gets exactly zero volts, and its currents are left out."""
    channels, magnitude = layout.channels, np.abs(frames.values)
    low = frames.measured & channels.is_voltage & (magnitude < DEAD_VOLTAGE)
    if not low.any():
        return frames
    current = magnitude * ~channels.is_voltage
    flowing = current > np.maximum(_DEAD_CURRENT_SHARE * current.max(axis=1, keepdims=True), _DEAD_CURRENT)
    alive = flowing | (channels.is_voltage & (magnitude >= DEAD_VOLTAGE))
    same_node = (channels.node[:, None] == channels.node).astype(np.float32)
    dead = (low @ same_node > 0) & (alive @ same_node == 0) & layout.informative
    dead &= frames.known | ~channels.is_voltage
    unused = dead & ~channels.is_voltage
    return replace(frames.without(unused), values=frames.values * ~dead, deenergised=dead)


def in_slack_frame(layout: Layout, frames: Frames) -> Frames:
    """Each sample turned so that the slack's voltage, or failing that the first live one, has its nominal angle.

    An off-nominal frequency turns each sample by an angle of its own. Turning it back keeps magnitude noise and
    angle noise apart, and leaves only the grid's own changes between one sample and the next.
    """
    channels = layout.channels
    away_from_slack = layout.network.node_bus[channels.node[: channels.voltage_count]] != layout.slack
    preferred = np.argsort(away_from_slack, kind="stable")
    live = np.abs(frames.values[:, preferred]) >= DEAD_VOLTAGE
    reference = preferred[live.argmax(axis=1)]
    phasor = frames.values[np.arange(len(frames)), reference] / layout.nominal_reading[reference]
    return frames.scaled(np.exp(-1j * np.angle(phasor))[:, None])


def conditioned(layout: Layout, before: Frames, frames: Frames, interval: float | None) -> tuple[Frames, Frames]:
    """The samples as they arrived, with their glitches marked as filled, and then as the likelihood takes them.

    With the `interval` between samples of loads that move slowly, readings are held from the samples `before`.
    """
    arrived = frames
    if interval is not None:
        glitches = clock_glitches(layout, before, arrived, interval)
        if glitches.any():
            arrived = replace(arrived, measured=arrived.measured & ~glitches, filled=glitches)
        frames = with_held_readings(layout, before, arrived.only_measured(), interval, LONGEST_HOLD)
    return arrived, in_slack_frame(layout, frames)
