"""The events that an accepted explanation amounts to."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from estimator.arrays import BoolArray, ComplexArray
from estimator.modelled.classification import NewImpedance
from estimator.modelled.feeder import Response
from estimator.modelled.impedances import Impedances
from estimator.network.circuit import Circuit
from estimator.network.equipment import Transformer
from estimator.results import Event, EventKind


def changed_elements(before: Response, after: Response) -> frozenset[int]:
    old, new, circuit = before.switching, after.switching, before.feeder.circuit
    switched = circuit.conductor_owner[old.conducting != new.conducting]
    return frozenset([*switched.tolist(), *np.flatnonzero(old.position != new.position).tolist()])


def operation_events(
    before: Response, after: Response, candidates: frozenset[int], t: float, detected_t: float
) -> list[Event]:
    """One for each element that has certainly operated, and one for all the `candidates` that may have."""
    circuit, blank = before.feeder.circuit, Event("change_unlocated", t, detected_t)
    certain = sorted(changed_elements(before, after) - candidates)
    events = [_of_element(before, after, element, blank) for element in certain]
    # A transfer is made before it is broken.
    events.sort(key=lambda event: event.kind != "line_closed")
    if candidates:
        detail = "the meters cannot tell which of the candidates has operated"
        return [*events, replace(_among(circuit, sorted(candidates), blank), detail=detail)]
    if lost := dead_buses(circuit, before.reduction.energised & ~after.reduction.energised):
        events = [
            event if event.kind == "line_closed" or event.steps else replace(event, dead_buses=lost) for event in events
        ]
    return events


def impedance_event(
    response: Response, found: NewImpedance, values: ComplexArray, t: float, detected_t: float
) -> Event:
    """`values` are the parameters after it."""
    circuit, blank = response.feeder.circuit, Event("change_unlocated", t, detected_t)
    blocks = [explanation.impedance for explanation in (found.best, *found.rivals) if explanation.impedance]
    elements = [element for block in blocks for element in block.elements]
    if len(elements) > 1:
        return replace(_among(circuit, elements, blank), detail="the impedance of one of the candidates has changed")
    old, new = (
        Impedances(response.feeder, own).admittance(elements[0], response.switching)
        for own in (response.values, values)
    )
    return replace(_about(circuit, elements[0], blank), kind="line_changed", before=old, after=new)


def dead_buses(circuit: Circuit, nodes: BoolArray) -> tuple[str, ...]:
    network = circuit.network
    return tuple(network.buses[bus].id for bus in np.unique(network.node_bus[nodes]))


def ends(circuit: Circuit, element: int) -> tuple[str, str]:
    """A shunt has its bus at both."""
    buses = [circuit.network.buses[bus].id for bus in circuit.buses(element)]
    return buses[0], buses[min(1, len(buses) - 1)]


def _of_element(before: Response, after: Response, element: int, blank: Event) -> Event:
    circuit = before.feeder.circuit
    event, equipment = _about(circuit, element, blank), circuit.elements[element]
    if steps := int(after.switching.position[element] - before.switching.position[element]):
        if isinstance(equipment, Transformer):
            return replace(event, kind="tap_changed", steps=steps * equipment.raising)
        return replace(event, kind="capacitor_switched", steps=abs(steps), on=steps > 0)
    impedances = Impedances(before.feeder, before.values)
    old, new = (impedances.admittance(element, response.switching) for response in (before, after))
    kind: EventKind = "line_opened" if not new.any() else "line_closed" if not old.any() else "line_changed"
    return replace(event, kind=kind, before=old, after=new)


def _about(circuit: Circuit, element: int, blank: Event) -> Event:
    from_bus, to_bus = ends(circuit, element)
    return replace(blank, from_bus=from_bus, to_bus=to_bus, element=circuit.ids[element])


def _among(circuit: Circuit, elements: Iterable[int], blank: Event) -> Event:
    pairs = [(ends(circuit, element), circuit.ids[element]) for element in elements]
    return replace(
        blank, candidates=tuple(pair for pair, _ in pairs), candidate_elements=tuple(name for _, name in pairs)
    )
