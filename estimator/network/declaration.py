"""What is declared about a feeder before any sample arrives. Everything is per unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, IntArray
from estimator.network.channels import QUANTITIES, Channel, Channels
from estimator.network.components import Bus, Coils, Line, Meter, NetworkError, Noise, Structure
from estimator.network.equipment import Capacitor, Reactor, Transformer
from estimator.network.validation import validate
from estimator.network.windings import VectorGroup

Element = Line | Transformer | Capacitor | Reactor

_PHASE_DEGREES = {"": 0.0, "a": 0.0, "b": -120.0, "c": 120.0}
_MICRO_PMU = Noise()


@dataclass(frozen=True)
class Network:
    """Buses, and the lines that may join them. With `lines=None` any pair may be joined: the feeder is blind.

    A node is one phase of one bus. Vectors over nodes follow the order of `buses`, then of each bus's `phases`.
    With `meters=None`, each bus has a meter that is named after it and reads what its `meter` field says.
    """

    buses: Sequence[Bus]
    lines: Sequence[Line] | None = None
    structure: Structure = "laplacian"
    noise: Noise = _MICRO_PMU
    z_max: float = 1.0
    transformer_class: float | None = None
    meters: Sequence[Meter] | None = None
    transformers: Sequence[Transformer] = ()
    capacitors: Sequence[Capacitor] = ()
    reactors: Sequence[Reactor] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "buses", tuple(self.buses))
        object.__setattr__(self, "lines", None if self.lines is None else tuple(self.lines))
        object.__setattr__(self, "meters", None if self.meters is None else tuple(self.meters))
        for equipment in ("transformers", "capacitors", "reactors"):
            object.__setattr__(self, equipment, tuple(getattr(self, equipment)))
        if self.lines is None and self.transformers:
            object.__setattr__(self, "lines", ())
        validate(self)

    @property
    def blind(self) -> bool:
        return self.lines is None

    @cached_property
    def modelled(self) -> bool:
        """Whether this is a utility's model, which the samples are to correct, and not lines for them to identify.

        It is if it has equipment or charging, or if records, states or loads must stand in for meters.
        """
        lines, unmetered = self.lines or (), ~self.metered[len(self.nodes) :] & ~self.junction
        if self.transformers or self.capacitors or self.reactors or any(line.charging is not None for line in lines):
            return True
        if lines and any(self.buses[bus].loads for bus in self.node_bus[unmetered]):
            return True
        on_record = all(line.z is not None or line.switch for line in lines)
        return on_record and any(line.switch or (line.normal and unmetered.any()) for line in lines)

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
    def junction(self) -> BoolArray:
        """Which nodes are known to inject nothing."""
        return np.array([self.buses[bus].kind == "junction" for bus in self.node_bus])

    @cached_property
    def phase_shift(self) -> ComplexArray:
        """What the transformers between the slack and each node turn its voltage by."""
        neighbours: dict[str, list[tuple[str, complex]]] = {bus.id: [] for bus in self.buses}
        for line in self.lines or ():
            shift = VectorGroup.parse(line.connection).shift if line.connection else 1 + 0j
            neighbours[line.from_bus].append((line.to_bus, shift))
            neighbours[line.to_bus].append((line.from_bus, shift.conjugate()))
        reached = [self.nodes[self.slack_nodes[0]][0]]
        shifts = {reached[0]: 1 + 0j}
        for bus in reached:
            for neighbour, shift in neighbours[bus]:
                if neighbour not in shifts:
                    shifts[neighbour] = shifts[bus] * shift
                    reached.append(neighbour)
        return np.array([shifts.get(bus, 1) for bus, _ in self.nodes], complex)

    @cached_property
    def flat_voltage(self) -> ComplexArray:
        """One per unit at each node's nominal angle."""
        return np.asarray(self.phase_shift * np.exp(1j * np.radians([_PHASE_DEGREES[p] for _, p in self.nodes])))

    @cached_property
    def line_ids(self) -> tuple[str, ...]:
        """Each line's id: its own, or one made from its ends that no other line has."""
        ids, taken = [], {line.id for line in self.lines or ()}
        for line in self.lines or ():
            made = f"{line.from_bus}-{line.to_bus}"
            while line.id is None and made in taken:
                made += "'"
            ids.append(made if line.id is None else line.id)
            taken.add(ids[-1])
        return tuple(ids)

    @cached_property
    def line_by_id(self) -> dict[str, Line]:
        return dict(zip(self.line_ids, self.lines or (), strict=True))

    @cached_property
    def elements(self) -> dict[str, Element]:
        """The lines and then the equipment, by id."""
        equipment: list[Transformer | Capacitor | Reactor] = [*self.transformers, *self.capacitors, *self.reactors]
        return {**self.line_by_id, **{element.id: element for element in equipment}}

    @cached_property
    def channels(self) -> Channels:
        """The columns of a sample."""
        listed = self.meters is not None
        meters = [Meter(bus.id, bus.id) for bus in self.buses] if self.meters is None else self.meters
        channels = [
            Channel(
                meter,
                quantity,
                phase,
                self._node_index[meter.bus, phase],
                metered=listed or self.bus(meter.bus).meter in ("both", quantity),
            )
            for quantity in QUANTITIES
            for meter in meters
            if meter.measures in ("both", quantity)
            for phase in self.meter_phases(meter) or [""]
        ]
        return Channels(channels, len(self.nodes))

    @cached_property
    def metered(self) -> BoolArray:
        """Which nodes have a meter on their own voltage, and then which have one on their injection."""
        channels = self.channels
        voltage = channels.at_nodes(channels.metered & channels.is_node_voltage)
        injection = channels.at_nodes(channels.metered & channels.is_injection)
        return np.concatenate([voltage, injection])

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

    def meter_phases(self, meter: Meter) -> str:
        if meter.phases is not None:
            return meter.phases
        if meter.through is None:
            return self.bus(meter.bus).phases
        return self.terminals(self.elements[meter.through])[meter.bus]

    def coils(self, bus_id: str, declared: Coils) -> tuple[str, ...]:
        """Each by both its ends. A balanced bus has the one coil "n"."""
        return tuple(coil.ljust(2, "n") for coil in declared or self.bus(bus_id).phases) or ("n",)

    def terminals(self, element: Element) -> dict[str, str]:
        """The phases with which an element ends at each of its buses."""
        if isinstance(element, Line):
            return dict.fromkeys((element.from_bus, element.to_bus), self.line_phases(element))
        ends: dict[str, str] = {}
        for part in element.windings if isinstance(element, Transformer) else (element,):
            ends[part.bus] = ends.get(part.bus, "") + "".join(self.coils(part.bus, part.coils))
        return {bus: "".join(phase for phase in "abc" if phase in letters) for bus, letters in ends.items()}

    def meter_noise(self, meter: Meter) -> Noise:
        return meter.noise or self.bus(meter.bus).noise or self.noise

    def recorded_impedance(self, line: Line) -> ComplexArray | None:
        """The record as a matrix, with no coupling between the phases if it is one number."""
        if line.z is None:
            return None
        z = np.asarray(line.z, complex)
        return z * np.eye(len(self.line_phases(line)) or 1) if z.ndim == 0 else z

    def require_every_meter(self, who: str, remedy: str) -> None:
        voltage, injection = self.metered.reshape(2, -1)
        for node in np.flatnonzero(~(voltage & (injection | self.junction))):
            bus = self.buses[self.node_bus[node]]
            lacking = "injection" if voltage[node] else "line-to-neutral voltage"
            state = f'has meter "{bus.meter}"' if self.meters is None else f"has no meter on its {lacking}"
            raise NetworkError(
                f'bus "{bus.id}" {state}, but {who} needs the voltage and current of every bus, '
                f"since without known lines nothing ties the missing values to the measured ones; {remedy}"
            )

    @cached_property
    def _node_index(self) -> dict[tuple[str, str], int]:
        return {node: index for index, node in enumerate(self.nodes)}
