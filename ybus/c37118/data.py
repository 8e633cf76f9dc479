"""Data frames: their time, each station's status word, and its phasors."""

import math
from collections.abc import Container, Iterator
from dataclasses import dataclass

from ybus.c37118.configuration import Configuration, Station
from ybus.c37118.framing import Frame
from ybus.c37118.quality import CONFIGURATION_CHANGE, DATA_INVALID, Doubt, clock_fault

_RADIANS_PER_COUNT = 1e-4
_ABSENT = -0x8000


@dataclass(frozen=True, slots=True)
class Reading:
    """One station in one frame. A phasor is (magnitude in volts or amps, angle in radians), or None if missing."""

    station: Station
    stat: int
    phasors: list[tuple[float, float] | None]


@dataclass(frozen=True, slots=True)
class DataFrame:
    """A frame with the configuration that was in force for it. It stays packed until its readings are asked for.

    `outdated` says why that configuration may no longer hold.
    """

    frame: Frame
    configuration: Configuration
    outdated: str | None = None
    in_leap_second: bool = False

    @property
    def t(self) -> float:
        """Epoch seconds."""
        return self.frame.soc + self.frame.fracsec / self.configuration.time_base

    @property
    def time_fault(self) -> str | None:
        """Why the frame's time cannot be used, if it cannot."""
        return self._time_fault(())

    def fault(self, accepted: Container[Doubt] = ()) -> str | None:
        """Why none of the frame's readings can be used, if none can."""
        return self.outdated or self._time_fault(accepted)

    def change_flags(self) -> list[bool | None]:
        """Whether each station announces a change of configuration; None where its STAT word is not to be trusted."""
        stats = (int.from_bytes(self.frame.payload[offset : offset + 2]) for _, offset in self._blocks())
        return [None if stat & DATA_INVALID else bool(stat & CONFIGURATION_CHANGE) for stat in stats]

    def readings(self) -> list[Reading]:
        return [_reading(station, self.frame.payload, offset) for station, offset in self._blocks()]

    def _time_fault(self, accepted: Container[Doubt]) -> str | None:
        if self.frame.fracsec >= self.configuration.time_base:
            return "FRACSEC beyond TIME_BASE"
        return "leap second" if self.in_leap_second else clock_fault(self.frame.time_quality, accepted)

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
        if station.polar and not station.floating:
            angle *= _RADIANS_PER_COUNT
        phasors.append((magnitude * (channel.gain if station.floating else channel.step), angle - channel.lag))
    return Reading(station, stat, phasors)
