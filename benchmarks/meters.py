"""Error and calibration as meters are taken away, beside `ybus check`'s forecast: `python -m benchmarks.meters`.

The grid is the 33-bus feeder without its ties. Each seed takes the meters away in another random order, but never from
the slack or the four ends. The estimator is given no records; the forecast is given the true impedances.
"""

import argparse
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.scoring import declared, percent, print_table, rms, share, within_two_deviations
from estimator import Estimator
from estimator.arrays import ComplexArray
from estimator.inference.forecast import Forecast, Survey
from estimator.results import Measured
from simulator import Grid, Metering, Simulation, feeder_33

SAMPLES = 3600
METERED = (33, 28, 22, 17, 11)
KINDS = ("junctions", "loads")


@dataclass
class Tally:
    """Impedances that the estimator determined. Errors and deviations are relative to the true impedance."""

    forecast_count: int = 0
    count: int = 0
    covered: list[bool] = field(default_factory=list)
    # These three hold only what the forecast identified as well, so that they compare like with like.
    forecast: list[float] = field(default_factory=list)
    reported: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)

    def add(self, z: Measured, truth: ComplexArray, forecast: float | None) -> None:
        self.count += 1
        self.covered += within_two_deviations(z, truth)
        if forecast is not None:
            size = np.linalg.norm(truth)
            self.forecast.append(forecast)
            self.reported.append(float(np.linalg.norm([z.real_std, z.imag_std]) / size))
            self.errors.append(float(np.linalg.norm(z.value - truth) / size))

    def row(self, seeds: int) -> list[str]:
        counts = (f"{count / seeds:.1f}" for count in (self.forecast_count, self.count))
        return [*counts, *(percent(rms(x)) for x in (self.forecast, self.reported, self.errors)), share(self.covered)]


@dataclass
class Result:
    lines: Tally = field(default_factory=Tally)
    sums: Tally = field(default_factory=Tally)
    false_claims: int = 0


def thinned(kind: str, metered: int, seed: int) -> tuple[Grid, Metering]:
    grid = feeder_33()
    grid = replace(grid, lines=tuple(line for line in grid.lines if line.closed))
    degree = Counter(end for line in grid.lines for end in line.ends)
    inner = [bus.id for bus in grid.buses if degree[bus.id] > 1]
    bare = np.random.default_rng(seed).permutation(inner)[: len(grid.buses) - metered].tolist()
    for bus in bare if kind == "junctions" else ():
        grid = grid.with_bus(bus, load=0j)
    return grid, Metering(channels=dict.fromkeys(bare, "none"))


def forecast_for(grid: Grid, meters: Metering) -> Forecast:
    loads = {bus.id: complex(np.sum(bus.load)) for bus in grid.buses}
    return Survey(declared(grid, meters, records=0.0), SAMPLES, loads=loads).forecast()


def measure(kind: str, metered: int, seeds: int) -> Result:
    result = Result()
    for seed in range(seeds):
        grid, meters = thinned(kind, metered, seed)
        forecast, estimator = forecast_for(grid, meters), Estimator(declared(grid, meters))
        samples = Simulation(grid, meters=meters, seed=seed).run(SAMPLES)
        events = estimator.update(samples.v, samples.i, samples.t)
        estimate = estimator.estimate()
        result.false_claims += len(events) + sum(line.state == "open" for line in estimate.lines)

        foreseen = {frozenset((x.from_bus, x.to_bus)): x.relative_std for x in forecast.lines if x.identified}
        result.lines.forecast_count += len(foreseen)
        for line in estimate.lines:
            if line.determined and line.z is not None:
                ends = line.from_bus, line.to_bus
                result.lines.add(line.z, grid.line(*ends).impedance, foreseen.get(frozenset(ends)))

        foreseen_sums = {frozenset(buses): std for buses, std in forecast.series}
        result.sums.forecast_count += len(foreseen_sums)
        for run in estimate.series:
            truth = np.sum([grid.line(a, b).impedance for a, b in pairwise(run.buses)], axis=0)
            result.sums.add(run.z, truth, foreseen_sums.get(frozenset(run.buses)))
    return result


def main(seeds: int = 20) -> None:
    with threadpool_limits(1):
        results = {
            (kind if metered < METERED[0] else "–", metered): measure(kind, metered, seeds)
            for kind in KINDS
            for metered in (METERED if kind == KINDS[0] else METERED[1:])
        }
    case, errors = ["Unmetered buses", "Meters"], ["Forecast error", "Reported error", "Measured error", "Within 2σ"]
    print_table(
        f"The impedances of the 32 lines after {SAMPLES:,} samples, over {seeds} seeds:",
        [*case, "Lines forecast", "Lines identified", *errors, "False claims"],
        ([*key, *result.lines.row(seeds), result.false_claims] for key, result in results.items()),
    )
    print_table(
        "The sums of lines in series:",
        [*case, "Sums forecast", "Sums reported", *errors],
        ([*key, *x.sums.row(seeds)] for key, x in results.items() if x.sums.count or x.sums.forecast_count),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    main(parser.parse_args().seeds)
