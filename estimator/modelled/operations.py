"""What could operate next, and roughly what each operation would do to the channels.

A tap or a capacitor acts to first order. A switch in a loop acts through its Thévenin impedance, by the compensation
theorem, and one that feeds an island gives back the current that it carried. These templates only choose which
operations are worth solving the circuit for.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.modelled.feeder import Response, real_rows
from estimator.modelled.gaussian import Directions, Gaussian
from estimator.network.circuit import Circuit, Entries, Switching, is_regulator, is_switch, positions_of
from estimator.network.components import Line
from estimator.network.equipment import Capacitor

# Prior odds, as −2 log: against an operation of equipment, and further against a line that is no switch opening.
OPERATION_PENALTY, _NO_SWITCH_PENALTY, _SINGLE_POLE_PENALTY = 14.0, 16.0, 8.0
_COMPANION_PENALTY = 7.0
# How far an operation's effect may be from its template, relative to it.
_AMPLITUDE_TOLERANCE, _FURTHEST_AMPLITUDE = 0.3, 0.6
TAP_STEPS_AT_ONCE = 8.0


@dataclass(frozen=True)
class Operation:
    """Afterwards the `element` is at this `position`, or if it has none, these of its conductors are `conducting`."""

    element: int
    position: int | None = None
    conducting: tuple[bool, ...] = ()

    def applied(self, circuit: Circuit, switching: Switching) -> Switching:
        if self.position is not None:
            return circuit.moved(switching, self.element, self.position)
        return circuit.switched(switching, self.element, np.array(self.conducting))

    def penalty(self, circuit: Circuit) -> float:
        element = circuit.elements[self.element]
        expected = self.position is not None or is_switch(element)
        return (
            OPERATION_PENALTY
            + _NO_SWITCH_PENALTY * (not expected)
            + _SINGLE_POLE_PENALTY * (len(set(self.conducting)) > 1)
        )

    def by_poles(self, circuit: Circuit) -> Iterator["Operation"]:
        """The other ways in which a line of several phases could have opened, as when a fuse blows."""
        if isinstance(circuit.elements[self.element], Line) and not any(self.conducting):
            poles = product((True, False), repeat=len(self.conducting))
            yield from (replace(self, conducting=chosen) for chosen in poles if len(set(chosen)) > 1)


@dataclass(frozen=True, eq=False)
class Templates:
    """A row of `effects` for each of the `operations`. A tap changer has one, for a step up from where it is."""

    response: Response
    operations: list[Operation]
    effects: ComplexArray

    @classmethod
    def at(cls, response: Response, excitation: ComplexArray) -> "Templates":
        solution = response.reduction.solve(excitation)
        found = [*_adjustments(response, solution), *_switchings(response, excitation, solution)]
        effects = np.array([effect for _, effect in found], complex).reshape(
            len(found), len(response.feeder.layout.channels)
        )
        return cls(response, [operation for operation, _ in found], effects)

    @property
    def is_tap(self) -> BoolArray:
        elements = self.response.feeder.circuit.elements
        return np.array([o.position is not None and is_regulator(elements[o.element]) for o in self.operations], bool)


class Matcher:
    """A bank of matched filters: the templates, whitened by what the channels do when nothing operates."""

    def __init__(self, templates: Templates, gaussian: Gaussian, penalties: RealArray | None = None) -> None:
        self._templates, self._is_tap = templates, templates.is_tap
        circuit = templates.response.feeder.circuit
        self._spread = np.where(self._is_tap, TAP_STEPS_AT_ONCE, _AMPLITUDE_TOLERANCE)
        across = _AMPLITUDE_TOLERANCE / self._spread
        self._directions = Directions(gaussian.whiten(real_rows(self._spread[:, None] * templates.effects, across)))
        self._expected = ~self._is_tap / self._spread
        usual = np.array([operation.penalty(circuit) for operation in templates.operations])
        self._is_expected = usual <= OPERATION_PENALTY
        self._penalties = usual if penalties is None else penalties
        self.visibility: RealArray = self._directions.gram[:, 0, 0] / self._spread**2
        """The χ² by which each operation would stand out."""

    def matches(self, vectors: RealArray) -> tuple[ComplexArray, RealArray]:
        """Shape (vectors, operations): each one's amplitude over its template, and the χ² that it explains."""
        directions, expected = self._directions, self._expected
        projections = directions.projections(vectors)
        amounts, _, gain = directions.fitted(projections - expected[:, None] * directions.gram[:, 0])
        gain += 2 * expected * projections[..., 0] - expected**2 * directions.gram[:, 0, 0]
        return (amounts[..., 0] + expected) * self._spread + 1j * _AMPLITUDE_TOLERANCE * amounts[..., 1], gain

    def resemble(self, vectors: RealArray) -> BoolArray:
        """Which whitened vectors are much like some operation: of its size, and mostly explained by it."""
        amplitude, gain = self.matches(vectors)
        nearest = np.where(self._is_tap, _whole_steps(amplitude.real), 1)
        beyond_noise = np.square(vectors).sum(axis=1, keepdims=True) - 2 * vectors.shape[1]
        alike = (np.abs(amplitude - nearest) < _FURTHEST_AMPLITUDE) & (gain > beyond_noise / 2)
        return np.asarray((alike & (gain > 2 * self._penalties)).any(axis=1))

    def ranked(self, vector: RealArray, most: int) -> list[Operation]:
        """The operations that would explain most of a whitened vector, the best first."""
        amplitude, gain = (values[0] for values in self.matches(vector[None]))
        size = np.where(self._is_tap, np.abs(amplitude.real), amplitude.real)
        merit = np.where(size > 1 - _FURTHEST_AMPLITUDE, gain - self._penalties, 0)
        circuit, found = self._templates.response.feeder.circuit, []
        order = np.argsort(-merit, kind="stable")
        order = order[merit[order] > max(merit.max(initial=0) / 20, 0)]
        # Lines are many, and must not crowd out the switch that is in series with them.
        expected = self._is_expected[order]
        for index in (*order[expected][:most], *order[~expected][: most // 2]):
            operation = self._templates.operations[index]
            if self._is_tap[index]:
                allowed = positions_of(circuit.elements[operation.element])
                present = int(self._templates.response.switching.position[operation.element])
                nearest = {np.floor(amplitude[index].real + 0.25), np.ceil(amplitude[index].real - 0.25)}
                positions = {int(np.clip(present + steps, allowed[0], allowed[-1])) for steps in nearest} - {present}
                found += [replace(operation, position=position) for position in sorted(positions)]
            else:
                found.append(operation)
        return found


def joint_penalty(circuit: Circuit, operations: Sequence[Operation]) -> float:
    """Regulators and capacitors answer to the same voltages, so once one has acted, others are likely to."""
    adjusted = sum(operation.position is not None for operation in operations)
    return sum(o.penalty(circuit) for o in operations) - (OPERATION_PENALTY - _COMPANION_PENALTY) * max(adjusted - 1, 0)


def _whole_steps(steps: RealArray) -> RealArray:
    return np.asarray(np.sign(steps) * np.maximum(np.rint(np.abs(steps)), 1))


def _adjustments(response: Response, solution: ComplexArray) -> Iterator[tuple[Operation, ComplexArray]]:
    circuit, switching = response.feeder.circuit, response.switching
    in_service = circuit.in_service(switching)
    for element in (element for element in circuit.adjustable if in_service[element]):
        present, equipment = int(switching.position[element]), circuit.elements[element]
        old = circuit.stamp(element, present)
        for position in set(positions_of(equipment)) - {present} if isinstance(equipment, Capacitor) else [present + 1]:
            change = Entries.joined([circuit.stamp(element, position), replace(old, value=-old.value)])
            yield Operation(element, position), response.reduction.first_order_effect(change, solution)


def _switchings(
    response: Response, excitation: ComplexArray, solution: ComplexArray
) -> Iterator[tuple[Operation, ComplexArray]]:
    circuit, reduction, switching = response.feeder.circuit, response.reduction, response.switching
    channels, readings = response.feeder.layout.channels, reduction.channel_rows @ solution
    through = np.array([channel.through or "" for channel in channels])
    for element in response.feeder.operable:
        conductors, part = circuit.conductors(element), circuit.primitives[element]
        if not reduction.energised[part.nodes].any():
            continue
        for closing in {not closed for closed in switching.conducting[conductors].tolist()}:
            operation = Operation(element, conducting=(closing,) * len(conductors))
            after = operation.applied(circuit, switching)
            energised, rows = circuit.energised(after), circuit.n + conductors
            if np.array_equal(energised, reduction.energised):
                ports, effects = reduction.compensation(element, closing)
                yield operation, (ports @ solution) @ effects
            elif closing and _leads_nowhere(response, element, energised & ~reduction.energised, excitation):
                yield operation, np.zeros_like(readings)
            elif closing:
                following = response.under(after).reduction
                yield operation, following.channel_rows @ following.solve(excitation) - readings
            else:
                returned = part.turns.conj().T @ solution[rows] * energised[part.nodes]
                lost = ~energised[channels.node] | (through == circuit.ids[element])
                # What is given back is no injection, and a meter on one does not read it.
                effects = reduction.response[part.nodes] - (
                    channels.is_injection & (channels.node == part.nodes[:, None])
                )
                yield operation, np.where(lost, -readings, returned @ effects)


def _leads_nowhere(response: Response, element: int, reached: BoolArray, excitation: ComplexArray) -> bool:
    """Whether closing a switch only gives a voltage to its own bare terminals, as published models' ties often do."""
    circuit, entries = response.feeder.circuit, response.reduction.entries
    if not is_switch(circuit.elements[element]) or reached.sum() != len(circuit.conductors(element)):
        return False
    in_use = excitation != 0
    in_use[entries.row[entries.owner != element]] = in_use[response.feeder.layout.channels.node] = True
    return not in_use[: circuit.n][reached].any()
