"""Switching every line of three grids, and watching them while nothing happens: `python -m benchmarks.events`.

The estimator learns each grid once for each seed. Every line is then switched in a copy of what it learnt.
"""

import argparse
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from itertools import count

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.scoring import declared, percent, print_table
from estimator import Estimator, Event
from estimator.rls.recursion import Rls
from simulator import MICRO_PMU, Gaussian, Grid, Line, Noise, Simulation, feeder_33, grid_d, grid_t, paper_noise

LEARNING, SOON, PATIENCE, PROMPT = 2000, 10, 500, 3
PAPER_FORGETTING = 0.8
CHANGES = {"line_opened": "opened", "line_closed": "closed again", "line_changed": "impedance doubled"}


@dataclass(frozen=True)
class Case:
    name: str
    grid: Grid
    noise: Noise
    spread: float

    def simulation(self, grid: Grid, seed: int, start: float = 0) -> Simulation:
        return Simulation(grid, loads=Gaussian(self.spread), meters=self.noise, seed=seed, start=start)


CASES = (
    Case("T, paper's noise", grid_t(), paper_noise(grid_t()), 0.1),
    Case("T, µPMU", grid_t(), MICRO_PMU, 0.1),
    Case("D, paper's noise", grid_d(), paper_noise(grid_d()), 0.2),
    Case("D, µPMU", grid_d(), MICRO_PMU, 0.2),
    Case("33 meshed, µPMU", feeder_33(meshed=True), MICRO_PMU, 0.2),
)


@dataclass(frozen=True)
class Outcome:
    """`delay` counts samples from the first changed one, and is None unless the one right event was all that came."""

    kind: str
    line: Line
    events: list[Event]
    delay: int | None
    errors_before: tuple[float, float]
    errors_after: tuple[float, float]
    leaves_dead_part: bool


@dataclass
class Watchers:
    """Method `ml` and the paper's recursion, fed the same samples, one a second."""

    case: Case
    grid: Grid
    ml: Estimator
    rls: Rls
    seeds: Iterator[int]

    @classmethod
    def trained(cls, case: Case, seed: int) -> "Watchers":
        network = declared(case.grid, case.noise)
        rls = Rls(len(network.nodes), laplacian=network.structure == "laplacian", forgetting=PAPER_FORGETTING)
        watchers = cls(case, case.grid, Estimator(network), rls, count(10_000 * seed))
        watchers.watch(LEARNING)
        return watchers

    def copy(self) -> "Watchers":
        ml = Estimator.from_arrays(deepcopy(self.ml.to_arrays()), self.ml.network)
        return Watchers(self.case, self.grid, ml, deepcopy(self.rls), self.seeds)

    def watch(self, length: int) -> list[Event]:
        samples = self.case.simulation(self.grid, next(self.seeds), start=self.ml.samples).run(length)
        self.rls.update(samples.v, samples.i)
        return self.ml.update(samples.v, samples.i, samples.t)

    def errors(self) -> tuple[float, float]:
        return self.grid.relative_error(self.ml.estimate().admittance), self.grid.relative_error(self.rls.admittance())

    def undergo(self, kind: str, line: Line, changed: Grid, before: tuple[float, float]) -> Outcome:
        self.grid, began = changed, self.ml.samples
        events = self.watch(SOON)
        after = self.errors()
        # The rest is watched even after a right answer, since a second event would make it wrong.
        events += self.watch(PATIENCE - SOON)
        right = [(event.kind, {event.from_bus, event.to_bus}) for event in events] == [(kind, set(line.ends))]
        delay = round(events[0].detected_t) - began + 1 if right else None
        return Outcome(kind, line, events, delay, before, after, not changed.energised.all())


def switch_every_line(case: Case, seed: int) -> Iterator[Outcome]:
    trained, grid = Watchers.trained(case, seed), case.grid
    before = trained.errors()
    for line in grid.lines:
        watchers = trained.copy()
        opening = watchers.undergo("line_opened", line, grid.opened(*line.ends), before)
        yield opening
        yield watchers.undergo("line_closed", line, grid, opening.errors_after)
        yield trained.copy().undergo("line_changed", line, grid.rescaled(*line.ends, 2), before)


