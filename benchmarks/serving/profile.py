"""Where a worker's time goes, measured in this process with timers around the estimator's stages."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from unittest.mock import patch

import orjson

from benchmarks.serving.capacity import CYCLE, FRAMES, MATURE
from benchmarks.serving.rig import BATCH, RATE, Result
from estimator import Estimator
from estimator.detection.runs import RunTests
from estimator.tracking.stream import Stream
from service.feeder.definition import parse_definition
from service.feeder.pipeline import Pipeline
from service.feeder.samples import decode_rows
from simulator import FIELD_PMU, FieldLoads, FieldSupply, Simulation, feeder_33, feeder_definition
from tests.service.driving import START, rows

STAGES = {
    "scheduled refits": (Stream, "refit"),
    "absorbing octaves": (Stream, "flush"),
    "tests for changes": (RunTests, "first_alarm"),
    "the estimator's other steps": (Estimator, "update"),
    "joining": (Pipeline, "take"),
}


def _timed(spent: Counter[str], running: list[str], name: str, method):
    """Time spent in a stage within another counts for the inner one alone."""

    def timed(*arguments, **named):
        running.append(name)
        started = time.thread_time()
        try:
            return method(*arguments, **named)
        finally:
            seconds = time.thread_time() - started
            spent[running.pop()] += seconds
            if running:
                spent[running[-1]] -= seconds

    return timed


def _milliseconds(job) -> str:
    started = time.thread_time()
    job()
    return f"{1e3 * (time.thread_time() - started):.0f} ms"


def of_a_worker() -> Iterator[Result]:
    moving = {"loads": FieldLoads(), "supply": FieldSupply()}
    simulation = Simulation(feeder_33(), meters=FIELD_PMU, rate=RATE, start=START, **moving)
    document = feeder_definition(simulation.grid, FIELD_PMU, accuracy=False, limits=False)
    pipeline = Pipeline(definition := parse_definition(orjson.dumps(document)))

    def entries(samples: int, size: int) -> list[bytes]:
        return [decode_rows(rows(simulation.run(size)), definition, time.time()).entry for _ in range(samples // size)]

    pipeline.contained = False
    pipeline.take(entries(MATURE, BATCH))
    stored, stretch = pipeline.dump(), entries(2 * CYCLE, FRAMES)
    for together in (1, 50):
        pipeline, spent, running = Pipeline.load(stored), Counter[str](), list[str]()
        pipeline.contained = False
        with ExitStack() as stack:
            for name, (owner, method) in STAGES.items():
                stack.enter_context(patch.object(owner, method, _timed(spent, running, name, getattr(owner, method))))
            for first in range(0, len(stretch), together):
                pipeline.take(stretch[first : first + together])
        scale = 1e6 / (len(stretch) * FRAMES)
        parts = ", ".join(f"{name} {scale * spent[name]:.0f}" for name in STAGES)
        yield Result(f"A sample, {together * FRAMES:,} at a time", f"{scale * spent.total():.0f} µs: {parts}")
    yield Result("A refit for readers", _milliseconds(pipeline.topology))
    yield Result("A checkpoint", f"{_milliseconds(pipeline.dump)} for {len(pipeline.dump()) / 1e6:.1f} MB")
