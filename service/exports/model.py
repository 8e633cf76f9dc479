"""The identified network as branches and shunts, which every format is written from."""

from dataclasses import dataclass

import numpy as np

from estimator.arrays import ComplexArray
from estimator.network import Line
from service.errors import Conflict, Invalid
from service.exports.matrices import matrix_of
from service.exports.names import identifier, inert
from service.feeder.definition import FeederDefinition
from service.feeder.parsing import quoted
from service.feeder.replies import Reply
from service.feeder.units import Bases

# Relative to a bus's own admittance, what is left of a row's sum by rounding alone.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Branch:
    """`z` is a matrix over its `phases`. It and `i_max` are per unit."""

    from_bus: str
    to_bus: str
    phases: str
    z: ComplexArray
    in_service: bool
    i_max: float | None


class Model:
    """The branches in service and the shunts add up to Ŷ. `notes` say what a reader should know, as inert text."""

    def __init__(self, feeder_id: str, definition: FeederDefinition, admittance: Reply, topology: Reply) -> None:
        self.name, self.buses = identifier(feeder_id), definition.buses
        self.balanced = self.buses[0].phases is None
        self.slack = next(bus for bus in self.buses if bus.kind == "slack")
        levels = {bus.id: bus.base_kv or definition.base_kv or 1.0 for bus in self.buses}
        self.bases = Bases(definition.base_mva or 1.0, levels, self.balanced)
        self._network, self._y = definition.network(), matrix_of(admittance)
        if len(self._y) != len(self._network.nodes) or not any(line["state"] == "closed" for line in topology["lines"]):
            raise Conflict("not_identified", "no line is known to be closed yet, so there is no network to export")

        error = topology["expected_error"]
        self.notes = [
            f"Feeder {inert(feeder_id)}, identified by ybus from {admittance['samples']} samples.",
            f"Status {topology['status']}" + ("." if error is None else f", expected relative error {error:.2g}."),
            "It holds the network only. Add loads and generators before running a power flow.",
        ]
        if not definition.bases:
            self.notes.append("A base that the feeder does not declare is taken as 1 MVA or 1 kV.")
        self._limits = {
            frozenset((line.from_bus, line.to_bus)): line.i_max
            / (definition.si.amps(line.from_bus) if definition.si else 1)
            for line in definition.lines or ()
            if line.i_max
        }
        self.branches = [branch for line in topology["lines"] if (branch := self._branch(line))]
        self.shunts = self._shunts() if definition.structure == "symmetric" else {}

    def require_balanced(self, tool: str) -> None:
        if not self.balanced:
            raise Invalid(
                "format_cannot_hold",
                f"{tool} describes a line by one balanced impedance, but bus {quoted(self.slack.id)} has phases, "
                "whose coupling and unbalance would be lost; use format=opendss, or the admittance matrix",
            )

    def _branch(self, line: Reply) -> Branch | None:
        ends, phases = (line["from"], line["to"]), line["phases"] or ""
        name = f"Line {inert(ends[0])} to {inert(ends[1])}"
        i_max = self._limits.get(frozenset(ends))
        block = -self._y[np.ix_(*self._network.line_nodes(Line(*ends, phases)))]
        if line["state"] != "open" and block.any():
            if line["state"] == "unknown":
                self.notes.append(f"{name}: its state is unknown. It is in service, as it is in the estimate.")
            elif not line["determined"]:
                self.notes.append(f"{name}: the meters do not determine its impedance.")
            return self._in_service(ends, phases, (block + block.T) / 2, i_max)
        known = next((source for source in (line, line["record"]) if source and source["r"] is not None), None)
        if known is None:
            self.notes.append(f"{name} is {line['state']} and has no known impedance, so it is left out.")
            return None
        if line["state"] != "open":
            self.notes.append(f"{name}: its state is unknown. It is out of service, as it is in the estimate.")
        return Branch(*ends, phases, np.atleast_2d(np.array(known["r"]) + 1j * np.array(known["x"])), False, i_max)

    def _in_service(self, ends: tuple[str, str], phases: str, y: ComplexArray, i_max: float | None) -> Branch:
        """An open phase has no impedance, so the branch has only the phases that conduct."""
        conducting = np.flatnonzero(np.abs(y).max(axis=1) > _ROUNDING * np.abs(y).max())
        y = y[np.ix_(conducting, conducting)]
        if np.linalg.matrix_rank(y) < len(y):
            detail = (
                f"line {quoted(ends[0])}–{quoted(ends[1])} has a singular admittance, and so no impedance to export"
            )
            raise Invalid("format_cannot_hold", f"{detail}; use the admittance matrix")
        return Branch(
            *ends, phases and "".join(phases[k] for k in conducting), np.linalg.inv(y).astype(complex), True, i_max
        )

    def _shunts(self) -> dict[str, ComplexArray]:
        """Lines carry nothing when each phase has one voltage everywhere, so what flows then is the shunts'."""
        phase_of = np.array([phase for _, phase in self._network.nodes])
        shunts = {}
        for bus in self.buses:
            rows = self._y[self._network.bus_nodes(bus.id)]
            shunt = np.column_stack([rows[:, phase_of == phase].sum(axis=1) for phase in bus.phases or [""]])
            shunt[np.abs(shunt) <= _ROUNDING * np.abs(rows).max()] = 0
            if shunt.any():
                shunts[bus.id] = (shunt + shunt.T) / 2
        return shunts
