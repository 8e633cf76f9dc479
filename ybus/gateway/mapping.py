"""From a stream's stations and channels to the feeder's meters, and so to the shares that the service takes."""

import cmath
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from estimator.network import Meter
from service.feeder.definition import FeederDefinition
from service.limits import MAX_PER_UNIT
from ybus.c37118 import Configuration, Reading, Station
from ybus.c37118.quality import Doubt, status_fault
from ybus.gateway.buffer import Arrival
from ybus.gateway.config import MeterConfig
from ybus.gateway.tally import log
from ybus.recordings.levels import PLAUSIBLE_PER_UNIT, level_cause
from ybus.recordings.names import Quantity, channel_phase
from ybus.recordings.stations import recognise_channel, type_fault
from ybus.textfiles.decoding import fold, quoted

Share = dict[str, Any]

_WORDS: dict[Quantity, str] = {"v": "voltage", "i": "current"}


class MappingError(ValueError):
    """A meter that does not fit the feeder, or the station that it names."""


@dataclass(frozen=True)
class _Tap:
    """The channels of station number `station` that are one quantity of a meter, in the order of its phases."""

    station: int
    channels: list[int]
    scale: float
    per_unit: float


@dataclass
class _Route:
    meter: Meter
    taps: dict[Quantity, _Tap]
    level_checked: bool = False


