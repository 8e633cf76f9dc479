"""The matrix's error beside the Cramér-Rao bound, with µPMU noise: `python -m benchmarks.accuracy`."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

from threadpoolctl import threadpool_limits

from benchmarks.bound import least_error
from benchmarks.scoring import declared, percent, print_table, rms, share, within_two_deviations
from estimator import Estimator
from estimator.online import Method
from simulator import MICRO_PMU, Grid, Metering, Simulation, feeder_33, generated_feeder, grid_d

SAMPLES = 5000


@dataclass(frozen=True)
class Case:
    name: str
    grid: Grid
    seeds: int
    method: Method = "ml"
    blind: bool = False
    transformer_class: float | None = None


RADIAL, MESHED = feeder_33(), feeder_33(meshed=True)
CASES = (
    Case("Grid D", grid_d(), 40),
    Case("33-bus", RADIAL, 20),
    Case("33-bus, `rls` with λ = 1", RADIAL, 4, method="rls"),
    Case("33-bus, blind", RADIAL, 20, blind=True),
    Case("33-bus meshed", MESHED, 20),
    Case("33-bus meshed, blind", MESHED, 20, blind=True),
    Case("33-bus, class 0.2 transformers", RADIAL, 10, transformer_class=0.2),
    Case("Generated", generated_feeder(123, seed=1), 4),
    Case("Generated", generated_feeder(300, seed=1), 2),
)


@cache
def bound(grid: Grid) -> float:
    return least_error(grid, MICRO_PMU, Simulation(grid).run(SAMPLES))


def measure(case: Case, samples: int) -> list[object]:
    grid, meters = case.grid, Metering(MICRO_PMU, transformer_class=case.transformer_class)
    network = declared(grid, meters, blind=case.blind)
    truth = {frozenset(line.ends): line.admittance for line in grid.lines if line.closed}
    errors, expected, covered, right = [], [], [], 0
    for seed in range(case.seeds):
        estimator = Estimator(network, method=case.method, forgetting=1.0)
        for batch in Simulation(grid, meters=meters, seed=seed).batches(samples):
            estimator.update(batch.v, batch.i, batch.t)
        estimate = estimator.estimate()
        errors.append(grid.relative_error(estimate.admittance))
        if estimate.expected_error is not None:
            expected.append(estimate.expected_error)
        closed = {frozenset((line.from_bus, line.to_bus)): line.y for line in estimate.lines if line.state == "closed"}
        right += closed.keys() == truth.keys()
        for ends, y in closed.items():
            if y is not None:
                covered += within_two_deviations(y, truth.get(ends, 0 * y.value))
    error, least = rms(errors), bound(grid) * (SAMPLES / samples) ** 0.5
    return [
        case.name,
        len(grid.nodes),
        percent(least),
        percent(error),
        f"{error / least:.2f}" if error is not None else "–",
        percent(rms(expected) if len(expected) == case.seeds else None),
        share(covered),
        f"{right} of {case.seeds}",
    ]


def main(nodes: Sequence[int] | None = None, samples: int = SAMPLES, seeds: int | None = None) -> None:
    cases = [replace(case, seeds=min(case.seeds, seeds or case.seeds)) for case in CASES]
    with threadpool_limits(1):
        print_table(
            f"RMS over the seeds of ‖Ŷ − Y‖ / ‖Y‖ after {samples:,} samples:",
            ["Feeder", "Nodes", "Bound", "Error", "Error / bound", "Expected error", "Within 2σ", "Right topology"],
            (measure(case, samples) for case in cases if nodes is None or len(case.grid.nodes) in nodes),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    sizes = sorted({len(case.grid.nodes) for case in CASES})
    parser.add_argument("--nodes", type=int, nargs="+", choices=sizes, help="only the feeders of these sizes")
    parser.add_argument("--samples", type=int, default=SAMPLES)
    parser.add_argument("--seeds", type=int, help="at most this many for each feeder")
    main(**vars(parser.parse_args()))
