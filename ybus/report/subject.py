"""What a report is written from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from service.feeder.definition import FeederDefinition
from ybus.display import labelled, line_name

Entry = Mapping[str, Any]


@dataclass(frozen=True)
class Subject:
    """The replies of a service or a fit, as JSON. `sources` say where the samples are from, and `start` when."""

    title: str
    definition: FeederDefinition
    topology: Entry
    meters: Sequence[Entry]
    events: Sequence[Entry]
    counters: Entry
    sources: Sequence[str]
    notes: Sequence[str] = ()
    start: float | None = None

    @property
    def lines(self) -> Sequence[Entry]:
        return list(self.topology["lines"])

    @property
    def sections(self) -> Sequence[Entry]:
        return list(self.topology.get("series", ()))

    @property
    def equipment(self) -> Sequence[Entry]:
        return list(self.topology.get("equipment", ()))

    @property
    def suffix(self) -> str:
        """Of the fields that hold impedances in the feeder's own units."""
        return "_ohm" if self.definition.si else ""

    @property
    def unit(self) -> str:
        return "Ω" if self.definition.si else "pu"

    @cached_property
    def normal_states(self) -> dict[str, str | None]:
        lines = {name: line.normal for name, line in self.definition.network().line_by_id.items()}
        return {**lines, **{each.id: each.normal or "closed" for each in self.definition.transformers or ()}}

    @cached_property
    def in_sections(self) -> set[str]:
        return {line for section in self.sections for line in section.get("lines", ())}

    def meter_name(self, meter_id: str) -> str:
        return labelled(meter_id, self.definition.meter_names.get(meter_id))


def label_of(element: Entry) -> str:
    return labelled(element["id"], element.get("name"))


def name_of(entry: Entry) -> str:
    """Of a line or a section."""
    if "buses" in entry:
        return f"{entry['buses'][0]} – {entry['buses'][-1]}"
    return line_name(entry.get("id"), entry["from"], entry["to"], entry.get("name"))


def is_measured(entry: Entry) -> bool:
    return bool(entry.get("determined", True)) and entry.get("state", "closed") == "closed" and entry["r"] is not None


def is_accused(entry: Entry) -> bool:
    return entry.get("state") != "open" and bool((entry.get("record") or {}).get("significant"))
