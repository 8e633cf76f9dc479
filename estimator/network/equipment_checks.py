"""Refusing equipment and loads that cannot be connected as declared, with the cause."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from estimator.network.components import Coils, NetworkError
from estimator.network.equipment import Capacitor, Transformer

if TYPE_CHECKING:
    from estimator.network.declaration import Network


def check_equipment(network: "Network") -> None:
    ids = Counter(network.line_ids)
    for equipment in (network.transformers, network.capacitors, network.reactors):
        ids.update(element.id for element in equipment)
    if twins := [name for name, count in ids.items() if count > 1]:
        raise NetworkError(f'two elements have the id "{twins[0]}"')
    for transformer in network.transformers:
        _check_transformer(network, transformer)
    for capacitor in network.capacitors:
        _check_capacitor(network, capacitor)
    for reactor in network.reactors:
        _check_coils(network, f'reactor "{reactor.id}"', reactor.bus, reactor.coils)
    for bus in network.buses:
        if bus.loads and bus.kind == "junction":
            raise NetworkError(f'bus "{bus.id}" is a junction, which injects nothing, but it has a load')
        for load in bus.loads:
            _check_coils(network, f'the load of bus "{bus.id}"', bus.id, load.coils, ends="n")


def _check_transformer(network: "Network", transformer: Transformer) -> None:
    name, windings = f'transformer "{transformer.id}"', transformer.windings
    if (len(windings), len(transformer.x)) not in ((2, 1), (3, 3)):
        raise NetworkError(f"{name} needs two windings and one reactance, or three of each")
    if not (np.isfinite(transformer.x).all() and transformer.rating > 0 and all(w.ratio > 0 for w in windings)):
        raise NetworkError(f"{name} needs finite reactances, and a rating and ratios above zero")
    for winding in windings:
        _check_coils(network, name, winding.bus, winding.coils)
        if winding.shift_deg and network.buses[0].phases:
            raise NetworkError(f'{name}: "shift_deg" is for a balanced feeder; in phases, the "coils" make the shift')
    if windings[0].bus == windings[1].bus:
        raise NetworkError(f"{name} joins a bus to itself")
    if len({len(network.coils(winding.bus, winding.coils)) for winding in windings}) > 1:
        raise NetworkError(f'{name}: its windings must have equally many "coils"')
    if sum(winding.tap is not None for winding in windings) > 1:
        raise NetworkError(f'{name} may have one tap changer; give a fixed tap as part of its winding\'s "ratio"')
    if (tap := transformer.tap) is None:
        return
    if not tap.step or tap.lowest >= tap.highest or min(tap.step * tap.lowest, tap.step * tap.highest) <= -1:
        raise NetworkError(f"{name}: its tap changer needs a step, and a range that leaves its winding some turns")
    if tap.position is not None and not tap.lowest <= tap.position <= tap.highest:
        raise NetworkError(f"{name}: tap position {tap.position} is outside {tap.lowest} to {tap.highest}")
    coils = len(network.coils(windings[0].bus, windings[0].coils))
    if tap.regulation and not (0 <= tap.regulation.winding < len(windings) and 0 <= tap.regulation.coil < coils):
        raise NetworkError(f"{name} regulates a winding or a coil that it lacks; both are counted from 0")


def _check_capacitor(network: "Network", capacitor: Capacitor) -> None:
    name = f'capacitor "{capacitor.id}"'
    _check_coils(network, name, capacitor.bus, capacitor.coils)
    if not capacitor.steps or not all(step > 0 for step in capacitor.steps):
        raise NetworkError(f"{name} needs steps of reactive power above zero; a shunt that consumes it is a reactor")
    if capacitor.on is not None and not 0 <= capacitor.on <= len(capacitor.steps):
        raise NetworkError(f"{name} has {capacitor.on} steps on, but only {len(capacitor.steps)} in all")


def _check_coils(network: "Network", owner: str, bus_id: str, coils: Coils, ends: str = "ns") -> None:
    if bus_id not in network.bus_index:
        raise NetworkError(f'{owner}: there is no bus "{bus_id}"')
    phases = network.bus(bus_id).phases
    if coils and not phases:
        raise NetworkError(f'{owner} has "coils", but the feeder is balanced')
    for coil in coils or ():
        letters = set(coil.ljust(2, "n"))
        if len(coil) > 2 or len(letters) < 2 or not letters <= set("abc" + ends) or letters <= set(ends):
            raise NetworkError(f'{owner}: coil "{coil}" must name its two ends, such as "an" or "ab"')
        if absent := letters - set(phases + ends):
            raise NetworkError(f'{owner} has phase {min(absent)}, which bus "{bus_id}" lacks')
    if sum("s" in coil for coil in coils or ()) == 1:
        raise NetworkError(f"{owner}: only one coil ends at the floating star point, so no current could flow")
