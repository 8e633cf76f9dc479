"""Lines, switches, and series reactors and capacitors, from their primitive admittances."""

import re
from typing import Any

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from ybus.networks.opendss.notes import Notes
from ybus.networks.opendss.survey import Element
from ybus.networks.opendss.wiring import Wiring

# Older models have no flag on their switches, but a name such as Sw7 and next to no impedance.
_SWITCH_NAME = re.compile(r"(?<![a-z])(sw|swt|switch|breaker|brk|recloser|fuse)(?![a-z])")
_SWITCH_OHMS = 0.01
# Below this, a line of any name is a mere connection.
_NO_OHMS = 1e-6
# What OpenDSS gives a line whose model states no rating.
_UNRATED_AMPS = (400, 600)


def conductors(element: Element, wiring: Wiring) -> list[tuple[int, int]]:
    """Where each phase conductor begins and ends among the element's nodes, in the order of the phases."""
    nodes, width = element.nodes, len(element.terminals[0])
    live = [k for k in range(width) if wiring.is_phase(nodes[k]) and wiring.is_phase(nodes[k + width])]
    return [(k, k + width) for k in sorted(live, key=lambda k: nodes[k][1])]


def keeps_its_phases(element: Element, wiring: Wiring) -> bool:
    return all(element.nodes[start][1] == element.nodes[end][1] for start, end in conductors(element, wiring))


def line(element: Element, wiring: Wiring, operated: bool) -> dict[str, Any]:
    """`operated` tells whether a fuse, relay, recloser or switch control acts on it."""
    (start, end), (z, shunt) = wiring.buses(element), _pi_section(element, wiring)
    entry: dict[str, Any] = {"id": element.id, "from": start, "to": end}
    phases = "".join(wiring.end(element.nodes[k]) for k, _ in conductors(element, wiring))
    if set(phases) != set(wiring.phases[start]) & set(wiring.phases[end]):
        entry["phases"] = phases
    slight = np.abs(z).max() < (_SWITCH_OHMS if _SWITCH_NAME.search(element.id) else _NO_OHMS)
    switch = operated or slight or (element.kind == "line" and element.flag("switch"))
    uncoupled = np.allclose(z, z[0, 0] * np.eye(len(z)), rtol=1e-9, atol=0)
    as_number = len(z) == 1 or (switch and uncoupled)
    entry |= {"r": _written(z.real, as_number), "x": _written(z.imag, as_number)}
    for name, part in (("g", shunt.real), ("b", shunt.imag)):
        if part.any():
            entry[name] = _written(part, len(z) == 1)
    if element.kind == "line":
        amps = (element.number("normamps"), element.number("emergamps"))
        if amps != _UNRATED_AMPS and amps[0] > 0:
            entry["i_max"] = amps[0]
    if switch:
        entry["switch"] = True
    return entry | {"normal": "closed" if _is_closed(element) else "open"}


def crossing(element: Element, wiring: Wiring, notes: Notes) -> dict[str, Any]:
    """A line that joins unlike phases, as a transformer of ratio one, whose coils can."""
    notes.add(
        element.id,
        "joins unlike phases, so it is listed as a transformer of ratio 1, with its positive-sequence impedance and "
        "no charging",
    )
    z, buses = _pi_section(element, wiring)[0], wiring.buses(element)
    mutual = (z.sum() - z.trace()) / max(z.size - len(z), 1)
    # On a rating of 1 MVA for each coil.
    series = (z.trace() / len(z) - mutual) * 1e6 / wiring.volts(buses[0], "an") ** 2
    windings = [
        {"bus": bus, "coils": [wiring.end(element.nodes[k]) + "n" for k in ends], "r": series.real / 2}
        for bus, ends in zip(buses, zip(*conductors(element, wiring), strict=True), strict=True)
    ]
    state = {} if _is_closed(element) else {"normal": "open"}
    return {"id": element.id, "rating": len(z), "x": [series.imag], "windings": windings} | state


def _is_closed(element: Element) -> bool:
    return element.in_service and (not element.steps or any(on for _, on in element.steps))


def _pi_section(element: Element, wiring: Wiring) -> tuple[ComplexArray, ComplexArray]:
    """The series impedance and the whole shunt admittance. Leaving a neutral's rows out holds it at zero volts."""
    y = element.admittance
    if element.steps:
        y = np.sum([step for step, on in element.steps if on or not _is_closed(element)], axis=0)
    starts, ends = zip(*conductors(element, wiring), strict=True)
    own, across = y[np.ix_(starts, starts)], y[np.ix_(starts, ends)]
    z = np.linalg.inv(-across)
    return _cleaned(z, np.abs(z).max()), _cleaned(2 * (own + across), np.abs(own).max())


def _cleaned(matrix: ComplexArray, scale: float) -> ComplexArray:
    """Symmetric, and without what rounding has left of numbers as large as `scale`."""
    parts = np.ascontiguousarray((matrix + matrix.T) / 2).view(float)
    return np.where(np.abs(parts) > 1e-14 * scale, parts, 0).view(complex)


def _written(matrix: RealArray, as_number: bool) -> Any:
    return float(matrix[0, 0]) if as_number else matrix.tolist()
