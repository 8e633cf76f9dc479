"""Each element as a primitive network (Kron, Tensor Analysis of Networks; Dugan, 2003, for transformers).

An element's series currents j obey N v = Z j, and it draws Nᴴ j + S v from its nodes. So its primitive admittance is
Nᴴ Z⁻¹ N + S, but Z need not be invertible: a switch has none.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from estimator.arrays import ComplexArray, IntArray
from estimator.network.components import Coils, Line
from estimator.network.declaration import Element, Network
from estimator.network.equipment import Capacitor, Transformer
from estimator.network.windings import VectorGroup

# What a switch is given where an admittance is needed, and so that a loop of switches shares its current.
LEAST_IMPEDANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Primitive:
    """N is `turns`, Z is `impedance` and S is `shunt`, over these `nodes`."""

    nodes: IntArray
    turns: ComplexArray
    impedance: ComplexArray
    shunt: ComplexArray

    def admittance(self) -> ComplexArray:
        return np.asarray(self.turns.conj().T @ np.linalg.solve(self.impedance, self.turns) + self.shunt)


def primitive(network: Network, element: Element, position: int = 0, unrecorded: complex = 1) -> Primitive:
    """In service, with its tap at `position` or with so many steps on. A line with no record is given `unrecorded`."""
    if isinstance(element, Line):
        return _line(network, element, unrecorded)
    if isinstance(element, Transformer):
        return _transformer(network, element, position)
    power = -1j * sum(element.steps[:position]) if isinstance(element, Capacitor) else element.power
    nodes = network.bus_nodes(element.bus)
    across, star = coil_rows(network, element.bus, element.coils)
    free = _balanced_currents(star[:, None])
    shunt = np.conj(power) / len(across) * across.T @ free @ free.T @ across
    return Primitive(nodes, np.zeros((0, len(nodes)), complex), np.zeros((0, 0), complex), shunt)


def coil_rows(network: Network, bus_id: str, coils: Coils) -> tuple[ComplexArray, ComplexArray]:
    """Each coil's voltage over its nominal one, as a row over the bus's nodes and a multiple of its star point's."""
    phases = network.bus(bus_id).phases
    if not phases:
        return np.ones((1, 1), complex), np.zeros(1, complex)
    ends, named = phases + "sn", network.coils(bus_id, coils)
    rows = np.zeros((len(named), len(ends)), complex)
    for row, coil in zip(rows, named, strict=True):
        start, end = coil[0], coil[1]
        nominal = np.sqrt(3) if start in phases and end in phases else 1
        row[ends.index(start)], row[ends.index(end)] = 1 / nominal, -1 / nominal
    return rows[:, : len(phases)], rows[:, ends.index("s")]


def _line(network: Network, line: Line, unrecorded: complex) -> Primitive:
    tails, heads = network.line_nodes(line)
    width = len(tails)
    unit, z = np.eye(width, dtype=complex), network.recorded_impedance(line)
    if z is None:
        z = unit * (0 if line.switch else unrecorded)
    if line.switch and np.abs(z.diagonal()).min() < LEAST_IMPEDANCE:
        z = z + LEAST_IMPEDANCE * unit
    near = far = unit
    if line.connection:
        order = ["abc".index(phase) for phase in network.line_phases(line)] or [0]
        near, far = (turns[np.ix_(order, order)] for turns in VectorGroup.parse(line.connection).turns(width))
    shunt = np.zeros((2 * width, 2 * width), complex)
    if line.charging is not None:
        charging = np.asarray(line.charging, complex)
        shunt[:width, :width] = shunt[width:, width:] = (charging if charging.ndim else charging * unit) / 2
    return Primitive(np.concatenate([tails, heads]), np.concatenate([near, -far], axis=1), z, shunt)


def _transformer(network: Network, transformer: Transformer, position: int) -> Primitive:
    """Each series current flows from the first winding to one of the others, through their short-circuit impedance."""
    windings, buses = transformer.windings, list(dict.fromkeys(winding.bus for winding in transformer.windings))
    nodes = np.concatenate([network.bus_nodes(bus) for bus in buses])
    coils = len(network.coils(windings[0].bus, windings[0].coils))
    # Each coil's voltage per turn, over the nodes and then each winding's star point.
    induced = np.zeros((len(windings), coils, len(nodes) + len(windings)), complex)
    for index, winding in enumerate(windings):
        across, star = coil_rows(network, winding.bus, winding.coils)
        ratio = winding.ratio * (1 + winding.tap.step * position if winding.tap else 1)
        first = sum(len(network.bus(bus).phases) or 1 for bus in buses[: buses.index(winding.bus)])
        induced[index, :, first : first + across.shape[1]] = across
        induced[index, :, len(nodes) + index] = star
        induced[index] *= np.exp(1j * np.radians(winding.shift_deg)) / ratio
    turns, stars = np.hsplit((induced[0] - induced[1:]).reshape(-1, induced.shape[2]), [len(nodes)])
    rating, shunt = transformer.rating / coils, np.zeros((len(nodes),) * 2, complex)
    impedance = np.kron(_short_circuit_matrix(transformer), np.eye(coils)) / rating
    for winding, rows in zip(windings, induced, strict=True):
        if winding.no_load:
            across = _balanced_currents(rows[:, len(nodes) :]).T @ rows[:, : len(nodes)]
            shunt += winding.no_load * rating * across.conj().T @ across
    free = _balanced_currents(stars)
    return Primitive(nodes, free.T @ turns, free.T @ impedance @ free, shunt)


def _short_circuit_matrix(transformer: Transformer) -> ComplexArray:
    r, x = [winding.r for winding in transformer.windings], transformer.x
    if len(r) == 2:
        return np.array([[r[0] + r[1] + 1j * x[0] or LEAST_IMPEDANCE]], complex)
    mutual = r[0] + 0.5j * (x[0] + x[1] - x[2])
    return np.array([[r[0] + r[1] + 1j * x[0], mutual], [mutual, r[0] + r[2] + 1j * x[1]]])


def _balanced_currents(stars: ComplexArray) -> ComplexArray:
    """A real orthonormal basis of the currents that add up to zero at every floating star point."""
    return np.asarray(null_space(stars.real.T) if stars.any() else np.eye(len(stars)), complex)
