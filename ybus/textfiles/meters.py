"""A list of meters, as a table or as JSON, for a definition that was made from a network file."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ybus.refusal import Refusal
from ybus.textfiles.decoding import TextFile, fold, quoted
from ybus.textfiles.documents import fold_fields, read_json
from ybus.textfiles.tables import Table

_KEYWORDS = ("measures", "phases", "voltage")
_COLUMNS = ("id", "bus", "name", "through", "reversed", "device", "transformer_class", *_KEYWORDS)
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def read_meters(path: Path, definition: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The definition's `meters`. They are checked with the rest of it."""
    listed = read_json(path) if path.suffix.lower() == ".json" else _from_table(path)
    listed = fold_fields(listed, path, _KEYWORDS)
    meters = listed.get("meters") if isinstance(listed, dict) else listed
    if not meters or not isinstance(meters, list) or not all(isinstance(meter, dict) for meter in meters):
        raise Refusal(f'{path} lists no meters; each needs an "id" and a "bus"')
    buses = {bus["id"] for bus in definition["buses"]}
    kinds = ("lines", "transformers", "capacitors", "reactors")
    elements = {each["id"] for kind in kinds for each in definition.get(kind, ()) if "id" in each}
    for meter in meters:
        for field, ids in (("bus", buses), ("through", elements)):
            if isinstance(meter.get(field), str):
                meter[field] = as_declared(meter[field], ids)
    return meters


def as_declared(name: str, ids: Collection[str]) -> str:
    """OpenDSS ignores letter case, and its users often leave out an element's class."""
    matches = [each for each in ids if name.lower() in (each.lower(), each.lower().partition(".")[2])]
    return matches[0] if name not in ids and len(matches) == 1 else name


def _fields(headings: list[str]) -> list[str]:
    return [fold(heading).strip().replace(" ", "_") for heading in headings]


def _from_table(path: Path) -> list[dict[str, Any]]:
    table = Table(TextFile(path))
    rows = list(table.rows)
    # Titles may stand above the header. With no row that names a field, the first is refused as the header.
    start = max(range(len(rows)), key=lambda k: len({"id", "bus"} & set(_fields(rows[k][1]))), default=0)
    line, headings = rows[start] if rows else (1, [])
    columns = _fields(headings)
    for heading, column in zip(headings, columns, strict=True):
        if column and (column not in _COLUMNS or columns.count(column) > 1):
            raise table.file.refusal(
                line, f"column {quoted(heading)} is unknown or repeated; use {', '.join(_COLUMNS)}"
            )
    meters = []
    for line, cells in rows[start + 1 :]:
        if cells[0].startswith("```"):
            continue
        given = {place: cell.strip() for place, cell in enumerate(cells) if cell.strip()}
        if any(place >= len(columns) or not columns[place] for place in given):
            raise table.file.refusal(line, "a value stands in a column with no heading")
        meter: dict[str, Any] = {columns[place]: cell for place, cell in given.items()}
        if "reversed" in meter:
            if (truth := _TRUTHS.get(meter["reversed"].lower())) is None:
                raise table.file.refusal(line, f"reversed must be yes or no, but is {quoted(meter['reversed'])}")
            meter["reversed"] = truth
        if accuracy := meter.get("transformer_class"):
            try:
                meter["transformer_class"] = float(accuracy.replace(",", "."))
            except ValueError:
                raise table.file.refusal(
                    line, f"transformer_class must be a number, but is {quoted(accuracy)}"
                ) from None
        meters.append(meter)
    return meters
