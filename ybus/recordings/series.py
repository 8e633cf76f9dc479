"""The series that a set of files holds, and the meters that they belong to."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from service.feeder.definition import FeederDefinition
from service.limits import MAX_NAME_LENGTH, MAX_NODES
from ybus.recordings.matching import begun_by, contained_in
from ybus.recordings.names import Quantity, tidy
from ybus.recordings.notes import Notes
from ybus.recordings.options import Renames
from ybus.recordings.sources import Source
from ybus.textfiles.decoding import fold, quoted

# Room for every node's voltage and current, and for sequence components beside them.
MAX_SERIES = 8 * MAX_NODES
FLAGGED = "phasors left out because their status marks them unusable"
ABSENT = "phasors that are empty or marked as missing"
_PHASE_WORDS = {"": "", "+": "positive-sequence ", "-": "sequence "}


@dataclass(frozen=True)
class Series:
    """One phasor over time. `per_unit` is None if its columns state no unit. `noun` is what its meter is called."""

    meter: str
    phase: str
    quantity: Quantity
    per_unit: bool | None
    noun: str = "bus"

    @property
    def owner(self) -> str:
        return f"{self.noun} {quoted(self.meter)}"

    def __str__(self) -> str:
        return f"the {phasor_words(self.phase, self.quantity)} of {self.owner}"


def phasor_words(phase: str, quantity: Quantity) -> str:
    word = "voltage" if quantity == "v" else "current"
    return f"{word} {quantity.upper()}{phase}" if phase.isdigit() else _PHASE_WORDS.get(phase, f"phase {phase} ") + word


class Catalogue:
    """Numbers each series as it is met. Meters whose names differ only in case or spacing are one meter.

    A feeder that lists no meters has one at each bus, named after it. `losses` holds, for each series, the first reason
    for which a reading was left out.
    """

    def __init__(self, renames: Renames, notes: Notes, definition: FeederDefinition | None = None) -> None:
        meters = definition.channels.meters if definition else ()
        self.series: list[Series] = []
        self.origins: list[str] = []
        self.losses: dict[int, str] = {}
        self.declared = [meter.id for meter in meters]
        self.noun = "meter" if definition and definition.meters else "bus"
        self.wants_line_to_line = any(meter.voltage == "line_to_line" for meter in meters)
        self._renames, self._notes = renames, notes
        self._numbers: dict[Series, int] = {}
        self._spellings = {fold(meter): meter for meter in self.declared}
        self._exact = set(self.declared)
        self._stations: dict[str, str] = {}
        self.known = frozenset(self._spellings)

    def meter(self, name: str, source: Source, line: int) -> str | None:
        """The meter that a cell means by this name, or None if the user leaves it out."""
        name = self._renames.get(tidy(name)) or tidy(name)
        if name in self._exact:
            return name
        if fold(name) == "ignore":
            return None
        if fold(name) not in self._spellings:
            self._check_new(name, source, line)
        return self._spellings.setdefault(fold(name), name)

    def station_meter(self, name: str, source: Source, line: int) -> str | None:
        """The meter that a heading or a stream means by a station's name, which may hold its id among other words."""
        if name not in self._stations:
            self._stations[name] = self._id_in(name, contained_in) or name
            if fold(self._stations[name]) != fold(name):
                self._notes.add(f"{quoted(name)} is taken to be {quoted(self._stations[name])}", source.label)
        return self.meter(self._stations[name], source, line)

    def file_meter(self, source: Source, line: int) -> str | None:
        """The meter that a file is named after. Its name need only begin with the id."""
        ids = (found for name in source.names if (found := self._id_in(name, begun_by)))
        return self.meter(next(ids, source.names[0]), source, line)

    def number(
        self, meter: str, phase: str, quantity: Quantity, per_unit: bool | None, source: Source, line: int
    ) -> int:
        series = Series(meter, phase, quantity, per_unit, self.noun)
        if series not in self._numbers:
            if len(self.series) == MAX_SERIES:
                raise source.refusal(line, f"there are more channels than a feeder's {MAX_NODES} nodes can have")
            self._numbers[series] = len(self.series)
            self.series.append(series)
            self.origins.append(source.at(line))
        return self._numbers[series]

    def lose(self, numbers: Sequence[int], what: str, place: str) -> None:
        """Note that a reading of each of these series was left out."""
        self._notes.count(what, len(numbers), place)
        for number in set(numbers):
            self.losses.setdefault(number, f"{what}, as at {place}")

    def _id_in(self, name: str, match: Callable[[str, Iterable[str]], str | None]) -> str | None:
        if fold(name) in self.known or self._renames.get(tidy(name)):
            return name
        return match(tidy(name), [*self.declared, *self._renames.plain_names])

    def _check_new(self, name: str, source: Source, line: int) -> None:
        noun = self.noun
        if source.is_garbled(name):
            raise source.refusal(line, f"a {noun}'s name is neither Unicode nor Windows-1252; give --encoding")
        if not 0 < len(name) <= MAX_NAME_LENGTH:
            raise source.refusal(line, f"a {noun}'s name must have 1 to {MAX_NAME_LENGTH} characters: {quoted(name)}")
        if self.declared:
            others = ", ".join(map(quoted, self.declared[:8])) + ", …" * (len(self.declared) > 8)
            raise source.refusal(
                line,
                f"the feeder has no {noun} {quoted(name)}, only {others}; "
                "rename it with --map OLD=NEW, or leave it out with --map OLD=ignore",
            )
