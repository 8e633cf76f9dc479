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
Role = Literal["time", "date", "bus", "phase", "status", "ignore"]


@dataclass(frozen=True)
class Unit:
    """`factor` leads to volts, amps, radians or seconds, unless the unit is `per_unit`."""

    measures: tuple[str, ...]
    factor: float = 1.0
    per_unit: bool = False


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
        "pu p.u. p.u": Unit(("v", "i"), per_unit=True),
        "deg degree degrees °": DEGREES,
        "rad radian radians": RADIANS,
        "s sec seconds": SECONDS,
        "ms": Unit(("time",), 1e-3),
        "us μs": Unit(("time",), 1e-6),
        "ns": Unit(("time",), 1e-9),
        "days": DAYS,
    }.items()
    for name in names.split()
}
PHASES = {"a": "a", "b": "b", "c": "c", "l1": "a", "l2": "b", "l3": "c"}

_GAP = r"[\s_.:/|-]"
_PARTS: dict[Part, str] = {
    "mag": "magnitude|magn|mag|abs|rms|m",
    "angle": rf"phase{_GAP}*angle|angle|ang|arg|phi|phase|degrees?|deg|radians?|rad",
    "re": "real|re",
    "im": "imaginary|imag|im",
}
_PART = "|".join(f"(?P<{part}>{words})" for part, words in _PARTS.items())
_QUANTITY = "(?:(?P<v>voltage|volts?|v|u)|(?P<i>current|curr?|i))"
_PHASE = rf"(?:(?:phase|ph){_GAP}*)?(?P<phase>[abc]|l[123])"
_CHANNELS = (
    # sub.a_v, Phase A Voltage
    rf"{_PHASE}{_GAP}+{_QUANTITY}",
    # VA, V_an, U_L1, and relays' VALPM and IAPM; V1 may be phase a or the positive sequence
    rf"{_QUANTITY}{_GAP}*(?:{_PHASE}n?|(?P<digit>[0-3]))(?:[lswxyz]?pm)?",
    # a micro-PMU's L1 and C1
    r"(?:(?P<v>l)|(?P<i>c))(?P<conductor>[123])",
    _QUANTITY,
)
_PATTERNS = [
    re.compile(rf"(?:(?P<bus>.+?){_GAP}+)??{channel}(?:{_GAP}*(?:{_PART}))?", re.IGNORECASE) for channel in _CHANNELS
]
_BRACKETED = re.compile(r"\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]$")
_SUFFIXED = re.compile(rf"{_GAP}+(?:in )?(p\.u\.?|[^\s_.:/|-]+)$", re.IGNORECASE)
_STATUS = re.compile(rf"(?:(.+?){_GAP}+)?(?:status|stat)", re.IGNORECASE)
_ROLE_NAMES: dict[Role, str] = {
    "time": "t ts time timestamp datetime dateandtime epoch unixtime epochtime utc timeutc utctime timestamputc",
    "date": "date",
    "bus": "bus busid busname station stationname node meter device pmu",
    "phase": "phase ph",
    "ignore": "ignore",
}
_ROLES = {name: role for role, names in _ROLE_NAMES.items() for name in names.split()}


@dataclass(frozen=True)
class PhasorName:
    """`phase` is a letter, empty, or a digit whose meaning depends on the other columns. `unit` is as written."""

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
    """`buses` are the folded names that are known to be buses, which settles whether `feeder_a_v` has a phase."""
    if len(heading) > 300:
        return None
    name, unit = split_unit(tidy(heading).lstrip("#% "))
    if unit and re.fullmatch(_PART, unit, re.IGNORECASE) and fold(unit) not in (*UNITS, "rms"):
        name, unit = f"{name} {unit}", None
    readings = [(name, None if fold(unit or "") in ("rms", "") else unit)]
    if unit is None and (suffix := _SUFFIXED.search(name)) and fold(suffix[1]) in UNITS:
        # In "v_mag_V" the last word is a unit, but in "sub_v" and "V_a" it is not.
        readings.append((name[: suffix.start()], suffix[1]))
    for stem, stem_unit in readings:
        role = _ROLES.get(re.sub(_GAP, "", fold(stem)))
        # "time_s" is a time, but "bus_v" is a voltage.
        if role and (stem == name or (role == "time" and "time" in UNITS[fold(stem_unit or "")].measures)):
            return OtherName(role, stem_unit)
    if status := _STATUS.fullmatch(name):
        return OtherName("status", station=status[1])
    patterns = _PATTERNS if phase_before_quantity else _PATTERNS[1:]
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
    else:
        phase = words.get("digit") or PHASES.get((words.get("phase") or "").lower(), "")
    return PhasorName(words["bus"], phase, "v" if words["v"] else "i", part, unit)


def node_phase(phase: str, siblings: Collection[str], balanced: bool) -> str | None:
    """The phase of the node that a channel measures, or None if it measures none.

    `siblings` are the phases of all the like channels at its bus. V1 is phase a beside V2 and V3, and otherwise the
    positive sequence, which is what the one node of a balanced bus has.
    """
    if not phase.isdigit():
        return phase
    if "3" in siblings and "a" not in siblings:
        return PHASES.get(f"l{phase}")
    return "" if phase == "1" and balanced and "" not in siblings else None
