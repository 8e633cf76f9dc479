"""From a stream's stations and channels to the feeder's buses, and so to the shares that the service takes."""

import cmath
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from service.feeder.definition import BusDefinition, FeederDefinition
from service.limits import MAX_PER_UNIT
from ybus.c37118 import Configuration, Reading, Station
from ybus.c37118.data import status_fault
from ybus.gateway.buffer import Arrival
from ybus.gateway.config import MeterConfig
from ybus.gateway.tally import log
from ybus.recordings.names import PhasorName, Quantity, node_phase, recognise
from ybus.recordings.wiring import PLAUSIBLE_PER_UNIT
from ybus.textfiles.decoding import fold, quoted

Share = dict[str, Any]

_MEASURED: dict[str, tuple[Quantity, ...]] = {"both": ("v", "i"), "voltage": ("v",), "current": ("i",), "none": ()}
_WORDS = {"v": "voltage", "i": "current"}


class MappingError(ValueError):
    """A meter that does not fit the feeder, or the station that it names."""


@dataclass(frozen=True)
class _Tap:
    """The channels of station number `station` that are one quantity of a bus, in the order of its phases."""

    station: int
    channels: list[int]
    scale: float
    per_unit: float


@dataclass
class _Route:
    bus: str
    taps: dict[Quantity, _Tap]
    level_checked: bool = False


class Mapping:
    """Raises MappingError if the meters do not fit the feeder. A station named like a bus needs no meter."""

    def __init__(self, definition: FeederDefinition, meters: Sequence[MeterConfig]) -> None:
        self.definition = definition
        self._buses = {fold(bus.id): bus for bus in definition.buses} | {bus.id: bus for bus in definition.buses}
        self._meters = [(meter, self._checked_bus(meter)) for meter in meters]
        self._routes: WeakKeyDictionary[Configuration, tuple[list[_Route], list[str]]] = WeakKeyDictionary()

    def shares(self, arrival: Arrival, drops: Counter[str]) -> list[Share]:
        """The frame as one share for each set of quantities that its buses measure. What is left out is counted."""
        source, data = arrival
        if data.configuration not in self._routes:
            self._routes[data.configuration] = self._plan(source, data.configuration)
        routes, unroutable = self._routes[data.configuration]
        drops.update(unroutable)
        if fault := data.time_fault:
            drops[f"frames from {source}: {fault}"] += 1
            return []
        readings = data.readings()
        shares: dict[tuple[Quantity, ...], Share] = {}
        for route in routes:
            if (phasors := self._phasors(route, readings, drops)) is None:
                continue
            if tuple(phasors) not in shares:
                shares[tuple(phasors)] = {"t": data.t, "buses": [], **{q: {"re": [], "im": []} for q in phasors}}
            share = shares[tuple(phasors)]
            share["buses"].append(route.bus)
            for quantity, values in phasors.items():
                share[quantity]["re"] += [None if value is None else value.real for value in values]
                share[quantity]["im"] += [None if value is None else value.imag for value in values]
        return list(shares.values())

    def _phasors(
        self, route: _Route, readings: list[Reading], drops: Counter[str]
    ) -> dict[Quantity, list[complex | None]] | None:
        phasors: dict[Quantity, list[complex | None]] = {}
        faults = set()
        for quantity, tap in route.taps.items():
            reading = readings[tap.station]
            fault = status_fault(reading.stat)
            chosen = [None if fault else reading.phasors[channel] for channel in tap.channels]
            values = [
                cmath.rect(p[0] * tap.scale, p[1])
                if p and abs(p[0] * tap.scale * tap.per_unit) < MAX_PER_UNIT
                else None
                for p in chosen
            ]
            if fault:
                faults.add(f"frames of station {quoted(reading.station.name)}: {fault}")
            elif absent := values.count(None):
                drops[f"phasors that station {quoted(reading.station.name)} marked as missing"] += absent
            if values.count(None) < len(values):
                phasors[quantity] = values
        drops.update(faults)
        if not route.level_checked and "v" in phasors:
            route.level_checked = True
            level = max(abs(value or 0) for value in phasors["v"]) * route.taps["v"].per_unit
            if not PLAUSIBLE_PER_UNIT[0] < level < PLAUSIBLE_PER_UNIT[1]:
                log.warning(
                    "bus %s reads %.3g per unit; check the feeder's units and v_scale", quoted(route.bus), level
                )
        return phasors or None

    def _checked_bus(self, meter: MeterConfig) -> BusDefinition:
        bus = self._buses.get(meter.bus) or self._buses.get(fold(meter.bus))
        if bus is None:
            raise MappingError(f"a [[meter]] is for bus {quoted(meter.bus)}, which the feeder does not have")
        nodes = len(bus.phases or "1")
        for quantity, names in (("v", meter.v), ("i", meter.i)):
            if names and quantity not in _MEASURED[bus.meter]:
                raise MappingError(f'bus {quoted(bus.id)} has meter "{bus.meter}", so it takes no {_WORDS[quantity]}')
            if names and len(names) != nodes:
                need = f"one for each of its phases {bus.phases}" if bus.phases else "one, since it is balanced"
                raise MappingError(f"{quantity} of bus {quoted(bus.id)} names {len(names)} channels, but needs {need}")
        return bus

    def _plan(self, source: str, configuration: Configuration) -> tuple[list[_Route], list[str]]:
        """A route for each bus that this stream measures, and a cause of loss for each station that has no use."""
        routes: dict[str, _Route] = {}
        unroutable = []
        for index, station in enumerate(configuration.stations):
            name = f"station {quoted(station.name)} (IDCODE {station.idcode})"
            meters = self._meters_of(source, station)
            if not meters:
                unroutable.append(f"frames of {name}, which no [[meter]] or bus is named for")
            for meter, bus in meters:
                try:
                    taps = self._taps(index, station, meter, bus)
                    route = routes.setdefault(bus.id, _Route(bus.id, {}))
                    if taps.keys() & route.taps.keys():
                        raise MappingError("another station of the stream has it; name the station by its IDCODE")
                except MappingError as error:
                    unroutable.append(f"frames of {name} for bus {quoted(bus.id)}: {error}")
                    continue
                route.taps |= taps
                chosen = [f"{q} {' '.join(quoted(station.channels[k].name) for k in taps[q].channels)}" for q in taps]
                log.info("%s: %s is bus %s: %s", source, name, quoted(bus.id), ", ".join(chosen) or "not metered")
        return list(routes.values()), unroutable

    def _meters_of(self, source: str, station: Station) -> list[tuple[MeterConfig, BusDefinition]]:
        def names(meter: MeterConfig) -> bool:
            wanted = meter.bus if meter.station is None else meter.station
            same = wanted == station.idcode if isinstance(wanted, int) else fold(wanted) == fold(station.name)
            return same and meter.source in (None, source)

        if meters := [(meter, bus) for meter, bus in self._meters if names(meter)]:
            return meters
        namesake = self._buses.get(station.name) or self._buses.get(fold(station.name))
        if namesake is None or any(bus is namesake for _, bus in self._meters):
            return []
        return [(MeterConfig(bus=namesake.id), namesake)]

    def _taps(self, index: int, station: Station, meter: MeterConfig, bus: BusDefinition) -> dict[Quantity, _Tap]:
        channels = self.definition.channels
        taps = {}
        for quantity in _MEASURED[bus.meter]:
            names, scale = (meter.v, meter.v_scale) if quantity == "v" else (meter.i, meter.i_scale)
            if names == []:
                continue
            chosen = [_named(station, name) for name in names] if names else _recognised(station, quantity, bus)
            per_unit = abs(channels.scale[channels.columns_of[bus.id][-1 if quantity == "i" else 0]])
            taps[quantity] = _Tap(index, chosen, scale, float(per_unit))
        return taps


