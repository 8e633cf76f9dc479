"""The headings of particular tools, rewritten in the plain form `station channel part` that `names` reads."""

import re
from collections import defaultdict
from collections.abc import Collection, Container, Sequence
from dataclasses import dataclass
from typing import Literal, cast

from ybus.recordings.matching import contained_in, words
from ybus.recordings.names import GAP, MAX_HEADING_LENGTH, UNITS, OtherName, PhasorName, recognise, split_unit, tidy
from ybus.textfiles.decoding import fold

Statistic = Literal["mean", "min", "max", "count"]

# BTrDB's plotter writes "site/mill/L1MAG, ver. 12 (Mean)", and its Python client "site/mill/L1MAG-mean".
_VERSION = re.compile(r",\s*ver\.\s*\d+", re.IGNORECASE)
_STATISTIC = re.compile(rf"(.+?)(?:\s*[(\[]|{GAP}+)(mean|avg|average|min|max|count)[)\]]?", re.IGNORECASE)
_POINT_ID = re.compile(r"^\[\d+\]\s*")
# openPDC: ACME_MILL-PM1:PhaseA_VoltageMagnitude, ACME_MILL-PA1:VPHA, and with a vendor, ACME_MILL-PA1:ABBVH
_POINT_TAG = re.compile(r"(?P<station>.+)[-_ ]P(?P<part>[MA])(?P<index>\d+)[:._ ](?P<signal>.+)", re.IGNORECASE)
_TAG_QUANTITY = re.compile(r"(voltage|current)|([vi])(?:ph[ma]|h)?$")
_TAG_PHASE = re.compile(r"phase[_ ]?([abc])|([abc])ph(?=[vi]h?$)|(pos[_ ]?seq|psq)|(neg[_ ]?seq|zero[_ ]?seq|[nz]sq)")
# Its later default puts the kV before the part, and repeats a label such as VA: ACME_MILL-VA_VA_138:MAG
_LABELLED_TAG = re.compile(r"(.+?)(?:-[VI][ABC012]\w{0,3})?[-_]([VI][ABC012])(?:_\d+)?:(MAG|ANG)", re.IGNORECASE)
# PMU Connection Tester: mill Voltage0 Angle VA
_TESTER = re.compile(
    rf"(?:(?P<station>.+?){GAP}+)?(?P<quantity>voltage|current){GAP}?(?P<index>\d+){GAP}+"
    rf"(?P<part>angle|magnitude){GAP}+(?P<label>.+)",
    re.IGNORECASE,
)
_PART = r"(?P<part>magnitude|mag|angle|ang|real|re|imag|im)"
_CHANNEL = r"(?P<channel>[vui](?:[abc]n?|l?[123]|ab|bc|ca))"
_STATION = rf"(?:(?P<station>.+?){GAP}+)??"
# mill VA Phasor Magnitude, mill Phasor 1 Magnitude VA
_WORD_PHASOR = re.compile(rf"(?<={GAP})phasor(?:{GAP}?\d+)?{GAP}+", re.IGNORECASE)
# mill Magnitude VA, mill MAG(VA)
_PART_FIRST = re.compile(rf"{_STATION}{_PART}(?:{GAP}+|{GAP}*\(){_CHANNEL}\)?", re.IGNORECASE)
# mill Voltage Magnitude Phase A, mill VMAGA, mill_VM_A
_PHASE_LAST = re.compile(
    rf"{_STATION}(?P<quantity>voltage|current|[vui]){GAP}*(?P<part>magnitude|mag|m|angle|ang|a)"
    rf"{GAP}*(?:phase{GAP}*)?(?P<phase>[abc])",
    re.IGNORECASE,
)
# openPDC's signal types after a label: MILL:VA:VPHM, MILL_VA_PA, MILL:VA-PM1
_SIGNAL_TYPE = re.compile(rf"{_STATION}{_CHANNEL}{GAP}+(?:[vi]ph|p)(?P<part>[ma])\d*", re.IGNORECASE)
# VA Magnitude mill, VA_MAG (mill)
_STATION_LAST = re.compile(
    rf"{_CHANNEL}{GAP}*{_PART}(?:{GAP}+|{GAP}*[(\[])(?P<station>[^()\[\]]+)[)\]]?", re.IGNORECASE
)
_STATUS_WORDS = (
    rf"(?:(?:pmu|data|c37\.?118){GAP}*)?(?:status|stat|quality|qual|flags?|sf|qf)"
    rf"(?:{GAP}*(?:word|flags?|code|bits|raw))?"
)
_LOOSE_STATUSES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?:(.+?){GAP}+)??{_STATUS_WORDS}",
        rf"{_STATUS_WORDS}{GAP}+(.+)",
        r"(.+):(?:(?:[a-z]{3}_?)?s|st)",
    )
]
_WIDE_MARKS = str.maketrans("（）［］：", "()[]:")
_NO_STATION = frozenset({"pmu", "data", "device", "frame", "c37.118", "c37"})


