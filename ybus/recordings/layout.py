"""A table's header: which row it is, and which columns make up each phasor."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ybus.recordings.dialects import Heading, Statistic, plain_headings
from ybus.recordings.matching import words
from ybus.recordings.names import UNITS, OtherName, Part, PhasorName, Quantity, Role, Unit, recognise, split_unit, tidy
from ybus.recordings.options import ReadOptions
from ybus.recordings.series import Catalogue, phasor_words
from ybus.recordings.sources import Source
from ybus.refusal import Refusal
from ybus.textfiles.decoding import fold, quoted
from ybus.textfiles.tables import Row

_FORMS = ({"mag", "angle"}, {"re", "im"}, {"complex"})
_WORDS = {"v": "voltage", "i": "current", "mag": "magnitude", "re": "real part", "im": "imaginary part"}
_NO_UNIT = ("", "-", "–")
_EXAMPLES = 'such as "v_mag", "mill.a_i_deg" or "VA Angle"'
_TIME_ROLES: tuple[Role, ...] = ("time", "soc", "date")
# What pandas calls an index that has no name, or a name such as "Local Time"; and how a date or an epoch count begins.
_MAY_BE_TIME = re.compile(r"|unnamed: 0|index|__index_level_0__|sec(ond)?s?|.*time.*")
_LIKE_A_TIME = re.compile(r"\d{9}|\d[.,]\d+e\+?(09|9|1\d)$|\d{1,3}([.,'’ ]\d{3}){3}|.*\d:\d\d", re.IGNORECASE)
_LIKE_A_STATUS = re.compile(r"stat(us|e)?(?![a-z])|status|qual|flag|lock|sync(?!hro)|valid")
_MOST_COLUMNS_SHOWN = 40

Name = PhasorName | OtherName | None


class NoHeader(Refusal):
    """No row of a table names both a time and a phasor."""


@dataclass
class Phasor:
    """The columns of one phasor. With `station` None, its meter is in the bus column, or else is the file's name.

    `window` holds the other statistics of an angle that is the mean of a window.
    """

    station: str | None
    phase: str
    quantity: Quantity
    status: int | None
    columns: dict[Part, int] = field(default_factory=dict)
    units: dict[Part, Unit | None] = field(default_factory=dict)
    window: dict[Statistic, int] = field(default_factory=dict)

    @property
    def unit(self) -> Unit | None:
        """That of its size."""
        return next(self.units[part] for part in self.columns if part != "angle")


@dataclass(frozen=True)
class Layout:
    """`first_row` is the index, among the table's rows, of the first one with values.

    `units` are those of the columns of times and statuses. `report` tells what was made of each column.
    """

    line: int
    first_row: int
    headings: list[str]
    roles: dict[Role, int]
    units: dict[int, Unit]
    phasors: list[Phasor]
    ignored: list[str]
    assumptions: list[str]
    report: str


def find_layout(source: Source, rows: Sequence[Row], options: ReadOptions, catalogue: Catalogue) -> Layout:
    """The layout of a table that begins with these rows."""
    nearest: _Header | None = None
    for index in range(len(rows)):
        header = _Header(source, rows, index, options, catalogue)
        if header.phasor_columns and header.is_timed:
            return header.layout()
        if nearest is None or header.likeness > nearest.likeness:
            nearest = header
    assert nearest is not None
    raise nearest.lack()


class _Header:
    def __init__(
        self, source: Source, rows: Sequence[Row], index: int, options: ReadOptions, catalogue: Catalogue
    ) -> None:
        self._source, self._rows, self._index, self._options = source, rows, index, options
        self._line, self._headings = rows[index][0], [tidy(cell) for cell in rows[index][1]]
        self._plain = plain_headings([self._renamed(column) for column in range(len(self._headings))], catalogue.known)
        self._names = _names(self._plain, catalogue)
        self._windows = {
            k: name for k, name in enumerate(self._names) if self._plain[k].statistic not in (None, "mean")
        }
        self._unwanted = [k for k, name in enumerate(self._names) if _is_unwanted(name, catalogue)]
        for column in (*self._windows, *self._unwanted):
            self._names[column] = None
        if self.phasor_columns and not self.is_timed and (likely := self._likely_times()):
            self._names[likely[0]] = OtherName("time")

    @property
    def phasor_columns(self) -> int:
        return sum(isinstance(name, PhasorName) for name in self._names)

    @property
    def is_timed(self) -> bool:
        return any(isinstance(name, OtherName) and name.role in _TIME_ROLES for name in self._names)

    @property
    def likeness(self) -> tuple[int, int]:
        """How like a header it is."""
        return self.phasor_columns + self.is_timed, sum(map(bool, self._headings))

    def lack(self) -> Refusal:
        lacking = f"no column of phasors, named {_EXAMPLES}"
        if self.phasor_columns:
            lacking = 'no column of times, named such as "time" or "Timestamp"'
        shown = ", ".join(map(quoted, self._headings[:8])) + ", …" * (len(self._headings) > 8)
        return NoHeader(self._refusal(f"the header has {lacking}, but {shown}; rename columns with --map OLD=NEW"))

    def layout(self) -> Layout:
        rows, index = self._rows, self._index
        roles = self._roles()
        first_row = index + 1
        if self._headings[roles["time"]][:1].isdigit():
            # The user has named the columns by their numbers, and the table has no header.
            first_row, self._headings = index, [f"#{column + 1}" for column in range(len(self._headings))]
        elif index + 1 < len(rows) and self._take_units(rows[index + 1][1]):
            first_row += 1
        if index > 0:
            self._take_stations(rows[index - 1][1])
        phasors = self._phasors()
        if "bus" in roles and (named := next((phasor for phasor in phasors if phasor.station), None)):
            heading = self._heading(min(named.columns.values()))
            raise self._refusal(
                f"column {self._heading(roles['bus'])} gives each row's bus, but column {heading} names one too; "
                "leave one of them out with --map NAME=ignore"
            )
        statuses = {phasor.status for phasor in phasors if phasor.status is not None}
        units = {column: unit for column in statuses if (unit := self._other_unit(column, "status"))}
        if unit := self._other_unit(roles["time"], "time"):
            units[roles["time"]] = unit
        if "fraction" in roles and (unit := self._stated_unit(roles["fraction"], "time")):
            units[roles["fraction"]] = unit
        ignored = [
            heading
            for column, (heading, name) in enumerate(zip(self._headings, self._names, strict=True))
            if heading and column not in self._windows and (not name or (_is_status(name) and column not in statuses))
        ]
        assumptions = self._assumptions(phasors)
        if doubtful := [heading for heading in ignored if _LIKE_A_STATUS.search(fold(heading))]:
            more = f" and {len(doubtful) - 1} more" * (len(doubtful) > 1)
            assumptions.append(
                f"column {quoted(doubtful[0])}{more} may tell of bad readings, but none is left out for it; "
                "if it is a C37.118 status word, say whose with --map 'NAME=METER Status'"
            )
        return Layout(
            self._line, first_row, self._headings, roles, units, phasors, ignored, assumptions, self._report()
        )

    def _renamed(self, column: int) -> str:
        heading, renames = self._headings[column], self._options.renames
        stem, unit = split_unit(heading)
        new = renames.get(f"#{column + 1}") or renames.get(heading) or renames.get(stem)
        if new and unit and fold(unit) in UNITS and not split_unit(new)[1]:
            return f"{new} ({unit})"
        return new or heading

    def _likely_times(self) -> list[int]:
        below = [cells for _, cells in self._rows[self._index + 1 : self._index + 4]]
        return [
            column
            for column, heading in enumerate(self._headings)
            if _MAY_BE_TIME.fullmatch(fold(heading))
            and any(column < len(cells) and _LIKE_A_TIME.match(fold(cells[column])) for cells in below)
        ]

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
        roles["time"] = roles.pop(next(role for role in _TIME_ROLES if role in roles))
        return roles

    def _phasors(self) -> list[Phasor]:
        statuses = {k: n.station for k, n in enumerate(self._names) if isinstance(n, OtherName) and n.role == "status"}
        named = {k: name for k, name in enumerate(self._names) if isinstance(name, PhasorName)}
        owners = {words(station): column for column, station in statuses.items() if station}
        # A Status column leads its station's channels, unless the header ends with one and does not begin with one.
        trailing = bool(statuses) and min(named) < min(statuses) and max(named) < max(statuses)
        windows: dict[Name, dict[Statistic, int]] = {}
        for column, summary in self._windows.items():
            windows.setdefault(summary, {})[self._plain[column].statistic or "mean"] = column
        phasors: dict[tuple[str, str, str], Phasor] = {}
        for column, name in named.items():
            if trailing:
                status = min((k for k in statuses if k > column), default=None)
            else:
                status = max((k for k in statuses if k < column), default=None)
            if name.bus:
                status = _owner(name.bus, owners) if owners else status
            elif status is None and len(statuses) == 1:
                status = next(iter(statuses))
            elif status is None and owners:
                raise self._refusal(f"column {self._heading(column)} follows no station's Status column")
            station = name.bus or (None if status is None else statuses[status])
            key = (fold(station or ""), name.phase, name.quantity)
            phasor = phasors.setdefault(key, Phasor(station, name.phase, name.quantity, status))
            if name.part in phasor.columns:
                both = f"{phasor.columns[name.part] + 1} and {column + 1}"
                raise self._refusal(
                    f"columns {both}, {self._heading(phasor.columns[name.part])} and {self._heading(column)}, "
                    "mean the same channel; put each one's meter in its name, or drop one with --map NAME=ignore"
                )
            phasor.columns[name.part], phasor.units[name.part] = column, self._unit(column, name)
            if name.part == "angle" and self._plain[column].statistic:
                phasor.window = {"mean": column, **windows.get(name, {})}
        return [self._completed(phasor) for phasor in phasors.values()]

    def _unit(self, column: int, name: PhasorName) -> Unit | None:
        measure = "angle" if name.part == "angle" else name.quantity
        if name.unit is None:
            return self._options.units.get(measure)
        unit = UNITS.get(fold(name.unit).replace(" ", ""))
        if unit is None or measure not in unit.measures:
            raise self._refusal(
                f"column {self._heading(column)} is in {quoted(name.unit)}, which is no known unit of "
                f"{_WORDS.get(measure, measure)}; those are V, kV and pu, A, kA, mA and pu, and deg and rad"
            )
        return unit

    def _stated_unit(self, column: int, measure: str) -> Unit | None:
        name = self._names[column]
        unit = UNITS.get(fold(name.unit or "")) if name else None
        return unit if unit and measure in unit.measures else None

    def _other_unit(self, column: int, measure: str) -> Unit | None:
        return self._stated_unit(column, measure) or self._options.units.get(measure)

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

    def _assumptions(self, phasors: Sequence[Phasor]) -> list[str]:
        assumptions = []
        if any(heading.phase_assumed and name for heading, name in zip(self._plain, self._names, strict=True)):
            assumptions.append(
                "headings number their phasors but name no phases, so a station's three are taken to be a, b and c, "
                "and its only one the positive sequence; --map says otherwise"
            )
        if any(phasor.window and not {"min", "max"} <= phasor.window.keys() for phasor in phasors):
            assumptions.append(
                "angles are means of windows, and one is wrong where the angle wrapped round; "
                "export the minimum and maximum too, and those windows are left out"
            )
        return assumptions

    def _report(self) -> str:
        """What was made of each column. Of a wide table, those that were not understood come first."""
        columns = sorted(range(len(self._names)), key=lambda k: k > 8 and bool(self._names[k] or k in self._windows))
        shown = sorted(columns[:_MOST_COLUMNS_SHOWN])
        width = max(len(self._heading(column)) for column in shown)
        lines = [f"  #{column + 1:<3} {self._heading(column):<{width}}  {self._meaning(column)}" for column in shown]
        more = [f"  and {len(columns) - len(shown)} more"] * (len(columns) > len(shown))
        advice = "to correct one: --map 'OLD=mill VA angle', --map '#4=time', or for several, --map '* Winkel=* angle'"
        return "\n".join([f"the columns of {self._source.label} were read as:", *lines, *more, advice])

    def _meaning(self, column: int) -> str:
        match self._names[column]:
            case PhasorName(station, phase, quantity, part, unit):
                owner = f" of {quoted(station)}" if station else ""
                what = "" if part == "complex" else f"{_WORDS.get(part, part)} of the "
                return f"{what}{phasor_words(phase, quantity)}{owner}" + (f", in {quoted(unit)}" if unit else "")
            case OtherName(role, _, station):
                return "left out" if role == "ignore" else role + (f" of {quoted(station)}" if station else "")
        if column in self._windows:
            return f"a window's {self._plain[column].statistic}"
        if column in self._unwanted:
            return 'not used: a line-to-line voltage needs a meter with "voltage": "line_to_line"'
        return "not understood"

    def _heading(self, column: int) -> str:
        return quoted(self._headings[column])

    def _refusal(self, cause: str) -> Refusal:
        return self._source.refusal(self._line, f"{cause}\n{self._report()}")


def _names(headings: Sequence[Heading], catalogue: Catalogue) -> list[Name]:
    names = [recognise(heading.text, catalogue.known) for heading in headings]
    phasors = [name for name in names if isinstance(name, PhasorName) and name.phase in ("", "a", "b", "c")]
    phases = [name.phase for name in phasors if name.part != "complex"] or [name.phase for name in phasors]
    # Beside "d_v_mag", "a_v_mag" is bus a of a balanced feeder.
    if "" in phases and any(phases):
        names = [recognise(heading.text, catalogue.known, phase_before_quantity=False) for heading in headings]
    # Exports often give a sequence's magnitude alone, and that makes no phasor.
    parts = {(n.bus, n.phase, n.quantity, n.part) for n in names if isinstance(n, PhasorName)}
    return [
        None
        if isinstance(name, PhasorName)
        and name.phase in ("+", "-")
        and not any((name.bus, name.phase, name.quantity, part) in parts for part in ("angle", "im"))
        else name
        for name in names
    ]


def _is_unwanted(name: Name, catalogue: Catalogue) -> bool:
    return isinstance(name, PhasorName) and len(name.phase) == 2 and not catalogue.wants_line_to_line


def _is_status(name: Name) -> bool:
    return isinstance(name, OtherName) and name.role == "status"


def _owner(station: str, owners: dict[str, int]) -> int | None:
    """The Status column of the station, whose name a phasor's label may follow."""
    name = words(station)
    while name and name not in owners:
        name = name.rpartition(" ")[0]
    return owners.get(name)
