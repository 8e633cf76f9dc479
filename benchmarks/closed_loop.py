"""Probing against passive learning, with µPMU noise and a trip: `python -m benchmarks.closed_loop`.

Each run has one sample a round. The grid's line trips after `BEFORE` rounds, and `AFTER` more follow.
"""

import argparse
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.excursions import Run
from estimator.design import Situation
from estimator.design.situation import least_squares_gain
from simulator import MICRO_PMU, Gaussian, Grid, Households, Simulation, grid_d, grid_t
from simulator.loads import Loads
from ybus.study.loop import Loop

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


def on_the_papers_criterion(loop: Loop, situation: Situation) -> Situation:
    return replace(situation, objective=least_squares_gain(loop.estimator))


DESIGNS = {
    "`ml`": {"method": "ml"},
    "`ml`, paper's criterion": {"method": "ml", "amend": on_the_papers_criterion},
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


def _print_table(headings: list[str], rows: list[list[str]]) -> None:
    for row in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(row)} |")
    print()


def main(seeds: int = 6) -> None:
    with threadpool_limits(1):
        learning, safety = zip(*(measure(case, design, seeds) for case in CASES for design in DESIGNS), strict=True)
    print(f"Median error over {seeds} seeds, and the gain with its quartiles:\n")
    stages = (f"at {count}" for count in (BEFORE, BEFORE + AFTER))
    errors = [f"{what} {stage}" for stage in stages for what in ("Passive", "Probed", "Gain")]
    _print_table(["Grid", "Method", *errors, "Starting, optimal, hold"], list(learning))
    print("The worst excursion of the real grid, and the part that probing added:\n")
    parts = ("beyond a limit", "added", "added at the trip")
    _print_table(["Grid", "Method", *(f"{what} {part}" for what in ("Voltage", "q") for part in parts)], list(safety))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    main(parser.parse_args().seeds)
