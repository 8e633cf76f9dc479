"""A circuit running in time, seen through its meters."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from simulator.circuits.circuit import Circuit
from simulator.circuits.controls import Controls, Regulators, raising
from simulator.circuits.ders import Ders
from simulator.circuits.flow import Coils, Flow, sparse_rows
from simulator.circuits.placement import meters_everywhere
from simulator.definition import declared_meter
from simulator.grid import BoolArray, ComplexArray, RealArray, SimulationError
from simulator.loads import FieldLoads, Gaussian
from simulator.meters import FIELD_PMU, NEXT_PHASE, Channel, Instruments, Meter, Metering, channels_of
from simulator.run import Run, generators
from simulator.simulation import Setpoint
from simulator.supply import FieldSupply, Supply

OperationKind = Literal["line_opened", "line_closed", "tap_changed", "capacitor_switched"]

_CHUNK_VALUES = 65_536
_FIELD_LOADS, _FIELD_SUPPLY = FieldLoads(), FieldSupply()


@dataclass(frozen=True)
class Operation:
    """It came after `step` samples, and first shows at the time `t`. Positive `steps` raise a voltage or switch on."""

    step: int
    t: float
    kind: OperationKind
    element: str
    steps: int = 0


@dataclass(frozen=True, eq=False)
class Readings:
    """Times `t` (m,), the readings `v` and `i` with NaN where a frame is lost, and `exact`, both without errors."""

    t: RealArray
    v: ComplexArray
    i: ComplexArray
    exact: ComplexArray

    def __len__(self) -> int:
        return len(self.t)


class CircuitSimulation(Run):
    """Produces samples of `circuit`, per unit. The same seed gives the same samples, however they are batched.

    Where `meters` lists none, every bus has one. A load keeps its power through an operation, and its current while
    the voltage wanders. With a `noise_seed`, `seed` draws only the meters' constant errors. Under local control, the
    DERs in `der_voltages` hold those, and the others add nothing to their buses' loads.
    """

    def __init__(
        self,
        circuit: Circuit,
        *,
        meters: Metering = FIELD_PMU,
        loads: FieldLoads | Gaussian = _FIELD_LOADS,
        supply: FieldSupply | None = _FIELD_SUPPLY,
        controls: Controls | None = None,
        seed: int = 0,
        rate: float = 30.0,
        start: float = 0.0,
        noise_seed: int | None = None,
        der_voltages: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(rate, start)
        if not circuit.loads:
            raise SimulationError('no bus has a "load", so no current would flow')
        self.circuit = circuit
        self.operations: list[Operation] = []
        self.metering = meters if meters.meters else replace(meters, meters=meters_everywhere(circuit))
        channels = channels_of(self.metering.meters or (), self._reach)
        load_rng, meter_rng, _, supply_rng = generators(seed if noise_seed is None else noise_seed)
        self._meters = Instruments(channels, self.metering, meter_rng, 1 / rate)
        self._meters.gain = Instruments(channels, self.metering, generators(seed)[1], 1 / rate).gain
        if isinstance(loads, FieldLoads):
            self._demand = loads.start(circuit, load_rng, 1 / rate)
        else:
            self._demand = loads.start(circuit, load_rng)
        self._load_factor = np.ones(len(circuit.loads), complex)
        self._supply = Supply(supply, supply_rng, 1 / rate) if supply else None
        self._regulators, self._coils = Regulators(circuit, controls, rate), Coils(circuit)
        self._ders = Ders(circuit, der_voltages or {})
        self._banks = {name: e.position for name, e in circuit.elements.items() if e.kind == "capacitor"}
        seconds = controls.capacitor_seconds if controls and self._banks else None
        self._switching_period = max(1, round(seconds * rate)) if seconds else None
        self._drives = np.append(1, circuit.nominal_load.conj())
        self._solved: tuple[Circuit, Flow, ComplexArray] | None = None

    @property
    def definition(self) -> dict[str, Any]:
        """The circuit's records with these meters, and no word of their noise."""
        return {**self.circuit.definition, "meters": [declared_meter(meter) for meter in self.metering.meters or ()]}

    @property
    def bases(self) -> RealArray:
        """One per unit of each channel, in the definition's units."""
        buses, between_lines = self.circuit.buses, 3**0.5 if self.circuit.definition["units"] == "si" else 1
        base = {"voltage": buses.volts, "current": buses.amps}
        return np.array(
            [base[c.quantity](c.meter.bus) * (between_lines if c.line_to_line else 1) for c in self.channels]
        )

    @property
    def voltages(self) -> ComplexArray:
        """Every node's true voltage now, with the loads and the supply of the last sample."""
        return self._solution()[0].voltages(self._with_ders(self._drives[None])[0])

    @property
    def energised(self) -> BoolArray:
        return self._solution()[0].energised

    def obey(self, setpoints: Iterable[Setpoint]) -> None:
        """Follow these until the next call, as `Simulation.obey` does."""
        self._ders.obey(setpoints)

    def open(self, name: str) -> None:
        self._switch(name, closed=False)

    def close(self, name: str) -> None:
        self._switch(name, closed=True)

    def tap(self, name: str, steps: int) -> None:
        """Positive `steps` raise the regulated voltage."""
        element = self.circuit.element(name, "transformer")
        self.circuit = self.circuit.with_state(name, element.position + steps * raising(element))
        self._log("tap_changed", name, steps)

    def switch_capacitor(self, name: str, on: bool) -> None:
        """Switch one more of its steps on, or off."""
        steps = 1 if on else -1
        self.circuit = self.circuit.with_state(name, self.circuit.element(name, "capacitor").position + steps)
        self._log("capacitor_switched", name, steps)

    def scale_load(self, bus: str, factor: complex) -> None:
        """Multiply a bus's consumption from now on."""
        self.circuit.buses.at(bus)
        self._load_factor[[owner == bus for owner, _ in self.circuit.loads]] *= factor

    def run(self, count: int = 1) -> Readings:
        """The next `count` samples."""
        t = self._start + (self.count + np.arange(count)) / self.rate
        exact, readings = np.empty((2, count, len(self.channels)), complex)
        chunk = max(16, _CHUNK_VALUES // (len(self._drives) + len(self.channels)))
        for first in range(0, count, chunk):
            rows = slice(first, first + chunk)
            exact[rows] = self._operate(self._next_drives(len(t[rows])))
            readings[rows] = self._meters.read(exact[rows])
        self._silence(readings)
        voltages = self._meters.voltage_count
        return Readings(t, readings[:, :voltages], readings[:, voltages:], exact)

    def _next_drives(self, count: int) -> ComplexArray:
        wander, angle, depth = self._supply.advance(count) if self._supply else np.zeros((3, count))
        source = (1 + wander) * (1 - depth) * (1 - self._ordered_sag(count))
        drives = np.column_stack([source, (self._demand(count) * self._load_factor).conj()])
        return np.asarray(drives * np.exp(1j * angle)[:, None])

    def _operate(self, drives: ComplexArray) -> ComplexArray:
        """The channels' exact phasors, as the controls act between the samples."""
        stretches, period = [], self._switching_period
        self._drives = drives[-1].copy()
        while len(drives):
            if period and self.count and self.count % period == 0:
                self._switch_by_clock(self.count // period - 1)
            stretch = self._with_ders(drives[: period - self.count % period if period else None])
            exact, _, sensed = self._parts(stretch @ self._solution()[1])
            passed, steps = self._regulators.watch(self.circuit, sensed)
            stretches.append(exact[:passed])
            self.count, drives = self.count + passed, drives[passed:]
            for name, step in steps.items():
                self.tap(name, step)
        return np.vstack(stretches)

    def _with_ders(self, drives: ComplexArray) -> ComplexArray:
        _, at_ders, _ = self._parts(self._solution()[1])
        return np.hstack([drives, self._ders.currents(drives, at_ders)])

    def _parts(self, columns: ComplexArray) -> list[ComplexArray]:
        """Those of the channels, of the DERs' nodes, and of the regulators' sensors."""
        return np.hsplit(columns, np.cumsum([len(self.channels), len(self._ders.nodes)]))

    def _switch_by_clock(self, turn: int) -> None:
        name, usual = list(self._banks.items())[turn // 2 % len(self._banks)]
        on = self.circuit.state(name)
        self.switch_capacitor(name, on=on == 0 or on < usual)

    def _switch(self, name: str, *, closed: bool) -> None:
        if self.circuit.element(name, "line", "transformer").closed != closed:
            self.circuit = self.circuit.switched(name, closed=closed)
            self._log("line_closed" if closed else "line_opened", name)

    def _log(self, kind: OperationKind, name: str, steps: int = 0) -> None:
        self.operations.append(Operation(self.count, self.t, kind, name, steps))

    def _solution(self) -> tuple[Flow, ComplexArray]:
        """The flow, and the response of all the `_parts`."""
        if self._solved is None or self._solved[0] is not self.circuit:
            flow = Flow(self.circuit, self._coils, self._ders.nodes)
            at_ders = eye_array(len(self.circuit.nodes), format="csr")[self._ders.nodes]
            weights = vstack([self._weights(flow.admittance.tocsr()), at_ders, self._regulators.sensors(self.circuit)])
            self._solved = self.circuit, flow, flow.response(weights)
        return self._solved[1:]

    def _weights(self, admittance: csr_array) -> csr_array:
        entries = [
            (weight, row, node)
            for row, channel in enumerate(self.channels)
            for weight, node in zip(*self._reading(channel, admittance), strict=True)
        ]
        return sparse_rows(entries, (len(self.channels), len(self.circuit.nodes)))

    def _reading(self, channel: Channel, admittance: csr_array) -> tuple[Any, Any]:
        """What it truly reads: weights, and the nodes on whose voltages they are."""
        meter, buses = channel.meter, self.circuit.buses
        (node,) = buses.at(meter.bus, channel.phase)
        if channel.line_to_line and channel.phase:
            return [3**-0.5, -(3**-0.5)], buses.at(meter.bus, channel.phase + NEXT_PHASE[channel.phase])
        if channel.quantity == "voltage":
            return [np.exp(1j * np.pi / 6) if channel.line_to_line else 1], [node]
        sign = -1 if meter.reversed else 1
        if meter.through is None:
            row = slice(*admittance.indptr[node : node + 2])
            return sign * admittance.data[row], admittance.indices[row]
        element = self.circuit.elements[meter.through]
        return sign * element.admittance[list(element.nodes).index(node)], element.nodes

    def _reach(self, meter: Meter) -> tuple[str, str]:
        self.circuit.buses.at(meter.bus)
        at_bus = self.circuit.buses.phases[meter.bus]
        ending = {name: e.ends[meter.bus] for name, e in self.circuit.elements.items() if meter.bus in e.ends}
        if meter.through is not None and meter.through not in ending:
            raise SimulationError(
                f'meter "{meter.id}": "{meter.through}" does not end at bus "{meter.bus}"; '
                f"the elements that do are {', '.join(ending) or 'none'}"
            )
        return at_bus, at_bus if meter.through is None else ending[meter.through]
