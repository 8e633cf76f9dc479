"""A feeder with equipment as it truly is."""

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import replace
from math import acos, tan
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csc_array
from scipy.sparse.csgraph import connected_components

from simulator.circuits.elements import Buses, Element, Entry, Kind
from simulator.grid import BoolArray, ComplexArray, SimulationError

_LISTS: dict[str, Kind] = {
    "lines": "line",
    "transformers": "transformer",
    "capacitors": "capacitor",
    "reactors": "reactor",
}
_USUAL_Q_OVER_P = tan(acos(0.95))


class Circuit:
    """At first, just what a `definition` has on record. It never changes: its methods return altered copies.

    The source holds `source_voltage` behind `source_impedance`, both per unit.
    """

    def __init__(
        self, definition: Mapping[str, Any], *, source_voltage: float = 1.0, source_impedance: complex = 1e-4 + 1e-3j
    ) -> None:
        self.definition, self.source_voltage, self.source_impedance = definition, source_voltage, source_impedance
        self.buses = Buses(definition)
        listed = [(kind, entry) for name, kind in _LISTS.items() for entry in definition.get(name) or ()]
        elements = (Element.on_record(kind, entry, self.buses) for kind, entry in listed)
        self.elements = {element.id: element for element in elements}
        self.loads: list[tuple[str, Entry]] = [(bus["id"], load) for bus in definition["buses"] for load in _loads(bus)]
        powers = [complex(load["p"], load.get("q", load["p"] * _USUAL_Q_OVER_P)) for _, load in self.loads]
        self.nominal_load: ComplexArray = np.array(powers, complex) / self.buses.power
        """What each of the `loads` truly consumes on average."""

    @property
    def nodes(self) -> tuple[tuple[str, str], ...]:
        """The (bus, phase) of each node."""
        return self.buses.nodes

    def element(self, name: str, *kinds: Kind) -> Element:
        element = self.elements.get(name)
        if element is None or (kinds and element.kind not in kinds):
            raise SimulationError(f'there is no {" or ".join(kinds) or "element"} "{name}"')
        return element

    def impedance(self, line: str) -> ComplexArray:
        """The true matrix over its phases, per unit."""
        return self.element(line, "line").impedance

    def state(self, name: str) -> int:
        """A tap's position, or how many of a capacitor's steps are on."""
        return self.element(name, "transformer", "capacitor").position

    def admittance(self) -> csc_array:
        """The true matrix Y, with i = Y v."""
        values, rows, columns = map(np.concatenate, zip(*(e.entries for e in self.elements.values()), strict=True))
        return coo_array((values, (rows, columns)), shape=(len(self.nodes),) * 2).tocsc()

    def energised(self) -> BoolArray:
        """Which nodes have an unbroken path to the slack."""
        starts, ends = np.hstack([element.paths for element in self.elements.values()])
        joined = coo_array((np.ones(len(starts)), (starts, ends)), shape=(len(self.nodes),) * 2)
        island = connected_components(joined, False)[1]
        return np.isin(island, island[self.buses.at(self.buses.slack)])

    def stretched(self, factors: Mapping[str, float]) -> "Circuit":
        """With these lines so many times as long."""
        lines = {self.element(name, "line"): factor for name, factor in factors.items()}
        return self._with(replace(line, length=line.length * factor) for line, factor in lines.items())

    def as_built(self, lines: float = 0.15, loads: float = 0.3, *, seed: int = 0) -> "Circuit":
        """With every line's length and every load's size off its record by up to these shares, uniformly."""
        rng = np.random.default_rng(seed)
        names = [name for name, element in self.elements.items() if element.kind == "line"]
        built = self.stretched(dict(zip(names, 1 + rng.uniform(-lines, lines, len(names)), strict=True)))
        built.nominal_load = self.nominal_load * (1 + rng.uniform(-loads, loads, len(self.loads)))
        return built

    def switched(self, name: str, *, closed: bool) -> "Circuit":
        return self._with([replace(self.element(name, "line", "transformer"), closed=closed)])

    def with_state(self, name: str, position: int) -> "Circuit":
        """With a tap at this position, or with so many of a capacitor's steps on."""
        element = self.element(name, "transformer", "capacitor")
        if element.kind == "transformer" and not element.tap:
            raise SimulationError(f'"{name}" has no tap changer')
        tap = element.tap or {"lowest": 0, "highest": len(element.entry["steps"])}
        if not tap["lowest"] <= position <= tap["highest"]:
            raise SimulationError(f'"{name}" cannot go to {position}; its range is {tap["lowest"]} to {tap["highest"]}')
        return self._with([replace(element, position=position)])

    def _with(self, changed: Iterable[Element]) -> "Circuit":
        altered = copy(self)
        altered.elements = self.elements | {element.id: element for element in changed}
        return altered


def _loads(bus: Entry) -> list[Entry]:
    declared = bus.get("load", [])
    return declared if isinstance(declared, list) else [declared if isinstance(declared, Mapping) else {"p": declared}]