def naming_row(outcomes: list[Outcome]) -> list[str]:
    delays = [outcome.delay for outcome in outcomes if outcome.delay is not None]
    unnoticed = sum(not outcome.events for outcome in outcomes)
    return [
        f"{len(delays)} of {len(outcomes)}",
        str(sum(delay <= PROMPT for delay in delays)),
        f"{np.median(delays):g}, {max(delays)}" if delays else "–",
        str(unnoticed),
        str(len(outcomes) - len(delays) - unnoticed),
    ]


def error_row(openings: list[Outcome]) -> list[str]:
    before = np.median([outcome.errors_before for outcome in openings], axis=0)
    after = np.array([outcome.errors_after for outcome in openings]).T
    return [
        percent(error)
        for earlier, later in zip(before, after, strict=True)
        for error in (earlier, float(np.median(later)), later.max())
    ]


def quiet_row(case: Case, samples: int) -> list[object]:
    estimator, events = Estimator(declared(case.grid, case.noise)), []
    for batch in case.simulation(case.grid, seed=1).batches(samples):
        events += estimator.update(batch.v, batch.i, batch.t)
    estimate = estimator.estimate()
    errors = case.grid.relative_error(estimate.admittance), estimate.expected_error
    return [case.name, len(events), estimator.outliers, estimate.status, *map(percent, errors)]


def report_switching(cases: list[Case], seeds: int) -> None:
    results = {case.name: [x for seed in range(seeds) for x in switch_every_line(case, seed)] for case in cases}
    print_table(
        f"Every line, changed after {LEARNING:,} samples and watched for {PATIENCE}, over {seeds} seeds:",
        ["Grid", "Change", "Named", f"Within {PROMPT} samples", "Delay: median, worst", "Unnoticed", "Otherwise"],
        (
            [name, change, *naming_row([x for x in outcomes if x.kind == kind])]
            for name, outcomes in results.items()
            for kind, change in CHANGES.items()
        ),
    )
    print_table(
        f"The matrix's error before an opening, and its median and worst {SOON} samples later:",
        ["Grid", "Openings", *(f"{who} {when}" for who in ("`ml`", "RLS") for when in ("before", "after", "worst"))],
        (
            [name, f"{len(openings)} that {effect}", *error_row(openings)]
            for name, outcomes in results.items()
            for dead, effect in ((False, "break a loop"), (True, "cut buses off"))
            if (openings := [x for x in outcomes if x.kind == "line_opened" and x.leaves_dead_part == dead])
        ),
    )
    misses = [
        [name, "–".join(x.line.ends), CHANGES[x.kind], "; ".join(map(_described, x.events)) or "nothing"]
        for name, outcomes in results.items()
        for x in outcomes
        if x.delay is None
    ]
    if misses:
        print_table("The changes that were not named:", ["Grid", "Line", "Change", "Reported"], misses)


def _described(event: Event) -> str:
    lines = [(event.from_bus, event.to_bus)] if event.from_bus else event.candidates
    return " ".join([f"`{event.kind}`", *(f"{a}–{b}" for a, b in lines)])


def main(seeds: int = 2, quiet: int = 1_000_000, only: str = "") -> None:
    cases = [case for case in CASES if case.name.startswith(only)]
    with threadpool_limits(1):
        if seeds:
            report_switching(cases, seeds)
        if quiet:
            headings = ["Grid", "False alarms", "Outliers", "Status", "Error", "Expected error"]
            print_table(f"{quiet:,} samples with no change:", headings, (quiet_row(case, quiet) for case in cases))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2, help="0 skips the switching")
    parser.add_argument("--quiet", type=int, default=1_000_000, help="samples with no change; 0 skips them")
    parser.add_argument("--only", default="", help="the cases whose names begin so, such as D")
    main(**vars(parser.parse_args()))
