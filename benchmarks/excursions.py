"""How far the real grid went beyond its limits, and how much of that probing is to blame for.

The blame is found by running the grid twice from one seed: the twin has the same loads, and obeys no setpoints.
Nothing here uses the planner's own view of the limits.
"""

from collections import Counter
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from estimator.design import Limits, Plan
from simulator import Grid, Samples, Simulation
from ybus.study.loop import Loop

ALLOWED = {"voltage": 0.003, "angle": 0.003, "power": 0.05, "current": 0.05}
"""What probing may add beyond a limit: per unit, radians, and shares of the limit."""


def beyond_limits(grid: Grid, limits: Limits, sample: Samples) -> dict[str, np.ndarray]:
    """For each kind in `ALLOWED`, how far the true sample is beyond each limit; negative when within."""
    v, i = sample.true_v[0], sample.true_i[0]
    found: dict[str, list[float]] = {kind: [] for kind in ALLOWED}

    def compare(kind: str, value: float, low: float | None, high: float | None, scale: float = 1) -> None:
        found[kind] += [sign * (value - limit) / scale for sign, limit in ((-1, low), (1, high)) if limit is not None]

    for bus in grid.buses:
        own, nodes = limits.at(bus.id), grid.bus_nodes(bus.id)
        if bus.id == grid.slack:
            continue
        for node, reference in zip(nodes, grid.bus_nodes(grid.slack, bus.phases), strict=True):
            compare("voltage", abs(v[node]), own.v_min, own.v_max)
            compare("angle", np.angle(v[node] / v[reference], deg=True), own.deg_min, own.deg_max, np.degrees(1))
        s = np.vdot(i[nodes], v[nodes])
        for value, low, high in ((s.real, own.p_min, own.p_max), (s.imag, own.q_min, own.q_max)):
            compare("power", value, low, high, max(abs(low or 0), abs(high or 0)))
    for ends, limit in limits.line_currents.items():
        line = next(each for each in grid.lines if each.id == ends) if isinstance(ends, str) else grid.line(*ends)
        a, b = (grid.bus_nodes(end, line.phases) for end in line.ends)
        for current in np.abs(line.admittance @ (v[a] - v[b])):
            compare("current", current, None, limit, limit)
    return {kind: np.array(values) for kind, values in found.items()}


@dataclass
class Run:
    """A closed loop and its twin. For each sample and kind, the worst over the limits of:

    `beyond`   how far the probed grid was beyond a limit (negative: how near it came)
    `added`    how much further beyond than the twin

    `moves` is the largest difference between their voltages.
    """

    loop: Loop
    twin: Loop
    beyond: dict[str, list[float]] = field(default_factory=lambda: {kind: [] for kind in ALLOWED})
    added: dict[str, list[float]] = field(default_factory=lambda: {kind: [] for kind in ALLOWED})
    moves: list[float] = field(default_factory=list)
    plans: list[Plan] = field(default_factory=list)
    voltages: list[np.ndarray] = field(default_factory=list)

    @classmethod
    def of(cls, simulate: Callable[[], Simulation], definition: dict[str, Any] | None = None, **options: Any) -> "Run":
        return cls(
            Loop(simulate(), definition, **options), Loop(simulate(), definition, **options | {"probing": False})
        )

    def advance(self, rounds: int) -> "Run":
        for _ in range(rounds):
            samples = self.loop.step(), self.twin.step()
            self.moves.append(float(np.abs(np.abs(samples[0].true_v) - np.abs(samples[1].true_v)).max()))
            probed, passive = (beyond_limits(self.loop.simulation.grid, self.loop.limits, each) for each in samples)
            for kind in ALLOWED:
                self.beyond[kind].append(probed[kind].max(initial=-np.inf))
                self.added[kind].append((probed[kind] - passive[kind].clip(min=0)).max(initial=0))
            self.plans.append(self.loop.plan)
            self.voltages.append(np.abs(samples[0].true_v[0]))
        return self

    def open(self, a: str, b: str) -> "Run":
        for loop in (self.loop, self.twin):
            loop.simulation.open(a, b)
        return self

    def added_by_trip(self, a: str, b: str) -> dict[str, float]:
        """What `added` would be in the next sample if this line opened now. The run itself is left as it is."""
        beyond = []
        for loop in (self.loop, self.twin):
            simulation = deepcopy(loop.simulation)
            simulation.open(a, b)
            beyond.append(beyond_limits(simulation.grid, self.loop.limits, simulation.run(1)))
        probed, passive = beyond
        return {kind: float((probed[kind] - passive[kind].clip(min=0)).max(initial=0)) for kind in ALLOWED}

    def change(self, bus: str, **changes: Any) -> "Run":
        """Change a DER's controller. One that goes offline does so in the twin too."""
        for loop in (self.loop, self.twin):
            loop.controllers.change(bus, **changes)
        return self

    def allowances(self) -> np.ndarray:
        """For each sample, the most that probing added beyond any limit, as a multiple of what it may add."""
        return np.asarray(np.max([np.divide(self.added[kind], allowed) for kind, allowed in ALLOWED.items()], axis=0))

    def outcomes(self) -> Counter[str]:
        return Counter(plan.reason or plan.status for plan in self.plans)
