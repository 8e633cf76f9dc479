"""What a user can say about files that the files do not say themselves."""

import codecs
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from itertools import chain, repeat
from pathlib import Path
from typing import Annotated, Literal, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import typer

from ybus.c37118.quality import Doubt
from ybus.recordings.names import MAX_HEADING_LENGTH, UNITS, Unit, tidy
from ybus.refusal import Refusal
from ybus.textfiles.decoding import fold, quoted

DateOrder = Literal["dmy", "mdy", "ymd"]

_PANEL = "Reading the files"
Files = Annotated[
    list[Path],
    typer.Argument(metavar="FILE", help="CSV, xlsx, Parquet, COMTRADE or C37.118 files, or folders of them."),
]
Map = Annotated[
    list[str] | None,
    typer.Option(
        "--map",
        metavar="OLD=NEW",
        help="Rename a column or a meter, as in '* U1 Betrag=* VA mag' or '#1=time', or leave it out with OLD=ignore. "
        "Repeatable.",
        rich_help_panel=_PANEL,
    ),
]
Units = Annotated[
    str | None,
    typer.Option(help="Units of the columns that state none, such as kV,A,rad,ms,hex.", rich_help_panel=_PANEL),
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
Scale = Annotated[
    list[str] | None,
    typer.Option(
        "--scale",
        metavar="[METER:]v|i=FACTOR",
        help="Multiply voltages or currents, as by a transformer's ratio: v=100 or mill:i=400/5. Repeatable.",
        rich_help_panel=_PANEL,
    ),
]
TimeBase = Annotated[
    int | None,
    typer.Option(min=1, help="The counts of a FRACSEC column in one second.", rich_help_panel=_PANEL),
]
Accept = Annotated[
    str | None,
    typer.Option(
        help="Use readings despite these flags: any of modified,time_quality,phasor_type.", rich_help_panel=_PANEL
    ),
]


class Renames:
    """`--map`. It remembers which entries applied, since one that never does is a typing mistake."""

    def __init__(self, entries: Sequence[str] = ()) -> None:
        self._names: dict[str, str] = {}
        self._patterns: dict[str, re.Pattern[str]] = {}
        self.unused: dict[str, str] = {}
        for entry in entries:
            old, _, new = (part.strip() for part in entry.rpartition("="))
            if not old or not new:
                raise Refusal(f"--map {quoted(entry)} must have the form OLD=NEW")
            if fold(old) in self._names:
                raise Refusal(f"--map names {quoted(old)} twice")
            self._names[fold(old)], self.unused[fold(old)] = new, old
            if "*" in old:
                self._patterns[fold(old)] = re.compile("(.*?)".join(map(re.escape, tidy(old).split("*"))), re.I)
        self.plain_names = [old for old in self.unused.values() if "*" not in old]

    def get(self, name: str) -> str | None:
        """The new name. Each * in it is what the * in the same place of the old one matched."""
        if fold(name) in self._names:
            self.unused.pop(fold(name), None)
            return self._names[fold(name)]
        for old, pattern in self._patterns.items():
            if len(name) <= MAX_HEADING_LENGTH and (found := pattern.fullmatch(tidy(name))):
                self.unused.pop(old, None)
                first, *rest = self._names[old].split("*")
                return first + "".join(map("".join, zip(chain(found.groups(), repeat("")), rest, strict=False)))
        return None


@dataclass(frozen=True)
class ReadOptions:
    """`units` is keyed by what they measure: v, i, angle, time or status.

    `scales` is keyed by a meter's folded name, which is empty for all meters, and the quantity.
    """

    renames: Renames = field(default_factory=Renames)
    units: dict[str, Unit] = field(default_factory=dict)
    dates: DateOrder | None = None
    timezone: tzinfo | None = None
    encoding: str | None = None
    scales: dict[tuple[str, str], float] = field(default_factory=dict)
    time_base: int | None = None
    accepted: frozenset[Doubt] = frozenset()

    @classmethod
    def parse(
        cls,
        renames: Sequence[str] | None = None,
        units: str | None = None,
        dates: str | None = None,
        timezone: str | None = None,
        encoding: str | None = None,
        scales: Sequence[str] | None = None,
        time_base: int | None = None,
        accept: str | None = None,
    ) -> "ReadOptions":
        return cls(
            Renames(renames or ()),
            _units(units),
            _order(dates),
            _zone(timezone),
            _encoding(encoding),
            dict(map(_scale, scales or ())),
            time_base,
            frozenset(map(_doubt, accept.split(",") if accept else ())),
        )


def _scale(entry: str) -> tuple[tuple[str, str], float]:
    number = r"\d*\.?\d+(?:e[+-]?\d+)?"
    found = re.fullmatch(rf"(?:(.+):)? ?([vi]) ?= ?(-?{number})(?: ?/ ?({number}))?", fold(entry))
    factor = float(found[3]) / (float(found[4] or 1) or math.inf) if found else 0.0
    if not found or not 0 < abs(factor) < math.inf:
        raise Refusal(f"--scale {quoted(entry)} must be such as v=100 or mill:i=400/5, with a factor other than 0")
    return ((found[1] or "").strip(), found[2]), factor


def _doubt(name: str) -> Doubt:
    doubts: tuple[Doubt, ...] = get_args(Doubt)
    if (doubt := next((doubt for doubt in doubts if doubt == fold(name).replace("-", "_")), None)) is None:
        raise Refusal(f"--accept: {quoted(name)} is none of {', '.join(doubts)}")
    return doubt


def _units(text: str | None) -> dict[str, Unit]:
    units: dict[str, Unit] = {}
    for name in text.split(",") if text else ():
        if (unit := UNITS.get(fold(name))) is None:
            known = "V, kV, Vpeak, A, kA, mA, Apeak, pu, deg, rad, s, ms, us, ns, days, hex, dec, bin"
            raise Refusal(f"--units: {quoted(name)} is none of {known}")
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
