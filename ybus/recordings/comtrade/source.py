"""A record's samples as rows of text, read a piece at a time."""

import io
import math
import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ybus.c37118.quality import SYNC_LOST, clock_fault
from ybus.recordings.comtrade.channels import analog_headings, is_second_part, measure, status_words, time_quality_bits
from ybus.recordings.comtrade.configuration import ENCODINGS, Configuration, ConfigurationError, parse_configuration
from ybus.recordings.options import ReadOptions
from ybus.recordings.sources import TableSource
from ybus.recordings.times import TimeError, TimeFormat
from ybus.refusal import Refusal
from ybus.textfiles.compression import open_bytes
from ybus.textfiles.decoding import MAX_LINE_CHARACTERS, TextFile, quoted
from ybus.textfiles.tables import Row

# No PMU reports this fast, and no recorder of waveforms much slower than four times a cycle.
_FASTEST_PHASORS, _SLOWEST_WAVEFORMS = 500, 200
_DATA_SECTION = re.compile(r"\s*--- file type: *dat\b[^:\d]*(?:32)?(?::\s*(\d+))?", re.IGNORECASE)
_NO_STAMP = 0xFFFFFFFF
_ABSENT = {"binary": -(2**15), "binary32": -(2**31), "float32": float(np.finfo(np.float32).min)}
_ABSENT_BEFORE_2013 = "99999"


class _Sample(NamedTuple):
    """`bits` has the first status channel as its lowest."""

    number: int
    stamp: float | None
    values: Sequence[float]
    bits: int


