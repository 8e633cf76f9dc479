"""A definition's lines and equipment as admittances between nodes. Everything here is per unit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from simulator.grid import ComplexArray, IntArray, Line, RealArray, SimulationError

Entry = Mapping[str, Any]
Kind = Literal["line", "transformer", "capacitor", "reactor"]

# A switch with no record: far below any meter's noise, and far above rounding.
_SWITCH_IMPEDANCE = 1e-8
# Of a transformer's rating. It settles the common voltage of a section that has no other path to the ground.
_LEAKAGE = 1e-8
_USUAL_TAP = {"step": 0.00625, "lowest": -16, "highest": 16, "position": 0}


class Buses:
    """A definition's nodes and bases."""

    def __init__(self, definition: Entry) -> None:
        self.phases: dict[str, str] = {bus["id"]: bus.get("phases") or "" for bus in definition["buses"]}
        self.nodes = tuple((bus, phase) for bus, phases in self.phases.items() for phase in phases or [""])
        self.slack: str = next(bus["id"] for bus in definition["buses"] if bus.get("kind") == "slack")
        self._index = {node: index for index, node in enumerate(self.nodes)}
        self._si, self._mva = definition["units"] == "si", definition.get("base_mva")
        self._kv = {bus["id"]: bus.get("base_kv") or definition.get("base_kv", 1) for bus in definition["buses"]}

    def at(self, bus: str, phases: str | None = None) -> IntArray:
        if bus not in self.phases:
            raise SimulationError(f'there is no bus "{bus}"')
        return np.array([self._index[bus, phase] for phase in phases or self.phases[bus] or [""]], np.intp)

    @property
    def power(self) -> float:
        """One per unit at a node, in the definition's units, as are `volts`, `amps` and `ohms`."""
        return float(self._mva or 1) / (3 if self.phases[self.slack] else 1) if self._si else 1.0

    def volts(self, bus: str) -> float:
        return float(1e3 * self._kv[bus] / 3**0.5) if self._si else 1.0

    def amps(self, bus: str) -> float:
        return 1e6 * float(self._mva or 1) / 3 / self.volts(bus) if self._si else 1.0

    def ohms(self, bus: str) -> float:
        return self.volts(bus) / self.amps(bus)

    def coils(self, bus: str, declared: Sequence[str] | None) -> RealArray:
        """A row for each: its voltage over the nominal one, from those of the bus's nodes and last its star point's."""
        phases = self.phases[bus]
        if not phases:
            return np.array([[1.0, 0.0]])
        rows = []
        for coil in declared or phases:
            start, end = coil[0], coil[1:] or "n"
            row = np.array([float(point == start) - float(point == end) for point in phases + "s"])
            rows.append(row / 3**0.5 if start in phases and end in phases else row)
        return np.array(rows)


