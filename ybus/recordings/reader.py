"""One file's rows as readings: a time, a series and a complex value."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import TypeVar

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ybus.recordings.layout import Phasor, find_layout
from ybus.recordings.names import DEGREES, PHASES, Role
from ybus.recordings.options import ReadOptions
from ybus.recordings.series import Catalogue, Notes, Series
from ybus.recordings.spool import READING, Readings
from ybus.recordings.status import StatusFormat
from ybus.recordings.times import TimeError, TimeFormat
from ybus.refusal import Refusal
from ybus.textfiles.decoding import TextFile, fold, quoted
from ybus.textfiles.numbers import MISSING, NumberError, NumberFormat
from ybus.textfiles.tables import Row, Table

CELLS_AT_ONCE = 2**16
_HEADER_WITHIN_ROWS = 100
_FORMAT_FROM_CELLS = 4096
# A comment or a total, but not a spreadsheet's error such as #DIV/0!.
_NOT_A_SAMPLE = re.compile(r"#(?![#A-Z/0]+[!?]?$).*|```.*|(?i:(grand )?totals?|sum|average|mean|min|max|eof|end):?")
_ROW_PHASES = PHASES | {"1": "a", "2": "b", "3": "c", "an": "a", "bn": "b", "cn": "c", "": ""}
_LEFT_OUT = -1

T = TypeVar("T")


class FileReader:
    """`widest_bare_angle` is the largest size of any angle whose unit had to be assumed."""

    def __init__(self, path: Path, options: ReadOptions, catalogue: Catalogue, notes: Notes) -> None:
        self.file = TextFile(path, options.encoding, catalogue.declared)
        self.widest_bare_angle = 0.0
        self._options, self._catalogue, self._notes = options, catalogue, notes
        table = Table(self.file)
        head = list(islice(table.rows, _HEADER_WITHIN_ROWS))
        if not head:
            raise Refusal(f"{path} is empty")
        self._layout = find_layout(self.file, head, options, catalogue.known)
        self._rows = self._data_rows(chain(head[self._layout.first_row :], table.rows))
        self._delimiter = table.delimiter
        self._lines: list[int] = []
        self._columns: list[Sequence[str]] = []

    def readings(self) -> Iterator[Readings]:
        """The file's readings, a block of rows at a time."""
        layout, path = self._layout, self.file.path
        if not self._next_block():
            raise self.file.refusal(layout.line, "no rows follow the header")
        self._learn_formats()
        yield self._block()
        while self._next_block():
            yield self._block()
        if layout.ignored:
            more = f" and {len(layout.ignored) - 8} more" * (len(layout.ignored) > 8)
            self._notes.add(f"columns not used: {', '.join(map(quoted, layout.ignored[:8]))}{more}", path)
        if self._times.assumption:
            self._notes.add(self._times.assumption, path)
        if self.file.guessed_line:
            self._notes.add("the text is not Unicode, so it is read as Windows-1252; --encoding says otherwise", path)

    def _data_rows(self, rows: Iterator[Row]) -> Iterator[Row]:
        headings, time = self._layout.headings, self._layout.roles["time"]
        width = max(column for column, heading in enumerate(headings) if heading) + 1
        for line, cells in rows:
            if len(cells) < width or not cells[time][:1].isdigit():
                label = next(cell.strip() for cell in cells if cell.strip(" \t\0\x1a"))
                if [fold(cell) for cell in cells[:width]] == [fold(heading) for heading in headings[:width]]:
                    continue
                timed = len(cells) >= width and re.search(r"\d", cells[time])
                if _NOT_A_SAMPLE.fullmatch(label) and (label.startswith("#") or not timed):
                    self._notes.count("rows of comments or totals, left out", 1, self.file.path, line)
                    continue
            if len(cells) < width or any(cell.strip(" \0\x1a") for cell in cells[len(headings) :]):
                hint = "; is the comma both separator and decimal mark?" * (len(cells) > 1.5 * width)
                raise self.file.refusal(line, f"{len(cells)} cells, but the header has {width}{hint}")
            yield line, cells

    def _next_block(self) -> bool:
        rows = list(islice(self._rows, max(16, CELLS_AT_ONCE // len(self._layout.headings))))
        self._lines = [line for line, _ in rows]
        self._columns = list(zip(*(cells for _, cells in rows), strict=False))
        return bool(rows)

    def _learn_formats(self) -> None:
        layout, options = self._layout, self._options
        numeric = [column for phasor in layout.phasors for column in phasor.columns.values()]
        rows = max(8, _FORMAT_FROM_CELLS // len(numeric))
        try:
            self._numbers = NumberFormat.of((self._columns[column][:rows] for column in numeric), self._delimiter)
            cells = list(dict.fromkeys(self._time_cells()))
            self._times = TimeFormat(cells, layout.time_unit, options.dates, options.timezone)
        except (NumberError, TimeError) as error:
            raise self.file.refusal(self._lines[0], str(error)) from None
        statuses = {phasor.status for phasor in layout.phasors if phasor.status is not None}
        self._statuses = {column: StatusFormat(self._columns[column]) for column in statuses}

    def _block(self) -> Readings:
        phasors = self._layout.phasors
        t = np.array(self._convert(self._time_cells(), self._times.seconds))
        series = self._series()
        usable = {
            column: np.array(self._convert(self._columns[column], status.is_usable, column))
            for column, status in self._statuses.items()
        }
        values = np.column_stack([self._values(phasor) for phasor in phasors])
        flagged = ~np.column_stack([np.ones(len(t), bool) if p.status is None else usable[p.status] for p in phasors])
        wanted, missing = series != _LEFT_OUT, np.isnan(values)
        self._tally(wanted & flagged, "phasors left out because their status marks them unusable")
        self._tally(wanted & missing & ~flagged, "phasors that are empty or marked as missing")
        rows, columns = np.nonzero(wanted & ~flagged & ~missing)
        readings = np.zeros(len(rows), READING)
        readings["t"], readings["line"] = t[rows], np.array(self._lines)[rows]
        readings["series"], readings["value"] = series[rows, columns], values[rows, columns]
        return readings

    def _time_cells(self) -> Sequence[str]:
        roles = self._layout.roles
        times = self._columns[roles["time"]]
        if "date" not in roles:
            return times
        dates = self._columns[roles["date"]]
        return [
            f"{date.strip()} {time.strip()}" if ":" in time[:4] else time
            for date, time in zip(dates, times, strict=True)
        ]

    def _series(self) -> IntArray:
        """The series of each phasor in each row."""

        def column(role: Role, default: str) -> Sequence[str]:
            roles = self._layout.roles
            return self._columns[roles[role]] if role in roles else [default] * len(self._lines)

        stem = re.sub(r"(\.(csv|tsv|txt|dat))?(\.gz)?$", "", self.file.path.name, flags=re.IGNORECASE)
        keys = list(zip(column("bus", stem), column("phase", ""), strict=True))
        kinds: dict[tuple[str, str], int] = {}
        table: list[list[int]] = []
        for line, key in zip(self._lines, keys, strict=True):
            if key not in kinds:
                kinds[key] = len(table)
                table.append([self._number(phasor, *key, line) for phasor in self._layout.phasors])
        return np.array(table, np.intp)[[kinds[key] for key in keys]]

    def _number(self, phasor: Phasor, row_bus: str, row_phase: str, line: int) -> int:
        named_in_row = phasor.bus is None and "bus" in self._layout.roles
        bus = self._catalogue.bus(phasor.bus or row_bus, self.file, line if named_in_row else self._layout.line)
        phase = self._options.renames.get(row_phase) or row_phase
        if bus is None or fold(phase) == "ignore":
            return _LEFT_OUT
        if (letter := _ROW_PHASES.get(fold(phase).removeprefix("phase "))) is None:
            raise self.file.refusal(line, f"phase {quoted(phase)} is none of a, b and c; rename it with --map OLD=NEW")
        unit = next(phasor.units[part] for part in phasor.columns if part != "angle")
        series = Series(bus, phasor.phase or letter, phasor.quantity, unit.per_unit if unit else None)
        return self._catalogue.number(series, self.file, line)

    def _values(self, phasor: Phasor) -> ComplexArray:
        columns = phasor.columns
        unit = next(phasor.units[part] for part in columns if part != "angle")
        with np.errstate(over="ignore", invalid="ignore"):
            if "complex" in columns:
                values = self._complex(columns["complex"])
            elif "re" in columns:
                values = self._real(columns["re"]) + 1j * self._real(columns["im"])
            else:
                magnitudes, angles = self._real(columns["mag"]), self._real(columns["angle"])
                if (negative := np.flatnonzero(magnitudes < 0)).size:
                    cell = self._columns[columns["mag"]][negative[0]]
                    raise self._refusal(negative[0], columns["mag"], f"a magnitude cannot be {quoted(cell)}")
                if phasor.units["angle"] is None:
                    self.widest_bare_angle = np.fmax.reduce(abs(angles), initial=self.widest_bare_angle)
                values = magnitudes * np.exp(1j * (phasor.units["angle"] or DEGREES).factor * angles)
            return values * (unit.factor if unit else 1)

    def _real(self, column: int) -> RealArray:
        cells = self._columns[column]
        joined = "\n".join(cells)
        comma = self._numbers.decimal == ","
        # float() is twenty times as fast as the forgiving parser, and agrees with it on whatever passes these checks.
        if "_" not in joined and not (comma and "." in joined) and joined.count("\n") == len(cells) - 1:
            try:
                values = np.array(list(map(float, joined.replace(",", ".").split("\n") if comma else cells)))
                if not np.isinf(values).any():
                    return values
            except ValueError:
                pass
        return np.array(self._convert(cells, self._numbers.real, column))

    def _complex(self, column: int) -> ComplexArray:
        cells = self._columns[column]
        if not re.search("[ijIJ]", "".join(cells)):
            values = self._convert(cells, self._numbers.real, column)
            # A spreadsheet prints 0 for the current of a junction. Any other column of plain numbers is a magnitude.
            if row := next((k + 1 for k, value in enumerate(values) if value and not math.isnan(value)), None):
                cause = f"{quoted(cells[row - 1])} has no angle; add its column, or drop this with --map NAME=ignore"
                raise self._refusal(row - 1, column, cause)
        return np.array(self._convert(cells, self._numbers.phasor, column))

    def _convert(self, cells: Sequence[str], convert: Callable[[str], T], column: int | None = None) -> list[T]:
        known: dict[str, T] = {}
        for cell in dict.fromkeys(cells):
            try:
                known[cell] = convert(cell)
            except ValueError as error:
                cause = "the time is missing" if column is None and fold(cell) in MISSING else str(error)
                raise self._refusal(cells.index(cell), column, cause) from None
        return [known[cell] for cell in cells]

    def _tally(self, which: BoolArray, what: str) -> None:
        if which.any():
            self._notes.count(what, int(which.sum()), self.file.path, self._lines[int(which.any(axis=1).argmax())])

    def _refusal(self, row: int, column: int | None, cause: str) -> Refusal:
        where = "" if column is None else f"column {column + 1}, {quoted(self._layout.headings[column])}: "
        return self.file.refusal(self._lines[row], where + cause)
