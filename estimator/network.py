"""What is declared about a feeder before any sample arrives. Everything is per unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, IntArray

BusKind = Literal["slack", "load", "der", "junction"]
Meter = Literal["both", "voltage", "current", "none"]
Structure = Literal["laplacian", "symmetric"]

_PHASE_DEGREES = {"": 0.0, "a": 0.0, "b": -120.0, "c": 120.0}


class NetworkError(ValueError):
    """A declaration that cannot be used. The message names the bus or line, and what to change."""


@dataclass(frozen=True)
class Noise:
    """A meter's standard deviations: `*_mag` relative, `*_deg` in degrees, `*_abs` on each of re and im."""

    v_mag: float = 1e-4
    v_deg: float = 0.01
    v_abs: float = 0.0
    i_mag: float = 1e-4
    i_deg: float = 0.01
    i_abs: float = 1e-6


@dataclass(frozen=True)
class Bus:
    """`phases` is empty in a balanced network. `noise` overrides the network's."""

    id: str
    kind: BusKind = "load"
    phases: str = ""
    meter: Meter = "both"
    noise: Noise | None = None


@dataclass(frozen=True)
class Line:
    """A line that may be closed.

    `phases` defaults to those that both ends have. `z` is the impedance on record: a matrix in the order of the
    phases, or one number, which on a line of several phases is the positive-sequence impedance.
    `tolerance` is the record's relative standard deviation.
    """

    from_bus: str
    to_bus: str
    phases: str | None = None
    z: complex | Sequence[Sequence[complex]] | None = None
    tolerance: float = 0.3

    def __post_init__(self) -> None:
        # Plain numbers and tuples, so that lines compare by value.
        if self.z is not None:
            try:
                z = np.asarray(self.z, complex)
            except (TypeError, ValueError):
                raise NetworkError(f"line {self.name}: its record must be one number or a square matrix") from None
            object.__setattr__(self, "z", tuple(map(tuple, np.atleast_2d(z).tolist())) if z.ndim else complex(z))

    @property
    def name(self) -> str:
        return f'"{self.from_bus}"–"{self.to_bus}"'