@dataclass(frozen=True, eq=False)
class Element:
    """An `entry` of a definition as it truly is: a line is `length` times as long as on record.

    `position` is that of a transformer's tap, or how many of a capacitor's steps are on.
    """

    id: str
    kind: Kind
    entry: Entry
    buses: Buses
    closed: bool = True
    position: int = 0
    length: float = 1.0

    @staticmethod
    def on_record(kind: Kind, entry: Entry, buses: Buses) -> "Element":
        name, position = entry.get("id") or f"{entry['from']}-{entry['to']}", 0
        if kind == "capacitor":
            position = entry.get("on", len(entry["steps"]))
        elif kind == "transformer":
            position = sum(winding.get("tap", {}).get("position", 0) for winding in entry["windings"])
        return Element(name, kind, entry, buses, entry.get("normal") != "open", position)

    @cached_property
    def ends(self) -> dict[str, str]:
        """The phases with which it ends at each of its buses."""
        entry, phases = self.entry, self.buses.phases
        if self.kind == "line":
            shared = "".join(sorted(set(phases[entry["from"]]) & set(phases[entry["to"]])))
            return dict.fromkeys((entry["from"], entry["to"]), entry.get("phases") or shared)
        letters: dict[str, str] = {}
        for part in entry.get("windings", [entry]):
            letters[part["bus"]] = letters.get(part["bus"], "") + "".join(part.get("coils") or phases[part["bus"]])
        return {bus: "".join(phase for phase in "abc" if phase in used) for bus, used in letters.items()}

    @cached_property
    def nodes(self) -> IntArray:
        """Those of its `admittance`."""
        return np.concatenate(
            [self.buses.at(bus, self.ends[bus] if self.kind == "line" else None) for bus in self.ends]
        )

    @cached_property
    def tap(self) -> Entry | None:
        """Its tap changer with the defaults filled in, and the number of the `winding` that has it."""
        windings = enumerate(self.entry.get("windings", ()))
        return next((_USUAL_TAP | each["tap"] | {"winding": index} for index, each in windings if "tap" in each), None)

    @cached_property
    def impedance(self) -> ComplexArray:
        """A line's."""
        if "r" in self.entry:
            return self._matrix("r", "x") * self.length / self.buses.ohms(self.entry["from"])
        if not self.entry.get("switch"):
            raise SimulationError(f'line "{self.id}" has no r and x, so its truth is unknown')
        return np.diag(np.full(len(self.nodes) // 2, _SWITCH_IMPEDANCE, complex))

    @cached_property
    def admittance(self) -> ComplexArray:
        """The currents into it from its nodes' voltages."""
        entry = self.entry
        if not self.closed:
            return np.zeros((len(self.nodes),) * 2, complex)
        if self.kind == "line":
            return self._pi_section()
        if self.kind == "transformer":
            return self._windings()
        drawn = 1j * sum(entry["steps"][: self.position]) if "steps" in entry else entry.get("p", 0) - 1j * entry["q"]
        coils = self.buses.coils(entry["bus"], entry.get("coils"))
        return _without_stars(coils.T @ coils * drawn / (len(coils) * self.buses.power), len(self.nodes))

    @cached_property
    def entries(self) -> tuple[ComplexArray, IntArray, IntArray]:
        """What it adds to Y, with the row and the column of each."""
        return self.admittance.ravel(), self.nodes.repeat(len(self.nodes)), np.tile(self.nodes, len(self.nodes))

    @cached_property
    def paths(self) -> IntArray:
        """The pairs of nodes between which it passes power, in two rows."""
        if self.kind == "line":
            return self.nodes.reshape(2, -1)[:, : len(self.nodes) * self.closed]
        return self.nodes[np.array(np.nonzero(self.admittance * (self.kind == "transformer")))]

    def coil(self, winding: int, coil: int) -> tuple[ComplexArray, ComplexArray]:
        """A coil's voltage and the current that leaves it, each as weights on the nodes' voltages."""
        across, width = self._across(), len(self.nodes)
        leaving = -self._between_coils() @ across
        # A floating star point takes the voltage at which no current enters it.
        whole = across.T @ leaving
        spread = np.vstack([np.eye(width), -np.linalg.pinv(whole[width:, width:]) @ whole[width:, :width]])
        row = winding * len(across) // len(self.entry["windings"]) + coil
        return across[row] @ spread, leaving[row] @ spread

    def _matrix(self, real: str, imaginary: str) -> ComplexArray:
        value = np.asarray(self.entry.get(real, 0)) + 1j * np.asarray(self.entry.get(imaginary, 0))
        return np.asarray(value if value.ndim else value * np.eye(len(self.nodes) // 2), complex)

    def _pi_section(self) -> ComplexArray:
        entry, z = self.entry, self.impedance
        if entry.get("switch") and np.abs(z.diagonal()).min() < _SWITCH_IMPEDANCE:
            z = np.diag(np.full(len(z), _SWITCH_IMPEDANCE, complex))
        phases = self.ends[entry["from"]]
        series = Line(entry["from"], entry["to"], z, phases, id=self.id, connection=entry.get("connection")).primitive
        half = self._matrix("g", "b") * self.length * self.buses.ohms(entry["from"]) / 2
        series[: len(z), : len(z)] += half
        series[len(z) :, len(z) :] += half
        return series

    def _across(self) -> RealArray:
        """Every coil's voltage, winding by winding, from those of the nodes and then of each winding's star point."""
        windings, place = self.entry["windings"], {node: index for index, node in enumerate(self.nodes)}
        blocks = []
        for index, winding in enumerate(windings):
            coils = self.buses.coils(winding["bus"], winding.get("coils"))
            block = np.zeros((len(coils), len(place) + len(windings)))
            block[:, [*(place[node] for node in self.buses.at(winding["bus"])), len(place) + index]] = coils
            blocks.append(block)
        return np.vstack(blocks)

    def _between_coils(self) -> ComplexArray:
        """The currents into the coils from their voltages, by the star equivalent of the leakages."""
        windings, x = self.entry["windings"], self.entry["x"]
        legs = [x[0] / 2] * 2 if len(x) == 1 else [sum(x) / 2 - opposite for opposite in x[::-1]]
        z = np.array([winding.get("r", 0) + 1j * leg for winding, leg in zip(windings, legs, strict=True)])
        # With products for admittances, so that a leg may have no impedance.
        others = np.array([np.delete(z, index).prod() for index in range(len(z))])
        mesh = (1 - np.eye(len(z))) * [[np.delete(z, [i, k]).prod() for k in range(len(z))] for i in range(len(z))]
        mesh = mesh / (others.sum() or _SWITCH_IMPEDANCE)
        core = [winding.get("g", 0) + 1j * winding.get("b", 0) for winding in windings]
        y = np.diag(mesh.sum(axis=1) + core) - mesh
        turns = np.array([w.get("ratio", 1) * np.exp(-1j * np.radians(w.get("shift_deg", 0))) for w in windings])
        if self.tap:
            turns[self.tap["winding"]] *= 1 + self.tap["step"] * self.position
        coils = len(windings[0].get("coils") or self.buses.phases[windings[0]["bus"]]) or 1
        rating = self.entry["rating"] / (coils * self.buses.power)
        return np.asarray(np.kron(rating * y / np.outer(turns.conj(), turns), np.eye(coils)), complex)

    def _windings(self) -> ComplexArray:
        across, width = self._across(), len(self.nodes)
        y = _without_stars(across.T @ self._between_coils() @ across, width)
        between_points = across[np.count_nonzero(across, axis=1) == 2, :width].any(axis=0)
        return np.asarray(y - 1j * np.diag(between_points) * _LEAKAGE * self.entry["rating"] / self.buses.power)


def _without_stars(y: ComplexArray, nodes: int) -> ComplexArray:
    """Kron reduction to the first `nodes`."""
    if not y[nodes:].any():
        return y[:nodes, :nodes]
    stars = np.linalg.pinv(y[nodes:, nodes:], 1e-10)
    return np.asarray(y[:nodes, :nodes] - y[:nodes, nodes:] @ stars @ y[nodes:, :nodes])
