"""What is measured, and how badly."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field
from typing import Literal

import numpy as np
from numpy.random import Generator

from simulator.grid import ComplexArray, Grid

Channels = Literal["both", "voltage", "current", "none"]

# Class 0.2 allows ±0.2 % and ±10 minutes of arc. Other classes are taken in proportion.
_DEGREES_PER_CLASS = 50 / 60


@dataclass(frozen=True)
class Noise:
    """Standard deviations: `*_mag` relative, `*_deg` in degrees, `*_abs` per unit on each of re and im."""

    v_mag: float = 0.0
    v_deg: float = 0.0
    v_abs: float = 0.0
    i_mag: float = 0.0
    i_deg: float = 0.0
    i_abs: float = 0.0


EXACT = Noise()
MICRO_PMU = Noise(v_mag=1e-4, v_deg=0.01, i_mag=1e-4, i_deg=0.01, i_abs=1e-6)


def paper_noise(grid: Grid) -> Noise:
    """The noise of the paper's tables, which falls on currents only."""
    return Noise(i_abs=grid.paper_sigma)


@dataclass(frozen=True)
class Metering:
    """A grid's meters. `bus_noise` overrides `noise`, and `channels` lists the buses that do not measure both.

    With a `transformer_class`, each channel has a constant gain and angle error, uniform within the class's limits.
    """

    noise: Noise = MICRO_PMU
    bus_noise: Mapping[str, Noise] = field(default_factory=dict)
    channels: Mapping[str, Channels] = field(default_factory=dict)
    transformer_class: float | None = None


class Meters:
    """The installed meters. Their 2n channels are the voltages and then the currents."""

    def __init__(self, grid: Grid, metering: Metering, rng: Generator) -> None:
        for bus in (*metering.bus_noise, *metering.channels):
            grid.bus(bus)
        self._rng = rng
        deviations = np.array([astuple(metering.bus_noise.get(bus, metering.noise)) for bus, _ in grid.nodes])
        magnitude, degrees, absolute = np.vstack([deviations[:, :3], deviations[:, 3:]]).T
        self._floored = np.flatnonzero(absolute)
        relative = np.column_stack([magnitude, np.radians(degrees)]).ravel()
        self._deviations = np.concatenate([relative, absolute[self._floored].repeat(2)])

        ratio, angle = rng.uniform(-1, 1, (2, len(absolute))) * (metering.transformer_class or 0)
        self.gain: ComplexArray = (1 + ratio / 100) * np.exp(1j * np.radians(angle * _DEGREES_PER_CLASS))
        channels = [metering.channels.get(bus, "both") for bus, _ in grid.nodes]
        self._absent = np.array([has not in ("both", wanted) for wanted in ("voltage", "current") for has in channels])

    def read(self, exact: ComplexArray) -> ComplexArray:
        """Readings of the (m, 2n) `exact` phasors, with NaN where there is no meter."""
        channels = exact.shape[1]
        # One draw, row by row, so that the noise does not depend on how samples are split into batches.
        errors = (self._rng.standard_normal((len(exact), len(self._deviations))) * self._deviations).view(complex)
        # exp(w) to second order, for w = magnitude error + j·angle error: what is left out is far below the noise.
        w = errors[:, :channels]
        readings: ComplexArray = exact * self.gain * (1 + w * (1 + 0.5 * w))
        readings[:, self._floored] += errors[:, channels:]
        readings[:, self._absent] = complex(np.nan, np.nan)
        return readings
