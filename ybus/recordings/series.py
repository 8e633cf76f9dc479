"""The series that a set of files holds, and notes on how they were read."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from service.limits import MAX_NAME_LENGTH, MAX_NODES
from ybus.recordings.names import Quantity, tidy
from ybus.recordings.options import Renames
from ybus.textfiles.decoding import TextFile, fold, printable, quoted

# Room for every node's voltage and current, and for sequence components beside them.
MAX_SERIES = 8 * MAX_NODES


@dataclass(frozen=True)
class Series:
    """One phasor over time. `per_unit` is None if its columns state no unit."""

    bus: str
    phase: str
    quantity: Quantity
    per_unit: bool | None

    def __str__(self) -> str:
        phase = f"phase {self.phase} " if self.phase else ""
        return f"the {phase}{'voltage' if self.quantity == 'v' else 'current'} of bus {quoted(self.bus)}"


class Catalogue:
    """Numbers each series as it is met. Buses whose names differ only in case or spacing are one bus."""

    def __init__(self, renames: Renames, declared: Iterable[str] = ()) -> None:
        self.series: list[Series] = []
        self.origins: list[str] = []
        self.declared = list(declared)
        self._renames = renames
        self._numbers: dict[Series, int] = {}
        self._spellings = {fold(bus): bus for bus in self.declared}
        self._exact = set(self.declared)
        self.known = frozenset(self._spellings)

    def bus(self, name: str, file: TextFile, line: int) -> str | None:
        """The bus that a file means by this name, or None if the user leaves it out."""
        name = self._renames.get(tidy(name)) or tidy(name)
        if name in self._exact:
            return name
        if fold(name) == "ignore":
            return None
        if fold(name) not in self._spellings:
            if file.is_garbled(name):
                raise file.refusal(line, "a bus's name is neither Unicode nor Windows-1252; give --encoding")
            if not 0 < len(name) <= MAX_NAME_LENGTH:
                raise file.refusal(line, f"a bus's name must have 1 to {MAX_NAME_LENGTH} characters: {quoted(name)}")
            if self.declared:
                buses = ", ".join(map(quoted, self.declared[:8])) + ", …" * (len(self.declared) > 8)
                raise file.refusal(
                    line,
                    f"the feeder has no bus {quoted(name)}, only {buses}; "
                    "rename it with --map OLD=NEW, or leave it out with --map OLD=ignore",
                )
        return self._spellings.setdefault(fold(name), name)

    def number(self, series: Series, file: TextFile, line: int) -> int:
        if series not in self._numbers:
            if len(self.series) == MAX_SERIES:
                raise file.refusal(line, f"there are more channels than a feeder's {MAX_NODES} nodes can have")
            self._numbers[series] = len(self.series)
            self.series.append(series)
            self.origins.append(f"{file.path}, line {line}")
        return self._numbers[series]


class Notes:
    """What was assumed or left out. A remark that holds for several files is made once."""

    def __init__(self) -> None:
        self._files: dict[str, dict[Path, None]] = {}
        self._counts: Counter[str] = Counter()
        self._first: dict[str, str] = {}

    def add(self, remark: str, path: Path | None = None) -> None:
        self._files.setdefault(remark, {}).update({path: None} if path else {})

    def count(self, what: str, count: int, path: Path, line: int) -> None:
        self._counts[what] += count
        self._first.setdefault(what, f"{path}, line {line}")

    def lines(self) -> list[str]:
        lines = [f"{what}: {count:,}, first at {self._first[what]}" for what, count in self._counts.items()]
        for remark, paths in self._files.items():
            others = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
            lines.append(f"{next(iter(paths))}{others}: {remark}" if paths else remark)
        return [printable(line) for line in lines]
