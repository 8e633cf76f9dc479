"""The identified network as branches and shunts, which every format is written from."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from math import remainder

import numpy as np

from estimator.arrays import ComplexArray, IntArray
from estimator.network import Line, Transformer
from estimator.network.primitives import primitive
from estimator.network.windings import VectorGroup
from service.errors import Conflict, Invalid
from service.exports.equipment import Unit, corrected, positions
from service.exports.matrices import matrix_of
from service.exports.names import identifier, inert
from service.feeder.definition import FeederDefinition
from service.feeder.parsing import quoted
from service.feeder.replies import Reply
from service.feeder.units import Bases

# Relative to a bus's own admittance, what is left of a row's sum by rounding alone.
_ROUNDING = 1e-12
# What an estimate's lines and its matrix may differ by, relative to the matrix's entry.
_AGREEMENT = 1e-6


@dataclass(frozen=True)
class Branch:
    """`z` and the whole `charging` are matrices over its `phases`. They and `i_max` are per unit.

    `id` is None unless the definition gives one. A transformer's charging is among the shunts. A switch's `z` is zero.
    """

    id: str | None
    from_bus: str
    to_bus: str
    phases: str
    z: ComplexArray
    in_service: bool
    i_max: float | None
    group: VectorGroup | None
    charging: ComplexArray

    @property
    def name(self) -> str:
        return self.id or f"{self.from_bus}-{self.to_bus}"

    @property
    def lag_degrees(self) -> int:
        """How far the `to` side lags the `from` side."""
        return 30 * self.group.hours if self.group else 0


class Model:
    """The elements in service add up to Ŷ. `notes` say what a reader should know, as inert text.

    `positions` has each tap's position, and the number of each capacitor's steps that are on.
    """

    def __init__(self, feeder_id: str, definition: FeederDefinition, admittance: Reply, topology: Reply) -> None:
        self.name, self.buses = identifier(feeder_id), definition.buses
        self.balanced = self.buses[0].phases is None
        self.slack = next(bus for bus in self.buses if bus.kind == "slack")
        levels = {bus.id: bus.base_kv or definition.base_kv or 1.0 for bus in self.buses}
        self.bases = Bases(definition.base_mva or 1.0, levels, self.balanced)
        self.network, self.hertz = definition.network(), definition.frequency_hz
        if not any(line["state"] == "closed" for line in topology["lines"]):
            raise _not_identified()

        error = topology["expected_error"]
        self.notes = [
            f"Feeder {inert(feeder_id)}, identified by ybus from {admittance['samples']} samples.",
            f"Status {topology['status']}" + ("." if error is None else f", expected relative error {error:.2g}."),
            "It holds the network only. Add loads and generators before running a power flow.",
        ]
        if not definition.bases:
            self.notes.append("A base that the feeder does not declare is taken as 1 MVA or 1 kV.")
        self.notes.append(
            f"The frequency is {self.hertz:g} Hz." if self.hertz else "The feeder declares no frequency_hz."
        )
        self._declared = dict(zip(self.network.line_ids, definition.lines or (), strict=True))
        self._si = definition.si
        self.positions = positions(self.network, topology)
        self.branches: list[Branch] = []
        self.units: list[Unit] = []
        self.shunts: dict[str, ComplexArray] = {}
        if self.network.modelled:
            self._take_elements(definition, {line["id"]: line for line in topology["lines"]})
        else:
            self._take_matrix(matrix_of(admittance), topology["lines"])

    def degrees(self, bus: str) -> float:
        """The bus's angle against the slack with no load."""
        return self._angles.get(bus, 0.0)

    @cached_property
    def _angles(self) -> dict[str, float]:
        lags = [(branch.from_bus, branch.to_bus, float(branch.lag_degrees)) for branch in self.branches]
        for first, *others in (unit.transformer.windings for unit in self.units):
            lags += [(first.bus, other.bus, other.shift_deg - first.shift_deg) for other in others]
        onward = defaultdict(list)
        for start, end, lag in lags:
            onward[start].append((end, -lag))
            onward[end].append((start, lag))
        angles, reached = {self.slack.id: 0.0}, [self.slack.id]
        for near in reached:
            for far, turn in onward[near]:
                if far not in angles:
                    angles[far] = remainder(angles[near] + turn, 360) + 0.0
                    reached.append(far)
        return angles

    def require_balanced(self, tool: str) -> None:
        if not self.balanced:
            raise Invalid(
                "format_cannot_hold",
                f"{tool} describes a line by one balanced impedance, but bus {quoted(self.slack.id)} has phases, "
                "whose coupling and unbalance would be lost; use format=opendss, or the admittance matrix",
            )

    def _take_matrix(self, y: ComplexArray, lines: list[Reply]) -> None:
        if len(y) != len(self.network.nodes):
            raise _not_identified()
        self._y, self._lines_between = y, Counter(frozenset((line["from"], line["to"])) for line in lines)
        self.branches = [branch for line in lines if (branch := self._branch(line))]
        rest = y - self._admittance_of_branches()
        self._require_agreement(rest)
        if self.network.structure == "symmetric" or any(line["charging"] for line in lines):
            self.shunts = self._shunts(rest)

    def _take_elements(self, definition: FeederDefinition, replies: dict[str, Reply]) -> None:
        """Each has its estimate where there is one, and otherwise its record."""
        for name, line in self.network.line_by_id.items():
            if branch := self._corrected_line(name, line, replies.get(name, {})):
                self.branches.append(branch)
        for declared, transformer in zip(definition.transformers or (), self.network.transformers, strict=True):
            reply = replies.get(transformer.id)
            closed = self._is_closed(transformer.id, transformer, reply or {})
            limit = self._limit(declared.i_max, transformer.windings[0].bus)
            position = self.positions.get(transformer.id, 0)
            self.units.append(Unit(corrected(transformer, reply), position, closed, limit))
            for bus, y in self.units[-1].no_load(self.network).items() if closed else ():
                self._add_shunt(bus, y)

    def _corrected_line(self, name: str, line: Line, reply: Reply) -> Branch | None:
        phases, group = self.network.line_phases(line), VectorGroup.parse(line.connection) if line.connection else None
        size, recorded = len(phases) or 1, self.network.recorded_impedance(line)
        z = _matrix(reply, "r", "x") if reply.get("r") is not None else recorded
        if line.switch and recorded is None:
            z = np.zeros((size, size), complex)
        if z is None:
            self.notes.append(f"Line {inert(name)} has no known impedance, so it is left out.")
            return None
        closed, learnt = self._is_closed(name, line, reply), reply.get("charging")
        charging = 2 * primitive(self.network, line).shunt[:size, :size]
        charging = _matrix(learnt, "g", "b") if learnt and learnt["b"] is not None else charging
        if group or self.bases.kv[line.from_bus] != self.bases.kv[line.to_bus]:
            for bus in (line.from_bus, line.to_bus) if closed and charging.any() else ():
                self._add_shunt(bus, charging / 2, phases)
            charging = np.zeros_like(charging)
        limit = self._limit(self._declared[name].i_max, line.from_bus)
        return Branch(line.id, line.from_bus, line.to_bus, phases, z, closed, limit, group, charging)

    def _is_closed(self, name: str, element: Line | Transformer, reply: Reply) -> bool:
        if reply.get("state") == "unknown":
            self.notes.append(f"Line {inert(name)}: its state is unknown. It is as on record, or else in service.")
        return bool(
            reply["state"] == "closed" if reply.get("state") in ("closed", "open") else element.normal != "open"
        )

    def _add_shunt(self, bus: str, y: ComplexArray, phases: str = "") -> None:
        own = self.network.bus(bus).phases
        at = [own.index(phase) for phase in phases or own] or [0]
        self.shunts.setdefault(bus, np.zeros((len(own) or 1,) * 2, complex))[np.ix_(at, at)] += y

    def _limit(self, i_max: float | None, bus: str) -> float | None:
        return i_max and i_max / (self._si.amps(bus) if self._si else 1)

    def _branch(self, line: Reply) -> Branch | None:
        ends, phases, declared = (line["from"], line["to"]), line["phases"] or "", self._declared.get(line["id"])
        own_id, connection, i_max = (declared.id, declared.connection, declared.i_max) if declared else (None,) * 3
        name = f"Line {inert(own_id)}" if own_id else f"Line {inert(ends[0])} to {inert(ends[1])}"
        group = VectorGroup.parse(connection) if connection else None
        y = self._series_admittance(line, group)
        if in_service := line["state"] != "open" and bool(y.any()):
            if line["state"] == "unknown":
                self.notes.append(f"{name}: its state is unknown. It is in service, as it is in the estimate.")
            elif not line["determined"]:
                self.notes.append(f"{name}: the meters do not determine its impedance.")
            # An open phase has no impedance, so the branch has only the phases that conduct.
            kept = np.flatnonzero(np.abs(y).max(axis=1) > _ROUNDING * np.abs(y).max())
            phases, z = phases and "".join(phases[k] for k in kept), _impedance(y[np.ix_(kept, kept)], group, line)
        elif known := next((source for source in (line, line["record"]) if source and source["r"] is not None), None):
            if line["state"] != "open":
                self.notes.append(f"{name}: its state is unknown. It is out of service, as it is in the estimate.")
            z = _matrix(known, "r", "x")
        else:
            self.notes.append(f"{name} is {line['state']} and has no known impedance, so it is left out.")
            return None
        plain = group is None and self.bases.kv[ends[0]] == self.bases.kv[ends[1]] and z.shape == y.shape
        charging = _matrix(line["charging"], "g", "b") if line["charging"] and plain else np.zeros_like(z)
        return Branch(own_id, *ends, phases, z, in_service, self._limit(i_max, ends[0]), group, charging)

    def _series_admittance(self, line: Reply, group: VectorGroup | None) -> ComplexArray:
        """Ŷ's own entries where they are the line's alone, so that the export has them exactly."""
        block = -self._y[np.ix_(*self.network.line_nodes(Line(line["from"], line["to"], line["phases"] or "")))]
        if group is None and self._lines_between[frozenset((line["from"], line["to"]))] == 1:
            return (block + block.T) / 2
        return np.zeros_like(block) if line["g"] is None or not block.any() else _matrix(line, "g", "b")

    def _nodes(self, branch: Branch) -> tuple[IntArray, IntArray]:
        return self.network.line_nodes(Line(branch.from_bus, branch.to_bus, branch.phases))

    def _admittance_of_branches(self) -> ComplexArray:
        y = np.zeros_like(self._y)
        for branch in self.branches:
            if branch.in_service:
                size, nodes = len(branch.z), np.concatenate(self._nodes(branch))
                first, second = branch.group.turns(size) if branch.group else (np.eye(size), np.eye(size))
                turns = np.hstack([first, -second])
                y[np.ix_(nodes, nodes)] += turns.conj().T @ np.linalg.solve(branch.z, turns)
                y[np.ix_(nodes, nodes)] += np.kron(np.eye(2), branch.charging / 2)
        return y

    def _require_agreement(self, rest: ComplexArray) -> None:
        for branch in self.branches:
            ends, block = frozenset((branch.from_bus, branch.to_bus)), np.ix_(*self._nodes(branch))
            own_values = branch.in_service and (branch.group or self._lines_between[ends] > 1)
            if own_values and np.abs(rest[block]).max() > _AGREEMENT * np.abs(self._y[block]).max():
                raise Invalid(
                    "format_cannot_hold",
                    f"the lines between buses {quoted(branch.from_bus)} and {quoted(branch.to_bus)} do not add up to "
                    "the estimate, which cannot be divided among them yet; use the admittance matrix",
                )

    def _shunts(self, rest: ComplexArray) -> dict[str, ComplexArray]:
        """What the branches leave of Ŷ, as it flows when each phase has one voltage everywhere."""
        phase_of = np.array([phase for _, phase in self.network.nodes])
        shunts = {}
        for bus in self.buses:
            nodes = self.network.bus_nodes(bus.id)
            shunt = np.column_stack(
                [rest[np.ix_(nodes, phase_of == phase)].sum(axis=1) for phase in bus.phases or [""]]
            )
            shunt[np.abs(shunt) <= _ROUNDING * np.abs(self._y[nodes]).max()] = 0
            if shunt.any():
                shunts[bus.id] = (shunt + shunt.T) / 2
        return shunts


def _not_identified() -> Conflict:
    return Conflict("not_identified", "no line is known to be closed yet, so there is no network to export")


def _matrix(values: Reply, real: str, imag: str) -> ComplexArray:
    return np.atleast_2d(np.array(values[real]) + 1j * np.array(values[imag]))


def _impedance(y: ComplexArray, group: VectorGroup | None, line: Reply) -> ComplexArray:
    if group and group.blocks_zero_sequence and len(y) == 3:
        # Its zero-sequence impedance never shows, so it is given that of the positive sequence.
        zero = np.full((3, 3), 1 / 3)
        seen = (np.eye(3) - zero) @ y @ (np.eye(3) - zero)
        y = seen + zero * np.trace(seen) / 2
    if np.linalg.matrix_rank(y) < len(y) or (group and len(y) != len(line["phases"] or "a")):
        detail = f"line {quoted(line['id'])} has a singular admittance, and so no impedance to export"
        raise Invalid("format_cannot_hold", f"{detail}; use the admittance matrix")
    return np.linalg.inv(y).astype(complex)
