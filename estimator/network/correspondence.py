"""Which buses, lines, meters and channels of one declaration are still there in another, by whatever name."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import TypeVar

from estimator.network.channels import Channel
from estimator.network.components import Line
from estimator.network.declaration import Network

Key = TypeVar("Key", bound=Hashable)


class Correspondence:
    """Each mapping goes from the old to the new, and lacks what has gone.

    What keeps its id stays, unless its phases or its ends have changed. What has lost its id is taken to be renamed if
    something with a new id stands in just its place.
    """

    def __init__(self, old: Network, new: Network) -> None:
        self.old, self.new = old, new

    @cached_property
    def buses(self) -> dict[str, str]:
        old, new = self.old, self.new
        same = [bus.id for bus in old.buses if bus.id in new.bus_index]
        buses = {bus: bus for bus in same if set(old.bus(bus).phases) == set(new.bus(bus).phases)}
        gone = [bus.id for bus in old.buses if bus.id not in new.bus_index]
        come = [bus.id for bus in new.buses if bus.id not in old.bus_index]
        if not gone or not come:
            return buses
        before, after = _Places(old), _Places(new)
        in_order = buses | dict(zip(gone, come, strict=False))
        every_new = {bus: bus for bus in in_order.values()}
        if len(gone) == len(come) and all(
            before.of(bus, in_order) == after.of(in_order[bus], every_new) for bus in gone
        ):
            return in_order
        while True:
            placed = {bus: bus for bus in buses.values()}
            was = {bus: before.of(bus, buses) for bus in gone if bus not in buses}
            now = {bus: after.of(bus, placed) for bus in come if bus not in placed}
            if not (found := _unique_pairs(was, now)):
                return buses
            buses |= found

    @cached_property
    def nodes(self) -> dict[int, int]:
        index = {node: place for place, node in enumerate(self.new.nodes)}
        return {k: index[self.buses[bus], phase] for k, (bus, phase) in enumerate(self.old.nodes) if bus in self.buses}

    @cached_property
    def lines(self) -> dict[str, str]:
        """A line whose id and record have both changed is another line."""
        old, new = self.old.line_by_id, self.new.line_by_id
        was = {name: _span(self.old, line, self.buses.get) for name, line in old.items()}
        now = {name: _span(self.new, line, str) for name, line in new.items()}
        lines = {name: name for name in old if was[name] == now.get(name)}
        vacant = _grouped((name for name in new if name not in lines), now.__getitem__)
        for name in [name for name in old if name not in lines]:
            alike = [other for other in vacant[was[name]] if not _is_replaced(old[name], new[other])]
            if alike:
                lines[name] = alike[0]
                vacant[was[name]].remove(alike[0])
        return lines

    @cached_property
    def equipment(self) -> dict[str, str]:
        old, new = self.old, self.new
        kept = {}
        for name in old.elements.keys() & new.elements.keys() - new.line_by_id.keys():
            ends = {self.buses.get(bus): phases for bus, phases in old.terminals(old.elements[name]).items()}
            if type(old.elements[name]) is type(new.elements[name]) and ends == new.terminals(new.elements[name]):
                kept[name] = name
        return kept

    @cached_property
    def channels(self) -> dict[int, int]:
        """By column. A channel stays with its meter. If that has gone, it passes to another that reads the same."""
        elements = self.lines | self.equipment
        was = {k: _reading(c, self.buses.get, elements.get) for k, c in enumerate(self.old.channels) if c.metered}
        now = {k: _reading(c, str, str) for k, c in enumerate(self.new.channels) if c.metered}
        by_meter = {(self.new.channels[column].meter.id, reading): column for column, reading in now.items()}
        keys = {column: (self.old.channels[column].meter.id, reading) for column, reading in was.items()}
        channels = {column: by_meter.pop(key) for column, key in keys.items() if key in by_meter}
        vacant = _grouped(by_meter.values(), now.__getitem__)
        for column, reading in was.items():
            if column not in channels and vacant[reading]:
                channels[column] = vacant[reading].pop(0)
        return channels

    @cached_property
    def meters(self) -> dict[str, str]:
        """Those that have kept a channel."""
        pairs = [(self.old.channels[a].meter.id, self.new.channels[b].meter.id) for a, b in self.channels.items()]
        by_new: dict[str, str] = {}
        for old, new in pairs:
            by_new.setdefault(new, old)
        return {old: new for new, old in reversed(by_new.items())}

    @property
    def keeps_the_circuit(self) -> bool:
        """Whether only names, records, meters and the like have changed."""
        old, new = self.old, self.new
        same_buses = len(self.buses) == len(old.buses) == len(new.buses)
        return same_buses and len(self.lines) + len(self.equipment) == len(old.elements) == len(new.elements)


class _Places:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._neighbours: dict[str, list[tuple[str, Hashable]]] = defaultdict(list)
        for element in network.elements.values():
            ends, record = list(network.terminals(element)), element.z if isinstance(element, Line) else element.id
            for bus in ends:
                self._neighbours[bus] += [(other, record) for other in ends if other != bus]

    def of(self, bus_id: str, known: dict[str, str]) -> Hashable:
        """A bus's phases, whether it is the slack, and its lines to the `known` buses, with their records."""
        bus = self._network.bus(bus_id)
        lines = Counter((known[other], record) for other, record in self._neighbours[bus_id] if other in known)
        return (
            (frozenset(bus.phases), bus.kind == "slack", frozenset(lines.items()))
            if lines or self._network.blind
            else None
        )


def _unique_pairs(was: dict[str, Hashable], now: dict[str, Hashable]) -> dict[str, str]:
    before, after = _grouped(was, was.__getitem__), _grouped(now, now.__getitem__)
    return {own[0]: after[place][0] for place, own in before.items() if place and len(own) == len(after[place]) == 1}


def _grouped(items: Iterable[Key], key: Callable[[Key], Hashable]) -> dict[Hashable, list[Key]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def _span(network: Network, line: Line, renamed: Callable[[str], str | None]) -> Hashable:
    ends = renamed(line.from_bus), renamed(line.to_bus)
    return ends if line.connection else frozenset(ends), frozenset(network.line_phases(line)), line.connection


def _is_replaced(old: Line, new: Line) -> bool:
    return None not in (old.id, new.id, old.z, new.z) and old.z != new.z


def _reading(channel: Channel, bus: Callable[[str], str | None], element: Callable[[str], str | None]) -> Hashable:
    opposed = channel.quantity == "current" and channel.meter.reversed
    through = () if channel.through is None else (element(channel.through),)
    return channel.quantity, bus(channel.meter.bus), channel.phase, channel.line_to_line, through, opposed
