"""A grid running in time, seen through its meters."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from simulator.grid import ComplexArray, Grid, RealArray, SimulationError
from simulator.loads import Gaussian, Loads
from simulator.meters import Metering, Meters, Noise
from simulator.powerflow import PowerFlow

# Values solved at once: few enough to stay in the processor's cache.
_CHUNK_VALUES = 16_384


class Setpoint(Protocol):
    """An order to one DER: a magnitude for all of its phases, and the total injections of its bus."""

    @property
    def bus(self) -> str: ...
    @property
    def v(self) -> float: ...
    @property
    def p(self) -> float: ...
    @property
    def q(self) -> float: ...


@dataclass(frozen=True, eq=False)
class Samples:
    """Times `t` (m,), readings `v` and `i` (m, n) with NaN where no meter reports, and the phasors behind them."""

    t: RealArray
    v: ComplexArray
    i: ComplexArray
    true_v: ComplexArray
    true_i: ComplexArray

    def __len__(self) -> int:
        return len(self.t)


class Simulation:
    """Produces samples of `grid`, `rate` a second from the time `start`. The same seed gives the same samples.

    `slack_spread` is the standard deviation of the slack's magnitude. A grid that runs `frequency_offset_hz` from
    its nominal frequency turns all the phasors of a sample by a common, growing angle.
    """

    def __init__(
        self,
        grid: Grid,
        *,
        loads: Loads | None = None,
        meters: Metering | Noise | None = None,
        seed: int = 0,
        rate: float = 1.0,
        start: float = 0.0,
        slack_spread: float = 0.0,
        frequency_offset_hz: float = 0.0,
    ) -> None:
        self.grid = grid
        self.metering = Metering(meters) if isinstance(meters, Noise) else meters or Metering()
        self.rate = rate
        self.count = 0
        self.silent: set[str] = set()
        """Buses whose meters have failed. Add and remove them between samples."""
        self._start = start
        self._slack_spread = slack_spread
        self._frequency_offset_hz = frequency_offset_hz
        load_rng, meter_rng, self._source_rng = np.random.default_rng(seed).spawn(3)
        self._demand = (loads or Gaussian()).start(grid, load_rng)
        self._meters = Meters(grid, self.metering, meter_rng)
        self._setpoints: dict[str, Setpoint] = {}
        self._flow: tuple[Grid, bytes, PowerFlow] | None = None

    @property
    def t(self) -> float:
        """The time of the next sample."""
        return self._start + self.count / self.rate

    @property
    def admittance(self) -> ComplexArray:
        """The true matrix now."""
        return self.grid.admittance

    def open(self, a: str, b: str, phases: str | None = None) -> None:
        self.grid = self.grid.opened(a, b, phases)

    def close(self, a: str, b: str) -> None:
        self.grid = self.grid.closed(a, b)

    def rescale(self, a: str, b: str, factor: complex, phases: str | None = None) -> None:
        """Multiply a line's impedance: by 2 when one of two parallel cables is lost."""
        self.grid = self.grid.rescaled(a, b, factor, phases)

    def obey(self, setpoints: Iterable[Setpoint]) -> None:
        """Follow these setpoints until the next call. A DER that gets none goes back to its local control.

        A DER follows `v` or `q`, as its `control` says, and `p` only if it has a range of active power.
        """
        orders = {setpoint.bus: setpoint for setpoint in setpoints}
        if strangers := orders.keys() - self.grid.ders.keys():
            raise SimulationError(f'there is a setpoint for bus "{min(strangers)}", which has no DER')
        self._setpoints = orders

    def run(self, count: int = 1) -> Samples:
        """The next `count` samples."""
        n = len(self.grid.nodes)
        t = self._start + (self.count + np.arange(count)) / self.rate
        exact, readings = np.empty((2, count, 2 * n), complex)
        chunk = max(64, _CHUNK_VALUES // n)
        for first in range(0, count, chunk):
            rows = slice(first, first + chunk)
            exact[rows, :n], exact[rows, n:] = self._solve(len(t[rows]))
            if self._frequency_offset_hz:
                exact[rows] *= np.exp(2j * np.pi * self._frequency_offset_hz * (t[rows, None] - self._start))
            readings[rows] = self._meters.read(exact[rows])
        for bus in self.silent:
            nodes = self.grid.bus_nodes(bus)
            readings[:, np.concatenate([nodes, n + nodes])] = complex(np.nan, np.nan)
        self.count += count
        return Samples(t, readings[:, :n], readings[:, n:], exact[:, :n], exact[:, n:])

    def batches(self, count: int, size: int = 10_000) -> Iterator[Samples]:
        """The next `count` samples in batches, for runs too long to hold in memory."""
        for first in range(0, count, size):
            yield self.run(min(size, count - first))

    def _solve(self, count: int) -> tuple[ComplexArray, ComplexArray]:
        grid, ders = self.grid, self.grid.ders
        s = -self._demand(count)
        draws = self._source_rng.standard_normal((count, 1 + len(ders)))
        target = np.full(len(grid.nodes), np.nan)
        for (bus, der), draw in zip(ders.items(), draws.T[1:], strict=True):
            nodes = grid.bus_nodes(bus)
            share = 1 / len(nodes)
            s[:, nodes] += share * (der.p * (1 + der.spread * draw[:, None]) + 1j * der.q)
            order = None if der.control == "fixed" else self._setpoints.get(bus)
            if order is None:
                target[nodes] = np.nan if der.v is None else der.v
                continue
            # The DER makes up the difference in equal parts, so its bus's own load stays as unbalanced as it was.
            shortfall = share * complex(order.p, order.q) - s[:, nodes].mean(axis=1, keepdims=True)
            if der.p_min is not None or der.p_max is not None:
                s[:, nodes] += shortfall.real
            if der.control == "power":
                s[:, nodes] += 1j * shortfall.imag
            else:
                target[nodes] = order.v
        regulated = ~np.isnan(target)
        if self._flow is None or self._flow[:2] != (grid, regulated.tobytes()):
            self._flow = grid, regulated.tobytes(), PowerFlow(grid, regulated)
        return self._flow[2].solve(s, target, grid.slack_voltage + self._slack_spread * draws[:, 0])
