"""The whole loop in one process: a simulated grid, the estimator, and the planner whose setpoints the grid obeys."""

from collections.abc import Callable, Mapping
from typing import Any

from estimator import Estimator
from estimator.design import Plan, Planner, Situation
from service.feeder.definition import validate_definition
from simulator import Controller, Controllers, Samples, Simulation, feeder_definition

# Generous, so that a result never depends on how busy the machine is.
_TIME_LIMIT = 60.0

_PLANNER = Planner()


def follow(grid: Simulation | Controllers, situation: Situation) -> Plan:
    """Plan a round, and give the grid its setpoints."""
    plan = _PLANNER.plan(situation, _TIME_LIMIT)
    grid.obey(plan.setpoints)
    return plan


class Loop:
    """One sample a round. `definition` defaults to the grid's own with `settings`; unless `probing`, DERs stay local.

    `amend` may replace parts of what the planner is shown, to compare designs. `faults` are the DERs' controllers.
    """

    def __init__(
        self,
        simulation: Simulation,
        definition: dict[str, Any] | None = None,
        *,
        probing: bool = True,
        amend: Callable[["Loop", Situation], Situation] | None = None,
        faults: Mapping[str, Controller] | None = None,
        **settings: Any,
    ) -> None:
        declared = validate_definition(
            definition or feeder_definition(simulation.grid, simulation.metering, **settings)
        )
        self.simulation, self.controllers = simulation, Controllers(simulation, faults)
        self.limits = declared.limits()
        self.estimator = Estimator(declared.network(), method=declared.method, forgetting=declared.forgetting)
        self.plan: Plan | None = None
        self._probing, self._amend = probing, amend

    def step(self) -> Samples:
        """Take one sample under the setpoints in force, learn from it, and give the grid new ones."""
        sample = self.simulation.run(1)
        events = self.estimator.update(sample.v, sample.i, sample.t)
        if self._probing:
            switched = any(not event.kind.startswith("meter_") for event in events)
            situation = Situation.of(self.estimator, self.limits, self.simulation.count, self.plan, switched)
            self.plan = follow(self.controllers, self._amend(self, situation) if self._amend else situation)
        return sample

    def error(self) -> float:
        """‖Ŷ − Y‖ / ‖Y‖ now."""
        return self.simulation.grid.relative_error(self.estimator.estimate().admittance)
