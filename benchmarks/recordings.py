"""How fast recordings are read, and whether memory grows with their length: `python -m benchmarks.recordings`."""

import csv
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from simulator import MICRO_PMU, Simulation, feeder_33
from ybus.recordings.options import ReadOptions
from ybus.recordings.recording import Recording

LENGTHS = (10_000, 100_000)


def write(path: Path, count: int) -> None:
    grid = feeder_33()
    names = [f"{bus}_{q}_{part}" for part in ("mag", "deg") for q in "vi" for bus, _ in grid.nodes]
    with path.open("w") as file:
        print("time", *names, sep=",", file=file)
        for batch in Simulation(grid, meters=MICRO_PMU, rate=30, start=1.7e9).batches(count, 1000):
            phasors = np.hstack([batch.v, batch.i])
            np.savetxt(file, np.column_stack([batch.t, abs(phasors), np.angle(phasors, deg=True)]), "%.6f", ",")


def measure(path: Path) -> tuple[float, float, float]:
    """CPU seconds to read the file as samples, and to do no more than parse its numbers; and the peak in MB."""
    start = time.process_time()
    with Recording([path], ReadOptions()) as recording:
        for _ in recording.samples():
            pass
    middle = time.process_time()
    with path.open() as file:
        next(file)
        for row in csv.reader(file):
            list(map(float, row))
    return middle - start, time.process_time() - middle, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    print("| Samples of 33 nodes | File | CPU time | Against bare `csv` and `float` | Peak memory |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for count in LENGTHS:
            path = Path(folder, "recording.csv")
            write(path, count)
            # A new process for each length, since a process's peak never falls.
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                ours, bare, peak = process.submit(measure, path).result()
            megabytes = path.stat().st_size / 1e6
            print(f"| {count:,} | {megabytes:.0f} MB | {ours:.1f} s | {ours / bare:.1f} × | {peak:.0f} MB |")


if __name__ == "__main__":
    main()
