"""A set of files as one series of samples."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from estimator.arrays import ComplexArray, IntArray, RealArray
from ybus.recordings.options import ReadOptions
from ybus.recordings.progress import progress
from ybus.recordings.reader import FileReader
from ybus.recordings.series import Catalogue, Notes
from ybus.recordings.spool import Readings, Spool
from ybus.refusal import Refusal
from ybus.textfiles.decoding import quoted

# The service's own tolerance, with a margin for the rounding of epoch seconds.
SAME_TIME_SECONDS = 1e-3 + 1e-6
MAX_FILES = 2**16
_VALUES_AT_ONCE = 2**16
# Radians that a spreadsheet rounded up still count as radians.
_WIDEST_RADIANS = 2 * math.pi + 0.05


class Recording:
    """Reads and checks all the files at once. `buses` are those of the definition, if there is one.

    Of each series, `counts` holds the number of readings and `levels` their mean magnitude.
    """

    def __init__(self, paths: Sequence[Path], options: ReadOptions, buses: Iterable[str] = ()) -> None:
        self.paths = _files(paths)
        self.catalogue = Catalogue(options.renames, buses)
        self.notes = Notes()
        self._spool = Spool()
        try:
            self._read(options)
            self._survey()
        except BaseException:
            self._spool.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()

    def samples(self, room: int = 0) -> Iterator[tuple[RealArray, ComplexArray]]:
        """Batches of rising times, each with a row that has a column for every series, NaN where it has no reading.

        `room` is the width to which the caller will spread a row, which limits the batch's length too.
        """
        width = len(self.catalogue.series)
        rows = max(1, _VALUES_AT_ONCE // max(width, room))
        for readings, sample, t in self._grouped(None):
            for first in range(0, len(t), rows):
                chosen = slice(*np.searchsorted(sample, [first, first + rows]))
                values = np.full((len(t[first : first + rows]), width), complex(np.nan, np.nan))
                values[sample[chosen] - first, readings["series"][chosen]] = readings["value"][chosen]
                yield t[first : first + rows], values

    def _read(self, options: ReadOptions) -> None:
        widest_bare_angle, place = 0.0, self.paths[0]
        with progress("Reading", sum(map(_size, self.paths))) as show:
            done = 0
            for number, path in enumerate(self.paths):
                reader = FileReader(path, options, self.catalogue, self.notes)
                for readings in reader.readings():
                    readings["file"] = number
                    self._spool.add(readings)
                    show(done + reader.file.position)
                done += _size(path)
                if reader.widest_bare_angle > widest_bare_angle:
                    widest_bare_angle, place = reader.widest_bare_angle, path
        for name in options.renames.unused.values():
            raise Refusal(f"--map names {quoted(name)}, which is no column, bus or phase in these files")
        if 0 < widest_bare_angle <= _WIDEST_RADIANS:
            raise Refusal(
                f"{place}: the angles state no unit and none is beyond 2π, so they may be radians or small degrees; "
                "say which with --units rad or --units deg"
            )
        if not self._spool.count:
            raise Refusal("; ".join([f"{self.paths[0]} holds no usable phasor", *self.notes.lines()]))

    def _survey(self) -> None:
        width = len(self.catalogue.series)
        self.length = 0
        self.counts, sums = np.zeros(width, np.intp), np.zeros(width)
        for readings, _, t in self._grouped(self.notes):
            self.length += len(t)
            self.counts += np.bincount(readings["series"], minlength=width)
            sums += np.bincount(readings["series"], abs(readings["value"]), width)
        self.levels = sums / np.maximum(self.counts, 1)

    def _grouped(self, notes: Notes | None) -> Iterator[tuple[Readings, IntArray, RealArray]]:
        """Distinct readings, the number of the sample that each belongs to, and each sample's time."""
        held: Readings | None = None
        for piece in self._spool.merged():
            readings, sample, t = self._group(piece if held is None else np.concatenate([held, piece]), notes)
            # The last sample may go on in the next piece.
            cut = np.searchsorted(sample, len(t) - 1)
            held = readings[cut:][np.argsort(readings["t"][cut:], kind="stable")]
            yield readings[:cut], sample[:cut], t[:-1]
        if held is not None:
            yield self._group(held, notes)

    def _group(self, readings: Readings, notes: Notes | None) -> tuple[Readings, IntArray, RealArray]:
        starts = np.diff(readings["t"], prepend=-np.inf) > SAME_TIME_SECONDS
        t, sample = readings["t"][starts], np.cumsum(starts) - 1
        order = np.argsort(sample * 2**16 + readings["series"], kind="stable")
        readings = readings[order]
        again = np.flatnonzero((np.diff(sample) == 0) & (np.diff(readings["series"]) == 0)) + 1
        # Exports that overlap may round the same reading differently, but two readings differ by their noise.
        values = readings["value"]
        if (differ := again[abs(values[again] - values[again - 1]) > 1e-9 * abs(values[again])]).size:
            raise self._collision(readings[differ[0] - 1], readings[differ[0]])
        if notes and again.size:
            first = readings[again[0]]
            notes.count("phasors that repeat others, used once", again.size, self.paths[first["file"]], first["line"])
        return (np.delete(readings, again), np.delete(sample, again), t) if again.size else (readings, sample, t)

    def _collision(self, earlier: np.void, later: np.void) -> Refusal:
        path, other = self.paths[later["file"]], self.paths[earlier["file"]]
        where = f"line {earlier['line']}" + (f" of {other}" if other != path else "")
        return Refusal(
            f"{path}, line {later['line']}: {self.catalogue.series[later['series']]} has another value for the same "
            f"time (to 1 ms) on {where}; either the times were rounded, and need exporting with their "
            "milliseconds, or a column that tells the rows apart needs renaming with --map NAME=bus or NAME=phase"
        )


def _files(paths: Sequence[Path]) -> list[Path]:
    """The paths, with each folder replaced by the recordings in it."""
    files: list[Path] = []
    for path in paths:
        try:
            inside = sorted(path.iterdir()) if path.is_dir() else None
        except OSError as error:
            raise Refusal(f"cannot read {path}: {error.strerror}") from None
        if inside is None:
            files.append(path)
            continue
        names = {file: file.name.lower().removesuffix(".gz") for file in inside}
        found = [file for file, name in names.items() if name.endswith((".csv", ".tsv")) and not name.startswith(".")]
        if not found:
            raise Refusal(f"{path} is a folder with no .csv or .tsv file in it")
        files += found
    if len(files) > MAX_FILES:
        raise Refusal(f"there are {len(files):,} files, but at most {MAX_FILES:,} can be read at once")
    return files


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0
