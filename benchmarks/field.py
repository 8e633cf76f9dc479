"""Error and coverage over seeds on field noise, of which nothing is declared: `python -m benchmarks.field`."""

import argparse
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.scoring import declared, percent, print_table, share, within_two_deviations
from estimator import Estimator
from simulator import CHEAP_METER, FIELD_PMU, FieldLoads, FieldSupply, Grid, Metering, Simulation, generated_feeder

FEEDER = generated_feeder(12, seed=2)


@dataclass(frozen=True)
class Case:
    name: str
    rate: float
    samples: int
    meters: Metering = FIELD_PMU
    grid: Grid = FEEDER
    blind: bool = False


CASES = (
    Case("µPMUs", 240, 8000),
    Case("µPMUs", 30, 8000),
    Case("µPMUs, for an hour", 120, 432_000),
    Case("µPMUs", 0.1, 2000),
    Case("µPMUs, blind", 30, 4000, blind=True),
    Case("µPMUs, three phases", 30, 4000, grid=generated_feeder(15, three_phase=True, seed=2)),
    Case("µPMUs, 15 % of frames lost", 30, 2000, FIELD_PMU.with_errors(lost_share=0.15)),
    Case("Cheap meters", 0.1, 2000, CHEAP_METER),
)


def measure(case: Case, seeds: int) -> list[object]:
    grid, network = case.grid, declared(case.grid, case.meters, accuracy=False, blind=case.blind)
    truth = {frozenset(line.ends): line.impedance for line in grid.lines if line.closed}
    errors, covered, right, events = [], [], 0, 0
    for seed in range(seeds):
        estimator = Estimator(network)
        simulation = Simulation(
            grid, meters=case.meters, loads=FieldLoads(), supply=FieldSupply(), rate=case.rate, seed=seed
        )
        for batch in simulation.batches(case.samples):
            events += len(estimator.update(batch.v, batch.i, batch.t))
        closed = {frozenset((x.from_bus, x.to_bus)): x.z for x in estimator.estimate().lines if x.state == "closed"}
        right += closed.keys() == truth.keys()
        for ends in closed.keys() & truth.keys():
            if (z := closed[ends]) is not None:
                errors.append(np.linalg.norm(z.value - truth[ends]) / np.linalg.norm(truth[ends]))
                covered += within_two_deviations(z, truth[ends])
    error = percent(float(np.median(errors)) if errors else None)
    return [case.name, f"{case.rate:g}", f"{case.samples:,}", error, share(covered), f"{right} of {seeds}", events]


def main(seeds: int) -> None:
    with threadpool_limits(1):
        print_table(
            "The impedances of the closed lines:",
            ["Meters", "A second", "Samples", "Median error of z", "Within 2σ", "Right topology", "Events"],
            (measure(case, seeds) for case in CASES),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    main(parser.parse_args().seeds)
