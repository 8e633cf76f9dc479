"""A record's configuration: its channels, their scales, and its clock."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo

from ybus.recordings.options import DateOrder
from ybus.textfiles.decoding import quoted

ENCODINGS = {"ascii": None, "binary": "<i2", "binary32": "<i4", "float32": "<f4"}
_TIME_CODE = re.compile(r"([+-]?)(\d{1,2})(?:h(\d\d))?", re.IGNORECASE)
_SECTION = re.compile(r"--- file type", re.IGNORECASE)


class ConfigurationError(ValueError):
    """The message says what is wrong with the line last read."""


@dataclass(frozen=True)
class Analog:
    """Its value is `gain` times the stored number plus `offset`, and `ratio` leads from that to the primary side."""

    name: str
    phase: str
    unit: str
    gain: float
    offset: float
    ratio: float


@dataclass(frozen=True)
class Digital:
    name: str
    phase: str


@dataclass(frozen=True)
class Configuration:
    """`rates` pairs each sampling rate with the number of its last sample. `tick` is the seconds of one stamp."""

    station: str
    year: int
    analogs: list[Analog]
    digitals: list[Digital]
    rates: list[tuple[float, int]]
    start: str
    encoding: str
    tick: float
    zone: tzinfo | None

    @property
    def date_order(self) -> DateOrder:
        return "mdy" if self.year < 1999 else "dmy"


def parse_configuration(lines: Iterator[str]) -> Configuration:
    def fields(least: int, what: str) -> list[str]:
        found = [field.strip() for field in next(lines, "").split(",")]
        if len(found) < least or not any(found):
            raise ConfigurationError(f"expected {what}, separated by commas")
        return found

    station, _, *edition = fields(2, "the station, the device and the standard's year")
    counts = fields(3, "the numbers of channels, as in 12,8A,4D")
    analog_count, digital_count = (int(_number(count.rstrip("aAdD"))) for count in counts[1:3])
    analogs = [_analog(fields(10, "the 10 or 13 fields of an analog channel")) for _ in range(analog_count)]
    digitals = [_digital(fields(3, "the 3 or 5 fields of a status channel")) for _ in range(digital_count)]
    fields(1, "the line frequency")
    rate_count = int(_number(fields(1, "the number of sampling rates")[0]))
    pairs = (fields(2, "a sampling rate and its last sample") for _ in range(max(rate_count, 1)))
    rates = [(_number(rate), int(_number(last))) for rate, last, *_ in pairs]
    day, time, *_ = fields(2, "the date and time of the first sample")
    fields(2, "the date and time of the trigger")
    encoding = fields(1, "the type of the data file")[0].lower()
    if encoding not in ENCODINGS:
        raise ConfigurationError(f"the type {quoted(encoding)} is none of ASCII, BINARY, BINARY32 and FLOAT32")
    multiplier = _optional(lines)
    tick = (1e-9 if len(time.partition(".")[2]) > 6 else 1e-6) * (_number(multiplier) if multiplier else 1)
    zone = _zone(_optional(lines)) if multiplier else None
    year = int(edition[0]) if edition and edition[0].isdecimal() else 1991
    return Configuration(station, year, analogs, digitals, rates, f"{day} {time}", encoding, tick, zone)


def _optional(lines: Iterator[str]) -> str:
    line = next(lines, "")
    return "" if _SECTION.match(line) else line.split(",")[0].strip()


def _analog(fields: list[str]) -> Analog:
    _, name, phase, _, unit, gain, offset, *rest = fields
    ratio = 1.0
    if len(rest) >= 6 and rest[5].lower() == "s":
        primary, secondary = _number(rest[3]), _number(rest[4])
        if not primary > 0 < secondary:
            raise ConfigurationError("the values are secondary, but the transformer's ratio is not above zero")
        ratio = primary / secondary
    return Analog(name, phase.lower(), unit, _number(gain), _number(offset or "0"), ratio)


def _digital(fields: list[str]) -> Digital:
    return Digital(fields[1], fields[2].lower() if len(fields) > 3 else "")


def _zone(code: str) -> tzinfo | None:
    if not (found := _TIME_CODE.fullmatch(code)) or int(found[2]) > 14:
        return None
    offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
    return timezone(-offset if found[1] == "-" else offset)


def _number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ConfigurationError(f"{quoted(text)} is not a number")
