"""CFG-2 and CFG-3, the frames that say what a stream's data frames hold. Source: IEEE C37.118.2-2011, 6.4."""

import math
import struct
from dataclasses import dataclass
from functools import cached_property
from typing import Any

_NAME_BYTES = 16
_LABELS_PER_DIGITAL_WORD = 16
_POLAR, _FLOAT_PHASORS, _FLOAT_ANALOGS, _FLOAT_FREQUENCY = 1, 2, 4, 8
_IS_CURRENT = 0x08
# Code 0, the zero sequence, is also what a device sends if nobody has set it.
_COMPONENTS = {1: "+", 2: "-", 4: "a", 5: "b", 6: "c"}


class ConfigurationError(ValueError):
    """A configuration frame that passes its checksum but contradicts itself."""


@dataclass(frozen=True)
class Channel:
    """A phasor. `step` is the volts or amps of one count, which applies to integer phasors only.

    CFG-3 adds the rest: a `gain` for floating-point phasors, `lag` in radians to take from each angle, and the
    `component`, which is a phase's letter or a sequence's sign.
    """

    name: str
    is_current: bool
    step: float
    gain: float = 1.0
    lag: float = 0.0
    component: str | None = None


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

    @property
    def period(self) -> float:
        """Seconds between frames, or 0 if the rate is not given."""
        return 1 / self.rate if self.rate else 0.0


def parse_configuration(payload: bytes, *, cfg_3: bool = False) -> Configuration:
    """A CFG-3's payload is that of its fragments, joined without their CONT_IDX."""
    fields = _Fields(payload)
    time_base, station_count = fields.take(">IH")
    time_base &= 0xFFFFFF
    if time_base == 0:
        raise ConfigurationError("its TIME_BASE is zero")
    stations = tuple((_cfg_3_station if cfg_3 else _cfg_2_station)(fields) for _ in range(station_count))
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

    def skip(self, count: int) -> None:
        self.take(f"{count}x")

    def name(self, length: int = _NAME_BYTES) -> str:
        name: bytes = self.take(f"{length}s")[0].partition(b"\0")[0]
        # The standard asks for ASCII or UTF-8, but devices pass on whatever was typed into them.
        try:
            return name.decode().strip()
        except UnicodeDecodeError:
            return name.decode("latin-1").strip()

    def counted_name(self) -> str:
        return self.name(*self.take("B"))


def _cfg_2_station(fields: _Fields) -> Station:
    name = fields.name()
    idcode, flags, phasors, analogs, digitals = fields.take(">5H")
    names = [fields.name() for _ in range(phasors)]
    fields.skip(_NAME_BYTES * (analogs + _LABELS_PER_DIGITAL_WORD * digitals))
    units = fields.take(f">{phasors}I")
    # ANUNIT, DIGUNIT, FNOM and CFGCNT
    fields.skip(4 * (analogs + digitals) + 4)
    channels = tuple(
        Channel(name, is_current=unit >> 24 == 1, step=(unit & 0xFFFFFF) * 1e-5)
        for name, unit in zip(names, units, strict=True)
    )
    return _station(name, idcode, channels, flags, analogs, digitals)


def _cfg_3_station(fields: _Fields) -> Station:
    name = fields.counted_name()
    # G_PMU_ID follows the IDCODE.
    idcode, flags, phasors, analogs, digitals = fields.take(">H16x4H")
    names = [fields.counted_name() for _ in range(phasors + analogs + _LABELS_PER_DIGITAL_WORD * digitals)]
    channels = tuple(_scaled_channel(name, *fields.take(">2xBxff")) for name in names[:phasors])
    # ANSCALE and DIGUNIT; then position, SVC_CLASS, WINDOW, GRP_DLY, FNOM and CFGCNT
    fields.skip(8 * analogs + 4 * digitals + 25)
    return _station(name, idcode, channels, flags, analogs, digitals)


def _scaled_channel(name: str, kind: int, scale: float, lag: float) -> Channel:
    if not (0 <= scale < math.inf and math.isfinite(lag)):
        raise ConfigurationError("a PHSCALE is negative or not finite")
    # Devices that send floating point leave the scale at 0 as well as at 1.
    return Channel(name, bool(kind & _IS_CURRENT), scale, scale or 1.0, lag, _COMPONENTS.get(kind & 0x7))


def _station(name: str, idcode: int, channels: tuple[Channel, ...], flags: int, analogs: int, digitals: int) -> Station:
    trailing = (8 if flags & _FLOAT_FREQUENCY else 4) + analogs * (4 if flags & _FLOAT_ANALOGS else 2) + 2 * digitals
    return Station(name, idcode, channels, bool(flags & _POLAR), bool(flags & _FLOAT_PHASORS), trailing)
