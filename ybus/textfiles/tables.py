"""Delimited text: which separator it uses, and its rows of cells."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from ybus.refusal import Refusal
from ybus.textfiles.decoding import TextFile
from ybus.textfiles.numbers import NumberError, NumberFormat, looks_numeric

if TYPE_CHECKING:
    from estimator.arrays import RealArray

Row = tuple[int, list[str]]
"""A line number, counted from 1, and the cells that start on that line."""

_SNIFFED_CHARACTERS = 2**16
# The comma is last, since it may also be the decimal mark of a file that uses one of the others.
_DELIMITERS = "\t;|,"


class Table:
    """One pass over the rows of a delimited file. Rows with nothing in them are left out."""

    def __init__(self, file: TextFile) -> None:
        self.file = file
        lines = file.lines()
        head: list[str] = []
        size = 0
        for line in lines:
            head.append(line)
            size += len(line)
            if size > _SNIFFED_CHARACTERS and len(head) > 20:
                break
        if not any(line.strip() for line in head):
            raise Refusal(f"{file.path} is empty")
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE):
            self.delimiter, head[0] = declared[1], "\n"
        else:
            self.delimiter = _sniff(head)
        self.rows = self._rows(chain(head, lines))

    def _rows(self, lines: Iterator[str]) -> Iterator[Row]:
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        start = 1
        try:
            for cells in reader:
                if reader.line_num - start > 8:
                    raise self.file.refusal(start, "a quotation mark is opened here and not closed")
                if cells and (cells[0].strip(" \t\0\x1a") or "".join(cells).strip(" \t\0\x1a")):
                    yield start, cells
                start = reader.line_num + 1
        except csv.Error as error:
            raise self.file.refusal(start, f"a quotation mark may be opened here and not closed ({error})") from None


def _sniff(head: Sequence[str]) -> str:
    # Lines count by their length, so that title rows cannot outvote the table.
    lines = [re.sub(r'"[^"]*"', "x", line).strip(" \n") for line in head]
    total = sum(map(len, lines))
    return next((d for d in _DELIMITERS if 2 * sum(len(line) for line in lines if d in line) > total), ",")


def read_numbers(path: Path) -> "RealArray":
    """A table of finite numbers as a matrix. Title and header rows above it are passed over."""
    # Here, because every command imports this package, and `ybus --help` should not wait for NumPy.
    import numpy as np

    table = Table(TextFile(path))
    rows: list[Row] = []
    for line, cells in table.rows:
        while not cells[-1].strip(" \t\0\x1a"):
            cells.pop()
        if rows or 2 * sum(map(looks_numeric, cells)) > len(cells):
            rows.append((line, cells))
    if not rows:
        raise Refusal(f"{path} has no row of numbers")
    first, width = rows[0][0], len(rows[0][1])
    for line, cells in rows:
        if len(cells) != width:
            raise table.file.refusal(line, f"{len(cells)} values, but line {first} has {width}")
    try:
        numbers = NumberFormat.of(zip(*(cells for _, cells in rows[:200]), strict=True), table.delimiter)
    except NumberError as error:
        raise Refusal(f"{path}: {error}") from None
    values = np.empty((len(rows), width))
    for index, (line, cells) in enumerate(rows):
        for column, cell in enumerate(cells):
            try:
                values[index, column] = value = numbers.real(cell)
                if math.isnan(value):
                    raise NumberError("the value is missing")
            except NumberError as error:
                raise table.file.refusal(line, f"column {column + 1}: {error}") from None
    return values
