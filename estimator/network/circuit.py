"""A whole feeder as one sparse system A x = b, by modified nodal analysis (Ho, Ruehli and Brennan, 1975).

The unknowns x are the node voltages, the current in each series conductor, and the slack's currents. The right-hand
side b holds the injections, an emf for each conductor, and the slack's voltages. With the currents kept as unknowns, A
is linear in every impedance, and the micro-ohms of a switch or a regulator cost no digits.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from estimator.arrays import BoolArray, ComplexArray, IntArray
from estimator.network.components import Line, State
from estimator.network.declaration import Element, Network
from estimator.network.equipment import Capacitor, Transformer
from estimator.network.primitives import Primitive, primitive

# Each operation that might come next is looked at again and again, so its entries and its islands are kept.
_REMEMBERED = 1024


@dataclass(frozen=True, eq=False)
class Switching:
    """Which series conductors are `conducting`, and each element's `position`: its tap, or its steps in service."""

    conducting: BoolArray
    position: IntArray

    @cached_property
    def key(self) -> bytes:
        return self.conducting.tobytes() + self.position.tobytes()


@dataclass(frozen=True, eq=False)
class Entries:
    """Entries of A, each with the element that is its `owner`."""

    row: IntArray
    column: IntArray
    value: ComplexArray
    owner: IntArray

    @classmethod
    def joined(cls, parts: list["Entries"]) -> "Entries":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __getitem__(self, chosen: BoolArray) -> "Entries":
        return Entries(self.row[chosen], self.column[chosen], self.value[chosen], self.owner[chosen])


