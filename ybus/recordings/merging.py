"""Readings in any order, merged into samples: a row for each time, with a column for each series."""

from collections.abc import Iterator

import numpy as np

from estimator.arrays import ComplexArray, IntArray, RealArray
from ybus.recordings.notes import Notes
from ybus.recordings.series import Catalogue
from ybus.recordings.sources import Source
from ybus.recordings.spool import Readings, Spool
from ybus.recordings.strays import Calendar, is_beside_a_leap_second, on_days
from ybus.refusal import Refusal

# The service's own tolerance, with a margin for the rounding of epoch seconds.
SAME_TIME_SECONDS = 1e-3 + 1e-6
MAX_SOURCES = 2**16
_VALUES_AT_ONCE = 2**16


class Merger:
    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._spool, self._calendar = Spool(), Calendar()
        self._sources: dict[tuple[str, str], int] = {}

    @property
    def count(self) -> int:
        return self._spool.count

    def close(self) -> None:
        self._spool.close()

    def add(self, readings: Readings, source: Source) -> None:
        number = self._sources.setdefault((source.label, source.unit), len(self._sources))
        if number == MAX_SOURCES:
            raise Refusal(f"at most {MAX_SOURCES:,} files and sheets can be read at once")
        readings["file"] = number
        self._calendar.add(readings["t"])
        self._spool.add(readings)

    def samples(self, room: int = 0, notes: Notes | None = None) -> Iterator[tuple[RealArray, ComplexArray]]:
        """Batches of rising times, with NaN where a series has no reading. What is left out goes into `notes`."""
        width = len(self._catalogue.series)
        rows = max(1, _VALUES_AT_ONCE // max(width, room))
        for readings, sample, t in self._grouped(notes or Notes()):
            for first in range(0, len(t), rows):
                chosen = slice(*np.searchsorted(sample, [first, first + rows]))
                values = np.full((len(t[first : first + rows]), width), complex(np.nan, np.nan))
                values[sample[chosen] - first, readings["series"][chosen]] = readings["value"][chosen]
                yield t[first : first + rows], values

    def _grouped(self, notes: Notes) -> Iterator[tuple[Readings, IntArray, RealArray]]:
        """Distinct readings, the number of the sample that each belongs to, and each sample's time."""
        stray_days = self._calendar.stray_days()
        held: Readings | None = None
        for piece in self._spool.merged():
            if stray_days and (stray := on_days(piece["t"], stray_days)).any():
                notes.count("phasors of stray rows from another year, left out", stray.sum(), self._at(piece[stray][0]))
                piece = piece[~stray]
            piece = piece if held is None else np.concatenate([held, piece])
            # The last sample may go on in the next piece.
            starts = np.flatnonzero(np.diff(piece["t"], prepend=-np.inf) > SAME_TIME_SECONDS)
            cut = starts[-1] if starts.size else 0
            held = piece[cut:]
            yield self._group(piece[:cut], notes)
        if held is not None:
            yield self._group(held, notes)

    def _group(self, readings: Readings, notes: Notes) -> tuple[Readings, IntArray, RealArray]:
        starts = np.diff(readings["t"], prepend=-np.inf) > SAME_TIME_SECONDS
        t, sample = readings["t"][starts], np.cumsum(starts) - 1
        readings = readings[np.argsort(sample * 2**16 + readings["series"], kind="stable")]
        again = np.flatnonzero((np.diff(sample) == 0) & (np.diff(readings["series"]) == 0)) + 1
        if not again.size:
            return readings, sample, t
        # Exports that overlap may round the same reading differently, but two readings differ by their noise.
        values = readings["value"]
        differ = again[abs(values[again] - values[again - 1]) > 1e-9 * abs(values[again])]
        for later in differ:
            if not is_beside_a_leap_second(t[sample[later]]):
                raise self._collision(readings[later - 1], readings[later])
        doubled = np.flatnonzero(np.isin(sample, sample[differ]))
        for what, chosen in (
            ("phasors of a second that was repeated for a leap second, left out", doubled),
            ("phasors that repeat others, used once", np.setdiff1d(again, doubled)),
        ):
            if chosen.size:
                notes.count(what, chosen.size, self._at(readings[chosen[0]]))
        unused = np.union1d(again, doubled)
        kept, renumbered = np.unique(np.delete(sample, unused), return_inverse=True)
        return np.delete(readings, unused), renumbered, t[kept]

    def _at(self, reading: np.void) -> str:
        label, unit = list(self._sources)[reading["file"]]
        return f"{label}, {unit} {reading['line']}"

    def _collision(self, earlier: np.void, later: np.void) -> Refusal:
        label, unit = list(self._sources)[earlier["file"]]
        where = f"{unit} {earlier['line']}" + f" of {label}" * bool(earlier["file"] != later["file"])
        return Refusal(
            f"{self._at(later)}: {self._catalogue.series[later['series']]} has another value for the same "
            f"time (to 1 ms) on {where}; either the times were rounded, and need exporting with their "
            "milliseconds, or a column that tells the rows apart needs renaming with --map NAME=bus or NAME=phase"
        )
