"""How consumption varies from one sample to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator

from simulator.grid import ComplexArray, Grid, RealArray, SimulationError
from simulator.processes import Flicker

Demand = Callable[[int], ComplexArray]
"""Gives each node's consumption in the next m samples, as an (m, n) array."""

_HOMES_PER_NODE = (5, 15)
_POWER_FACTOR = (0.85, 0.95)
_DAY_MINUTES = 1440


class Loaded(Protocol):
    @property
    def nominal_load(self) -> ComplexArray: ...


class Loads(Protocol):
    def start(self, grid: Grid, rng: Generator) -> Demand: ...


@dataclass(frozen=True)
class Gaussian:
    """Independent active and reactive power around the nominal load, with a relative standard deviation `spread`."""

    spread: float = 0.2

    def start(self, grid: Loaded, rng: Generator) -> Demand:
        nominal = grid.nominal_load.view(float)
        return lambda m: (nominal * (1 + self.spread * rng.standard_normal((m, len(nominal))))).view(complex)


@dataclass(frozen=True)
class FieldLoads:
    """Loads that move independently at every timescale from 0.1 s to 40 minutes, whatever the rate of the samples.

    Each node's Allan deviation, in phase with its nominal load and in quadrature, is drawn from the range `spread`.
    `step_share` of the variance comes in steps, seconds apart or more. Only the rest, which is smooth, is faster.
    """

    spread: tuple[float, float] = (0.005, 0.03)
    step_share: float = 0.8

    def __post_init__(self) -> None:
        if not 0 <= self.step_share <= 1:
            raise SimulationError(f"step_share must lie between 0 and 1, but it is {self.step_share}")

    def start(self, grid: Loaded, rng: Generator, interval: float = 1.0) -> Demand:
        nominal = grid.nominal_load
        swing = nominal * rng.uniform(*self.spread, len(nominal))
        flicker = Flicker(rng, 2 * len(nominal), self.step_share, interval)
        return lambda m: nominal + swing * flicker(m).view(complex)


@dataclass(frozen=True, eq=False)
class Profiles:
    """Recorded active power `kw`: a row for each sample, repeated from the top when they run out.

    With `buses`, each column is that bus's own consumption, and other buses keep their nominal load. Without, each
    column is a home: a loaded node gets 5 to 15 of them, scaled so that their peak is its nominal load.
    The power factor of each sample is drawn between 0.85 and 0.95, lagging.
    """

    kw: RealArray
    buses: tuple[str, ...] | None = None

    def start(self, grid: Grid, rng: Generator) -> Demand:
        active, steady = self._of_homes(grid, rng) if self.buses is None else self._of_buses(grid, self.buses)
        position = 0

        def demand(m: int) -> ComplexArray:
            nonlocal position
            p = active[np.arange(position, position + m) % len(active)]
            position += m
            return steady + p * (1 + 1j * np.tan(np.arccos(rng.uniform(*_POWER_FACTOR, p.shape))))

        return demand

    def _of_homes(self, grid: Grid, rng: Generator) -> tuple[RealArray, ComplexArray]:
        homes = self.kw.shape[1]
        active = np.zeros((len(self.kw), len(grid.nodes)))
        for node in np.flatnonzero(grid.nominal_load):
            count = rng.integers(*_HOMES_PER_NODE, endpoint=True)
            total = self.kw[:, rng.choice(homes, count, replace=bool(count > homes))].sum(axis=1)
            active[:, node] = total * grid.nominal_load[node].real / (np.abs(total).max() or 1.0)
        return active, np.zeros_like(grid.nominal_load)

    def _of_buses(self, grid: Grid, buses: tuple[str, ...]) -> tuple[RealArray, ComplexArray]:
        active, steady = np.zeros((len(self.kw), len(grid.nodes))), grid.nominal_load.copy()
        for bus, kw in zip(buses, self.kw.T, strict=True):
            if grid.kind(bus) in ("slack", "junction"):
                raise SimulationError(f'bus "{bus}" is a {grid.kind(bus)}, so it cannot follow a load profile')
            nodes = grid.bus_nodes(bus)
            active[:, nodes] = kw[:, None] / (1e3 * grid.base_mw * len(nodes))
            steady[nodes] = 0
        return active, steady


@dataclass(frozen=True)
class Households:
    """Synthetic homes, a minute to a sample from 17:00 on, attached to the grid as `Profiles` attaches them.

    A home is a standing load, a cycling refrigerator, and appliances that start most often at breakfast and in the
    evening. The figures are plausible, not fitted to measurements.
    """

    homes: int = 100
    days: int = 7

    def start(self, grid: Grid, rng: Generator) -> Demand:
        return Profiles(self._draw(rng)).start(grid, rng)

    def _draw(self, rng: Generator) -> RealArray:
        minute = np.arange(self.days * _DAY_MINUTES)[:, None]
        hour = (17 + minute / 60) % 24
        activity = 0.25 + np.exp(-(((hour - 7.5) / 1.5) ** 2)) + 1.5 * np.exp(-(((hour - 18.5) / 3.5) ** 2))
        refrigerator = 0.1 * ((minute + rng.uniform(0, 60, self.homes)) % rng.uniform(40, 60, self.homes) < 18)
        steps = np.zeros((len(minute), self.homes))
        # Starts a day, kW and mean minutes of: lights and electronics, a kettle, cooking, washing.
        for starts, kw, minutes in ((14, 0.15, 50), (5, 2.0, 3), (2, 1.8, 25), (0.7, 1.2, 60)):
            when, home = np.nonzero(rng.random(steps.shape) < activity * starts / activity.mean() / _DAY_MINUTES)
            power = kw * rng.uniform(0.6, 1.4, len(when))
            until = when + rng.geometric(1 / minutes, len(when))
            ends = until < len(minute)
            np.add.at(steps, (when, home), power)
            np.add.at(steps, (until[ends], home[ends]), -power[ends])
        standing = rng.uniform(0.05, 0.2, self.homes) * (1 + 0.1 * rng.standard_normal(steps.shape))
        return np.asarray(standing + refrigerator + steps.cumsum(axis=0))
