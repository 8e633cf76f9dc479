"""A circuit's power flow, and its linear response around it."""

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, eye_array, hstack
from scipy.sparse.linalg import splu

from simulator.circuits.circuit import Circuit
from simulator.grid import ComplexArray, IntArray, SimulationError

_PHASE_DEGREES = {"": 0.0, "a": 0.0, "b": -120.0, "c": 120.0}
# Holds a dead node at zero volts.
_DEAD_ADMITTANCE = 1e-3
# Below this voltage a load is an impedance, so that a weak feeder still has a solution.
_LEAST_VOLTAGE = 0.85
_ITERATIONS, _TOLERANCE = 500, 1e-7


class Coils:
    """The coils of a circuit's loads. `across` gives their voltages, and `shares` their parts of each load."""

    def __init__(self, circuit: Circuit) -> None:
        buses = circuit.buses
        voltages: list[tuple[complex, int, int]] = []
        shares: list[tuple[complex, int, int]] = []
        for load, (bus, entry) in enumerate(circuit.loads):
            rows = buses.coils(bus, entry.get("coils"))[:, :-1]
            for row in rows:
                voltages += [
                    (weight, len(shares), node) for weight, node in zip(row, buses.at(bus), strict=True) if weight
                ]
                shares.append((1 / len(rows), len(shares), load))
        self.across = sparse_rows(voltages, (len(shares), len(buses.nodes)))
        self.shares = sparse_rows(shares, (len(shares), len(circuit.loads)))


class Flow:
    """The solution at the loads' nominal powers fixes the current that each draws per unit of its power.

    The network is linear, so every quantity is then a weighted sum of the drives: the source's voltage over its usual
    one, the conjugate of each load's power, and the current that is added at each of the `der_nodes`. Any drives give
    an exact state of the network.
    """

    def __init__(self, circuit: Circuit, coils: Coils, der_nodes: IntArray) -> None:
        buses, size = circuit.buses, len(circuit.nodes)
        slack, self.energised, self.admittance = buses.at(buses.slack), circuit.energised(), circuit.admittance()
        grounding = np.where(self.energised, 0j, _DEAD_ADMITTANCE)
        grounding[slack] = 1 / circuit.source_impedance
        try:
            self._factors = splu((self.admittance + diags_array(grounding)).tocsc())
        except RuntimeError:
            raise SimulationError("the circuit's admittance matrix is singular") from None
        angles = np.radians([_PHASE_DEGREES[circuit.nodes[node][1]] for node in slack])
        self._source = np.zeros(size, complex)
        self._source[slack] = circuit.source_voltage * np.exp(1j * angles) / circuit.source_impedance
        per_power = self._currents_per_power(circuit, coils)
        drawn = coils.across.T @ diags_array(per_power) @ coils.shares
        self._injected = hstack([-drawn, eye_array(size, format="csc")[:, der_nodes]]).tocsr()

    def voltages(self, drives: ComplexArray) -> ComplexArray:
        """Of every node, for one sample's drives."""
        return np.asarray(self._factors.solve(self._source * drives[0] + self._injected @ drives[1:]))

    def response(self, weights: csr_array) -> ComplexArray:
        """A row for each drive, and a column for each row of `weights` on the nodes' voltages."""
        adjoint = self._factors.solve(weights.T.toarray().astype(complex), "T")
        return np.vstack([self._source @ adjoint, self._injected.T @ adjoint])

    def _currents_per_power(self, circuit: Circuit, coils: Coils) -> ComplexArray:
        supplied = abs(coils.across) @ ~self.energised == 0
        powers = coils.shares @ circuit.nominal_load
        unloaded = self._factors.solve(self._source)
        across = coils.across @ unloaded
        for _ in range(_ITERATIONS):
            per_power = supplied * across / np.maximum(np.abs(across), _LEAST_VOLTAGE) ** 2
            dropped = self._factors.solve(coils.across.T @ (per_power * powers.conj()))
            change = coils.across @ (unloaded - dropped) - across
            if np.abs(change).max(initial=0) < _TOLERANCE:
                return np.asarray(per_power)
            across = across + 0.7 * change
        raise SimulationError("the power flow finds no solution; the loads are too heavy, or a wye load has no ground")


def sparse_rows(entries: list[tuple[complex, int, int]], shape: tuple[int, int]) -> csr_array:
    """From each entry's value, row and column."""
    values, rows, columns = zip(*entries, strict=True) if entries else ((), (), ())
    return coo_array((np.array(values), (np.array(rows, np.intp), np.array(columns, np.intp))), shape=shape).tocsr()
