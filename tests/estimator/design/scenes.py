"""Situations made by hand, so that a test chooses what the planner is told about a simulated grid."""

from dataclasses import replace

import numpy as np

from estimator.design import Planner, Situation
from estimator.design.objective import LeastSquaresGain
from estimator.results import Estimate, OperatingPoint
from estimator.rls.recursion import Rls, free_directions
from service.feeder.definition import validate_definition
from simulator import EXACT, Controllers, Gaussian, Simulation, feeder_definition

PLANNER = Planner()


class Scene:
    """A grid whose loads stand still, and a planner that is told its true admittance unless a test says otherwise.

    With `faults`, even none, the planner has to find out how the controllers behave.
    """

    def __init__(self, grid, definition=None, seed=0, faults=None):
        declared = validate_definition(definition or feeder_definition(grid, EXACT))
        self.network, self.limits = declared.network(), declared.limits()
        self.simulation = Simulation(grid, loads=Gaussian(0), meters=EXACT)
        self.plan, self.controllers = None, None if faults is None else Controllers(self.simulation, faults)
        groups = np.unique([phase for _, phase in grid.nodes], return_inverse=True)[1]
        shape = {"laplacian": not grid.has_shunts, "groups": groups}
        self.rls = Rls(len(groups), forgetting=0.8, **shape)
        history = Simulation(grid, meters=EXACT, seed=seed).run(60)
        self.rls.update(history.v, history.i)
        self._directions = free_directions(len(groups), **shape)

    def situation(self, *, switched=False, suspect=False, inferred=(), **estimate):
        self.sample = sample = self.simulation.run(1)
        self.rls.update(sample.v, sample.i)
        return Situation(
            self.network,
            "rls",
            self.limits,
            replace(Estimate(self.simulation.admittance, "settled", (), 0.0, ()), **estimate),
            OperatingPoint(sample.t[0], sample.v[0], sample.i[0], inferred, suspect),
            LeastSquaresGain(self.rls.voltage_factor(), self._directions, 0.8),
            self.simulation.count,
            self.plan,
            switched,
            ideal_controllers=self.controllers is None,
        )

    def round(self, time_limit=60, **told):
        self.plan = PLANNER.plan(self.situation(**told), time_limit)
        (self.controllers or self.simulation).obey(self.plan.setpoints)
        return self.plan

    def rounds(self, count, **told):
        """The plans, and the voltages that each one led to."""
        plans, voltages = [], []
        for _ in range(count):
            plans.append(self.round(**told))
            voltages.append(self.simulation.run(1).true_v[0])
        return plans, np.array(voltages)


def with_der(grid, bus, **changes):
    return grid.with_bus(bus, der=replace(grid.bus(bus).der, **changes))


def with_load_limits(grid, **limits):
    for bus in grid.buses:
        if grid.kind(bus.id) == "load":
            grid = grid.with_bus(bus.id, **limits)
    return grid
