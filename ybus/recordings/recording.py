"""A set of files as one series of samples."""

import math
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from service.feeder.definition import FeederDefinition
from ybus.progress import progress
from ybus.recordings.captures import CaptureReader, CaptureSource
from ybus.recordings.clocks import Clocks
from ybus.recordings.fill import HELD, ZEROS, FillFinder, survey_meters
from ybus.recordings.formats import list_files, open_sources, size_to_read
from ybus.recordings.layout import NoHeader
from ybus.recordings.merging import Merger
from ybus.recordings.notes import Notes
from ybus.recordings.options import ReadOptions
from ybus.recordings.reader import TableReader
from ybus.recordings.series import Catalogue
from ybus.recordings.sources import TableSource
from ybus.recordings.spool import Readings
from ybus.refusal import Refusal
from ybus.textfiles.decoding import fold, quoted

_EXCERPT_ROWS = 256
_MISSING = complex(np.nan, np.nan)
# Radians that a spreadsheet rounded up still count as radians.
_WIDEST_RADIANS = 2 * math.pi + 0.05


class Recording:
    """Reads and checks all the files at once. The `definition`, if there is one, says which meters there are.

    Of each series, `counts` holds the number of readings and `levels` their mean magnitude. `excerpt` is a few hundred
    samples, evenly spread. `report` tells what was made of the columns of a table in which some were not used.
    """

    def __init__(self, paths: Sequence[Path], options: ReadOptions, definition: FeederDefinition | None = None) -> None:
        self.notes = Notes()
        self.paths = list_files(paths, self.notes)
        self.catalogue = Catalogue(options.renames, self.notes, definition)
        self.report = ""
        self._options = options
        self._merger = Merger(self.catalogue)
        self._widest_bare_angle = 0.0, ""
        try:
            self._read()
            self._check_options()
            self._survey()
        except BaseException:
            self._merger.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._merger.close()

    def samples(self, room: int = 0) -> Iterator[tuple[RealArray, ComplexArray]]:
        """Batches of rising times, each with a row that has a column for every series, NaN where it has no reading.

        `room` is the width to which the caller will spread a row, which limits the batch's length too.
        """
        fill = FillFinder(self._meters)
        for t, values in self._merger.samples(room):
            values[np.logical_or(*fill.find(values))] = _MISSING
            yield t, values

    def _read(self) -> None:
        sizes = list(map(size_to_read, self.paths))
        with progress("Reading", sum(sizes)) as show:
            done = 0
            for path, size in zip(self.paths, sizes, strict=True):
                passed_over: list[NoHeader] = []
                sources = 0
                for source in open_sources(path, self._options, self.catalogue.declared):
                    sources += 1
                    try:
                        for readings in self._readings(source):
                            self._merger.add(self._scaled(readings), source)
                            show(done + min(source.position, size))
                    except NoHeader as lack:
                        passed_over.append(lack)
                        source.remarks.append("not read, since it has no header with a time and a phasor")
                    for remark in source.remarks:
                        self.notes.add(remark, source.label)
                if len(passed_over) == sources:
                    raise passed_over[0]
                done += size

    def _readings(self, source: TableSource | CaptureSource) -> Iterator[Readings]:
        if isinstance(source, CaptureSource):
            yield from CaptureReader(source, self._options, self.catalogue, self.notes).readings()
            return
        reader = TableReader(source, self._options, self.catalogue, self.notes)
        yield from reader.readings()
        self._widest_bare_angle = max(self._widest_bare_angle, (reader.widest_bare_angle, source.label))
        if reader.layout.ignored and not self.report:
            self.report = reader.layout.report

    def _scaled(self, readings: Readings) -> Readings:
        if scales := self._options.scales:
            series = self.catalogue.series
            factors = [scales.get((fold(one.meter), one.quantity), scales.get(("", one.quantity), 1)) for one in series]
            readings["value"] *= np.array(factors)[readings["series"]]
        return readings

    def _check_options(self) -> None:
        for name in self._options.renames.unused.values():
            raise Refusal(f"--map names {quoted(name)}, which is no column, meter or phase in these files")
        for name in {meter for meter, _ in self._options.scales} - {fold(one.meter) for one in self.catalogue.series}:
            if name:
                raise Refusal(f"--scale names {quoted(name)}, which is no {self.catalogue.noun} in these files")
        widest, label = self._widest_bare_angle
        if 0 < widest <= _WIDEST_RADIANS:
            raise Refusal(
                f"{label}: the angles state no unit and none is beyond 2π, so they may be radians or small degrees; "
                "say which with --units rad or --units deg"
            )
        if not self._merger.count:
            raise Refusal("; ".join([f"{self.paths[0]} holds no usable phasor", *self.notes.lines()]))

    def _survey(self) -> None:
        series = self.catalogue.series
        self._meters = survey_meters(series, (values for _, values in self._merger.samples()))
        fill, clocks = FillFinder(self._meters), Clocks([series[meter.columns[0]].owner for meter in self._meters])
        self.length, stride = 0, 1
        self.counts, sums = np.zeros(len(series), np.intp), np.zeros(len(series))
        self.excerpt: ComplexArray = np.empty((0, len(series)), complex)
        with progress("Checking", self._merger.count) as show:
            for t, values in self._merger.samples(notes=self.notes):
                present = ~np.isnan(values)
                clocks.add(t, np.column_stack([present[:, meter.columns].any(axis=1) for meter in self._meters]))
                for what, filled in zip((ZEROS, HELD), fill.find(values), strict=True):
                    if filled.any():
                        rows, numbers = np.nonzero(filled)
                        moment = datetime.fromtimestamp(t[rows[0]], UTC).isoformat(timespec="milliseconds")
                        self.catalogue.lose(numbers.tolist(), what, f"{moment} at {series[numbers[0]].owner}")
                        values[filled] = _MISSING
                self.counts += (~np.isnan(values)).sum(axis=0)
                sums += np.nansum(abs(values), axis=0)
                self.excerpt = np.vstack([self.excerpt, values[-self.length % stride :: stride]])
                self.length += len(t)
                while len(self.excerpt) > 2 * _EXCERPT_ROWS:
                    self.excerpt, stride = self.excerpt[::2], 2 * stride
                show(int(self.counts.sum()))
        if fault := clocks.fault():
            raise Refusal(fault)
        self.levels = sums / np.maximum(self.counts, 1)