class Circuit:
    """Elements are numbered in the order of `network.elements`, and their conductors likewise."""

    def __init__(self, network: Network) -> None:
        self.network, self.n = network, len(network.nodes)
        self.ids, self.elements = list(network.elements), list(network.elements.values())
        self.node_phase: IntArray = np.array(["abc".index(phase) for _, phase in network.nodes], np.intp)
        self.index = {name: index for index, name in enumerate(self.ids)}
        positions = np.array([recorded_position(element) or 0 for element in self.elements], np.intp)
        self._unrecorded = _typical_impedance(network)
        self.primitives = [self.primitive(index, position) for index, position in enumerate(positions.tolist())]
        widths = [len(part.impedance) for part in self.primitives]
        self._first = np.concatenate([[0], np.cumsum(widths)])
        self.conductor_owner: IntArray = np.repeat(np.arange(len(widths)), widths)
        self.slack_rows: IntArray = self.n + len(self.conductor_owner) + np.arange(len(network.slack_nodes))
        self.size = int(self.slack_rows[-1]) + 1
        self.adjustable = [index for index, element in enumerate(self.elements) if positions_of(element)]
        fixed = set(range(len(widths))) - set(self.adjustable)
        self._fixed = Entries.joined([self._stamp(index, self.primitives[index]) for index in sorted(fixed)] or [_NONE])
        in_service = np.array([recorded_state(element) != "open" for element in self.elements])
        self.recorded = Switching(in_service[self.conductor_owner], positions)
        self.stamp = lru_cache(_REMEMBERED)(self._stamp_at)
        self._energised = lru_cache(_REMEMBERED)(self._energised_by)

    def primitive(self, element: int, position: int) -> Primitive:
        return primitive(self.network, self.elements[element], position, self._unrecorded)

    def conductors(self, element: int) -> IntArray:
        return np.arange(self._first[element], self._first[element + 1])

    def buses(self, element: int) -> list[int]:
        """The buses at which it ends, the first end first."""
        return list(dict.fromkeys(self.network.node_bus[self.primitives[element].nodes].tolist()))

    def in_service(self, switching: Switching) -> BoolArray:
        """The shunts, and the series elements of which any conductor conducts."""
        closed = np.bincount(self.conductor_owner, switching.conducting, len(self.elements)) > 0
        return np.asarray(closed | (np.diff(self._first) == 0))

    def entries(self, switching: Switching) -> Entries:
        """Of the elements in service, at their records."""
        adjusted = [self.stamp(index, int(switching.position[index])) for index in self.adjustable]
        return self.closed_part(Entries.joined([self._fixed, *adjusted]), switching)

    def closed_part(self, entries: Entries, switching: Switching) -> Entries:
        used = np.concatenate([np.ones(self.n, bool), switching.conducting])
        return entries[used[entries.row] & used[entries.column] & self.in_service(switching)[entries.owner]]

    def energised(self, switching: Switching) -> BoolArray:
        """The nodes that conductors join to the slack."""
        return self._energised(switching.conducting.tobytes())

    def switched(self, switching: Switching, element: int, conducting: BoolArray | bool) -> Switching:
        states = switching.conducting.copy()
        states[self.conductors(element)] = conducting
        return replace(switching, conducting=states)

    def moved(self, switching: Switching, element: int, position: int) -> Switching:
        positions = switching.position.copy()
        positions[element] = position
        return replace(switching, position=positions)

    @cached_property
    def _incidence(self) -> tuple[IntArray, IntArray]:
        """Each node and conductor that meet."""
        entries = self.entries(replace(self.recorded, conducting=np.ones_like(self.recorded.conducting)))
        meeting = entries[(entries.row < self.n) & (entries.column >= self.n)]
        return meeting.row, meeting.column - self.n

    def _energised_by(self, conducting: bytes) -> BoolArray:
        nodes, conductors = self._incidence
        closed = np.frombuffer(conducting, bool)[conductors]
        graph = coo_array((np.ones(closed.sum()), (nodes[closed], self.n + conductors[closed])), (self.size,) * 2)
        island = connected_components(graph, directed=False)[1][: self.n]
        return np.isin(island, island[self.network.slack_nodes])

    def _stamp_at(self, element: int, position: int) -> Entries:
        return self._stamp(element, self.primitive(element, position))

    def _stamp(self, element: int, part: Primitive) -> Entries:
        nodes, unknowns = len(part.nodes), np.concatenate([part.nodes, self.n + self.conductors(element)])
        block = np.empty((len(unknowns),) * 2, complex)
        block[:nodes, :nodes], block[:nodes, nodes:] = part.shunt, part.turns.conj().T
        block[nodes:, :nodes], block[nodes:, nodes:] = part.turns, -part.impedance
        rows, columns = np.nonzero(block)
        return Entries(unknowns[rows], unknowns[columns], block[rows, columns], np.full(len(rows), element))


_NONE = Entries(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0, complex), np.zeros(0, np.intp))


def positions_of(element: Element) -> range:
    """Those that a tap changer or a capacitor can take. Other elements have none."""
    if isinstance(element, Capacitor):
        return range(len(element.steps) + 1)
    tap = element.tap if isinstance(element, Transformer) else None
    return range(tap.lowest, tap.highest + 1) if tap else range(0)


def is_switch(element: Element) -> bool:
    return isinstance(element, Line) and element.switch


def is_regulator(element: Element) -> bool:
    return isinstance(element, Transformer) and element.tap is not None


def recorded_state(element: Element) -> State | None:
    return element.normal if isinstance(element, Line | Transformer) else None


def recorded_position(element: Element) -> int | None:
    if isinstance(element, Capacitor):
        return element.on
    return element.tap.position if isinstance(element, Transformer) and element.tap else None


def _typical_impedance(network: Network) -> complex:
    """What a line with no record starts from: the others' median, at an angle between a cable's and an open wire's."""
    lines: list[Line] = [line for line in network.lines or () if not line.switch]
    if all(line.z is not None for line in lines):
        return 1
    sizes = [np.abs(line.z).max() for line in lines if line.z is not None]
    return complex((np.median(sizes) if sizes else network.z_max / 50) * np.exp(0.25j * np.pi))
