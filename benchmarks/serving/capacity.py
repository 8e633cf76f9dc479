"""How many feeders the machine holds, and what ten thousand would need."""

import json
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from websockets.sync.client import connect

from benchmarks.serving.rig import RATE, Result, Source, Wire, service
from tests.servers import Service
from tests.service.driving import START

FEEDERS, SECONDS, FRAMES, FLEET = 50, 60, 24, 10_000
STEP = FRAMES / RATE
READ_EVERY = 0.05


@dataclass(frozen=True)
class Run:
    """`cores` are those kept busy by the web processes, the workers and Redis. `inflow` is bytes a second to Redis."""

    feeders: int
    ages: list[float]
    cores: np.ndarray
    inflow: float
    stored: int

    @property
    def tail(self) -> float:
        return float(np.quantile(self.ages, 0.99))

    def result(self, *, is_the_aim: bool) -> Result:
        what = f"{self.feeders} feeders of 33 buses at {RATE} samples/s, {FRAMES} to a message, for {SECONDS} s"
        measured = f"results {np.median(self.ages):.2f} s old at the median, {self.tail:.2f} s at the 99th percentile"
        return Result(what, measured, *(("under 1 s", self.tail < 1) if is_the_aim else ()))

    def sizing(self) -> Result:
        scale = FLEET / self.feeders
        web, workers, redis = scale * self.cores
        return Result(
            f"{FLEET:,} feeders, at the costs of {self.feeders}",
            f"{web:.0f} busy cores for web, {workers:.0f} for workers and {redis:.0f} for Redis, which holds "
            f"{scale * self.stored / 1e9:.1f} GB and writes {scale * self.inflow / 1e9:.1f} GB/s",
        )


def _spent(running: Service) -> np.ndarray:
    """The clock, the bytes that Redis has received, and the processor time of each kind of process."""
    kinds = (("web-1", "web-2"), ("small-worker-1", "small-worker-2"), ("redis",))
    seconds = [sum(sum(running.child(name).cpu_times()[:2]) for name in names) for names in kinds]
    return np.array([time.perf_counter(), running.redis().info()["total_net_input_bytes"], *seconds])


def _hold(count: int) -> Run:
    """Every feeder streams in real time while a reader goes round them. A result's age runs from the moment when its
    newest sample was due to be sent, so a sender that falls behind counts against the service."""
    with service(workers=2) as running, ExitStack() as stack:
        sources, ticks = [Source(running, name=f"feeder-{k}") for k in range(count)], round(SECONDS / STEP)
        # One recording serves all. Each feeder has learnt a different length of it, so their refits do not coincide.
        lead_in = [150 + 3 * k for k in range(count)]
        bodies = sources[0].bodies(max(lead_in) + ticks, size=FRAMES)
        for source, first in zip(sources, lead_in, strict=True):
            source.wire.post(f"{source.path}/samples", b"".join(bodies[:first]))
        for source in sources:
            source.wire.get(f"{source.path}/topology?fresh=true")
        streams = [stack.enter_context(connect(source.feeder.stream_url(), proxy=None)) for source in sources]
        reader, ages, before = Wire(running.settings["port"]), [], _spent(running)
        start = time.perf_counter()

        def read_round_robin() -> None:
            while time.perf_counter() < start + SECONDS:
                k = len(ages) % count
                t = reader.get(f"{sources[k].path}/topology")["t"] - START + 1 / RATE
                ages.append(time.perf_counter() - (start + t + STEP * (k / count - 1 - lead_in[k])))
                time.sleep(READ_EVERY)

        with ThreadPoolExecutor(1) as pool:
            reading = pool.submit(read_round_robin)
            for tick in range(ticks):
                for k, stream in enumerate(streams):
                    time.sleep(max(0, start + STEP * (tick + k / count) - time.perf_counter()))
                    if tick and (answer := json.loads(stream.recv()))["type"] != "ack":
                        raise RuntimeError(answer)
                    stream.send(bodies[lead_in[k] + tick])
            reading.result()
        spent, redis = _spent(running) - before, running.redis()
        stored = sum(redis.memory_usage(key, samples=0) for key in redis.keys("ybus:*"))
    return Run(count, ages, spent[2:] / spent[0], spent[1] / spent[0], stored)


def feeders_held() -> Iterator[Result]:
    """The aim, and then one other count: more if the aim held, and fewer if it did not."""
    aim = _hold(FEEDERS)
    yield aim.result(is_the_aim=True)
    other = _hold(round(FEEDERS * np.clip(0.9 / aim.tail, 0.4, 2)))
    yield other.result(is_the_aim=False)
    held = [run for run in (aim, other) if run.tail < 1]
    yield max(held or [other], key=lambda run: run.feeders).sizing()