@dataclass(frozen=True)
class Heading:
    """`statistic` is set for a summary of a window of time. A `phase_assumed` follows from the phasor's number."""

    text: str
    statistic: Statistic | None = None
    phase_assumed: bool = False


@dataclass(frozen=True)
class _Numbered:
    """A part of a station's phasor number `index`. `phase` is None if the heading does not tell it."""

    station: str
    quantity: str
    index: int
    part: str
    phase: str | None
    unit: str | None


def plain_headings(cells: Sequence[str], meters: Collection[str] = ()) -> list[Heading]:
    """A header row in the plain form. `meters` are the folded names that are known to be meters."""
    cells = [
        _VERSION.sub("", _POINT_ID.sub("", tidy(cell).translate(_WIDE_MARKS)))
        if len(cell) <= MAX_HEADING_LENGTH
        else ""
        for cell in cells
    ]
    stems, statistics = zip(*map(_split_statistic, cells), strict=True)
    as_written = set(map(fold, stems))
    numbered = [_point_tag(stem) or _tester(stem) for stem in stems]
    phases = _phases_by_number([phasor for phasor in numbered if phasor and phasor.phase is None])
    texts = [
        _spelt_out(phasor, phases) or stem if phasor else _in_order(stem, as_written, meters)
        for stem, phasor in zip(stems, numbered, strict=True)
    ]
    unsummarised = set(map(fold, cells))
    headings = []
    for cell, stem, text, statistic, phasor in zip(cells, stems, texts, statistics, numbered, strict=True):
        if statistic and (fold(stem) in unsummarised or not isinstance(recognise(text), PhasorName)):
            headings.append(Heading(cell))
        else:
            headings.append(Heading(text, statistic, phasor is not None and phasor.phase is None))
    return _with_statuses(headings, meters)


def _split_statistic(cell: str) -> tuple[str, Statistic | None]:
    if not (found := _STATISTIC.fullmatch(cell)):
        return cell, None
    word = found[2].lower()
    return found[1], "mean" if word.startswith("av") else cast(Statistic, word)


def _point_tag(heading: str) -> _Numbered | None:
    name, unit = split_unit(heading)
    tag = _POINT_TAG.fullmatch(name)
    if not tag:
        return None
    part = "mag" if tag["part"].lower() == "m" else "angle"
    signal = tag["signal"].lower()
    if not (quantity := _TAG_QUANTITY.search(signal)):
        if isinstance(label := recognise(signal), PhasorName) and label.phase in ("a", "b", "c"):
            return _Numbered(tag["station"], label.quantity, int(tag["index"]), part, label.phase, unit)
        return None
    phase = None
    if found := _TAG_PHASE.search(signal):
        phase = found[1] or found[2] or ("+" if found[3] else "0")
    letter = quantity[2] or ("v" if quantity[1] == "voltage" else "i")
    return _Numbered(tag["station"], letter, int(tag["index"]), part, phase, unit)


def _tester(heading: str) -> _Numbered | None:
    name, unit = split_unit(heading)
    found = _TESTER.fullmatch(name)
    if not found or fold(found["label"]) in UNITS.keys() - {"a"}:
        return None
    quantity = "v" if found["quantity"].lower() == "voltage" else "i"
    label = recognise(found["label"]) or recognise(f"{found['label']} {quantity}")
    phase = label.phase or None if isinstance(label, PhasorName) else None
    return _Numbered(found["station"] or "", quantity, int(found["index"]), found["part"], phase, unit)


def _phases_by_number(phasors: Sequence[_Numbered]) -> dict[tuple[str, str, int], str]:
    """A station's only three voltages or currents are its phases in order, and its only one the positive sequence."""
    numbers = defaultdict(set)
    for phasor in phasors:
        numbers[phasor.station, phasor.quantity].add(phasor.index)
    return {
        (*group, index): phase
        for group, indices in numbers.items()
        for index, phase in zip(sorted(indices), {1: "+", 3: "abc"}.get(len(indices), ""), strict=False)
    }


def _spelt_out(phasor: _Numbered, phases: dict[tuple[str, str, int], str]) -> str | None:
    phase = phasor.phase or phases.get((phasor.station, phasor.quantity, phasor.index))
    if phase is None:
        return None
    unit = f" ({phasor.unit})" if phasor.unit else ""
    return f"{phasor.station} {phasor.quantity}{phase.replace('-', '2')} {phasor.part}{unit}".strip()


