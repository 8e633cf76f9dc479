"""What befell each feeder that the first release stored. Both that release and today's code can play these scenes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from simulator import MICRO_PMU, Gaussian, Grid, Metering, Simulation, generated_feeder, grid_d, grid_t, paper_noise

START = 1_767_225_600.0

Step = int | Callable[[Simulation], None]
"""So many samples, or something that happens between two."""


@dataclass(frozen=True)
class Scene:
    """The checkpoint covers the steps in `stored`, and those in `backlog` were still in the log."""

    grid: Grid
    stored: Sequence[Step]
    backlog: Sequence[Step] = ()
    metering: Metering = field(default_factory=Metering)
    declared: dict = field(default_factory=dict)
    method: str = "ml"
    paused: bool = False

    def simulation(self):
        loads = Gaussian(0.05 if self.grid.name == "T" else 0.2)
        return Simulation(self.grid, loads=loads, meters=self.metering, seed=1, start=START, slack_spread=1e-3)


def play(simulation, steps):
    """Yields each batch of samples."""
    for step in steps:
        if isinstance(step, int):
            yield simulation.run(step)
        else:
            step(simulation)


def trip(simulation):
    simulation.open(*simulation.grid.trip)


def reclose(simulation):
    simulation.close(*simulation.grid.trip)


def silence(simulation):
    simulation.silent.add("3")


RADIAL = generated_feeder(6)
LOOPED = generated_feeder(6, loops=1)

SCENES = {
    "grid-d": Scene(grid_d(), [1400, trip, 20], [20], declared={"records": 0.2}, paused=True),
    "reclosed-in-backlog": Scene(LOOPED, [900, trip, 30], [10, reclose, 30]),
    "three-phase": Scene(
        generated_feeder(11, three_phase=True), [1500], [10], Metering(MICRO_PMU, transformer_class=0.2)
    ),
    "silent-and-dead": Scene(RADIAL, [900, silence, 100, trip, 30], [10]),
    "symmetric": Scene(grid_t(), [900, trip, 30], paused=True),
    "blind": Scene(RADIAL, [900], [20], declared={"blind": True}),
    "young": Scene(RADIAL, [20]),
    "awaiting-judgement": Scene(LOOPED, [900, trip, 1]),
    "never-opened": Scene(RADIAL, [], [40]),
    "rls": Scene(grid_t(), [60, trip, 30], [10], Metering(paper_noise(grid_t())), method="rls", paused=True),
}
