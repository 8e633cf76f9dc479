"""Probing against passive learning, with µPMU noise and a trip: `python -m benchmarks.closed_loop`.

Each run has one sample a round. The grid's line trips after `BEFORE` rounds, and `AFTER` more follow. A second part
probes through faulty controllers, with field noise. A third tries every line's trip in every round, with and without
`trip_safe`.
"""

import argparse
from collections import Counter
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.excursions import ALLOWED, Run
from simulator import (
    FIELD_PMU,
    MICRO_PMU,
    Controller,
    FieldLoads,
    Gaussian,
    Grid,
    Households,
    Simulation,
    grid_d,
    grid_t,
)
from simulator.loads import Loads

BEFORE, AFTER = 100, 20


@dataclass(frozen=True)
class Case:
    name: str
    grid: Grid
    loads: Loads


CASES = (
    Case("T, 2 % loads", grid_t(), Gaussian(0.02)),
    Case("T, 10 % loads", grid_t(), Gaussian(0.1)),
    Case("D, households", grid_d(), Households()),
)


DESIGNS = {
    "`ml`": {"method": "ml"},
    "`ml`, `trip_safe`": {"method": "ml", "design": {"trip_safe": True}},
    "`rls`": {"method": "rls"},
}


def measure(case: Case, design: str, seeds: int) -> tuple[list[str], list[str]]:
    """A row of the table of errors, and one of the table of excursions."""
    runs, errors = [], []
    for seed in range(seeds):
        run = Run.of(partial(Simulation, case.grid, loads=case.loads, meters=MICRO_PMU, seed=seed), **DESIGNS[design])
        before = run.advance(BEFORE).twin.error(), run.loop.error()
        run.open(*case.grid.trip).advance(AFTER)
        errors.append([before, (run.twin.error(), run.loop.error())])
        runs.append(run)

    learning = []
    for passive, probed in np.transpose(errors, (1, 2, 0)):
        low, median, high = np.quantile(passive / probed, [0.25, 0.5, 0.75])
        learning += [f"{np.median(passive):.3%}", f"{np.median(probed):.3%}", f"{median:.1f} ({low:.1f} to {high:.1f})"]
    outcomes = sum((Counter(plan.status for plan in run.plans) for run in runs), Counter[str]())
    shares = ", ".join(f"{outcomes[status] / outcomes.total():.0%}" for status in ("starting", "optimal", "hold"))

    safety = []
    for kind, style in (("voltage", ".4f"), ("power", ".1%")):
        beyond, added = np.array([(run.beyond[kind], run.added[kind]) for run in runs]).transpose(1, 0, 2)
        worst = beyond.max(), np.delete(added, BEFORE, axis=1).max(), added[:, BEFORE].max()
        safety += [format(max(value, 0), style) for value in worst]
    return [case.name, design, *learning, shares], [case.name, design, *safety]


@dataclass(frozen=True)
class Faults:
    """The controllers of a grid's two DERs from the start, and what befalls the first halfway."""

    first: Controller = field(default_factory=Controller)
    second: Controller = field(default_factory=Controller)
    halfway: dict[str, bool] = field(default_factory=dict)


FAULTS = {
    "None": Faults(),
    "3 rounds late": Faults(Controller(delay=3)),
    "Sensor off by 0.5 %": Faults(Controller(v_offset=0.005)),
    "The same, applying `dv`": Faults(Controller(v_offset=0.005, relative=True)),
    "0.002 pu a round at most": Faults(Controller(ramp=0.002)),
    "Saturates at 0.003 pu": Faults(Controller(saturation=0.003)),
    "Polls every third round": Faults(Controller(poll_every=3)),
    "Deaf": Faults(Controller(deaf=True)),
    "Freezes halfway": Faults(halfway={"frozen": True}),
    "Offline halfway": Faults(halfway={"offline": True}),
    "Late, slow, then offline; the other late and off by 0.2 %": Faults(
        Controller(delay=3, ramp=0.004), Controller(delay=1, v_offset=-0.002), {"offline": True}
    ),
}
FAULTY_GRIDS = grid_t(), grid_d()
# In per unit: the change of some voltage by which a round counts as probing.
_VISIBLE = 0.001


