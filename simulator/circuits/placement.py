"""Where to put meters on a circuit."""

from collections import defaultdict

import numpy as np

from simulator.circuits.circuit import Circuit
from simulator.circuits.elements import Element
from simulator.grid import SimulationError
from simulator.meters import Meter


def meters_everywhere(circuit: Circuit) -> list[Meter]:
    """At every bus: its voltage, and its injection unless it is a junction."""
    buses = circuit.definition["buses"]
    return [Meter(bus["id"], bus["id"], "voltage" if bus.get("kind") == "junction" else "both") for bus in buses]


def feeding(circuit: Circuit) -> dict[str, tuple[str, Element]]:
    """For each bus, the bus and the element from which it is fed. A bus comes after the one that feeds it."""
    ending = defaultdict(list)
    for element in circuit.elements.values():
        for bus in element.ends if element.closed else ():
            ending[bus].append(element)
    fed: dict[str, tuple[str, Element]] = {}
    reached = [circuit.buses.slack]
    for near in reached:
        for element in ending[near]:
            for far in element.ends:
                if far not in fed and far != circuit.buses.slack:
                    fed[far] = near, element
                    reached.append(far)
    return fed


def spread_meters(circuit: Circuit, count: int) -> list[Meter]:
    """One at the slack, and each other where it best divides the load that lies between those before it.

    Each reads its bus's voltage, and the current that goes on from there along one line or transformer.
    """
    slack, phases, fed = circuit.buses.slack, circuit.buses.phases, feeding(circuit)
    own = dict.fromkeys(phases, 0.0)
    for (bus, _), power in zip(circuit.loads, np.abs(circuit.nominal_load), strict=True):
        own[bus] += power
    meters, heads = {slack: Meter(f"pmu-{slack}", slack)}, {slack}
    while len(meters) < count:
        beyond, zone = dict(own), {slack: slack}
        for bus, (near, _) in reversed(fed.items()):
            beyond[near] += 0 if bus in heads else beyond[bus]
        for bus, (near, _) in fed.items():
            zone[bus] = bus if bus in heads else zone[near]
        # One of a bank of single-phase elements would show only a part of the load.
        free = [bus for bus, (near, element) in fed.items() if near not in meters and element.ends[bus] == phases[bus]]
        if not free:
            raise SimulationError(f"there are places for only {len(meters)} meters along the feeder")
        best = max(free, key=lambda bus: beyond[bus] * (beyond[zone[bus]] - beyond[bus]))
        near, element = fed[best]
        meters[near] = Meter(f"pmu-{near}", near, through=element.id)
        heads.add(best)
    return list(meters.values())
