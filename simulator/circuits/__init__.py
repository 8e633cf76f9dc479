"""A utility's model as the truth: a definition with equipment, solved by code that the estimator does not share.

    circuit = Circuit(definition).stretched({"line.l5": 0.7})    # or .as_built(seed=1), for every line and load
    meters = FIELD_PMU.with_meters(spread_meters(circuit, 8))    # or meters_everywhere(circuit), or your own
    simulation = CircuitSimulation(circuit, meters=meters, rate=30, seed=1)
    simulation.definition                  # the records as they were, with the meters: what to declare
    samples = simulation.run(8192)         # .t, and .v and .i per unit; times simulation.bases they are in SI
    simulation.tap("transformer.reg4b", 1) # also switch_capacitor, open, close, scale_load, and a meter's faults
    simulation.operations                  # what has happened, and when
    circuit.impedance("line.l5")           # the truth per unit; simulation.circuit.state(id) is a tap's position

With `controls=Controls()`, regulators hold their bands and capacitors switch by the clock.
"""

from simulator.circuits.circuit import Circuit
from simulator.circuits.controls import Controls
from simulator.circuits.placement import meters_everywhere, spread_meters
from simulator.circuits.simulation import CircuitSimulation, Operation, Readings

__all__ = ["Circuit", "CircuitSimulation", "Controls", "Operation", "Readings", "meters_everywhere", "spread_meters"]
