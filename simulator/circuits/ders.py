"""The DERs of a circuit, as currents on top of the loads at their buses."""

from collections.abc import Iterable, Mapping

import numpy as np

from simulator.circuits.circuit import Circuit
from simulator.grid import ComplexArray, RealArray, SimulationError
from simulator.simulation import Setpoint

_ITERATIONS, _TOLERANCE = 50, 1e-8
_DEAD_VOLTAGE = 0.1


class Ders:
    """The buses of kind `der`. Left to itself, one holds its `local` voltage, or with none adds nothing to its load."""

    def __init__(self, circuit: Circuit, local: Mapping[str, float]) -> None:
        self._entries = {bus["id"]: bus for bus in circuit.definition["buses"] if bus.get("kind") == "der"}
        self._require_ders(local, "a local voltage")
        self.nodes = np.array([node for bus in self._entries for node in circuit.buses.at(bus)], np.intp)
        self._bus_of = np.array([circuit.nodes[node][0] for node in self.nodes], str)
        self._load_buses = np.array([bus for bus, _ in circuit.loads], str)
        # One that controls its power has three wires, so that it also suits an ungrounded feeder.
        same = self._bus_of[:, None] == self._bus_of
        by_power = np.array([self._entries[bus].get("control") == "power" for bus in self._bus_of], bool)
        self._to_star = same * (by_power & (same.sum(axis=0) == 3)) / 3
        self._together = np.maximum(3 * self._to_star, np.eye(len(same)))
        self._local = dict(local)
        self._orders: dict[str, Setpoint] = {}

    def obey(self, setpoints: Iterable[Setpoint]) -> None:
        orders = {setpoint.bus: setpoint for setpoint in setpoints}
        self._require_ders(orders, "a setpoint")
        self._orders = orders

    def currents(self, drives: ComplexArray, response: ComplexArray) -> ComplexArray:
        """A row for each sample's `drives`. `response` is their nodes' voltages', to those and then to the currents."""
        if not self._orders and not self._local:
            return np.zeros((len(drives), len(self.nodes)), complex)
        to_drives, impedance = np.vsplit(response, [drives.shape[1]])
        v = without = drives @ to_drives
        live = np.abs(without).min(axis=0) > _DEAD_VOLTAGE
        power, target = self._wanted((drives[:, 1:] * np.exp(-1j * np.angle(drives[:, :1]))).conj())
        held, turn = live & ~np.isnan(target), np.exp(1j * np.angle(without[0]))
        reactance = (turn[:, None] * impedance * turn.conj()).imag[np.ix_(held, held)]
        for _ in range(_ITERATIONS):
            across = np.where(live, v - v @ self._to_star, 1)
            currents = live * across * (power @ self._together).conj() / (np.abs(across) ** 2 @ self._together)
            before, v = v, without + currents @ impedance
            short = (target - np.abs(v))[:, held]
            if max(np.abs(v - before).max(), np.abs(short).max(initial=0)) < _TOLERANCE:
                return np.asarray(currents)
            power[:, held] += 1j * short @ np.linalg.inv(reactance)
        raise SimulationError("the DERs cannot meet their setpoints; the power flow finds no solution")

    def _wanted(self, loads: ComplexArray) -> tuple[ComplexArray, RealArray]:
        """The power to add at each node in each sample, and each node's magnitude, or NaN where it holds none."""
        power, target = np.zeros((len(loads), len(self.nodes)), complex), np.full(len(self.nodes), np.nan)
        for bus, entry in self._entries.items():
            own, order, control = self._bus_of == bus, self._orders.get(bus), entry.get("control") or "voltage"
            target[own] = self._local.get(bus, np.nan)
            if order is None or control == "fixed":
                continue
            lacking = (complex(order.p, order.q) + loads[:, self._load_buses == bus].sum(axis=1))[:, None] / own.sum()
            moves_p = entry.get("p_min") is not None and entry.get("p_max") is not None
            power[:, own] = lacking.real * moves_p + 1j * lacking.imag * (control == "power")
            target[own] = order.v if control == "voltage" else np.nan
        return power, target

    def _require_ders(self, buses: Iterable[str], what: str) -> None:
        if strangers := set(buses) - self._entries.keys():
            raise SimulationError(f'there is {what} for bus "{min(strangers)}", which has no DER')