def _in_order(heading: str, folded: Container[str], meters: Collection[str]) -> str:
    """A heading whose words stand in another order. `folded` are all of the header's."""
    if (found := _STATION_LAST.fullmatch(heading)) and contained_in(found["station"], meters):
        return f"{found['station']} {found['channel']} {found['part']}"
    name, unit = split_unit(heading) if not _PART_FIRST.fullmatch(heading) else (heading, None)
    suffix = f" ({unit})" * bool(unit)
    short = _WORD_PHASOR.sub("", name)
    if found := _PART_FIRST.fullmatch(short) or _SIGNAL_TYPE.fullmatch(short):
        channel = found["channel"]
    elif (found := _PHASE_LAST.fullmatch(short)) and _has_other_phases(heading, name, folded):
        channel = f"{found['quantity']} {found['phase']}"
    else:
        name = short if isinstance(plain := recognise(short), PhasorName) and fold(plain.bus or "") in meters else name
        return _with_angle(_LABELLED_TAG.sub(r"\1 \2 \3", name + suffix), folded)
    part = {"m": "mag", "a": "angle"}.get(found["part"].lower(), found["part"])
    return f"{found['station'] or ''} {channel} {part}{suffix}".strip()


def _has_other_phases(heading: str, name: str, folded: Container[str]) -> bool:
    """Alone, I_MAG_A is in amps, and VAB a voltage between two phases."""
    return all(fold(name[:-1] + phase + heading[len(name) :]) in folded for phase in "abc")


def _with_angle(heading: str, folded: Container[str]) -> str:
    """Beside VA_M, VA_A is an angle. Alone it would be in amps, and V_A a phase."""
    name, unit = split_unit(heading)
    magnitudes = [f"{fold(name)[:-1]}m{suffix}" for suffix in ("", " (v)", " (kv)", " (a)", " (pu)", " [v]", " [a]")]
    if name[-1:] in ("a", "A") and any(magnitude in folded for magnitude in magnitudes):
        angle = f"{name[:-1]} angle" + f" ({unit})" * bool(unit)
        return angle if isinstance(recognise(angle), PhasorName) else heading
    return heading


def _with_statuses(headings: list[Heading], meters: Collection[str]) -> list[Heading]:
    """Each status word as `station Status`. Flags and Quality count only where their station has nothing else."""
    names = [recognise(heading.text, meters) for heading in headings]
    stations = {fold(name.bus) for name in names if isinstance(name, PhasorName) and name.bus}
    # A tag names the phasor's label after its station.
    stations |= {station.rpartition("-")[0] for station in stations if "-" in station}
    plain = list(headings)
    owned: set[str] = set()
    for strict in (True, False):
        for column, (heading, name) in enumerate(zip(headings, names, strict=True)):
            if isinstance(name, OtherName) and name.role == "status" and strict:
                stem, unit, written = split_unit(heading.text)[0], name.unit, name.station or ""
                owner = _station_of(written, stations, meters)
                if owner is None and unit and fold(unit) not in UNITS and not written:
                    owner, unit = _station_of(unit, stations, meters), None
                owner = _loose_owner(stem, stations, meters) if owner is None else owner
                owner = ("" if fold(written) in _NO_STATION else written) if owner is None else owner
            elif name is None and not strict:
                stem, unit = split_unit(heading.text)
                owner = _loose_owner(stem, stations, meters)
                if owner is None or fold(owner) in owned or (owned and not owner):
                    continue
            else:
                continue
            owned.add(fold(owner))
            plain[column] = Heading(f"{owner} Status".strip() + f" ({unit})" * bool(unit))
    return plain


def _loose_owner(name: str, stations: Collection[str], meters: Collection[str]) -> str | None:
    """The station whose status this may be. It is empty if the name tells of none, and None if it is no status."""
    for found in filter(None, (pattern.fullmatch(name) for pattern in _LOOSE_STATUSES)):
        if (owner := _station_of(found[1], stations, meters) if found[1] else "") is not None:
            return owner
    return None


def _station_of(name: str, stations: Collection[str], meters: Collection[str]) -> str | None:
    """The station as its phasors' columns spell it. Either may have a company's name before it."""
    if fold(name) in stations:
        return name
    own = f" {words(name)}"
    alike = [each for each in stations if own.endswith(f" {words(each)}") or f" {words(each)}".endswith(own)]
    if name and len(alike) == 1:
        return alike[0]
    return name if fold(name) in meters else None