def _named(station: Station, name: str) -> int:
    found = [index for index, channel in enumerate(station.channels) if fold(channel.name) == fold(name)]
    if len(found) != 1:
        raise MappingError(f"it has {len(found) or 'no'} channels named {quoted(name)}, among {_listed(station)}")
    return found[0]


def _recognised(station: Station, quantity: Quantity, bus: BusDefinition) -> list[int]:
    """The channels of a quantity, by the names that recordings use for their columns."""
    names = {index: recognise(channel.name) for index, channel in enumerate(station.channels)}
    phases = {k: n.phase for k, n in names.items() if isinstance(n, PhasorName) and n.quantity == quantity}
    chosen = []
    for phase in bus.phases or [""]:
        found = [k for k, own in phases.items() if node_phase(own, list(phases.values()), not bus.phases) == phase]
        if len(found) != 1:
            what = f"{f'phase {phase}' if phase else 'positive-sequence'} {_WORDS[quantity]}"
            count = f"{len(found)} channels are" if found else "no channel is"
            raise MappingError(
                f"{count} named like a {what}; in a [[meter]], choose {quantity} from {_listed(station)}"
            )
        chosen += found
    return chosen


def _listed(station: Station) -> str:
    return ", ".join(quoted(channel.name) for channel in station.channels[:24]) + ", …" * (len(station.channels) > 24)
