"""One table's rows as readings: a time, a series and a complex value."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import TypeVar

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ybus.c37118.leap import is_leap_second
from ybus.c37118.quality import clock_fault
from ybus.recordings.fracsec import FractionFormat
from ybus.recordings.layout import NoHeader, Phasor, find_layout
from ybus.recordings.names import DEGREES, LINE_TO_LINE, PHASES, Role
from ybus.recordings.notes import Notes
from ybus.recordings.options import ReadOptions
from ybus.recordings.series import ABSENT, FLAGGED, Catalogue
from ybus.recordings.sources import TableSource
from ybus.recordings.spool import READING, Readings
from ybus.recordings.status import StatusFormat
from ybus.recordings.strays import LEAP_SECOND, STRAY, are_few
from ybus.recordings.times import LeapSecond, StrayTime, TimeError, TimeFormat
from ybus.refusal import Refusal
from ybus.textfiles.decoding import fold, quoted
from ybus.textfiles.numbers import MISSING, NumberError, NumberFormat
from ybus.textfiles.tables import Row

CELLS_AT_ONCE = 2**16
_HEADER_WITHIN_ROWS = 100
_FORMAT_FROM_CELLS = 4096
# A comment or a total, but not a spreadsheet's error such as #DIV/0!.
_NOT_A_SAMPLE = re.compile(r"#(?![#A-Z/0]+[!?]?$).*|```.*|(?i:(grand )?totals?|sum|average|mean|min|max|eof|end):?")
_ROW_PHASES = PHASES | LINE_TO_LINE | {"1": "a", "2": "b", "3": "c", "an": "a", "bn": "b", "cn": "c", "": ""}
_LEFT_OUT = -1
_WIDEST_DEGREES = 360
# Enough rows of the widest table to show how FRACSEC passes from one second to the next.
_LEAST_ROWS_AT_ONCE, _LEAST_ROWS_WITH_FRACSEC = 16, 256

T = TypeVar("T")


class TableReader:
    """`widest_bare_angle` is the largest size of any angle whose unit had to be assumed."""

    def __init__(self, source: TableSource, options: ReadOptions, catalogue: Catalogue, notes: Notes) -> None:
        self.widest_bare_angle = 0.0
        self._source, self._options, self._catalogue, self._notes = source, options, catalogue, notes
        head = list(islice(source.rows, _HEADER_WITHIN_ROWS))
        if not head:
            raise NoHeader(f"{source.label} is empty")
        self.layout = find_layout(source, head, options, catalogue)
        self._rows = self._data_rows(chain(head[self.layout.first_row :], source.rows))
        self._lines: list[int] = []
        self._columns: list[Sequence[str]] = []
        self._series_of: dict[tuple[str | None, str], list[int]] = {}
        self._fractions: FractionFormat | None = None
        self._row_counts: Counter[str] = Counter()
        self._first_stray: Refusal | None = None

    def readings(self) -> Iterator[Readings]:
        """The table's readings, a block of rows at a time."""
        layout = self.layout
        if not self._next_block():
            raise self._source.refusal(layout.line, "no rows follow the header")
        self._learn_formats()
        yield self._block()
        while self._next_block():
            yield self._block()
        if self._first_stray and not are_few(self._row_counts[STRAY], self._row_counts["all"]):
            raise self._first_stray
        remarks = [*layout.assumptions, self._times.assumption, self._fractions.assumption if self._fractions else None]
        remarks += [remark for status in self._statuses.values() for remark in (status.assumption, status.doubt)]
        if layout.ignored:
            more = f" and {len(layout.ignored) - 8} more" * (len(layout.ignored) > 8)
            remarks.insert(0, f"columns not used: {', '.join(map(quoted, layout.ignored[:8]))}{more}")
        for remark in filter(None, remarks):
            self._notes.add(remark, self._source.label)

    def _data_rows(self, rows: Iterator[Row]) -> Iterator[Row]:
        headings, time = self.layout.headings, self.layout.roles["time"]
        width = max(column for column, heading in enumerate(headings) if heading) + 1
        for line, cells in rows:
            if len(cells) < width or not cells[time][:1].isdigit():
                label = next(cell.strip() for cell in cells if cell.strip(" \t\0\x1a"))
                if [fold(cell) for cell in cells[:width]] == [fold(heading) for heading in headings[:width]]:
                    continue
                timed = len(cells) >= width and re.search(r"\d", cells[time])
                if _NOT_A_SAMPLE.fullmatch(label) and (label.startswith("#") or not timed):
                    self._notes.count("rows of comments or totals, left out", 1, self._source.at(line))
                    continue
            if len(cells) < width or any(cell.strip(" \0\x1a") for cell in cells[len(headings) :]):
                hint = "; is the comma both separator and decimal mark?" * (len(cells) > 1.5 * width)
                raise self._source.refusal(line, f"{len(cells)} cells, but the header has {width}{hint}")
            yield line, cells

    def _next_block(self) -> bool:
        least = _LEAST_ROWS_WITH_FRACSEC if "fraction" in self.layout.roles else _LEAST_ROWS_AT_ONCE
        rows = list(islice(self._rows, max(least, CELLS_AT_ONCE // len(self.layout.headings))))
        self._lines = [line for line, _ in rows]
        self._columns = list(zip(*(cells for _, cells in rows), strict=False))
        return bool(rows)

    def _learn_formats(self) -> None:
        layout, options = self.layout, self._options
        numeric = [column for phasor in layout.phasors for column in phasor.columns.values()]
        rows = max(8, _FORMAT_FROM_CELLS // len(numeric))
        try:
            columns = (self._columns[column][:rows] for column in numeric)
            self._numbers = NumberFormat.of(columns, self._source.delimiter)
            cells = list(dict.fromkeys(self._time_cells()))
            self._times = TimeFormat(cells, layout.units.get(layout.roles["time"]), options.dates, options.timezone)
        except (NumberError, TimeError) as error:
            raise self._source.refusal(self._lines[0], str(error)) from None
        if "fraction" in layout.roles:
            self._fractions = FractionFormat(self._stated_time_base())
        bases = {column: int(unit.factor) for column, unit in layout.units.items() if "status" in unit.measures}
        statuses = {phasor.status for phasor in layout.phasors if phasor.status is not None}
        self._statuses = {
            column: StatusFormat(bases.get(column), self._numbers.decimal, options.accepted) for column in statuses
        }

    def _stated_time_base(self) -> float | None:
        roles, units = self.layout.roles, self.layout.units
        if self._options.time_base:
            return self._options.time_base
        if "time base" in roles:
            bases = set(self._real(roles["time base"]).tolist())
            if len(bases) > 1 or not min(bases) >= 1:
                raise self._refusal(0, roles["time base"], "it must be one positive number throughout")
            return float(min(bases))
        return round(1 / units[roles["fraction"]].factor) if roles["fraction"] in units else None

    def _block(self) -> Readings:
        phasors = self.layout.phasors
        t, series = self._row_times(), self._series()
        values = np.column_stack([self._values(phasor) for phasor in phasors])
        wanted = (series != _LEFT_OUT) & ~np.isnan(t)[:, None]
        for column, status in self._statuses.items():
            status.learn(self._columns[column])
            faults = self._convert(self._columns[column], status.fault, column)
            flagged = np.outer(list(map(bool, faults)), [phasor.status == column for phasor in phasors])
            wanted = self._without(wanted, flagged, series, FLAGGED, next(filter(None, faults), None))
        wanted = self._without(wanted, np.isnan(values), series, ABSENT)
        if any(phasor.window for phasor in phasors):
            what = "means of windows that lack frames, or in which the angle wrapped round, left out"
            wanted = self._without(wanted, self._spoilt_windows(), series, what)
        rows, columns = np.nonzero(wanted)
        readings = np.zeros(len(rows), READING)
        readings["t"], readings["line"] = t[rows], np.array(self._lines)[rows]
        readings["series"], readings["value"] = series[rows, columns], values[rows, columns]
        return readings

    def _row_times(self) -> RealArray:
        """NaN for a row that is left out."""
        found = self._convert(self._time_cells(), self._seconds)
        errors = {row: each for row, each in enumerate(found) if isinstance(each, TimeError)}
        t = np.array([math.nan if row in errors else each for row, each in enumerate(found)], float)
        causes = {row: LEAP_SECOND if isinstance(error, LeapSecond) else STRAY for row, error in errors.items()}
        for row, error in errors.items():
            if isinstance(error, StrayTime) and self._first_stray is None:
                self._first_stray = self._refusal(row, None, str(error))
        if self._fractions and (t % 1 > 0).any():
            # The time has its own fraction, and FRACSEC only repeats it.
            self._fractions = None
        if self._fractions:
            t = self._with_fractions(t, self._fractions, causes)
        self._row_counts.update(causes.values(), all=len(t))
        for row, cause in causes.items():
            t[row] = math.nan
            self._notes.count(cause, 1, self._source.at(self._lines[row]))
        return t

    def _seconds(self, cell: str) -> float | TimeError:
        try:
            return self._times.seconds(cell)
        except (LeapSecond, StrayTime) as error:
            return error

    def _with_fractions(self, seconds: RealArray, fractions: FractionFormat, causes: dict[int, str]) -> RealArray:
        """Adds to `causes` the rows whose time quality forbids their use."""
        column = self.layout.roles["fraction"]
        counts = np.array(self._convert(self._columns[column], self._count, column))
        if (wrong := np.flatnonzero(~((counts >= 0) & (counts < 2**32)))).size:
            raise self._refusal(wrong[0], column, f"{quoted(self._columns[column][wrong[0]])} is no part of a second")
        try:
            parts, qualities = fractions.split(seconds, counts)
        except TimeError as error:
            raise self._refusal(0, column, str(error)) from None
        if (wrong := np.flatnonzero(parts >= 1)).size:
            cause = f"{counts[wrong[0]]:.0f} is a second or more; give the counts in one second with --time-base"
            raise self._refusal(wrong[0], column, cause)
        for row in np.flatnonzero((qualities != 0) & ~np.isnan(seconds)).tolist():
            if is_leap_second(int(seconds[row]), qualities[row], repeated=False):
                causes[row] = LEAP_SECOND
            elif fault := clock_fault(qualities[row], self._options.accepted):
                causes[row] = f"rows left out for their time quality ({fault})"
        return seconds + parts

    def _count(self, cell: str) -> float:
        """Protocol analysers print FRACSEC in hexadecimal, since its high byte holds flags."""
        if word := re.fullmatch(r"0x[\da-f]{1,8}", fold(cell)):
            return int(word[0], 16)
        return self._numbers.real(cell)

    def _spoilt_windows(self) -> BoolArray:
        """Angles turn with the frequency's deviation, so their means agree only over the very same frames."""
        phasors = self.layout.phasors
        spoilt = np.zeros((len(self._lines), len(phasors)), bool)
        counts = np.full(spoilt.shape, np.nan)
        for index, phasor in enumerate(phasors):
            if {"min", "max"} <= phasor.window.keys():
                spread = self._real(phasor.window["max"]) - self._real(phasor.window["min"])
                spoilt[:, index] = spread * (phasor.units["angle"] or DEGREES).factor > math.pi
            if "count" in phasor.window:
                counts[:, index] = self._real(phasor.window["count"])
        return np.asarray(spoilt | (counts < np.fmax.reduce(counts, axis=1, keepdims=True)) | (counts == 0))

    def _time_cells(self) -> Sequence[str]:
        roles = self.layout.roles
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

        def column(role: Role) -> Sequence[str | None]:
            roles = self.layout.roles
            return self._columns[roles[role]] if role in roles else [None] * len(self._lines)

        keys = [(meter, phase or "") for meter, phase in zip(column("bus"), column("phase"), strict=True)]
        for line, key in zip(self._lines, keys, strict=True):
            if key not in self._series_of:
                self._series_of[key] = self._numbers_in_row(*key, line)
        kinds = {key: index for index, key in enumerate(dict.fromkeys(keys))}
        return np.array([self._series_of[key] for key in kinds], np.intp)[[kinds[key] for key in keys]]

    def _numbers_in_row(self, row_meter: str | None, row_phase: str, line: int) -> list[int]:
        row_phase = (row_phase and self._options.renames.get(row_phase)) or row_phase
        numbers: list[int] = []
        owners: dict[int, Phasor] = {}
        for phasor in self.layout.phasors:
            meter = self._meter(phasor, row_meter, line)
            if meter is None or fold(row_phase) == "ignore":
                numbers.append(_LEFT_OUT)
                continue
            if (letter := _ROW_PHASES.get(fold(row_phase).removeprefix("phase "))) is None:
                cause = f"phase {quoted(row_phase)} is none of a, b and c; rename it with --map OLD=NEW"
                raise self._source.refusal(line, cause)
            per_unit = phasor.unit.per_unit if phasor.unit else None
            number = self._catalogue.number(
                meter, phasor.phase or letter, phasor.quantity, per_unit, self._source, line
            )
            if (other := owners.setdefault(number, phasor)) is not phasor:
                both = " and ".join(quoted(self.layout.headings[min(p.columns.values())]) for p in (other, phasor))
                cause = f"columns {both} are both {self._catalogue.series[number]}; rename or drop one with --map"
                raise self._source.refusal(self.layout.line, f"{cause}\n{self.layout.report}")
            numbers.append(number)
        return numbers

    def _meter(self, phasor: Phasor, row_meter: str | None, line: int) -> str | None:
        if phasor.station:
            try:
                return self._catalogue.station_meter(phasor.station, self._source, self.layout.line)
            except Refusal as refusal:
                raise Refusal(f"{refusal}\n{self.layout.report}") from None
        if row_meter is None:
            return self._catalogue.file_meter(self._source, self.layout.line)
        return self._catalogue.meter(row_meter, self._source, line)

    def _values(self, phasor: Phasor) -> ComplexArray:
        columns, unit = phasor.columns, phasor.unit
        with np.errstate(over="ignore", invalid="ignore"):
            if "complex" in columns:
                values = self._complex(columns["complex"])
            elif "re" in columns:
                values = self._real(columns["re"]) + 1j * self._real(columns["im"])
            else:
                magnitudes, angles = self._real(columns["mag"]), self._real(columns["angle"])
                # A historian marks a gap with one number, such as -9999, in every cell.
                magnitudes[(magnitudes == angles) & ((angles < 0) | (angles > _WIDEST_DEGREES))] = np.nan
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

    def _without(
        self, wanted: BoolArray, unusable: BoolArray, series: IntArray, what: str, detail: str | None = None
    ) -> BoolArray:
        if (lost := wanted & unusable).any():
            place = self._source.at(self._lines[int(lost.any(axis=1).argmax())]) + f" ({detail})" * bool(detail)
            self._catalogue.lose(series[lost].tolist(), what, place)
        return wanted & ~unusable

    def _refusal(self, row: int, column: int | None, cause: str) -> Refusal:
        where = "" if column is None else f"column {column + 1}, {quoted(self.layout.headings[column])}: "
        return self._source.refusal(self._lines[row], where + cause)