class ComtradeSource(TableSource):
    """Its headings count as sample 0."""

    unit = "sample"

    def __init__(self, path: Path, options: ReadOptions, expected: Sequence[str]) -> None:
        super().__init__(path)
        self._path, self._options = path, options
        self._combined = path.name.lower().removesuffix(".gz").endswith(".cff")
        self._record = record = self._read_configuration(TextFile(path, options.encoding, expected, mixed=True))
        self.names.append(record.station)
        self._headings = analog_headings(record.analogs)
        self._refuse_waveforms()
        self.rows = self._rows()

    def _read_configuration(self, file: TextFile) -> Configuration:
        number = 0

        def lines() -> Iterator[str]:
            nonlocal number
            for line in file.lines():
                number += 1
                if (text := line.strip(" \t\n\x1a")) and not re.match(r"--- file type: *cfg", text, re.IGNORECASE):
                    yield text

        try:
            return parse_configuration(lines())
        except ConfigurationError as error:
            raise file.refusal(max(number, 1), f"not a COMTRADE configuration: {error}") from None

    def _refuse_waveforms(self) -> None:
        record = self._record
        rate = max(rate for rate, _ in record.rates)
        if rate <= _FASTEST_PHASORS and any(map(is_second_part, record.analogs, self._headings)):
            return
        if 0 < rate < _SLOWEST_WAVEFORMS:
            raise Refusal(f"{self.label} is a COMTRADE record with no channel of angles, so it holds no phasors")
        raise Refusal(
            f"{self.label} is a COMTRADE record of waveforms{f', at {rate:g} samples a second' * (rate > 0)}, "
            "and not of phasors; export the device's synchrophasors instead"
        )

    def _rows(self) -> Iterator[Row]:
        record, start = self._record, self._start()
        words, quality_at = status_words(record.digitals), time_quality_bits(record.digitals)
        statuses = list(words) or ["Status (dec)"] * (quality_at is not None)
        ratios = [1 if measure(analog) == "angle" else analog.ratio for analog in record.analogs]
        gains = np.array([analog.gain for analog in record.analogs]) * ratios
        offsets = np.array([analog.offset for analog in record.analogs]) * ratios
        yield 0, ["time (s)", *self._headings, *statuses]
        count = 0
        for count, sample in enumerate(self._samples(), 1):
            poor_clock = quality_at is not None and clock_fault(sample.bits >> quality_at & 0xF, self._options.accepted)
            stats = [sample.bits >> first & 0xFFFF for first in words.values()] or [0] * len(statuses)
            with np.errstate(over="ignore", invalid="ignore"):
                values = (gains * sample.values + offsets).tolist()
            t = start + self._elapsed(sample, count)
            yield count, [f"{t:.6f}", *map(repr, values), *(str(stat | SYNC_LOST * bool(poor_clock)) for stat in stats)]
        if count < (stated := record.rates[-1][1]):
            self.remarks.append(f"it has {count:,} of the {stated:,} samples that its configuration states")

    def _start(self) -> float:
        record, options = self._record, self._options
        times = TimeFormat([record.start], None, options.dates or record.date_order, record.zone or options.timezone)
        try:
            start = times.seconds(record.start)
        except TimeError as error:
            raise Refusal(f"{self.label}: the first sample's {error}") from None
        self.remarks += filter(None, [times.assumption])
        return start

    def _elapsed(self, sample: _Sample, line: int) -> float:
        """By the sampling rates, unless there are none or the stamp is later, as it is after a gap."""
        stamped = None if sample.stamp is None else sample.stamp * self._record.tick
        rates = self._record.rates
        if not all(rate > 0 for rate, _ in rates):
            if stamped is None:
                raise self.refusal(line, "it has no time stamp, and the record no sampling rate")
            return stamped
        counted, reached = 0.0, 1
        for index, (rate, last) in enumerate(rates, 1):
            until = sample.number if index == len(rates) else min(sample.number, last)
            counted, reached = counted + (until - reached) / rate, until
        return stamped if stamped is not None and stamped > counted + 0.5 / rates[-1][0] else counted

    def _samples(self) -> Iterator[_Sample]:
        data = self._path if self._combined else sibling(self._path, ".dat")
        if data is None:
            raise Refusal(f"{self.label} is a COMTRADE configuration, but there is no .dat file beside it")
        if self._record.encoding == "ascii":
            file = TextFile(data, self._options.encoding)
            lines = file.lines()
            if self._combined:
                self._find_data(lines)
            for sample in self._from_text(lines):
                self.position = file.position
                yield sample
            return
        with open_bytes(data) as (raw, content):
            lines = (line.decode("latin-1") for line in iter(lambda: content.readline(MAX_LINE_CHARACTERS), b""))
            for sample in self._unpacked(content, self._find_data(lines) if self._combined else None):
                self.position = raw.tell()
                yield sample

    def _find_data(self, lines: Iterator[str]) -> int | None:
        """Goes to the data section, and returns its size in bytes if that is stated."""
        for line in lines:
            if found := _DATA_SECTION.match(line):
                return int(found[1][:18]) if found[1] else None
        raise Refusal(f'{self.label} has no section "--- file type: DAT"')

    def _from_text(self, lines: Iterator[str]) -> Iterator[_Sample]:
        record = self._record
        analogs, width = len(record.analogs), 2 + len(record.analogs) + len(record.digitals)
        absent = ("", _ABSENT_BEFORE_2013) if record.year < 2013 else ("",)
        for count, line in enumerate(filter(None, (line.strip(" \t\r\n\x1a") for line in lines)), 1):
            fields = [field.strip() for field in line.split(",")]
            if len(fields) < width or any(fields[width:]):
                raise self.refusal(count, f"{len(fields)} fields between commas, but the configuration gives {width}")
            try:
                values = [math.nan if field in absent else float(field) for field in fields[2 : 2 + analogs]]
                bits = sum(bool(int(field)) << k for k, field in enumerate(fields[2 + analogs : width]))
                yield _Sample(int(fields[0][:18]), float(fields[1]) if fields[1] else None, values, bits)
            except ValueError:
                raise self.refusal(count, f"not all of {quoted(line)} are numbers") from None

    def _unpacked(self, content: io.BufferedReader, size: int | None) -> Iterator[_Sample]:
        record = self._record
        kind = np.dtype(ENCODINGS[record.encoding])
        bits_at = 8 + kind.itemsize * len(record.analogs)
        width, count = bits_at + 2 * math.ceil(len(record.digitals) / 16), 0
        while (size is None or count * width < size) and (row := content.read(width)).strip(b"\x1a\r\n"):
            count += 1
            if len(row) < width:
                raise self.refusal(count, f"the data ends within it, or its samples do not have {width} bytes")
            number, stamp = struct.unpack_from("<II", row)
            values = np.frombuffer(row[8:bits_at], kind).astype(float)
            values[values == _ABSENT[record.encoding]] = np.nan
            bits = int.from_bytes(row[bits_at:], "little")
            yield _Sample(number, None if stamp == _NO_STAMP else stamp, values.tolist(), bits)


def sibling(path: Path, suffix: str) -> Path | None:
    """The record's file with this suffix."""
    stem = Path(path.name.removesuffix(".gz")).stem
    names = (
        stem + spelling + packed for spelling in (suffix, suffix.upper(), suffix.title()) for packed in ("", ".gz")
    )
    return next((other for name in names if (other := path.with_name(name)).is_file()), None)