class Mapping:
    """Raises MappingError if the entries do not fit the feeder. A station named like a meter needs no entry.

    A feeder that lists no meters has one at each bus, named after it.
    """

    def __init__(self, definition: FeederDefinition, entries: Sequence[MeterConfig]) -> None:
        self.definition = definition
        self._channels = definition.channels
        self._noun, self._field = ("meter", "meters") if self._channels.listed else ("bus", "buses")
        meters = self._channels.meters
        self._meters = {fold(meter.id): meter for meter in meters} | {meter.id: meter for meter in meters}
        self._entries = [(entry, self._checked_meter(entry)) for entry in entries]
        self._routes: WeakKeyDictionary[Configuration, tuple[list[_Route], list[str]]] = WeakKeyDictionary()

    def shares(self, arrival: Arrival, drops: Counter[str]) -> list[Share]:
        """The frame as one share for each set of quantities that its meters measure. What is left out is counted."""
        source, data, accepted = arrival
        if data.configuration not in self._routes:
            self._routes[data.configuration] = self._plan(source, data.configuration, accepted)
        routes, unroutable = self._routes[data.configuration]
        drops.update(unroutable)
        if fault := data.fault(accepted):
            drops[f"frames from {source}: {fault}"] += 1
            return []
        readings = data.readings()
        shares: dict[tuple[Quantity, ...], Share] = {}
        for route in routes:
            if (phasors := self._phasors(route, readings, accepted, drops)) is None:
                continue
            if tuple(phasors) not in shares:
                shares[tuple(phasors)] = {"t": data.t, self._field: [], **{q: {"re": [], "im": []} for q in phasors}}
            share = shares[tuple(phasors)]
            share[self._field].append(route.meter.id)
            for quantity, values in phasors.items():
                share[quantity]["re"] += [None if value is None else value.real for value in values]
                share[quantity]["im"] += [None if value is None else value.imag for value in values]
        return list(shares.values())

    def _phasors(
        self, route: _Route, readings: list[Reading], accepted: Collection[Doubt], drops: Counter[str]
    ) -> dict[Quantity, list[complex | None]] | None:
        phasors: dict[Quantity, list[complex | None]] = {}
        faults = set()
        for quantity, tap in route.taps.items():
            reading = readings[tap.station]
            fault = status_fault(reading.stat, accepted)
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
            self._check_level(route, max(abs(value or 0) for value in phasors["v"]))
        return phasors or None

    def _check_level(self, route: _Route, size: float) -> None:
        level = size * route.taps["v"].per_unit
        if not PLAUSIBLE_PER_UNIT[0] < level < PLAUSIBLE_PER_UNIT[1]:
            volts = size if self.definition.units == "si" else None
            cause, _ = level_cause(level, volts, route.meter.voltage == "line_to_line")
            log.warning("%s reads %.3g per unit; %s. v_scale multiplies it", self._name(route.meter), level, cause)

    def _name(self, meter: Meter) -> str:
        return f"{self._noun} {quoted(meter.id)}"

    def _columns(self, meter: Meter, quantity: Quantity) -> list[int]:
        channels = self._channels
        columns = channels.columns_of[meter.id]
        return [k for k in columns if channels.metered[k] and channels[k].quantity == _WORDS[quantity]]

    def _checked_meter(self, entry: MeterConfig) -> Meter:
        meter = self._meter_of(entry)
        for quantity, names in zip(_WORDS, (entry.v, entry.i), strict=True):
            phases = [self._channels[column].phase for column in self._columns(meter, quantity)]
            if names and not phases:
                raise MappingError(f"{self._name(meter)} measures no {_WORDS[quantity]}, by the feeder's definition")
            if names and len(names) != len(phases):
                need = f"one for each of its phases {''.join(phases)}" if phases[0] else "one, since it is balanced"
                raise MappingError(f"{quantity} of {self._name(meter)} names {len(names)} channels, but needs {need}")
        return meter

    def _meter_of(self, entry: MeterConfig) -> Meter:
        if entry.id or not self._channels.listed:
            if meter := self._meters.get(entry.name) or self._meters.get(fold(entry.name)):
                return meter
            raise MappingError(f"a [[meter]] is for {self._noun} {quoted(entry.name)}, which the feeder does not have")
        meters = [meter for meter in self._channels.meters if fold(meter.bus) == fold(entry.name)]
        if len(meters) != 1:
            ids = ", ".join(quoted(meter.id) for meter in (meters or self._channels.meters)[:8])
            raise MappingError(
                f"a [[meter]] is for bus {quoted(entry.name)}, where the feeder has {len(meters) or 'no'} meters; "
                f"give the id of one, such as {ids}"
            )
        return meters[0]

    def _plan(
        self, source: str, configuration: Configuration, accepted: Collection[Doubt]
    ) -> tuple[list[_Route], list[str]]:
        """A route for each meter in this stream, and a cause of loss for each station that has no use."""
        routes: dict[str, _Route] = {}
        unroutable = []
        for index, station in enumerate(configuration.stations):
            name = f"station {quoted(station.name)} (IDCODE {station.idcode})"
            entries = self._entries_of(source, station)
            if not entries:
                unroutable.append(f"frames of {name}, which no [[meter]] or {self._noun} is named for")
            for entry, meter in entries:
                try:
                    taps = self._taps(index, station, entry, meter, accepted)
                    route = routes.setdefault(meter.id, _Route(meter, {}))
                    if taps.keys() & route.taps.keys():
                        raise MappingError("another station of the stream has it; name the station by its IDCODE")
                except MappingError as error:
                    unroutable.append(f"frames of {name} for {self._name(meter)}: {error}")
                    continue
                route.taps |= taps
                chosen = [f"{q} {' '.join(quoted(station.channels[k].name) for k in taps[q].channels)}" for q in taps]
                log.info("%s: %s is %s: %s", source, name, self._name(meter), ", ".join(chosen) or "not metered")
        return list(routes.values()), unroutable

    def _entries_of(self, source: str, station: Station) -> list[tuple[MeterConfig, Meter]]:
        def names(entry: MeterConfig) -> bool:
            wanted = entry.name if entry.station is None else entry.station
            same = wanted == station.idcode if isinstance(wanted, int) else fold(wanted) == fold(station.name)
            return same and entry.source in (None, source)

        if entries := [(entry, meter) for entry, meter in self._entries if names(entry)]:
            return entries
        namesake = self._meters.get(station.name) or self._meters.get(fold(station.name))
        if namesake is None or any(meter is namesake for _, meter in self._entries):
            return []
        return [(MeterConfig(id=namesake.id), namesake)]

    def _taps(
        self, index: int, station: Station, entry: MeterConfig, meter: Meter, accepted: Collection[Doubt]
    ) -> dict[Quantity, _Tap]:
        taps = {}
        for quantity, names, scale in zip(_WORDS, (entry.v, entry.i), (entry.v_scale, entry.i_scale), strict=True):
            columns = self._columns(meter, quantity)
            if names == [] or not columns:
                continue
            chosen = [_named(station, name) for name in names or ()] or self._recognised(station, quantity, columns)
            for channel in chosen:
                if fault := type_fault(station.channels[channel], quantity, accepted):
                    raise MappingError(f'{fault}; if the device is wrong, give its source accept = ["phasor_type"]')
            taps[quantity] = _Tap(index, chosen, scale, float(abs(self._channels.scale[columns[0]])))
        return taps

    def _recognised(self, station: Station, quantity: Quantity, columns: list[int]) -> list[int]:
        """The station's channels for these columns, by the names that recordings use."""
        names = {index: recognise_channel(channel) for index, channel in enumerate(station.channels)}
        phases = {index: name.phase for index, name in names.items() if name and name.quantity == quantity}
        chosen = []
        for wanted in (self._channels[column] for column in columns):
            kind = {"balanced": not wanted.phase, "line_to_line": wanted.line_to_line}
            found = [k for k, own in phases.items() if channel_phase(own, phases.values(), **kind) == wanted.phase]
            if len(found) != 1:
                what = f"{f'phase {wanted.phase_label}' if wanted.phase else 'positive-sequence'} {wanted.quantity}"
                count = f"{len(found)} channels are" if found else "no channel is"
                raise MappingError(
                    f"{count} named like a {what}; in a [[meter]], choose {quantity} from {_listed(station)}"
                )
            chosen += found
        return chosen


def _named(station: Station, name: str) -> int:
    found = [index for index, channel in enumerate(station.channels) if fold(channel.name) == fold(name)]
    if len(found) != 1:
        raise MappingError(f"it has {len(found) or 'no'} channels named {quoted(name)}, among {_listed(station)}")
    return found[0]


def _listed(station: Station) -> str:
    return ", ".join(quoted(channel.name) for channel in station.channels[:24]) + ", …" * (len(station.channels) > 24)
