"""A file's header: which row it is, and which columns make up each phasor."""

import re
from collections.abc import Container, Sequence
from dataclasses import dataclass, field, replace

from ybus.recordings.names import UNITS, OtherName, Part, PhasorName, Quantity, Role, Unit, recognise, split_unit, tidy
from ybus.recordings.options import ReadOptions
from ybus.refusal import Refusal
from ybus.textfiles.decoding import TextFile, fold, quoted
from ybus.textfiles.tables import Row

_FORMS = ({"mag", "angle"}, {"re", "im"}, {"complex"})
_WORDS = {"v": "voltage", "i": "current", "mag": "magnitude", "re": "real part", "im": "imaginary part"}
_NO_UNIT = ("", "-", "–")
_EXAMPLES = 'such as "v_mag", "mill.a_i_deg" or "VA Angle"'

Name = PhasorName | OtherName | None


@dataclass
class Phasor:
    """The columns of one phasor. With `bus` None, the bus is in the bus column, or else is the file's name."""

    bus: str | None
    phase: str
    quantity: Quantity
    status: int | None
    columns: dict[Part, int] = field(default_factory=dict)
    units: dict[Part, Unit | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Layout:
    """`first_row` is the index, among the file's rows, of the one after the header."""

    line: int
    first_row: int
    headings: list[str]
    roles: dict[Role, int]
    time_unit: Unit | None
    phasors: list[Phasor]
    ignored: list[str]


def find_layout(file: TextFile, rows: Sequence[Row], options: ReadOptions, buses: Container[str]) -> Layout:
    """The layout of a file that begins with these rows. `buses` are the folded names known to be buses."""
    nearest: tuple[int, Row] = (-1, rows[0])
    for index, (line, cells) in enumerate(rows):
        names = _names(cells, options, buses)
        phasors = sum(isinstance(name, PhasorName) for name in names)
        timed = any(isinstance(name, OtherName) and name.role in ("time", "date") for name in names)
        if phasors and timed:
            return _Header(file, rows, index, names, options).layout()
        if (score := phasors + timed) > nearest[0] or (nearest[0] == 0 and len(cells) > len(nearest[1][1])):
            nearest = score, (line, cells)
    line, cells = nearest[1]
    lacking = (
        'no column of times, named such as "time" or "Timestamp"'
        if any(isinstance(name, PhasorName) for name in _names(cells, options, buses))
        else f"no column of phasors, named {_EXAMPLES}"
    )
    shown = ", ".join(map(quoted, cells[:8])) + ", …" * (len(cells) > 8)
    raise file.refusal(line, f"the header has {lacking}, but {shown}; rename columns with --map OLD=NEW")


def _names(cells: Sequence[str], options: ReadOptions, buses: Container[str]) -> list[Name]:
    def read(cell: str, phase_before_quantity: bool) -> Name:
        stem, unit = split_unit(tidy(cell))
        new = options.renames.get(cell) or options.renames.get(stem)
        name = recognise(new or cell, buses, phase_before_quantity=phase_before_quantity)
        if new and name and unit and fold(unit) in UNITS and not split_unit(new)[1]:
            return replace(name, unit=unit)
        return name

    names = [read(cell, True) for cell in cells]
    phases = [name.phase for name in names if isinstance(name, PhasorName) and name.part != "complex"]
    phases = phases or [name.phase for name in names if isinstance(name, PhasorName)]
    # Beside "d_v_mag", "a_v_mag" is bus a of a balanced feeder.
    return [read(cell, False) for cell in cells] if "" in phases and any(phases) else names


class _Header:
    def __init__(
        self, file: TextFile, rows: Sequence[Row], index: int, names: list[Name], options: ReadOptions
    ) -> None:
        self._file, self._options, self._names = file, options, names
        self._line, self._headings = rows[index][0], [tidy(cell) for cell in rows[index][1]]
        self._first_row = index + 1
        if index + 1 < len(rows) and self._take_units(rows[index + 1][1]):
            self._first_row += 1
        if index > 0:
            self._take_stations(rows[index - 1][1])

    def layout(self) -> Layout:
        roles = self._roles()
        phasors = self._phasors()
        if "bus" in roles and (named := next((phasor for phasor in phasors if phasor.bus), None)):
            heading = self._heading(min(named.columns.values()))
            raise self._refusal(
                f"column {self._heading(roles['bus'])} gives each row's bus, but column {heading} names one too; "
                "leave one of them out with --map NAME=ignore"
            )
        time = self._names[roles["time"]]
        unit = UNITS.get(fold(time.unit or "")) if time else None
        ignored = [heading for heading, name in zip(self._headings, self._names, strict=True) if heading and not name]
        time_unit = unit if unit and "time" in unit.measures else self._options.units.get("time")
        return Layout(self._line, self._first_row, self._headings, roles, time_unit, phasors, ignored)

    def _take_units(self, cells: Sequence[str]) -> bool:
        """Read the row below the header as its units, if that is what it is."""
        units = [fold(cell).strip("()[]") for cell in cells]
        if any(re.search(r"\d", unit) for unit in units):
            return False
        for column, (name, unit) in enumerate(zip(self._names, units, strict=False)):
            if name and unit not in _NO_UNIT and (isinstance(name, PhasorName) or unit in UNITS):
                self._names[column] = replace(name, unit=unit)
        return True

    def _take_stations(self, above: Sequence[str]) -> None:
        """Where names repeat with no Status column between them, the row above holds the stations as merged cells."""
        unnamed = [name for name in self._names if isinstance(name, PhasorName) and name.bus is None]
        if len(set(unnamed)) == len(unnamed) or any(isinstance(n, OtherName) and n.station for n in self._names):
            return
        station = None
        for column, name in enumerate(self._names):
            station = (tidy(above[column]) if column < len(above) else None) or station
            if isinstance(name, PhasorName) and name.bus is None:
                self._names[column] = replace(name, bus=station)

    def _roles(self) -> dict[Role, int]:
        roles: dict[Role, int] = {}
        for column, name in enumerate(self._names):
            if isinstance(name, OtherName) and name.role not in ("status", "ignore"):
                if name.role in roles:
                    both = f"{self._heading(roles[name.role])} and {self._heading(column)}"
                    raise self._refusal(f"columns {both} both give the {name.role}; drop one with --map NAME=ignore")
                roles[name.role] = column
        if "time" not in roles:
            roles["time"] = roles.pop("date")
        return roles

    def _phasors(self) -> list[Phasor]:
        statuses = {k: n.station for k, n in enumerate(self._names) if isinstance(n, OtherName) and n.role == "status"}
        named = {k: name for k, name in enumerate(self._names) if isinstance(name, PhasorName)}
        owners = {fold(station): column for column, station in statuses.items() if station}
        # A Status column leads its station's channels, unless the header ends with one and does not begin with one.
        trailing = bool(statuses) and min(named) < min(statuses) and max(named) < max(statuses)
        phasors: dict[tuple[str, str, str], Phasor] = {}
        for column, name in named.items():
            if trailing:
                status = min((k for k in statuses if k > column), default=None)
            else:
                status = max((k for k in statuses if k < column), default=None)
            if name.bus:
                status = owners.get(fold(name.bus), None if owners else status)
            elif status is None and len(statuses) == 1:
                status = next(iter(statuses))
            elif status is None and owners:
                raise self._refusal(f"column {self._heading(column)} follows no station's Status column")
            bus = name.bus or (None if status is None else statuses[status])
            key = (fold(bus or ""), name.phase, name.quantity)
            phasor = phasors.setdefault(key, Phasor(bus, name.phase, name.quantity, status))
            if name.part in phasor.columns:
                both = f"{phasor.columns[name.part] + 1} and {column + 1}"
                raise self._refusal(
                    f"columns {both}, {self._heading(phasor.columns[name.part])} and {self._heading(column)}, "
                    "mean the same channel; put each one's bus in its name, or drop one with --map NAME=ignore"
                )
            phasor.columns[name.part], phasor.units[name.part] = column, self._unit(column, name)
        return [self._completed(phasor) for phasor in phasors.values()]

    def _unit(self, column: int, name: PhasorName) -> Unit | None:
        measure = "angle" if name.part == "angle" else name.quantity
        if name.unit is None:
            return self._options.units.get(measure)
        unit = UNITS.get(fold(name.unit))
        if unit is None or measure not in unit.measures:
            raise self._refusal(
                f"column {self._heading(column)} is in {quoted(name.unit)}, which is no known unit of "
                f"{_WORDS.get(measure, measure)}; those are V, kV and pu, A, kA, mA and pu, and deg and rad"
            )
        return unit

    def _completed(self, phasor: Phasor) -> Phasor:
        if set(phasor.columns) == {"complex", "angle"}:
            phasor.columns["mag"], phasor.units["mag"] = phasor.columns.pop("complex"), phasor.units.pop("complex")
        form = next((form for form in _FORMS if form <= set(phasor.columns)), None)
        if form is None:
            part, column = next(iter(phasor.columns.items()))
            (absent,) = next((form for form in _FORMS[:2] if part in form), {part, "angle"}) - {part}
            raise self._refusal(
                f"column {self._heading(column)} has no column for its {_WORDS.get(absent, absent)}; "
                "name that one with --map OLD=NEW, or drop this one with --map NAME=ignore"
            )
        phasor.columns = {part: column for part, column in phasor.columns.items() if part in form}
        sizes = [phasor.units[part] for part in phasor.columns if part != "angle"]
        if sizes[0] != sizes[-1]:
            first, second = map(self._heading, phasor.columns.values())
            raise self._refusal(f"columns {first} and {second} are parts of one phasor, but differ in their units")
        return phasor

    def _heading(self, column: int) -> str:
        return quoted(self._headings[column])

    def _refusal(self, cause: str) -> Refusal:
        return self._file.refusal(self._line, cause)
