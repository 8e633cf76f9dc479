"""Data frames: their time, each station's status word, and its phasors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ybus.c37118.configuration import Configuration, Station
from ybus.c37118.framing import Frame

_RADIANS_PER_COUNT = 1e-4
_ABSENT = -0x8000
_CLOCK_FAILURE = 0xF
_CONFIGURATION_CHANGE = 0x0400
_FAULTS = ((0xC000, "data error or test mode"), (0x2000, "clock not synchronised"), (0x1000, "time stamped on arrival"))


def status_fault(stat: int) -> str | None:
    """Why a STAT word forbids the use of its phasors, if it does. A trigger (0x0800) does not."""
    return next((fault for bits, fault in _FAULTS if stat & bits), None)


@dataclass(frozen=True, slots=True)
class Reading:
    """One station in one frame. A phasor is (magnitude in volts or amps, angle in radians), or None if missing."""

    station: Station
    stat: int
    phasors: list[tuple[float, float] | None]


@dataclass(frozen=True, slots=True)
class DataFrame:
    """A frame with the configuration that was in force for it. It stays packed until its readings are asked for."""

    frame: Frame
    configuration: Configuration

    @property
    def t(self) -> float:
        """Epoch seconds."""
        return self.frame.soc + self.frame.fracsec / self.configuration.time_base

    @property
    def time_fault(self) -> str | None:
        """Why the frame's time cannot be used, if it cannot."""
        if self.frame.time_quality & 0xF == _CLOCK_FAILURE:
            return "clock failure"
        return "FRACSEC beyond TIME_BASE" if self.frame.fracsec >= self.configuration.time_base else None

    def change_flags(self) -> list[bool | None]:
        """Whether each station announces a change of configuration; None where its STAT word is not to be trusted."""
        stats = (int.from_bytes(self.frame.payload[offset : offset + 2]) for _, offset in self._blocks())
        return [None if stat & 0x8000 else bool(stat & _CONFIGURATION_CHANGE) for stat in stats]

    def readings(self) -> list[Reading]:
        return [_reading(station, self.frame.payload, offset) for station, offset in self._blocks()]

    def _blocks(self) -> Iterator[tuple[Station, int]]:
        offset = 0
        for station in self.configuration.stations:
            yield station, offset
            offset += station.block.size


def _reading(station: Station, payload: bytes, offset: int) -> Reading:
    stat, *numbers = station.block.unpack_from(payload, offset)
    phasors: list[tuple[float, float] | None] = []
    for channel, first, second in zip(station.channels, numbers[0::2], numbers[1::2], strict=True):
        # An integer magnitude is unsigned, so 0x8000 is an ordinary value there and never equals _ABSENT.
        if not math.isfinite(first + second) or (not station.floating and _ABSENT in (first, second)):
            phasors.append(None)
            continue
        magnitude, angle = (first, second) if station.polar else (math.hypot(first, second), math.atan2(second, first))
        if not station.floating:
            magnitude *= channel.step
            angle *= _RADIANS_PER_COUNT if station.polar else 1
        phasors.append((magnitude, angle))
    return Reading(station, stat, phasors)
