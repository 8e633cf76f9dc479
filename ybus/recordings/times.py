"""Times as meters, databases and spreadsheets write them, as epoch seconds."""

import contextlib
import math
import re
import statistics
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from itertools import pairwise

from ybus.recordings.names import DAYS, SECONDS, UNITS, Unit
from ybus.recordings.options import DateOrder
from ybus.textfiles.decoding import fold, quoted
from ybus.textfiles.numbers import NumberError, NumberFormat, looks_numeric

_LATEST = datetime(2200, 1, 1, tzinfo=UTC).timestamp()
# Counts from 1973 on are told apart by their size. Smaller ones are seconds since a recording began, or days.
_EPOCH_UNITS = ((1e17, UNITS["ns"]), (1e14, UNITS["us"]), (1e11, UNITS["ms"]), (1e8, SECONDS))
_SPREADSHEET_1970, _SPREADSHEET_2100 = 25_569, 73_051
# .NET counts 100 ns from the year 1. As epoch nanoseconds, this century's would fall in 1989 and 1990.
_TICKS, _TICKS_1970, _TICKS_2100 = Unit(("time",), 1e-7), 621_355_968 * 10**9, 662_380_416 * 10**9
_MONTHS = "january february march april may june july august september october november december"
_DATE_AND_TIME = re.compile(
    r"(?P<date>.+?)(?:t|[\s,_]+|(?<=\d{4}):|-(?=\d\d:\d\d:))(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)"
    r"(?:[.,](?P<fraction>\d+)|:(?P<count>\d{1,9}))?)?"
    r"\s*(?P<half>[ap]m)?\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    r"(?(sign)(?: [a-z]{3,5})?)"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
# As in a file's name: 20260325_140000.033, 2026-03-25_14-00-00.033
_NO_COLONS = re.compile(
    r"(19[7-9]\d|2[01]\d\d)-?(0[1-9]|1[0-2])-?([0-3]\d)[ _tT-]?([0-2]\d)[.-]?([0-5]\d)[.-]?([0-6]\d)([.,]\d+)?([zZ]?)"
)
_ISO = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d\d:?\d\d(:?[0-5]\d([.,]\d+)?)?(Z|[+-][\d:]+)?")


class TimeError(ValueError):
    """A cell that is not one time. The message says why, and the caller adds where."""


class LeapSecond(TimeError):
    """23:59:60, for which epoch time has no place."""


class StrayTime(TimeError):
    """A time that no meter can have read, as from a clock that has not been set."""


class TimeFormat:
    """How one file writes its times, worked out from its first `cells`. `assumption` is what they left open."""

    def __init__(
        self, cells: Sequence[str], unit: Unit | None, order: DateOrder | None = None, zone: tzinfo | None = None
    ) -> None:
        self.assumption: str | None = None
        self._zone = zone
        self._order_given = order is not None
        self._orders: list[DateOrder] = [order] if order else ["dmy", "mdy", "ymd"]
        self._unit: Unit | None = None
        counts = [cell for cell in cells if looks_numeric(cell) and (unit or not _NO_COLONS.fullmatch(cell.strip()))]
        if 2 * len(counts) > len(cells):
            self._numbers = _format_of(max(counts, key=len))
            self._unit = unit or self._unit_of(sorted({t for cell in counts if (t := self._count(cell)) is not None}))
        else:
            for cell in cells:
                # One day past the 12th settles the order for the dates before it.
                with contextlib.suppress(TimeError):
                    self.seconds(cell)

    def seconds(self, cell: str) -> float:
        t = self._from_text(cell.strip()) if self._unit is None else self._from_count(cell)
        if not 0 <= t < _LATEST:
            raise StrayTime(f"time {quoted(cell)} is not between the years 1970 and 2200")
        return t

    def _count(self, cell: str) -> float | None:
        with contextlib.suppress(NumberError):
            return None if math.isnan(count := self._numbers.real(cell)) else count
        return None

    def _unit_of(self, counts: Sequence[float]) -> Unit:
        typical = statistics.median(counts or [0])
        if _TICKS_1970 <= typical < _TICKS_2100:
            return _TICKS
        if unit := next((unit for least, unit in _EPOCH_UNITS if typical >= least), None):
            return unit
        if _SPREADSHEET_1970 <= typical < _SPREADSHEET_2100:
            # No meter reports a thousand times a second, so steps this small are parts of a day.
            if all(later - earlier >= 1e-3 for earlier, later in pairwise(counts)):
                raise TimeError(
                    f"time {counts[0]:.12g} may be a spreadsheet's date or a count of seconds; "
                    "say which with --units days or --units s"
                )
            return DAYS
        self.assumption = "times are too small to be dates, so they are read as seconds; --units says otherwise"
        return SECONDS

    def _from_count(self, cell: str) -> float:
        count = self._count(cell)
        if count is None or self._unit is None:
            raise TimeError(f"time {quoted(cell)} is not a number, as the other times are")
        if self._unit is _TICKS:
            return ((int(cell) if cell.isdecimal() else count) - _TICKS_1970) / 1e7
        if self._unit is not DAYS:
            return count / round(1 / self._unit.factor)
        if not 0 <= count < 2 * _SPREADSHEET_2100:
            return math.inf
        # Spreadsheets keep times to the millisecond.
        elapsed = timedelta(milliseconds=round((count - _SPREADSHEET_1970) * 86_400_000))
        return self._placed(datetime(1970, 1, 1) + elapsed, cell)

    def _from_text(self, cell: str) -> float:
        try:
            return self._placed(datetime.fromisoformat(cell) if _ISO.fullmatch(cell) else self._parse(cell), cell)
        except TimeError:
            raise
        except (ValueError, OverflowError) as error:
            raise TimeError(f"time {quoted(cell)} is no real time: {error}") from None

    def _parse(self, cell: str) -> datetime:
        text = _WEEKDAY.sub("", fold(cell))
        if bare := _NO_COLONS.fullmatch(text):
            text = bare.expand(r"\1-\2-\3 \4:\5:\6\7\8")
        found = _DATE_AND_TIME.fullmatch(text)
        if found is None:
            # Spreadsheets leave the time out at midnight.
            found = _DATE_AND_TIME.fullmatch(text + " 0:00") if ":" not in cell else None
        if found is None:
            raise _unreadable(cell)
        day, hour = self._date(found["date"], cell), int(found["hour"])
        if found["half"]:
            hour = hour % 12 + 12 * (found["half"] == "pm")
        offset = timedelta(hours=int(found["hours"] or 0), minutes=int(found["minutes"] or 0))
        zone = timezone(-offset if found["sign"] == "-" else offset) if found["sign"] or found["utc"] else None
        minute = datetime(day.year, day.month, day.day, hour, int(found["minute"]), tzinfo=zone)
        if found["second"] == "60" and _may_end_with_a_leap_second(minute):
            raise LeapSecond(f"time {quoted(cell)} is a leap second")
        # After a colon the digits count thousandths or millionths, so :33 is 33 ms.
        count = found["count"] or ""
        fraction = found["fraction"] or count.zfill(3 * math.ceil(len(count) / 3))
        return minute.replace(second=int(found["second"] or 0), microsecond=int(fraction.ljust(6, "0")[:6]))

    def _date(self, text: str, cell: str) -> date:
        fields = re.findall(r"\d+|[^\W\d]+", text)
        if len(fields) != 3:
            raise _unreadable(cell)
        if len(fields[0]) == 4 and fields[0].isdigit():
            dates = {day for day in [_date_in("ymd", fields)] if day}
        elif "." in text and len(fields[2]) == 4 and fields[0].isdigit() and not self._order_given:
            # Wherever dates are written with dots, the day comes first.
            dates = {day for day in [_date_in("dmy", fields)] if day}
        else:
            # Beside a month's name, a year of two digits comes last: 25-Mar-26.
            orders = [order for order in self._orders if self._order_given or order != "ymd" or fields[1].isdigit()]
            possible = {order: day for order in orders if (day := _date_in(order, fields))}
            self._orders = list(possible) or self._orders
            dates = set(possible.values())
        if not dates:
            raise TimeError(f"time {quoted(cell)} has no real date in the order {' or '.join(self._orders)}")
        if len(dates) > 1:
            readings = " or ".join(f"{day.day} {day:%B %Y}" for day in sorted(dates))
            options = " or ".join(f"--dates {order}" for order in self._orders)
            raise TimeError(f"date {quoted(text)} may be {readings}; say which with {options}")
        return dates.pop()

    def _placed(self, moment: datetime, cell: str) -> float:
        if moment.tzinfo:
            return moment.timestamp()
        if self._zone is None:
            self.assumption = "times state no zone, so they are read as UTC; --timezone says otherwise"
        local = moment.replace(tzinfo=self._zone or UTC)
        if self._zone and local.utcoffset() != local.replace(fold=1).utcoffset():
            raise TimeError(
                f"time {quoted(cell)} is skipped or repeated when the clocks change in {self._zone}; "
                "export the times in UTC, or with their offsets"
            )
        return local.timestamp()


def _may_end_with_a_leap_second(minute: datetime) -> bool:
    """One ends a month in UTC, and a local time may be any quarter of an hour up to 14 hours from that."""
    end = minute + timedelta(minutes=1)
    hours = end.hour + end.minute / 60
    near = hours <= 14 if end.day == 1 else (end + timedelta(hours=14)).day == 1
    return near and end.minute % 15 == 0


def _format_of(count: str) -> NumberFormat:
    """A time has too many digits for one thousands separator, so a mark that stands alone is the decimal one."""
    commas, points = count.count(","), count.count(".")
    return NumberFormat("," if commas == 1 or points > 1 else ".", grouped=max(commas, points) > 1)


def _date_in(order: DateOrder, fields: Sequence[str]) -> date | None:
    parts = dict(zip(order, fields, strict=True))
    months = [
        str(k) for k, name in enumerate(_MONTHS.split(), 1) if len(parts["m"]) > 2 and name.startswith(parts["m"])
    ]
    if len(parts["y"]) not in (2, 4):
        return None
    with contextlib.suppress(ValueError, OverflowError):
        year = int(parts["y"]) + 2000 * (len(parts["y"]) == 2)
        return date(year, int(months[0] if months else parts["m"]), int(parts["d"]))
    return None


def _unreadable(cell: str) -> TimeError:
    return TimeError(
        f"time {quoted(cell)} is not a date with a time of day; write it as 2026-03-25T14:00:00.033Z or epoch seconds"
    )
