"""The part of a feeder that its meters can see, cut into stretches.

An unmetered lateral only draws a current, whatever its impedance. Pruning all such leaves the backbone: the paths
between the slack and the meters, and the loops that switches can close. Along an unbranched stretch of it, only the sum
of the lines' impedances shows.
"""

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from estimator.arrays import RealArray
from estimator.network.circuit import Circuit, Switching
from estimator.network.components import Line


@dataclass(frozen=True)
class Stretch:
    """`elements[k]` joins `buses[k]` to the next. It is one transformer, or lines that have the same phases."""

    buses: tuple[int, ...]
    elements: tuple[int, ...]


class Backbone:
    """`hops[a][b]` lists the elements between two of its buses. Every bus has the `root` at which its lateral joins."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit, network = circuit, circuit.network
        channels = [channel for channel in network.channels if channel.metered]
        self.slack = int(network.node_bus[network.slack_nodes[0]])
        self.metered = {network.bus_index[channel.meter.bus] for channel in channels}
        self.voltage_metered = {network.bus_index[c.meter.bus] for c in channels if c.quantity == "voltage"}
        through = {circuit.index[channel.through] for channel in channels if channel.through}
        self._kept = {self.slack, *self.metered, *(bus for element in through for bus in circuit.buses(element))}
        self.hops: dict[int, dict[int, list[int]]] = {bus: defaultdict(list) for bus in range(len(network.buses))}
        for element in np.unique(circuit.conductor_owner).tolist():
            first, *others = circuit.buses(element)
            for other in others:
                self.hops[first][other].append(element)
                self.hops[other][first].append(element)
        self.nearest_upstream = self._nearest_upstream()
        self.root = self._prune()
        self.elements = {element for hops in self.hops.values() for hop in hops.values() for element in hop}
        self.stretches = list(self._stretches())

    def tree(self, switching: Switching) -> dict[int, int]:
        """Each bus that is fed, with the bus that feeds it, breadth first from the slack."""
        in_service = self._circuit.in_service(switching)
        feeding, waiting = {self.slack: self.slack}, deque([self.slack])
        while waiting:
            bus = waiting.popleft()
            for neighbour, hop in self.hops[bus].items():
                if neighbour not in feeding and any(in_service[element] for element in hop):
                    feeding[neighbour] = bus
                    waiting.append(neighbour)
        return feeding

    def sections(self, switching: Switching) -> list[list[int]]:
        """The buses along each path between neighbouring voltage meters, from the one nearer the slack."""
        feeding, sections, unfed_by_a_meter = self.tree(switching), list[list[int]](), list[list[int]]()
        for bus in (bus for bus in feeding if bus in self.voltage_metered and bus != self.slack):
            path = [feeding[bus], bus]
            while path[0] not in self.voltage_metered and path[0] != self.slack:
                path.insert(0, feeding[path[0]])
            (sections if path[0] in self.voltage_metered else unfed_by_a_meter).append(path)
        for path in unfed_by_a_meter[1:]:
            first = unfed_by_a_meter[0]
            shared = sum(a == b for a, b in zip(first, path, strict=False))
            sections.append(first[shared - 1 :][::-1] + path[shared:])
        return sections

    def hops_from_a_meter(self) -> RealArray:
        distance, waiting = np.full(len(self.root), np.inf), deque(self.metered)
        distance[list(self.metered)] = 0
        while waiting:
            bus = waiting.popleft()
            for neighbour in (other for other in self.hops[bus] if np.isinf(distance[other])):
                distance[neighbour] = distance[bus] + 1
                waiting.append(neighbour)
        return distance

    def _nearest_upstream(self) -> dict[int, int]:
        """For each bus that is fed on record and has one, the last metered bus on its way from the slack."""
        nearest: dict[int, int] = {}
        for bus, parent in self.tree(self._circuit.recorded).items():
            if bus in self.metered or parent in nearest:
                nearest[bus] = bus if bus in self.metered else nearest[parent]
        return nearest

    def _prune(self) -> list[int]:
        leaves, pruned = [bus for bus, hops in self.hops.items() if len(hops) <= 1], []
        for leaf in leaves:
            if leaf in self._kept or leaf not in self.hops:
                continue
            for parent in self.hops.pop(leaf):
                del self.hops[parent][leaf]
                pruned.append((leaf, parent))
                if len(self.hops[parent]) <= 1:
                    leaves.append(parent)
        root = list(range(len(self._circuit.network.buses)))
        for leaf, parent in reversed(pruned):
            root[leaf] = root[parent]
        return root

    def _stretches(self) -> Iterator[Stretch]:
        inner, walked = {bus for bus in self.hops if self._is_inner(bus)}, set[int]()
        for end in sorted(set(self.hops) - inner):
            for neighbour, hop in self.hops[end].items():
                buses = [end, neighbour]
                while buses[-1] in inner and hop[0] not in walked:
                    buses.append(next(bus for bus in self.hops[buses[-1]] if bus != buses[-2]))
                onward = [self.hops[a][b][0] for a, b in pairwise(buses[1:])]
                for element in (element for element in hop if element not in walked):
                    walked.update([element, *onward])
                    yield Stretch(tuple(buses), (element, *onward))

    def _is_inner(self, bus: int) -> bool:
        circuit, hops = self._circuit, self.hops[bus].values()
        if bus in self._kept or [len(hop) for hop in hops] != [1, 1]:
            return False
        both = [circuit.elements[hop[0]] for hop in hops]
        lines = [line for line in both if isinstance(line, Line) and line.normal != "open" and not line.connection]
        return len(lines) == 2 and len({frozenset(circuit.network.line_phases(line)) for line in lines}) == 1
