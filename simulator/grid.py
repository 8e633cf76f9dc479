"""A grid as it truly is. Everything is per unit.

A node is one phase of one bus, or the whole bus in a balanced grid. A node's power v·conj(i) is in units of a third
of `base_mva` in a grid with phases. A bus's power, and so a DER's `p` and `q`, is the sum over its nodes.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from simulator.windings import Windings

RealArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
BoolArray = NDArray[np.bool_]
IntArray = NDArray[np.intp]
Control = Literal["voltage", "power", "fixed"]

_PHASE_DEGREES = {"": 0.0, "a": 0.0, "b": -120.0, "c": 120.0}


class SimulationError(ValueError):
    """Something that cannot be simulated. The message names the bus, line or setting."""


@dataclass(frozen=True)
class Der:
    """A controllable source. Left to itself it makes `p`, and holds `v` on every phase or, with no `v`, makes `q`.

    `spread` is the relative standard deviation of `p`. The limits are what its owner declares to the service: the
    simulator does not enforce them, so that a setpoint which breaks one shows.
    """

    p: float = 0.0
    q: float = 0.0
    v: float | None = None
    spread: float = 0.0
    control: Control = "voltage"
    p_min: float | None = None
    p_max: float | None = None
    q_min: float | None = None
    q_max: float | None = None
    v_step: float | None = None


@dataclass(frozen=True)
class Bus:
    """`load` is the nominal consumption, and `shunt` the admittance to earth: one value, or one for each phase."""

    id: str
    phases: str = ""
    load: complex | tuple[complex, ...] = 0j
    shunt: complex | tuple[complex, ...] = 0j
    der: Der | None = None
    base_kv: float | None = None
    v_min: float = 0.95
    v_max: float = 1.05


@dataclass(frozen=True, eq=False)
class Line:
    """A π section. `z` is a number, or a matrix over `phases`; `charging` is the shunt admittance of both ends.

    `ratio` is a transformer's off-nominal ratio, at the `from_bus` end. `open_phases` are broken conductors.
    `connection` is its vector group, such as "Dyn1", with the first winding at `from_bus`. Parallel lines need an `id`.
    """

    from_bus: str
    to_bus: str
    z: complex | ComplexArray
    phases: str = ""
    closed: bool = True
    charging: complex = 0j
    ratio: float = 1.0
    open_phases: str = ""
    id: str | None = None
    connection: str | None = None

    def __post_init__(self) -> None:
        if self.windings and (self.open_phases or self.phases not in ("", "abc")):
            raise SimulationError(f'transformer "{self.name}" has a connection, so it needs all of the phases "abc"')

    @property
    def name(self) -> str:
        """Its id, or the one that the service makes from its ends."""
        return self.id or f"{self.from_bus}-{self.to_bus}"

    @cached_property
    def windings(self) -> Windings | None:
        try:
            return None if self.connection is None else Windings(self.connection)
        except ValueError as error:
            raise SimulationError(f'transformer "{self.name}": connection "{self.connection}" {error}') from None

    @property
    def ends(self) -> tuple[str, str]:
        return self.from_bus, self.to_bus

    @property
    def conducting(self) -> BoolArray:
        return np.array([self.closed and phase not in self.open_phases for phase in self.phases or "-"])

    @property
    def impedance(self) -> ComplexArray:
        """The series impedance between the two buses as a matrix, whether the line is closed or not."""
        z = np.asarray(self.z, complex) * self.ratio
        return np.diag(np.full(len(self.phases) or 1, z, complex)) if z.ndim == 0 else np.asarray(z, complex)

    @property
    def admittance(self) -> ComplexArray:
        """The series admittance now: the negative of its block of Y, if it has no connection or parallel."""
        z, kept = self.impedance, np.ix_(self.conducting, self.conducting)
        y = np.zeros(z.shape, complex)
        y[kept] = np.linalg.inv(z[kept])
        return y

    @cached_property
    def primitive(self) -> ComplexArray:
        """The currents into the line from the voltages at its terminals, those of `from_bus` first."""
        series, half = self.admittance, np.diag(self.conducting * self.charging / 2)
        if self.windings:
            primitive = self.windings.primitive(series * self.ratio, self.ratio)
        else:
            primitive = np.block([[series / self.ratio, -series], [-series, series * self.ratio]])
        primitive[: len(half), : len(half)] += half / self.ratio**2
        primitive[len(half) :, len(half) :] += half
        return primitive


@dataclass(frozen=True, eq=False)
class Grid:
    """Buses and lines. A grid never changes: its methods return altered copies.

    `slack` is the first bus unless named. `trip` is the line that a demonstration opens, and `paper_sigma` the noise
    on currents for which 3σ is about 0.1 % of their size.
    """

    name: str
    buses: tuple[Bus, ...]
    lines: tuple[Line, ...]
    base_mva: float = 1.0
    base_kv: float = 1.0
    slack: str = ""
    slack_voltage: float = 1.0
    frequency_hz: float = 60.0
    trip: tuple[str, str] | None = None
    paper_sigma: float = 1e-5

    def __post_init__(self) -> None:
        if not self.slack:
            object.__setattr__(self, "slack", self.buses[0].id)

    @cached_property
    def nodes(self) -> tuple[tuple[str, str], ...]:
        """The (bus, phase) of each node."""
        return tuple((bus.id, phase) for bus in self.buses for phase in bus.phases or [""])

    @property
    def three_phase(self) -> bool:
        return bool(self.buses[0].phases)

    @property
    def base_mw(self) -> float:
        """One per unit of power, in MW."""
        return self.base_mva / 3 if self.three_phase else self.base_mva

    @property
    def ders(self) -> dict[str, Der]:
        return {bus.id: bus.der for bus in self.buses if bus.der is not None}

    @property
    def has_shunts(self) -> bool:
        return any(np.any(bus.shunt) for bus in self.buses) or any(ln.charging or ln.ratio != 1 for ln in self.lines)

    def bus(self, bus_id: str) -> Bus:
        if bus_id not in self._buses:
            raise SimulationError(f'grid "{self.name}" has no bus "{bus_id}"')
        return self._buses[bus_id]

    def line(self, a: str, b: str | None = None) -> Line:
        """The line between two buses, or the line whose id is `a`."""
        found = [line for line in self.lines if (line.name == a if b is None else line.ends in ((a, b), (b, a)))]
        which = f'"{a}"' if b is None else f'between "{a}" and "{b}"'
        if not found:
            raise SimulationError(f'grid "{self.name}" has no line {which}')
        if len(found) > 1 and found[0].id is not None:
            ids = ", ".join(f'"{line.name}"' for line in found)
            raise SimulationError(f'grid "{self.name}" has several lines {which}; name one of {ids}')
        return found[0]

    def terminals(self, line: Line) -> IntArray:
        """The nodes at a line's ends, in the order of its `primitive`."""
        return np.concatenate([self.bus_nodes(end, line.phases) for end in line.ends])

    def kind(self, bus_id: str) -> Literal["slack", "load", "der", "junction"]:
        bus = self.bus(bus_id)
        if bus_id == self.slack:
            return "slack"
        if bus.der is not None:
            return "der"
        return "load" if np.any(bus.load) else "junction"

    def bus_nodes(self, bus_id: str, phases: str = "") -> IntArray:
        """The nodes of a bus, or those of its given phases."""
        chosen = phases or self.bus(bus_id).phases
        return np.array([self._node_index[bus_id, phase] for phase in chosen or [""]], np.intp)

    @cached_property
    def admittance(self) -> ComplexArray:
        """The true matrix Y, with i = Y v."""
        y = np.diag(self._by_node(bus.shunt for bus in self.buses))
        for line in self.lines:
            terminals = self.terminals(line)
            y[np.ix_(terminals, terminals)] += line.primitive
        y.flags.writeable = False
        return y

    @cached_property
    def energised(self) -> BoolArray:
        """Which nodes have an unbroken path to the slack."""
        island = self._islands(self.lines)
        return np.isin(island, island[self.bus_nodes(self.slack)])

    @cached_property
    def unearthed(self) -> tuple[BoolArray, ...]:
        """The nodes of each live section that windings cut off from every earthed star point."""
        transformers = [(line, line.windings.kinds) for line in self.lines if line.windings and line.closed]
        if not self.three_phase or not transformers:
            return ()
        blocking = [line for line, kinds in transformers if kinds != ("YN", "YN")]
        island = self._islands(line for line in self.lines if line not in blocking)
        earthed = [self.slack]
        earthed += [line.ends[kinds.index("YN")] for line, kinds in transformers if set(kinds) == {"YN", "D"}]
        sections = {tuple(sorted(island[self.bus_nodes(end)])) for line in blocking for end in line.ends}
        sections -= {tuple(sorted(island[self.bus_nodes(bus)])) for bus in earthed}
        return tuple(
            nodes for section in sorted(sections) if (nodes := np.isin(island, section) & self.energised).any()
        )

    @cached_property
    def nominal_load(self) -> ComplexArray:
        return self._by_node(bus.load for bus in self.buses)

    @cached_property
    def flat_voltage(self) -> ComplexArray:
        """One per unit at each node's nominal angle, which the transformers on the way from the slack turn."""
        onward: dict[str, list[tuple[str, complex]]] = {bus.id: [] for bus in self.buses}
        for line in self.lines:
            shift = line.windings.shift if line.windings else 1
            onward[line.from_bus].append((line.to_bus, shift))
            onward[line.to_bus].append((line.from_bus, 1 / shift))
        turn, waiting = {self.slack: 1 + 0j}, [self.slack]
        while waiting:
            near = waiting.pop()
            for far, shift in onward[near]:
                if far not in turn:
                    turn[far] = turn[near] * shift
                    waiting.append(far)
        angles = np.radians([_PHASE_DEGREES[phase] for _, phase in self.nodes])
        return np.asarray(np.exp(1j * angles) * [turn.get(bus, 1) for bus, _ in self.nodes])

    @cached_property
    def base_volts(self) -> RealArray:
        """One per unit at each node, in volts from line to neutral."""
        return np.array([(self.bus(bus).base_kv or self.base_kv) * 1e3 / 3**0.5 for bus, _ in self.nodes])

    @cached_property
    def base_amps(self) -> RealArray:
        return self.base_mva * 1e6 / 3 / self.base_volts

    def relative_error(self, estimate: ComplexArray) -> float:
        """‖Ŷ − Y‖ / ‖Y‖ in the Frobenius norm."""
        return float(np.linalg.norm(estimate - self.admittance) / np.linalg.norm(self.admittance))

    def opened(self, a: str, b: str | None = None, phases: str | None = None) -> "Grid":
        """The grid with a line, or only some of its phases, open."""
        line = self.line(a, b)
        if phases is None:
            return self._with_line(line, replace(line, closed=False))
        if not phases or not set(phases) <= set(line.phases):
            raise SimulationError(f'line "{line.name}" has no phase "{phases}"')
        return self._with_line(line, replace(line, open_phases=line.open_phases + phases))

    def closed(self, a: str, b: str | None = None) -> "Grid":
        """The grid with every phase of a line closed."""
        line = self.line(a, b)
        return self._with_line(line, replace(line, closed=True, open_phases=""))

    def rescaled(self, a: str, b: str | None = None, factor: complex = 1, phases: str | None = None) -> "Grid":
        """The grid with a line's impedance, or the self-impedance of some of its phases, multiplied by `factor`."""
        line = self.line(a, b)
        if phases is None:
            return self._with_line(line, replace(line, z=line.z * factor))
        if not phases or not set(phases) <= set(line.phases):
            raise SimulationError(f'line "{line.name}" has no phase "{phases}"')
        z, chosen = line.impedance / line.ratio, [line.phases.index(phase) for phase in phases]
        z[chosen, chosen] *= factor
        return self._with_line(line, replace(line, z=z))

    def with_bus(self, bus_id: str, **changes: object) -> "Grid":
        """The grid with fields of one bus replaced, as in `grid.with_bus("18", der=Der(q_min=-0.1, q_max=0.1))`."""
        changed = replace(self.bus(bus_id), **changes)  # type: ignore[arg-type]
        return replace(self, buses=tuple(changed if bus.id == bus_id else bus for bus in self.buses))

    def _with_line(self, old: Line, new: Line) -> "Grid":
        return replace(self, lines=tuple(new if line is old else line for line in self.lines))

    def _islands(self, lines: Iterable[Line]) -> IntArray:
        """For each node, a label that it shares with those to which the conductors of `lines` join it."""
        pairs = [self.terminals(line).reshape(2, -1)[:, line.conducting] for line in lines]
        a, b = np.hstack([np.empty((2, 0), np.intp), *pairs])
        joined = coo_array((np.ones(len(a)), (a, b)), shape=(len(self.nodes),) * 2)
        return np.asarray(connected_components(joined, False)[1], np.intp)

    def _by_node(self, values: Iterable[complex | tuple[complex, ...]]) -> ComplexArray:
        sizes = (len(bus.phases) or 1 for bus in self.buses)
        return np.concatenate([np.full(size, value, complex) for value, size in zip(values, sizes, strict=True)])

    @cached_property
    def _buses(self) -> dict[str, Bus]:
        return {bus.id: bus for bus in self.buses}

    @cached_property
    def _node_index(self) -> dict[tuple[str, str], int]:
        return {node: index for index, node in enumerate(self.nodes)}
