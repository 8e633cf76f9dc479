"""The headings of particular tools, rewritten in the plain form `station channel part` that `names` reads."""

import re
from collections import defaultdict
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Literal, cast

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
_LOOSE_STATUS = re.compile(rf"(?:(.+?){GAP}+)?(?:flags?|quality|qual|sf)|(.+):(?:[a-z]{{3}}_?)?s", re.IGNORECASE)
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


def plain_headings(cells: Sequence[str], meters: Container[str] = ()) -> list[Heading]:
    """A header row in the plain form. `meters` are the folded names that are known to be meters."""
    cells = [
        _VERSION.sub("", _POINT_ID.sub("", tidy(cell).translate(_WIDE_MARKS)))
        if len(cell) <= MAX_HEADING_LENGTH
        else ""
        for cell in cells
    ]
    stems, statistics = zip(*map(_split_statistic, cells), strict=True)
    numbered = [_point_tag(stem) or _tester(stem) for stem in stems]
    phases = _phases_by_number([phasor for phasor in numbered if phasor and phasor.phase is None])
    folded = set(map(fold, stems))
    texts = [
        _spelt_out(phasor, phases) or stem if phasor else _with_angle(_LABELLED_TAG.sub(r"\1 \2 \3", stem), folded)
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
    if not tag or not (quantity := _TAG_QUANTITY.search(signal := tag["signal"].lower())):
        return None
    phase = None
    if found := _TAG_PHASE.search(signal):
        phase = found[1] or found[2] or ("+" if found[3] else "0")
    letter = quantity[2] or ("v" if quantity[1] == "voltage" else "i")
    part = "mag" if tag["part"].lower() == "m" else "angle"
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


def _with_angle(heading: str, folded: Container[str]) -> str:
    """Beside VA_M, VA_A is an angle. Alone it would be in amps, and V_A a phase."""
    name, unit = split_unit(heading)
    magnitudes = [f"{fold(name)[:-1]}m{suffix}" for suffix in ("", " (v)", " (kv)", " (a)", " (pu)", " [v]", " [a]")]
    if name[-1:] in ("a", "A") and any(magnitude in folded for magnitude in magnitudes):
        angle = f"{name[:-1]} angle" + f" ({unit})" * bool(unit)
        return angle if isinstance(recognise(angle), PhasorName) else heading
    return heading


def _with_statuses(headings: list[Heading], meters: Container[str]) -> list[Heading]:
    """Flags and Quality are status words only after a station's name, or where nothing else is."""
    names = [recognise(heading.text, meters) for heading in headings]
    stations = {fold(name.bus) for name in names if isinstance(name, PhasorName) and name.bus}
    # A tag names the phasor's label after its station.
    stations |= {station.rpartition("-")[0] for station in stations if "-" in station}
    owned = {fold(name.station or "") for name in names if isinstance(name, OtherName) and name.role == "status"}

    def plain(heading: Heading, name: PhasorName | OtherName | None) -> Heading:
        stem, unit = split_unit(heading.text)
        if isinstance(name, OtherName) and name.role == "status":
            station, unit = fold(name.station or ""), name.unit
            if station not in _NO_STATION or station in stations or station in meters:
                return heading
            return Heading("Status" + f" ({unit})" * bool(unit))
        if name is None and (found := _LOOSE_STATUS.fullmatch(stem)):
            owner = found[1] or found[2] or ""
            if fold(owner) not in owned and (fold(owner) in stations or fold(owner) in meters or not (owner or owned)):
                owned.add(fold(owner))
                return Heading(f"{owner} Status".strip() + f" ({unit})" * bool(unit))
        return heading

    return list(map(plain, headings, names))
