"""A declared network as indices: buses, their phases, and the places where a line may be."""

from collections import Counter
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from estimator.arrays import BoolArray, ComplexArray, IntArray
from estimator.network.components import Line
from estimator.network.declaration import Network
from estimator.network.windings import VectorGroup


class Link(NamedTuple):
    """The place of a line: its buses, the lower index first. Parallel lines differ in their `circuit`."""

    first: int
    second: int
    circuit: int = 0

    @classmethod
    def between(cls, a: int, b: int) -> "Link":
        return cls(min(a, b), max(a, b))

    @property
    def buses(self) -> tuple[int, int]:
        return self.first, self.second


class Layout:
    """`nodes[bus, phase]` is a node's index, or n, which stands for the ground. The last row is the ground's own.

    The `phases` are a, b and c, or a single unnamed one in a balanced network.
    """

    def __init__(self, network: Network) -> None:
        self.network, self.channels = network, network.channels
        self.n = len(network.nodes)
        self.ground = len(network.buses)
        self.phases = ["a", "b", "c"] if network.buses[0].phases else [""]
        self.nodes = np.full((self.ground + 1, len(self.phases)), self.n, np.intp)
        for node, (bus, phase) in enumerate(network.nodes):
            self.nodes[network.bus_index[bus], self.phases.index(phase)] = node
        self.present = self.nodes < self.n
        self.slack = int(network.node_bus[network.slack_nodes[0]])
        self.links: dict[str, Link] = {}
        circuits = Counter[Link]()
        for line_id, line in network.line_by_id.items():
            corridor = Link.between(network.bus_index[line.from_bus], network.bus_index[line.to_bus])
            self.links[line_id] = corridor._replace(circuit=circuits[corridor])
            circuits[corridor] += 1
        self.declared: dict[Link, Line] = {self.links[name]: line for name, line in network.line_by_id.items()}
        self._ids = {link: line_id for line_id, link in self.links.items()}

    def line_id(self, link: Link) -> str:
        return self._ids.get(link, "-".join(self.names(link)))

    def names(self, link: Link) -> tuple[str, str]:
        """A line's ends, in the order in which they were declared."""
        if line := self.declared.get(link):
            return line.from_bus, line.to_bus
        return self.network.buses[link.first].id, self.network.buses[link.second].id

    def quoted(self, link: Link) -> str:
        """A line as messages name it."""
        return self.declared.get(link, Line(*self.names(link))).name

    def phase_indices(self, link: Link) -> list[int]:
        """A line's phases, in the order in which they were declared."""
        if len(self.phases) == 1:
            return [0]
        if line := self.declared.get(link):
            return [self.phases.index(phase) for phase in self.network.line_phases(line)]
        return [int(phase) for phase in np.flatnonzero(self.present[link.first] & self.present[link.second])]

    @cached_property
    def declared_phases(self) -> dict[Link, BoolArray]:
        return {link: np.isin(np.arange(len(self.phases)), self.phase_indices(link)) for link in self.declared}

    @cached_property
    def recorded_admittance(self) -> dict[Link, ComplexArray]:
        """Of the lines that have a record, padded with zeros to all phases."""
        records = {}
        for link, line in self.declared.items():
            if (z := self.network.recorded_impedance(line)) is not None:
                phases = self.phase_indices(link)
                records[link] = np.zeros((len(self.phases),) * 2, complex)
                records[link][np.ix_(phases, phases)] = np.linalg.inv((z + z.T) / 2)
        return records

    @cached_property
    def windings(self) -> dict[Link, VectorGroup]:
        return {link: VectorGroup.parse(line.connection) for link, line in self.declared.items() if line.connection}

    @cached_property
    def turns(self) -> dict[Link, ComplexArray]:
        """Shape (2, m, m) for each transformer: the turns matrices at its link's first and second bus."""
        turns = {}
        for link, group in self.windings.items():
            as_declared = np.array(group.turns(len(self.phases)))
            reverse = self.network.bus_index[self.declared[link].from_bus] != link.first
            turns[link] = as_declared[::-1] if reverse else as_declared
        return turns

    @cached_property
    def through_channels(self) -> dict[Link, IntArray]:
        """The channels that read the current into each line that has any."""
        columns: dict[Link, list[int]] = {}
        for column, channel in enumerate(self.channels):
            if channel.through is not None:
                columns.setdefault(self.links[channel.through], []).append(column)
        return {link: np.array(own, np.intp) for link, own in columns.items()}

    @cached_property
    def sparse_voltage_rows(self) -> coo_array:
        return coo_array(self.voltage_rows)

    @cached_property
    def voltage_rows(self) -> ComplexArray:
        """Shape (channels, n): what each voltage channel reads of the nodes. A current's row is zero."""
        rows = np.zeros((len(self.channels), self.n), complex)
        for column, channel in enumerate(self.channels):
            if channel.quantity == "current":
                continue
            if not channel.line_to_line:
                rows[column, channel.node] = 1
            elif channel.phase:
                rows[column, self.network.bus_nodes(channel.meter.bus, channel.phase_label)] = [3**-0.5, -(3**-0.5)]
            else:
                rows[column, channel.node] = np.exp(1j * np.pi / 6)
        return rows

    @cached_property
    def informative(self) -> BoolArray:
        """The channels whose readings are used. A junction's injection is known better than a meter could read it."""
        channels = self.channels
        return np.asarray(channels.metered & ~(channels.is_injection & self.network.junction[channels.node]))

    @cached_property
    def nominal_reading(self) -> ComplexArray:
        """What each voltage channel reads at no load."""
        return self.voltage_rows @ self.network.flat_voltage

    @cached_property
    def polarity(self) -> IntArray:
        """−1 for each current that a meter reads with the opposite sign, and 1 for the other channels."""
        return np.array([-1 if c.quantity == "current" and c.meter.reversed else 1 for c in self.channels], np.intp)
