"""What a large neighbour changes for a small feeder."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.serving.rig import BATCH, Result, Source, service
from simulator import generated_feeder
from tests.service.driving import metrics

FRAMES = 12
NEIGHBOUR_SECONDS = 15


def beside_a_large_feeder() -> Iterator[Result]:
    with service() as running, ThreadPoolExecutor(1) as pool:
        small, large = (
            Source(running, field=False),
            Source(running, generated_feeder(300, ders=3), field=False, probes=True),
        )
        for source in (small, large):
            source.deliver(source.bodies(30))
        done = threading.Event()

        def refit_and_solve() -> None:
            while not done.is_set():
                large.deliver(large.bodies(1, size=BATCH))
                large.wire.get(f"{large.path}/setpoints?fresh=true")

        def probe() -> np.ndarray:
            delays, end = [], time.perf_counter() + NEIGHBOUR_SECONDS / 2
            while time.perf_counter() < end:
                (body,), marks = small.bodies(1, size=FRAMES), [time.perf_counter()]
                small.wire.post(f"{small.path}/samples", body)
                marks.append(time.perf_counter())
                for query in ("", "?fresh=true"):
                    small.wire.get(f"{small.path}/topology{query}")
                    marks.append(time.perf_counter())
                delays.append(np.diff(marks))
                time.sleep(0.02)
            return np.array(delays)

        large.wire.get(f"{large.path}/setpoints?fresh=true")
        alone, neighbour = probe(), pool.submit(refit_and_solve)
        try:
            crowded = np.vstack([probe(), probe()])
        finally:
            done.set()
        neighbour.result()
        found = metrics(running.http, feeder=large.feeder.name)
    refit, solve = (
        found[f"ybus_solve_seconds_sum {activity}"] / found[f"ybus_solve_seconds_count {activity}"]
        for activity in ("publish", "setpoints")
    )
    for column, what in enumerate(("a sample's acknowledgement", "a read", "a fresh read")):
        before, after = (np.quantile(delays[:, column], 0.99) for delays in (alone, crowded))
        yield Result(
            f"Beside 300 nodes in refits of {refit:.2f} s and solves of {solve:.2f} s: {what}",
            f"99th percentile {1e3 * after:.1f} ms, against {1e3 * before:.1f} ms alone",
            "longer by under a tenth of a refit",
            after - before < refit / 10,
        )