@dataclass(frozen=True)
class Network:
    """Buses, and the lines that may join them. With `lines=None` any pair may be joined: the feeder is blind.

    A node is one phase of one bus. Vectors follow the order of `buses`, then of each bus's `phases`.
    """

    buses: Sequence[Bus]
    lines: Sequence[Line] | None = None
    structure: Structure = "laplacian"
    noise: Noise = Noise()
    z_max: float = 1.0
    transformer_class: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "buses", tuple(self.buses))
        object.__setattr__(self, "lines", None if self.lines is None else tuple(self.lines))
        self._check_buses()
        self._check_lines()
        if self.blind:
            self.require_every_meter("a feeder with no lines declared", 'declare its "lines"')

    @property
    def blind(self) -> bool:
        return self.lines is None

    @cached_property
    def nodes(self) -> tuple[tuple[str, str], ...]:
        """The (bus, phase) of each node."""
        return tuple((bus.id, phase) for bus in self.buses for phase in bus.phases or [""])

    @cached_property
    def bus_index(self) -> dict[str, int]:
        return {bus.id: index for index, bus in enumerate(self.buses)}

    @cached_property
    def node_bus(self) -> IntArray:
        """The index of each node's bus."""
        return np.array([self.bus_index[bus] for bus, _ in self.nodes], np.intp)

    @cached_property
    def slack_nodes(self) -> IntArray:
        return np.flatnonzero([self.buses[bus].kind == "slack" for bus in self.node_bus])

    @cached_property
    def flat_voltage(self) -> ComplexArray:
        """One per unit at each node's nominal angle."""
        return np.exp(1j * np.radians([_PHASE_DEGREES[phase] for _, phase in self.nodes]))

    @cached_property
    def metered(self) -> BoolArray:
        """Which of the 2n channels, voltages and then currents, have a meter."""
        meters = [self.buses[bus].meter for bus in self.node_bus]
        return np.array([meter in ("both", quantity) for quantity in ("voltage", "current") for meter in meters])

    @cached_property
    def junction(self) -> BoolArray:
        """Which nodes are known to inject nothing."""
        return np.array([self.buses[bus].kind == "junction" for bus in self.node_bus])

    def bus(self, bus_id: str) -> Bus:
        return self.buses[self.bus_index[bus_id]]

    def bus_nodes(self, bus_id: str, phases: str | None = None) -> IntArray:
        """The nodes of a bus, or those of its given phases."""
        chosen = self.bus(bus_id).phases if phases is None else phases
        return np.array([self._node_index[bus_id, phase] for phase in chosen or [""]], np.intp)

    def line_phases(self, line: Line) -> str:
        if line.phases is not None:
            return line.phases
        return "".join(p for p in "abc" if p in self.bus(line.from_bus).phases and p in self.bus(line.to_bus).phases)

    def line_nodes(self, line: Line) -> tuple[IntArray, IntArray]:
        """The nodes at the two ends of each of a line's conductors."""
        phases = self.line_phases(line)
        return self.bus_nodes(line.from_bus, phases), self.bus_nodes(line.to_bus, phases)

    def recorded_impedance(self, line: Line) -> ComplexArray | None:
        """The record as a matrix, with no coupling between the phases if it is one number."""
        if line.z is None:
            return None
        z = np.asarray(line.z, complex)
        return z * np.eye(len(self.line_phases(line)) or 1) if z.ndim == 0 else z

    def require_every_meter(self, who: str, remedy: str) -> None:
        for bus in self.buses:
            if bus.meter != "both" and not (bus.kind == "junction" and bus.meter == "voltage"):
                raise NetworkError(
                    f'bus "{bus.id}" has meter "{bus.meter}", but {who} needs the voltage and current of every bus, '
                    f"since without known lines nothing ties the missing values to the measured ones; {remedy}"
                )

    @cached_property
    def _node_index(self) -> dict[tuple[str, str], int]:
        return {node: index for index, node in enumerate(self.nodes)}

    def _check_buses(self) -> None:
        if len(self.buses) < 2:
            raise NetworkError("a feeder needs at least two buses")
        seen: set[str] = set()
        for bus in self.buses:
            if bus.id in seen:
                raise NetworkError(f'bus "{bus.id}" is declared twice')
            seen.add(bus.id)
            if not _are_phases(bus.phases):
                raise NetworkError(f'bus "{bus.id}": phases "{bus.phases}" must be letters of "abc", each at most once')
            if bool(bus.phases) != bool(self.buses[0].phases):
                raise NetworkError(
                    f'only one of buses "{self.buses[0].id}" and "{bus.id}" has phases; give them for all or for none'
                )
        slacks = [bus for bus in self.buses if bus.kind == "slack"]
        if len(slacks) != 1:
            raise NetworkError(f'exactly one bus must have kind "slack", but {len(slacks)} have')
        for bus in self.buses:
            if unfed := set(bus.phases) - set(slacks[0].phases):
                raise NetworkError(f'bus "{bus.id}" has phase {min(unfed)}, which the slack "{slacks[0].id}" lacks')
        if not self.metered[: len(self.nodes)].any():
            raise NetworkError("no bus has a voltage meter, so no impedance can be learnt")

    def _check_lines(self) -> None:
        seen: set[frozenset[str]] = set()
        for line in self.lines or ():
            ends = (line.from_bus, line.to_bus)
            for end in ends:
                if end not in self.bus_index:
                    raise NetworkError(f'line {line.name}: there is no bus "{end}"')
            if line.from_bus == line.to_bus:
                raise NetworkError(f"line {line.name} joins a bus to itself")
            if frozenset(ends) in seen:
                raise NetworkError(f"line {line.name} is declared twice; meters see parallel lines as one")
            seen.add(frozenset(ends))
            phases = self.line_phases(line)
            if not _are_phases(phases):
                raise NetworkError(f'line {line.name}: phases "{phases}" must be letters of "abc", each at most once')
            if self.buses[0].phases and not phases:
                raise NetworkError(f"line {line.name} has no phase that both of its buses have")
            for end in ends:
                if absent := set(phases) - set(self.bus(end).phases):
                    raise NetworkError(f'line {line.name} has phase {min(absent)}, which bus "{end}" lacks')
            self._check_record(line, len(phases) or 1)

    def _check_record(self, line: Line, size: int) -> None:
        z = self.recorded_impedance(line)
        if z is None:
            return
        if z.shape != (size, size):
            raise NetworkError(f"line {line.name}: its record must be one number or a {size} × {size} matrix")
        if not np.isfinite(z).all() or not np.allclose(z, z.T, rtol=1e-3, atol=0):
            raise NetworkError(f"line {line.name}: its recorded impedance must be finite and symmetric")
        if np.linalg.svd(z, compute_uv=False)[-1] < 1e-12:
            raise NetworkError(f"line {line.name}: its recorded impedance is zero or singular; leave the record out")


def _are_phases(phases: str) -> bool:
    return set(phases) <= set("abc") and len(set(phases)) == len(phases)
