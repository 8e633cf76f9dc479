"""What a column's name says about its content."""

import math
import re
import unicodedata
from collections.abc import Collection, Container
from dataclasses import dataclass
from typing import Literal

from ybus.textfiles.decoding import fold

Quantity = Literal["v", "i"]
Part = Literal["mag", "angle", "re", "im", "complex"]
Role = Literal["time", "date", "soc", "fraction", "time base", "bus", "phase", "status", "ignore"]


@dataclass(frozen=True)
class Unit:
    """`factor` leads to RMS volts or amps, radians or seconds, unless the unit is `per_unit`, or leaves that open.

    The factor of a status word's unit is the base in which it is written.
    """

    measures: tuple[str, ...]
    factor: float = 1.0
    per_unit: bool | None = False


_RMS_OF_PEAK = 1 / math.sqrt(2)
DEGREES, RADIANS = Unit(("angle",), math.pi / 180), Unit(("angle",))
SECONDS, DAYS = Unit(("time",)), Unit(("time",), 86_400)
UNITS = {
    name: unit
    for names, unit in {
        "v volt volts vrms": Unit(("v",)),
        "kv kvrms": Unit(("v",), 1e3),
        "a amp amps ampere amperes arms": Unit(("i",)),
        "ka": Unit(("i",), 1e3),
        "ma": Unit(("i",), 1e-3),
        "vpeak vpk": Unit(("v",), _RMS_OF_PEAK),
        "kvpeak kvpk": Unit(("v",), 1e3 * _RMS_OF_PEAK),
        "apeak apk": Unit(("i",), _RMS_OF_PEAK),
        "peak pk": Unit(("v", "i"), _RMS_OF_PEAK, per_unit=None),
        "pu p.u. p.u": Unit(("v", "i"), per_unit=True),
        "deg degree degrees °": DEGREES,
        "rad rads radian radians": RADIANS,
        "s sec seconds": SECONDS,
        "ms": Unit(("time",), 1e-3),
        "us μs": Unit(("time",), 1e-6),
        "ns": Unit(("time",), 1e-9),
        "days": DAYS,
        "hex hexadecimal": Unit(("status",), 16),
        "dec decimal": Unit(("status",), 10),
        "bin binary": Unit(("status",), 2),
    }.items()
    for name in names.split()
}
PHASES = {"a": "a", "b": "b", "c": "c", "l1": "a", "l2": "b", "l3": "c"}
MAX_HEADING_LENGTH = 300
POSITIVE_SEQUENCE = "+"
LINE_TO_LINE = {"ab": "ab", "bc": "bc", "ca": "ca", "12": "ab", "23": "bc", "31": "ca"}

GAP = r"[\s_.:/|!#\\-]"
_PARTS: dict[Part, str] = {
    "mag": "magnitude|magn|mag|abs|rms|m",
    "angle": rf"phase{GAP}*angle|angle|ang|arg|phi|phase|ph|degrees?|deg|radians?|rad",
    "re": "real|re",
    "im": "imaginary|imag|im",
}
_PART = "|".join(f"(?P<{part}>{words})" for part, words in _PARTS.items())
_QUANTITY = "(?:(?P<v>voltage|volts?|v|u)|(?P<i>current|curr?|i))"
_PHASE = rf"(?:(?:phase|ph){GAP}*)?(?P<phase>[abc]|l[123])"
_PAIR = r"(?P<pair>ab|bc|ca|l?1-?l?2|l?2-?l?3|l?3-?l?1)"
_POSITIVE = rf"\+|pos(?:itive)?(?:{GAP}*seq(?:uence)?)?"
# sub.a_v, Phase A Voltage
_PHASE_FIRST = rf"{_PHASE}{GAP}+{_QUANTITY}"
_CHANNELS = (
    # VAB, U12, U_L2L3, L3-L1 Voltage
    rf"(?P<v>voltage|volts?|v|u){GAP}*{_PAIR}",
    rf"(?:phase{GAP}*|(?=l)){_PAIR}{GAP}+(?P<v>voltage|volts?|v|u)",
    # VP, V+, I_pos, Positive Sequence Voltage
    rf"{_QUANTITY}{GAP}*(?P<positive>{_POSITIVE}|p(?=.))",
    rf"(?P<positive>{_POSITIVE}){GAP}+{_QUANTITY}",
    # Negative Sequence Voltage, which must not pass for the voltage of a bus "Negative Sequence"
    rf"(?P<unused>(?:neg(?:ative)?|zero){GAP}*seq(?:uence)?){GAP}+{_QUANTITY}",
    _PHASE_FIRST,
    # VA, V_an, U_L1, and relays' VALPM and IAPM; V1 may be phase a or the positive sequence
    rf"{_QUANTITY}{GAP}*(?:{_PHASE}n?|(?P<digit>[0-3]))(?:[lswxyz]?pm)?",
    # a micro-PMU's L1 and C1
    r"(?:(?P<v>l)|(?P<i>c))(?P<conductor>[123])",
    _QUANTITY,
)
_PATTERNS = {
    channel: re.compile(rf"(?:(?P<bus>.+?){GAP}+)??{channel}(?:{GAP}*(?:{_PART}))?", re.IGNORECASE)
    for channel in _CHANNELS
}
_BRACKETED = re.compile(r"\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]$")
_SUFFIXED = re.compile(rf"{GAP}+(?:in )?(p\.u\.?|[^\s_.:/|-]+)$", re.IGNORECASE)
_STATUS = re.compile(rf"(?:(.+?){GAP}+)?(?:status|stat)(?:{GAP}*(?:word|flags?|code|bits))?", re.IGNORECASE)
_ROLE_NAMES: dict[Role, str] = {
    "time": "t ts time timestamp datetime dateandtime epoch unixtime epochtime utc timeutc utctime timestamputc",
    "date": "date",
    "soc": "soc pmusoc secondofcentury secondsofcentury",
    "fraction": "fracsec fracsecs pmufracsec frasec frac fos fractionofsec fractionofsecond fractionalseconds fraction",
    "time base": "timebase",
    "bus": "bus busid busname station stationname node meter device pmu meterid pmuname",
    "phase": "phase ph",
    "ignore": "ignore",
}
_FRACTION_UNITS = {
    name: unit
    for unit, names in {
        "ms": "ms msec millis millisecond milliseconds",
        "us": "us μs usec micros microsecond microseconds",
        "ns": "ns nsec nanos nanosecond nanoseconds",
    }.items()
    for name in names.split()
}
_ROLES = {name: role for role, names in _ROLE_NAMES.items() for name in names.split()}


