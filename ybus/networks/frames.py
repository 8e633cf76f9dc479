"""The tables in a pandapower JSON file.

pandapower's own loader imports whichever module the file names. This one only reads the rows.
"""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ybus.networks.draft import Identity, NetworkFileError
from ybus.textfiles.decoding import quoted

_SETTINGS = "the network"


@dataclass(frozen=True)
class Element:
    """One row of a table."""

    table: str
    index: int | str
    fields: Mapping[str, Any]

    @property
    def name(self) -> str:
        name = self.fields.get("name")
        return "" if name is None else str(name).strip()

    @property
    def label(self) -> str:
        if self.table == _SETTINGS:
            return _SETTINGS
        index = quoted(self.index) if isinstance(self.index, str) else self.index
        return f"{self.table} {index}" + (f" {quoted(self.name)}" if self.name else "")

    @property
    def identity(self) -> Identity:
        return Identity(self.label, f"{self.table}.{self.index}", self.name)

    @property
    def loading_allowed(self) -> float:
        """The share of its rating that it may carry. To pandapower, a limit of 0 is none."""
        return max(self.number("max_loading_percent", 0), 0) / 100 or 1.0

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", True)

    def flag(self, field: str, default: bool = False) -> bool:
        value = self.fields.get(field)
        if value not in (None, True, False):
            raise NetworkFileError(f"{self.label}: {field} must be true or false, not {quoted(str(value))}")
        return default if value is None else bool(value)

    def optional(self, field: str) -> float | None:
        value = self.fields.get(field)
        if value is not None and not isinstance(value, int | float):
            raise NetworkFileError(f"{self.label}: {field} must be a number, not {quoted(str(value))}")
        return float(value) if value is not None and math.isfinite(value) else None

    def number(self, field: str, default: float | None = None) -> float:
        value = self.optional(field)
        if value is not None:
            return value
        if default is None:
            raise NetworkFileError(f"{self.label} has no {field}")
        return default

    def reference(self, field: str) -> int | str:
        """The index of a row in another table."""
        if (value := self.fields.get(field)) is None:
            raise NetworkFileError(f"{self.label} has no {field}")
        return _index(value)

    def positive(self, field: str, default: float | None = None) -> float:
        if (value := self.number(field, default)) <= 0:
            raise NetworkFileError(f"{self.label}: {field} must be above zero, not {value:g}")
        return value


def unpack(document: Any) -> tuple[Element, dict[str, list[Element]]]:
    """The network's own settings, and each of its tables that is not a result."""
    net = document.get("_object", document) if isinstance(document, dict) else None
    if isinstance(net, str):
        net = _decoded(net, "the network")
    if isinstance(net, dict) and {"units", "buses"} <= net.keys():
        raise NetworkFileError(
            "it is a feeder definition, which has no loads; give the pandapower or MATPOWER network, "
            "and to simulate it under this definition add --definition"
        )
    if not isinstance(net, dict) or not _is_table(net.get("bus")):
        raise NetworkFileError("it is not a pandapower network: it has no bus table; write one with pandapower.to_json")
    tables = {
        name: _elements(name, value)
        for name, value in net.items()
        if _is_table(value) and not name.startswith(("res_", "_")) and not name.endswith("_geodata")
    }
    # NumPy's numbers are stored inside an object that names their type.
    settings = {name: value.get("_object") if isinstance(value, dict) else value for name, value in net.items()}
    return Element(_SETTINGS, 0, settings), tables


def _index(value: Any) -> int | str:
    """pandas may store the number 3 as 3.0 or as "3", and rows may be named by any text."""
    text = str(value)
    return int(text.removesuffix(".0")) if re.fullmatch(r"-?[0-9]{1,18}(\.0)?", text) else text


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") in ("DataFrame", "GeoDataFrame")


def _elements(table: str, frame: dict[str, Any]) -> list[Element]:
    content: Any = frame.get("_object")
    content = _decoded(content, f"table {quoted(table)}") if isinstance(content, str) else content
    try:
        if "features" in content:
            rows = [(feature["id"], dict(feature["properties"])) for feature in content["features"]]
        elif frame.get("orient", "split") == "columns":
            indices: Any = next(iter(content.values()), {})
            rows = [(index, {name: column[index] for name, column in content.items()}) for index in indices]
        else:
            fields = (dict(zip(content["columns"], row, strict=True)) for row in content["data"])
            rows = list(zip(content["index"], fields, strict=True))
        elements = [Element(table, _index(index), fields) for index, fields in rows]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise NetworkFileError(f"table {quoted(table)} is not laid out as pandapower.to_json writes it") from None
    if len({element.index for element in elements}) < len(elements):
        raise NetworkFileError(f"table {quoted(table)} has two rows with one index")
    return elements


def _decoded(text: str, what: str) -> Any:
    try:
        return json.loads(text, parse_constant=lambda _: None)
    except (ValueError, RecursionError):
        raise NetworkFileError(f"{what} is not valid JSON; is the file damaged or encrypted?") from None
