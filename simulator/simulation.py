"""A grid running in time, seen through its meters."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from simulator.grid import ComplexArray, Grid, RealArray, SimulationError
from simulator.loads import FieldLoads, Gaussian, Loads
from simulator.meters import Metering, Meters, Noise
from simulator.powerflow import PowerFlow
from simulator.run import Run, generators
from simulator.supply import FieldSupply, Supply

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
    """Times `t` (m,), readings `v` and `i` with NaN where no meter reports, and the nodes' true phasors (m, n).

    The readings have a column for each node, or if meters are listed, for each of their voltages and currents.
    """

    t: RealArray
    v: ComplexArray
    i: ComplexArray
    true_v: ComplexArray
    true_i: ComplexArray

    def __len__(self) -> int:
        return len(self.t)


class Simulation(Run):
    """Produces samples of `grid`, `rate` a second from the time `start`. The same seed gives the same samples.

    `slack_spread` is the standard deviation of the slack's magnitude. A grid that runs `frequency_offset_hz` from
    its nominal frequency turns all the phasors of a sample by a common, growing angle. With a `supply`,
    the magnitude and the frequency wander as well, and there are sags.

    With a `noise_seed`, `seed` draws only the meters' constant errors: the same meters are seen on another day.
    """

    _meters: Meters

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
        supply: FieldSupply | None = None,
        noise_seed: int | None = None,
    ) -> None:
        super().__init__(rate, start)
        self.grid = grid
        self.metering = Metering(meters) if isinstance(meters, Noise) else meters or Metering()
        self._slack_spread = slack_spread
        self._frequency_offset_hz = frequency_offset_hz
        load_rng, meter_rng, self._source_rng, supply_rng = generators(seed if noise_seed is None else noise_seed)
        if isinstance(loads, FieldLoads):
            self._demand = loads.start(grid, load_rng, 1 / rate)
        else:
            self._demand = (loads or Gaussian()).start(grid, load_rng)
        self._load_factor = np.ones(len(grid.nodes), complex)
        self._meters = Meters(grid, self.metering, meter_rng, 1 / rate)
        if noise_seed is not None:
            _, installation_rng, _, _ = generators(seed)
            self._meters.gain = Meters(grid, self.metering, installation_rng).gain
        self._supply = Supply(supply, supply_rng, 1 / rate) if supply else None
        self._setpoints: dict[str, Setpoint] = {}
        self._flow: tuple[Grid, bytes, PowerFlow] | None = None

    @property
    def admittance(self) -> ComplexArray:
        """The true matrix now."""
        return self.grid.admittance

    def open(self, a: str, b: str | None = None, phases: str | None = None) -> None:
        """Open the line between two buses, or the line whose id is `a`."""
        self.grid = self.grid.opened(a, b, phases)

    def close(self, a: str, b: str | None = None) -> None:
        self.grid = self.grid.closed(a, b)

    def rescale(self, a: str, b: str | None = None, factor: complex = 1, phases: str | None = None) -> None:
        """Multiply a line's impedance: by 2 when one of two parallel cables is lost."""
        self.grid = self.grid.rescaled(a, b, factor, phases)

    def scale_load(self, bus: str, factor: complex) -> None:
        """Multiply a bus's consumption from now on."""
        self._load_factor[self.grid.bus_nodes(bus)] *= factor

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
        exact, readings = np.empty((count, 2 * n), complex), np.empty((count, len(self.channels)), complex)
        ordered_sag = self._ordered_sag(count)
        chunk = max(64, _CHUNK_VALUES // n)
        for first in range(0, count, chunk):
            rows = slice(first, first + chunk)
            exact[rows, :n], exact[rows, n:] = self._supplied(ordered_sag[rows])
            if self._frequency_offset_hz:
                exact[rows] *= np.exp(2j * np.pi * self._frequency_offset_hz * (t[rows, None] - self._start))
            readings[rows] = self._meters.read(self._meters.exact(self.grid, exact[rows]))
        for name in self.silent - {channel.meter.id for channel in self.channels}:
            self.grid.bus(name)
        self._silence(readings)
        self.count += count
        voltages = self._meters.voltage_count
        return Samples(t, readings[:, :voltages], readings[:, voltages:], exact[:, :n], exact[:, n:])

    def batches(self, count: int, size: int = 10_000) -> Iterator[Samples]:
        """The next `count` samples in batches, for runs too long to hold in memory."""
        for first in range(0, count, size):
            yield self.run(min(size, count - first))

    def _supplied(self, ordered_sag: RealArray) -> tuple[ComplexArray, ComplexArray]:
        count = len(ordered_sag)
        wander, angle, depth = self._supply.advance(count) if self._supply else np.zeros((3, count))
        retained = (1 - depth) * (1 - ordered_sag)
        # The network is linear, so a sag is the flow of heavier loads at the usual voltage, scaled down.
        v, i = self._solve(wander, 1 / retained)
        if self._supply or ordered_sag.any():
            scale = (retained * np.exp(1j * angle))[:, None]
            return v * scale, i * scale
        return v, i

    def _solve(self, wander: RealArray, loading: RealArray) -> tuple[ComplexArray, ComplexArray]:
        grid, ders, count = self.grid, self.grid.ders, len(wander)
        s = -self._demand(count) * self._load_factor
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
        slack = grid.slack_voltage + self._slack_spread * draws[:, 0] + wander
        return self._flow[2].solve(s * loading[:, None], target, slack)
