"""How old results are, how soon a trip is read, and what a large neighbour changes."""

import json
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
from websockets.sync.client import connect

from benchmarks.serving.rig import BATCH, RATE, Result, Source, Wire, milliseconds, service
from simulator import generated_feeder
from tests.service.driving import START, metrics

FEEDERS, HOLD_SECONDS, FRAMES = 50, 60, 12
TRIPS, TIE = 100, ("25", "29")
NEIGHBOUR_SECONDS = 15


def _hold(count: int) -> tuple[float, str]:
    """Each feeder streams a tenth of a second at a time, while a reader goes round them. A result's age runs from
    the moment its newest sample was measured. Returns the 99th percentile, and what that cost."""
    with service(workers=2) as running, ExitStack() as stack:
        sources = [Source(running) for _ in range(count)]
        # One recording serves all. Each feeder has learnt a different length of it, so their refits do not coincide.
        lead_in = [300 + 6 * k for k in range(count)]
        ticks, step = HOLD_SECONDS * RATE // FRAMES, FRAMES / RATE
        bodies = sources[0].bodies(max(lead_in) + ticks, size=FRAMES)
        for source, first in zip(sources, lead_in, strict=True):
            source.wire.post(f"{source.path}/samples", b"".join(bodies[:first]))
            source.wire.get(f"{source.path}/topology?fresh=true")
        streams = [stack.enter_context(connect(source.feeder.stream_url(), proxy=None)) for source in sources]
        reader, ages, family = Wire(running.settings["port"]), [], running.family()
        spent, start = -sum(sum(process.cpu_times()[:2]) for process in family), time.perf_counter()

        def read_round_robin() -> None:
            while time.perf_counter() < start + HOLD_SECONDS:
                k = len(ages) % count
                t = reader.get(f"{sources[k].path}/topology")["t"]
                ages.append(time.perf_counter() - (start + step * (k / count - 1 - lead_in[k]) + t - START))
                time.sleep(0.025)

        with ThreadPoolExecutor(1) as pool:
            reading = pool.submit(read_round_robin)
            for tick in range(ticks):
                for k, stream in enumerate(streams):
                    time.sleep(max(0, start + step * (tick + k / count) - time.perf_counter()))
                    if tick and (answer := json.loads(stream.recv()))["type"] != "ack":
                        raise RuntimeError(answer)
                    stream.send(bodies[lead_in[k] + tick])
            reading.result()
        cores = (spent + sum(sum(process.cpu_times()[:2]) for process in family)) / (time.perf_counter() - start)
        stored = sum(running.redis().memory_usage(key, samples=0) for key in running.redis().keys("ybus:*"))
    median, tail = np.quantile(ages, [0.5, 0.99])
    return (
        tail,
        f"median {median:.2f} s, 99th percentile {tail:.2f} s; {cores:.2f} cores, {stored / 1e6:.0f} MB in Redis",
    )


def feeders_held() -> Iterator[Result]:
    """The aim, and then one other count: more if the aim held, and fewer if it did not."""
    tail, measured = _hold(FEEDERS)
    what = "feeders of 33 buses at 120 samples/s for a minute: age of results"
    yield Result(f"{FEEDERS} {what}", measured, "under 1 s", tail < 1)
    count = int(np.clip(0.95 * FEEDERS / tail, FEEDERS / 2, 2 * FEEDERS))
    yield Result(f"{count} {what}", _hold(count)[1])


def trip_to_event() -> Iterator[Result]:
    with service() as running:
        source, listener, delays = Source(running), Wire(running.settings["port"]), []
        source.deliver(source.bodies(40))
        for trip in range(TRIPS):
            (source.simulation.open if trip % 2 else source.simulation.close)(*TIE)
            (body,) = source.bodies(1, size=3)
            listener.ask(f"{source.path}/events?after={trip}&wait=10")
            time.sleep(0.01)
            start = time.perf_counter()
            source.wire.post(f"{source.path}/samples", body)
            events = listener.answer()["events"]
            delays.append(time.perf_counter() - start)
            if [{event.get("from"), event.get("to")} for event in events] != [set(TIE)]:
                raise RuntimeError(f"switching {trip} gave {events}")
            source.deliver(source.bodies(1))
    yield Result("From sending a trip's three samples to reading its event, 33 nodes", milliseconds(delays))


def beside_a_large_feeder() -> Iterator[Result]:
    with service() as running, ThreadPoolExecutor(1) as pool:
        small, large = Source(running), Source(running, generated_feeder(300, ders=3), probes=True)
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