@dataclass(frozen=True)
class PhasorName:
    """`bus` names a meter, and `unit` is as written.

    `phase` is empty, a letter, two letters, a sequence's sign, or a digit whose meaning depends on the other columns.
    """

    bus: str | None
    phase: str
    quantity: Quantity
    part: Part
    unit: str | None


@dataclass(frozen=True)
class OtherName:
    """`station` is the name before "Status"."""

    role: Role
    unit: str | None = None
    station: str | None = None


def tidy(text: str) -> str:
    """A name as it is shown: accents composed, and no padding."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\0", "").split())


def split_unit(name: str) -> tuple[str, str | None]:
    """The name without a unit in brackets at its end, and that unit."""
    found = _BRACKETED.search(name)
    return (name[: found.start()], found[1]) if found else (name, None)


def recognise(
    heading: str, buses: Container[str] = (), *, phase_before_quantity: bool = True
) -> PhasorName | OtherName | None:
    """`buses` are the folded names that are known to be meters, which settles whether `feeder_a_v` has a phase."""
    if len(heading) > MAX_HEADING_LENGTH:
        return None
    name, unit = split_unit(tidy(heading).lstrip("#% "))
    if unit and re.fullmatch(_PART, unit, re.IGNORECASE) and fold(unit) not in (*UNITS, "rms"):
        name, unit = f"{name} {unit}", None
    if fold(name) in _FRACTION_UNITS:
        return OtherName("fraction", _FRACTION_UNITS[fold(name)])
    readings = [(name, None if fold(unit or "") in ("rms", "") else unit)]
    if unit is None and (suffix := _SUFFIXED.search(name)) and fold(suffix[1]) in UNITS:
        # In "v_mag_V" the last word is a unit, but in "sub_v" and "V_a" it is not.
        readings.append((name[: suffix.start()], suffix[1]))
    for stem, stem_unit in readings:
        role = _ROLES.get(re.sub(GAP, "", fold(stem)))
        # "time_s" is a time, but "bus_v" is a voltage.
        if role and (
            stem == name or (role in ("time", "soc", "fraction") and "time" in UNITS[fold(stem_unit or "")].measures)
        ):
            return OtherName(role, stem_unit)
        if (status := _STATUS.fullmatch(stem)) and (stem == name or "status" in UNITS[fold(stem_unit or "")].measures):
            return OtherName("status", stem_unit, status[1])
    patterns = [pattern for channel, pattern in _PATTERNS.items() if phase_before_quantity or channel != _PHASE_FIRST]
    found = [_phasor(match, unit) for stem, unit in readings for p in patterns if (match := p.fullmatch(stem))]
    return min(found, key=lambda name: (fold(name.bus or "") not in buses, len(name.bus or "")), default=None)


def _phasor(match: re.Match[str], unit: str | None) -> PhasorName:
    words = match.groupdict()
    part: Part = next((part for part in _PARTS if words[part]), "complex")
    if part == "angle" and words[part].lower() in UNITS:
        # "v_deg" says degrees only loosely: people write "v_deg (rad)".
        unit = unit or words[part]
    if conductor := words.get("conductor"):
        phase = PHASES[f"l{conductor}"]
    elif pair := words.get("pair"):
        phase = LINE_TO_LINE[re.sub("[l-]", "", pair.lower())]
    elif words.get("positive") or words.get("unused"):
        phase = POSITIVE_SEQUENCE if words.get("positive") else "-"
    else:
        phase = words.get("digit") or PHASES.get((words.get("phase") or "").lower(), "")
    return PhasorName(words["bus"], phase, "v" if words.get("v") else "i", part, unit)


def channel_phase(phase: str, siblings: Collection[str], *, balanced: bool, line_to_line: bool = False) -> str | None:
    """The phase of the meter's channel that a name stands for, or None if it stands for none.

    `siblings` are the phases of all the meter's like names. V1 is phase a beside V2 and V3, and otherwise the positive
    sequence, which is what a balanced feeder's meter has. A line-to-line meter's phase a is ab, or else a.
    """
    if line_to_line and not balanced and any(len(sibling) == 2 for sibling in siblings):
        return phase[0] if len(phase) == 2 else None
    if phase in ("", "a", "b", "c"):
        return phase
    if phase.isdigit() and "3" in siblings and "a" not in siblings:
        return PHASES.get(f"l{phase}")
    if not balanced or "" in siblings:
        return None
    return "" if phase == POSITIVE_SEQUENCE or (phase == "1" and POSITIVE_SEQUENCE not in siblings) else None
