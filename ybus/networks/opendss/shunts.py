"""Capacitors, reactors, loads and generators: whatever is connected at one bus."""

from typing import Any

import numpy as np

from estimator.arrays import ComplexArray
from ybus.networks.opendss.notes import Notes
from ybus.networks.opendss.survey import Element
from ybus.networks.opendss.wiring import Wiring, shunt_coils

# Shares of a load's rating: more than a tenth off in voltage explains, and less than a load with any supply draws.
_OFF_RATING, _DEAD = 0.25, 0.01


def capacitor(element: Element, wiring: Wiring, notes: Notes) -> dict[str, Any] | None:
    ordered = (element.steps[step] for step in step_order(element))
    steps = [(_consumed(element, admittance, wiring, notes), on) for admittance, on in ordered]
    if any(abs(power.real) > 1e-9 * abs(power) for power, _ in steps):
        notes.add(element.id, "its resistance is left out, and so are its losses")
    steps = [(power, on) for power, on in steps if power.imag < -1e-9]
    if not steps:
        notes.add(element.id, "gives no reactive power, and is left out")
        return None
    on = sum(on for _, on in steps) if element.in_service else 0
    return _placed(element, wiring) | {"steps": [-power.imag for power, _ in steps], "on": on}


def step_order(capacitor: Element) -> list[int]:
    """A definition's steps come on in order, so those that are on go first."""
    return sorted(range(len(capacitor.steps)), key=lambda step: not capacitor.steps[step][1])


def reactor(element: Element, wiring: Wiring, notes: Notes) -> dict[str, Any]:
    power = _consumed(element, element.admittance, wiring, notes)
    return _placed(element, wiring) | {"q": power.imag} | ({"p": power.real} if power.real else {})


def typical_power(element: Element, load_multiplier: float) -> complex:
    """In MVA: a load's rating, or what anything else draws in the solution."""
    if element.kind != "load" or is_off_its_rating(element, load_multiplier):
        return element.power / 1e6
    return _rating(element, load_multiplier) / 1e6


def is_off_its_rating(load: Element, load_multiplier: float) -> bool:
    """As is one whose kV does not suit its connection."""
    rating = _rating(load, load_multiplier)
    return abs(load.power) > _DEAD * abs(rating) and abs(load.power - rating) > _OFF_RATING * abs(rating)


def _rating(load: Element, load_multiplier: float) -> complex:
    multiplier = load_multiplier if load.properties["status"] == "variable" else 1
    return 1e3 * multiplier * complex(load.number("kw"), load.number("kvar"))


def loads(bus: str, elements: list[Element], wiring: Wiring, load_multiplier: float) -> Any:
    """A bus's field `load`. Each element stays apart, since each varies on its own."""
    entries = []
    for element in elements:
        power = typical_power(element, load_multiplier)
        entries.append({"p": power.real, "q": power.imag} | wiring.declared(bus, _coils(element, wiring)))
    if len(entries) > len(wiring.phases[bus]) ** 2:
        entries = _summed(entries)
    return entries[0] if len(entries) == 1 else entries


def _summed(entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    alike: dict[str, dict[str, Any]] = {}
    for entry in entries:
        total = alike.setdefault(str(entry.get("coils")), entry | {"p": 0, "q": 0})
        total["p"] += entry["p"]
        total["q"] += entry["q"]
    return list(alike.values())


def _coils(element: Element, wiring: Wiring) -> list[str]:
    """In alphabetical order, since a shunt's coils have no polarity."""
    named = [coil for coil in wiring.named(shunt_coils(element)) if coil[0] != coil[1]]
    return sorted(coil if coil[0] in "abc" else coil[::-1] for coil in named)


def _placed(element: Element, wiring: Wiring) -> dict[str, Any]:
    bus = wiring.buses(element)[0]
    return {"id": element.id, "bus": bus} | wiring.declared(bus, _coils(element, wiring))


def _consumed(element: Element, admittance: ComplexArray, wiring: Wiring, notes: Notes) -> complex:
    """The MVA that like coils draw at their nominal voltage, if they come as near as they can to this admittance."""
    bus, ends = wiring.buses(element)[0], "abcs"
    gathered = np.array([[wiring.end(node) == end for node in element.nodes] for end in ends], float)
    actual = gathered @ admittance @ gathered.T
    coils = _coils(element, wiring)
    across = np.array([[(end == coil[0]) - (end == coil[1]) for end in ends] for coil in coils], float)
    across /= np.array([[wiring.volts(bus, coil)] for coil in coils])
    pattern = across.T @ across / len(coils)
    conjugate_power = np.vdot(pattern, actual) / np.vdot(pattern, pattern)
    if np.linalg.norm(actual - conjugate_power * pattern) > 1e-4 * np.linalg.norm(actual):
        notes.add(element.id, "its phases are unlike or coupled, and are given their mean, so its unbalance is lost")
    return complex(conjugate_power).conjugate() / 1e6
