"""Test grids, loads, meters and an AC power flow: the truth against which estimates are judged.

    simulation = Simulation(grid_d(), loads=Households(), meters=MICRO_PMU, seed=1)
    samples = simulation.run(200)        # .t (m,), readings .v and .i (m, n), and .true_v and .true_i
    simulation.open("7", "10")           # also close, rescale, and `silent` for a failed meter
    simulation.obey(setpoints)           # anything with bus, v, p and q; an empty list restores local control
    simulation.admittance                # the true Y now; simulation.grid.relative_error(estimate) compares with it
    feeder_definition(simulation.grid, simulation.metering, method="rls")   # what to PUT to the service

Everything is per unit. Currents are injections, so i = Y v.
"""

from simulator.cases import feeder_33, grid_t
from simulator.definition import feeder_definition
from simulator.generated import generated_feeder
from simulator.grid import Bus, Der, Grid, Line, SimulationError
from simulator.ieee13 import grid_d, ieee_13
from simulator.loads import Gaussian, Households, Profiles
from simulator.meters import EXACT, MICRO_PMU, Metering, Noise, paper_noise
from simulator.simulation import Samples, Simulation

__all__ = [
    "EXACT",
    "MICRO_PMU",
    "Bus",
    "Der",
    "Gaussian",
    "Grid",
    "Households",
    "Line",
    "Metering",
    "Noise",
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
    "paper_noise",
]
