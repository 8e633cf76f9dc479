"""Test grids, loads, meters and an AC power flow: the truth against which estimates are judged.

    simulation = Simulation(grid_d(), loads=Households(), meters=MICRO_PMU, seed=1)
    samples = simulation.run(200)        # .t (m,), readings .v and .i (m, n), and .true_v and .true_i
    simulation.open("7", "10")           # also close, rescale, and `silent` for a failed meter
    simulation.obey(setpoints)           # anything with bus, v, p and q; an empty list restores local control
    simulation.admittance                # the true Y now; simulation.grid.relative_error(estimate) compares with it
    feeder_definition(simulation.grid, simulation.metering, method="rls")   # what to PUT to the service

In the field, noise is correlated, ratios are off, clocks wander, and frames are lost:

    meters = FIELD_PMU.with_errors(lost_share=0.15).with_meters([Meter("head", "1", through="1-2"), Meter("end", "2")])
    simulation = Simulation(grid_d(), loads=FieldLoads(), meters=meters, supply=FieldSupply(), rate=120)
    simulation.step_clock("end", 2.0)    # also stick, zero, change_ratio, repair, sag and scale_load

A utility's model, with regulators, capacitors and switches, is a `Circuit`: see `simulator.circuits`.

Everything is per unit. Currents are injections, so i = Y v.
"""

from simulator.cases import feeder_33, grid_t
from simulator.circuits import Circuit, CircuitSimulation, Controls, Operation, meters_everywhere, spread_meters
from simulator.controllers import Controller, Controllers
from simulator.definition import feeder_definition
from simulator.field import FieldErrors
from simulator.generated import generated_feeder
from simulator.grid import Bus, Der, Grid, Line, SimulationError
from simulator.ieee13 import grid_d, ieee_13, ieee_13_with_equipment
from simulator.loads import FieldLoads, Gaussian, Households, Profiles
from simulator.meters import CHEAP_METER, EXACT, FIELD_PMU, MICRO_PMU, Meter, Metering, Noise, paper_noise
from simulator.simulation import Samples, Simulation
from simulator.supply import FieldSupply

__all__ = [
    "CHEAP_METER",
    "EXACT",
    "FIELD_PMU",
    "MICRO_PMU",
    "Bus",
    "Circuit",
    "CircuitSimulation",
    "Controller",
    "Controllers",
    "Controls",
    "Der",
    "FieldErrors",
    "FieldLoads",
    "FieldSupply",
    "Gaussian",
    "Grid",
    "Households",
    "Line",
    "Meter",
    "Metering",
    "Noise",
    "Operation",
    "Profiles",
    "Samples",
    "Simulation",
    "SimulationError",
    "feeder_33",
    "feeder_definition",
    "generated_feeder",
    "grid_d",
    "grid_t",
    "ieee_13",
    "ieee_13_with_equipment",
    "meters_everywhere",
    "paper_noise",
    "spread_meters",
]
