"""What a user can say about files that the files do not say themselves."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import typer

from ybus.recordings.names import UNITS, Unit
from ybus.refusal import Refusal
from ybus.textfiles.decoding import fold, quoted

DateOrder = Literal["dmy", "mdy", "ymd"]

_PANEL = "Reading the files"
Files = Annotated[list[Path], typer.Argument(metavar="FILE", help="CSV files, or folders of them, in any order.")]
Map = Annotated[
    list[str] | None,
    typer.Option(
        "--map",
        metavar="OLD=NEW",
        help="Rename a column or a bus, as in 'U1 Betrag=mill.a_v_mag', or leave it out with OLD=ignore. Repeatable.",
        rich_help_panel=_PANEL,
    ),
]
Units = Annotated[
    str | None,
    typer.Option(help="Units of the columns that state none, such as kV,A,rad,ms.", rich_help_panel=_PANEL),
]
Dates = Annotated[
    str | None,
    typer.Option(metavar="dmy|mdy|ymd", help="The order in dates such as 03/04/2026.", rich_help_panel=_PANEL),
]
Timezone = Annotated[
    str | None,
    typer.Option(help="Of times that state none, such as Europe/Zurich. Otherwise UTC.", rich_help_panel=_PANEL),
]
Encoding = Annotated[
    str | None,
    typer.Option(help="The code page of files that are not Unicode, such as cp1251.", rich_help_panel=_PANEL),
]


class Renames:
    """`--map`. It remembers which entries applied, since one that never does is a typing mistake."""

    def __init__(self, entries: Sequence[str] = ()) -> None:
        self._names: dict[str, str] = {}
        self.unused: dict[str, str] = {}
        for entry in entries:
            old, _, new = (part.strip() for part in entry.rpartition("="))
            if not old or not new:
                raise Refusal(f"--map {quoted(entry)} must have the form OLD=NEW")
            if fold(old) in self._names:
                raise Refusal(f"--map names {quoted(old)} twice")
            self._names[fold(old)], self.unused[fold(old)] = new, old

    def get(self, name: str) -> str | None:
        self.unused.pop(fold(name), None)
        return self._names.get(fold(name))


@dataclass(frozen=True)
class ReadOptions:
    """`units` is keyed by what they measure: v, i, angle or time."""

    renames: Renames = field(default_factory=Renames)
    units: dict[str, Unit] = field(default_factory=dict)
    dates: DateOrder | None = None
    timezone: tzinfo | None = None
    encoding: str | None = None

    @classmethod
    def parse(
        cls,
        renames: Sequence[str] | None = None,
        units: str | None = None,
        dates: str | None = None,
        timezone: str | None = None,
        encoding: str | None = None,
    ) -> "ReadOptions":
        return cls(Renames(renames or ()), _units(units), _order(dates), _zone(timezone), _encoding(encoding))


def _units(text: str | None) -> dict[str, Unit]:
    units: dict[str, Unit] = {}
    for name in text.split(",") if text else ():
        if (unit := UNITS.get(fold(name))) is None:
            raise Refusal(f"--units: {quoted(name)} is none of V, kV, A, kA, mA, pu, deg, rad, s, ms, us, ns, days")
        for measure in unit.measures:
            if units.setdefault(measure, unit) != unit:
                raise Refusal(f"--units: {quoted(name)} contradicts a unit before it")
    return units


def _order(text: str | None) -> DateOrder | None:
    orders: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
    order = next((order for order in orders if order == fold(text or "")), None)
    if text and order is None:
        raise Refusal(f"--dates must be dmy, mdy or ymd, but is {quoted(text)}")
    return order


def _zone(name: str | None) -> tzinfo | None:
    if name is None:
        return None
    try:
        if name.startswith(("+", "-")):
            return datetime.strptime(name, "%z").tzinfo
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise Refusal(f"--timezone {quoted(name)} is neither a zone such as Europe/Zurich nor +01:00") from None


def _encoding(name: str | None) -> str | None:
    try:
        return name and codecs.lookup(name).name
    except LookupError:
        raise Refusal(f"--encoding {quoted(name or '')} is unknown; try one such as cp1251 or utf-16") from None
