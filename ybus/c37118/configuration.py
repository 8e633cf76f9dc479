"""CFG-2, the frame that says what a stream's data frames hold."""

import struct
from dataclasses import dataclass
from functools import cached_property
from typing import Any

_NAME_BYTES = 16
_LABELS_PER_DIGITAL_WORD = 16
_POLAR, _FLOAT_PHASORS, _FLOAT_ANALOGS, _FLOAT_FREQUENCY = 1, 2, 4, 8


class ConfigurationError(ValueError):
    """A CFG-2 frame that passes its checksum but contradicts itself."""


@dataclass(frozen=True)
class Channel:
    """A phasor. `step` is the volts or amps of one count, which applies to integer phasors only."""

    name: str
    is_current: bool
    step: float


@dataclass(frozen=True)
class Station:
    """One device's block in a data frame. `trailing_bytes` hold its frequency, analog and digital values."""

    name: str
    idcode: int
    channels: tuple[Channel, ...]
    polar: bool
    floating: bool
    trailing_bytes: int

    @cached_property
    def block(self) -> struct.Struct:
        """STAT, then two numbers for each phasor."""
        phasor = "ff" if self.floating else "Hh" if self.polar else "hh"
        return struct.Struct(f">H{phasor * len(self.channels)}{self.trailing_bytes}x")


@dataclass(frozen=True, eq=False)
class Configuration:
    """`rate` is in frames a second. A configuration equals only itself, so that it is a cheap key."""

    time_base: int
    stations: tuple[Station, ...]
    rate: float

    @cached_property
    def payload_bytes(self) -> int:
        return sum(station.block.size for station in self.stations)


def parse_configuration(payload: bytes) -> Configuration:
    fields = _Fields(payload)
    time_base, station_count = fields.take(">IH")
    time_base &= 0xFFFFFF
    if time_base == 0:
        raise ConfigurationError("its TIME_BASE is zero")
    stations = tuple(_station(fields) for _ in range(station_count))
    (rate,) = fields.take(">h")
    if fields.offset != len(payload):
        raise ConfigurationError("it is longer than the stations it declares")
    # A negative DATA_RATE counts seconds a frame.
    return Configuration(time_base, stations, rate if rate >= 0 else -1 / rate)


class _Fields:
    def __init__(self, payload: bytes) -> None:
        self._payload = payload
        self.offset = 0

    def take(self, layout: str) -> tuple[Any, ...]:
        try:
            values = struct.unpack_from(layout, self._payload, self.offset)
        except struct.error:
            raise ConfigurationError("it is shorter than the stations it declares") from None
        self.offset += struct.calcsize(layout)
        return values

    def name(self) -> str:
        name: bytes = self.take(f"{_NAME_BYTES}s")[0].partition(b"\0")[0]
        # The standard asks for ASCII, but devices pass on whatever was typed into them.
        try:
            return name.decode().strip()
        except UnicodeDecodeError:
            return name.decode("latin-1").strip()


def _station(fields: _Fields) -> Station:
    name = fields.name()
    idcode, flags, phasors, analogs, digitals = fields.take(">5H")
    names = [fields.name() for _ in range(phasors)]
    fields.take(f"{_NAME_BYTES * (analogs + _LABELS_PER_DIGITAL_WORD * digitals)}x")
    units = fields.take(f">{phasors}I")
    # ANUNIT, DIGUNIT, FNOM and CFGCNT
    fields.take(f"{4 * (analogs + digitals) + 4}x")
    channels = tuple(
        Channel(name, is_current=unit >> 24 == 1, step=(unit & 0xFFFFFF) * 1e-5)
        for name, unit in zip(names, units, strict=True)
    )
    trailing = (8 if flags & _FLOAT_FREQUENCY else 4) + analogs * (4 if flags & _FLOAT_ANALOGS else 2) + 2 * digitals
    return Station(name, idcode, channels, bool(flags & _POLAR), bool(flags & _FLOAT_PHASORS), trailing)
