"""What a modelled feeder's equipment carries and senses, and what its next operation would do."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from estimator.arrays import ComplexArray
from estimator.network.circuit import Circuit, Switching, positions_of
from estimator.network.declaration import Network
from estimator.network.equipment import Regulation, Transformer
from estimator.network.layout import Layout
from estimator.network.primitives import coil_rows
from estimator.network.reduction import Reduction
from estimator.results import Estimate

# Per unit. A node whose impedance to the ground is above `_FLOATING` has no ground, and `_LEAKAGE` keeps that finite.
_FLOATING, _LEAKAGE = 10.0, 1e-4
# Large beside a bus's load, and small beside a line.
_NEUTRAL_ADMITTANCE = 1.0

Terminal = tuple[str, str]
"""An element's id, and one of the buses at which it ends."""


@dataclass(frozen=True, eq=False)
class Regulator:
    """It steps if |`by_voltage` @ v + `by_injection` @ i| stays outside `low` to `high` for `delay` seconds.

    A limit is None where the tap is at its end.
    """

    id: str
    low: float | None
    high: float | None
    delay: float
    by_voltage: ComplexArray
    by_injection: ComplexArray


class Equipment:
    """The circuit at its records, in the state that the `estimate` gives.

    The drop across a switch or a regulator says nothing of its current, so currents are found from the injections.
    The regulators in `doubted` count as if their control were not declared.
    """

    def __init__(self, network: Network, estimate: Estimate, doubted: Collection[str] = ()) -> None:
        self._network, self._circuit, self._layout = network, Circuit(network), Layout(network)
        self._doubted = doubted
        circuit, switching = self._circuit, self._circuit.recorded
        for line in estimate.lines:
            if line.state != "unknown" and line.id in circuit.index:
                switching = circuit.switched(switching, circuit.index[line.id], line.state == "closed")
        for state in estimate.equipment:
            switching = circuit.moved(switching, circuit.index[state.id], state.position)
        self._switching, n = switching, circuit.n
        self._now = self._reduced(switching)
        self._to_excitation = np.zeros((circuit.size, 2 * n), complex)
        self._to_excitation[circuit.slack_rows, network.slack_nodes] = 1
        self._to_excitation[np.arange(n), n + np.arange(n)] = 1
        self._to_solution = self._now.solve(self._to_excitation)

    def currents(self, terminals: Sequence[Terminal]) -> list[ComplexArray]:
        """The matrices on v and on i that give the current into each phase of these terminals."""
        return np.hsplit(self._drawn(terminals, self._switching, self._to_solution), 2)

    def regulators(self) -> Iterator[Regulator]:
        """Those in service that declare their control."""
        for transformer, position in self._tap_changers():
            if control := self._control(transformer):
                raises, lowers = (position + way * transformer.raising in positions_of(transformer) for way in (1, -1))
                low, high = control.target - control.band / 2, control.target + control.band / 2
                band = low if raises else None, high if lowers else None
                yield Regulator(transformer.id, *band, control.delay, *self._sensor(transformer, control))

    def finest_unforeseen_step(self) -> float:
        """Of the tap changers whose control is not declared or not metered, per unit. Infinite if there are none."""
        unforeseen = (each.tap for each, _ in self._tap_changers() if not self._is_metered(each))
        return min((abs(tap.step) for tap in unforeseen if tap), default=np.inf)

    def operations(
        self, terminals: Sequence[Terminal], v: ComplexArray, i: ComplexArray
    ) -> Iterator[tuple[ComplexArray, ComplexArray]]:
        """For one step of each tap or capacitor, either way, the change of the voltages and of these currents."""
        circuit, excitation = self._circuit, (self._to_excitation @ np.concatenate([v, i]))[:, None]
        before = self._now.solve(excitation)
        drawn = self._drawn(terminals, self._switching, before)
        for element in circuit.adjustable:
            now = int(self._switching.position[element])
            for position in (each for each in (now - 1, now + 1) if each in positions_of(circuit.elements[element])):
                moved = circuit.moved(self._switching, element, position)
                after = self._reduced(moved).solve(excitation)
                yield (after - before)[: circuit.n, 0], (self._drawn(terminals, moved, after) - drawn)[:, 0]

    def _tap_changers(self) -> Iterator[tuple[Transformer, int]]:
        circuit, in_service = self._circuit, self._circuit.in_service(self._switching)
        for index in circuit.adjustable:
            element, live = circuit.elements[index], self._now.energised[circuit.primitives[index].nodes].any()
            if isinstance(element, Transformer) and in_service[index] and live and len(positions_of(element)) > 1:
                yield element, int(self._switching.position[index])

    def _control(self, transformer: Transformer) -> Regulation | None:
        return transformer.tap.regulation if transformer.tap and transformer.id not in self._doubted else None

    def _is_metered(self, transformer: Transformer) -> bool:
        """Whether a meter reads the voltage that it regulates. If not, even its position may be a step off."""
        control, network = self._control(transformer), self._network
        if control is None:
            return False
        bus, channels = transformer.windings[control.winding].bus, network.channels
        read = channels.at_nodes(channels.metered & channels.is_voltage)
        return bool(read[network.bus_nodes(bus, network.terminals(transformer)[bus])].all())

    def _sensor(self, transformer: Transformer, control: Regulation) -> tuple[ComplexArray, ComplexArray]:
        """The coil's voltage, less the compensation times the current that leaves it."""
        network, winding = self._network, transformer.windings[control.winding]
        across, star = coil_rows(network, winding.bus, winding.coils)
        # A floating star point sits at the mean of its phases.
        across = across - np.outer(star, star @ across) / max(int(np.count_nonzero(star)), 1)
        nodes = network.bus_nodes(winding.bus)
        own = np.isin(nodes, network.bus_nodes(winding.bus, network.terminals(transformer)[winding.bus]))
        entering = np.linalg.pinv(across[:, own].T)[control.coil]
        terminal = [(transformer.id, winding.bus)]
        by_voltage, by_injection = (control.compensation * entering @ part for part in self.currents(terminal))
        by_voltage[nodes] += across[control.coil]
        return by_voltage, by_injection

    def _drawn(self, terminals: Sequence[Terminal], switching: Switching, solutions: ComplexArray) -> ComplexArray:
        """A row for each phase of each terminal, in the order of the bus's nodes."""
        circuit, network, rows = self._circuit, self._network, [solutions[:0]]
        for name, bus in terminals:
            element = circuit.index[name]
            stamp = circuit.closed_part(circuit.stamp(element, int(switching.position[element])), switching)
            nodes = np.sort(network.bus_nodes(bus, network.terminals(circuit.elements[element])[bus]))
            rows.append(((nodes[:, None] == stamp.row) * stamp.value) @ solutions[stamp.column])
        return np.vstack(rows)

    def _reduced(self, switching: Switching) -> Reduction:
        return Reduction(self._circuit, self._layout, switching, self._circuit.entries(switching))


def grounded(network: Network, admittance: ComplexArray) -> ComplexArray:
    """With a path for zero-sequence current at each three-phase bus of an ungrounded section.

    The power flow puts every load between a phase and the ground, and would have no solution there. Since it
    predicts only changes, this amounts to saying that probing does not shift the neutral.
    """
    shunts = np.full(len(admittance), _LEAKAGE)
    shunts[network.slack_nodes] = 1 / _LEAKAGE
    floating = np.abs(np.linalg.inv(admittance + np.diag(shunts)).diagonal()) > _FLOATING
    chosen = np.bincount(network.node_bus, floating)[network.node_bus] == 3
    same_bus = network.node_bus[:, None] == network.node_bus
    return np.asarray(admittance + _NEUTRAL_ADMITTANCE / 3 * same_bus * chosen)
