"""Load profiles from a user's table."""

import math
from itertools import dropwhile
from pathlib import Path

import numpy as np

from simulator import Grid, Profiles
from ybus.refusal import Refusal
from ybus.textfiles import read_numbers
from ybus.textfiles.decoding import TextFile, fold, quoted
from ybus.textfiles.numbers import NumberError, NumberFormat, looks_numeric
from ybus.textfiles.tables import Row, Table

_TIME_HEADINGS = {"t", "time", "timestamp", "date", "datetime", "minute", "step"}
_TITLE_ROWS = 20


def read_profiles(path: Path, grid: Grid) -> Profiles:
    """Columns of kW. Those headed by a bus's name, or `bus NAME`, are that bus's load; otherwise each is a home."""
    buses = {fold(prefix + bus.id): bus.id for prefix in ("bus ", "") for bus in grid.buses}
    table = Table(TextFile(path, expected=list(buses.values())))
    rows = list(table.rows)

    def names_a_bus(cell: str) -> bool:
        return fold(cell) in buses or fold(cell).startswith("bus ")

    def is_heading(cell: str) -> bool:
        return fold(cell) in _TIME_HEADINGS or (names_a_bus(cell) and not looks_numeric(cell))

    header = next((k for k, (_, cells) in enumerate(rows[:_TITLE_ROWS]) if any(map(is_heading, cells))), None)
    if header is None:
        return Profiles(read_numbers(path))
    headings = {k: cell for k, cell in enumerate(rows[header][1]) if fold(cell) not in {"", *_TIME_HEADINGS}}
    named = [buses.get(fold(heading)) for heading in headings.values()]
    for heading, bus in zip(headings.values(), named, strict=True) if any(map(names_a_bus, headings.values())) else ():
        if bus is None or named.count(bus) > 1:
            raise Refusal(f"{path}: column {quoted(heading)} must name a bus of the grid that no other column names")
    # A row of units may come between the headings and the numbers.
    body = list(dropwhile(lambda row: not any(map(looks_numeric, row[1])), rows[header + 1 :]))
    if not body or not headings:
        raise Refusal(f"{path} has no column of numbers")
    kw = np.array(_numbers(table, body, headings, len(rows[header][1])))
    return Profiles(kw, tuple(filter(None, named)) or None)


def _numbers(table: Table, body: list[Row], headings: dict[int, str], width: int) -> list[list[float]]:
    for line, cells in body:
        if len(cells) <= max(headings) or "".join(cells[width:]).strip(" \t\0\x1a"):
            raise table.file.refusal(line, f"{len(cells)} values, but there are {width} headings")
    try:
        numbers = NumberFormat.of(([cells[k] for _, cells in body] for k in headings), table.delimiter)
    except NumberError as error:
        raise Refusal(f"{table.file.path}: {error}") from None

    def value(line: int, cells: list[str], column: int) -> float:
        try:
            if math.isnan(kw := numbers.real(cells[column])):
                raise NumberError("the value is missing")
        except NumberError as error:
            raise table.file.refusal(line, f"column {quoted(headings[column])}: {error}") from None
        return kw

    return [[value(line, cells, column) for column in headings] for line, cells in body]