def measure_faults(name: str, seeds: int) -> list[str]:
    """A row of the table of controllers."""
    faults, row = FAULTS[name], [name]
    for grid in FAULTY_GRIDS:
        (first, second), runs = grid.ders, []
        for seed in range(seeds):
            simulate = partial(Simulation, grid, loads=FieldLoads(), meters=FIELD_PMU, seed=seed)
            run = Run.of(simulate, faults={first: faults.first, second: faults.second})
            runs.append(run.advance(BEFORE // 2).change(first, **faults.halfway).advance(BEFORE // 2))
        added, moves = np.array([run.allowances() for run in runs]), np.array([run.moves for run in runs])
        row += [str((added > 1).sum()), f"{added.max():.1f}", f"{(moves > _VISIBLE).mean():.0%}"]
    return row


def measure_trips(case: Case, seeds: int, *, trip_safe: bool) -> list[str]:
    """A row of the table of trips. It tries those that leave every bus supplied."""
    lines = [line.ends for line in case.grid.lines if case.grid.opened(*line.ends).energised.all()]
    added, errors = [], []
    for seed in range(seeds):
        simulate = partial(Simulation, case.grid, loads=case.loads, meters=MICRO_PMU, seed=seed)
        run = Run.of(simulate, design={"trip_safe": trip_safe})
        for _ in range(BEFORE):
            run.advance(1)
            added += [run.added_by_trip(*ends) for ends in lines]
        errors.append((run.loop.error(), run.twin.error()))
    beyond = sum(any(each[kind] > allowed for kind, allowed in ALLOWED.items()) for each in added)
    voltage, power = (max(each[kind] for each in added) for kind in ("voltage", "power"))
    learning = [f"{error:.2%}" for error in np.median(errors, axis=0)]
    return [case.name, str(trip_safe), f"{beyond} of {len(added)}", f"{voltage:.4f}", f"{power:.1%}", *learning]


def _print_table(headings: list[str], rows: list[list[str]]) -> None:
    for row in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(row)} |")
    print()


def print_controllers(seeds: int) -> None:
    print(f"Through faulty controllers, over {seeds} seeds of {BEFORE} rounds:\n")
    parts = ("rounds beyond the allowance", "most added, in allowances", "rounds that probe")
    headings = [f"{grid.name}: {part}" for grid in FAULTY_GRIDS for part in parts]
    _print_table(["Fault", *headings], [measure_faults(name, seeds) for name in FAULTS])


def print_learning(seeds: int) -> None:
    learning, safety = zip(*(measure(case, design, seeds) for case in CASES for design in DESIGNS), strict=True)
    print(f"Median error over {seeds} seeds, and the gain with its quartiles:\n")
    stages = (f"at {count}" for count in (BEFORE, BEFORE + AFTER))
    errors = [f"{what} {stage}" for stage in stages for what in ("Passive", "Probed", "Gain")]
    _print_table(["Grid", "Method", *errors, "Starting, optimal, hold"], list(learning))
    print("The worst excursion of the real grid, and the part that probing added:\n")
    parts = ("beyond a limit", "added", "added at the trip")
    _print_table(["Grid", "Method", *(f"{what} {part}" for what in ("Voltage", "q") for part in parts)], list(safety))


def print_trips(seeds: int) -> None:
    print(f"Each trip in each of {BEFORE} rounds, over {seeds} seeds:\n")
    headings = ["Grid", "`trip_safe`", "Beyond the allowance", "Most added, pu", "To q", "Error", "Passive"]
    _print_table(headings, [measure_trips(case, seeds, trip_safe=safe) for case in CASES for safe in (False, True)])


PARTS = {"learning": print_learning, "controllers": print_controllers, "trips": print_trips}


def main(seeds: int = 3, part: str | None = None) -> None:
    with threadpool_limits(1):
        for name in [part] if part else PARTS:
            PARTS[name](seeds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--part", choices=PARTS)
    main(**vars(parser.parse_args()))
