"""How cost and memory grow with the size of a feeder, and with its age."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.serving.rig import BATCH, Result, Source, service, spread
from simulator import generated_feeder
from tests.servers import Service
from tests.service.driving import metrics

MB = 1e6
# Allocators keep a few pages more or fewer, and a busy machine moves processor time by a few per cent.
THE_SAME = 1.15


def _peak_memory(running: Service) -> float:
    """The most that any one process has held, in bytes. Linux keeps the figure."""
    statuses = (Path(f"/proc/{process.pid}/status").read_text() for process in running.family())
    return max(1024 * int(peak) for status in statuses for peak in re.findall(r"VmHWM:\s+(\d+)", status))


def _refit_seconds(source: Source) -> float:
    """The worker's processor time for solving after one more batch, and writing the result."""

    def spent() -> np.ndarray:
        found = metrics(source.feeder.http, feeder=source.feeder.name, activity="publish")
        return np.array([found["ybus_solve_seconds_sum"], found["ybus_solve_seconds_count"]])

    before = spent()
    source.deliver(source.bodies(1))
    seconds, count = spent() - before
    return float(seconds / count)


def with_nodes() -> Iterator[Result]:
    with service() as running:
        sources = [Source(running, generated_feeder(nodes), field=False) for nodes in (33, 330)]
        for source in sources:
            for _ in range(4):
                source.deliver(source.bodies(15))
        samples = np.array([[s.deliver(s.bodies(30)) / (30 * BATCH) for s in sources] for _ in range(3)])
        refits = np.array([[_refit_seconds(source) for source in sources] for _ in range(3)])
        small, large = (source.state_size() for source in sources)
        peak = _peak_memory(running)
    for what, costs, limit in (("a sample", samples, 100), ("a warm refit", refits, 1000)):
        ratios, (ours, theirs) = costs[:, 1] / costs[:, 0], 1e3 * np.median(costs, axis=0)[::-1]
        measured = f"{spread(ratios)} times as much: {ours:.3g} against {theirs:.3g} ms"
        yield Result(f"330 nodes beside 33: {what}", measured, f"at most {limit:,}", np.median(ratios) <= limit)
    measured = f"{large / MB:.3g} against {small / MB:.3g} MB, or n to the power {np.log10(large / small):.2f}"
    yield Result("330 nodes beside 33: the state", measured, "n²", large / small <= 100 * THE_SAME)
    yield Result("330 nodes: the largest process", f"{peak / MB:,.0f} MB at its peak", "under 1 GB", peak < 1e9)


def with_samples() -> Iterator[Result]:
    """Ten stretches of a hundred thousand, each sent in seven parts."""
    costs, memory = [], []
    with service() as running:
        source, redis = Source(running), running.redis()
        processes = [running.child(name) for name in ("web-1", "small-worker-1")]

        def processor_seconds() -> float:
            return sum(sum(process.cpu_times()[:2]) for process in processes)

        for _ in range(10 * 7):
            bodies, before = source.bodies(BATCH), processor_seconds()
            source.deliver(bodies)
            costs.append((processor_seconds() - before) / BATCH**2)
            keys = [key for key in redis.keys(f"*{source.feeder.name}*") if not key.endswith(b":log")]
            in_redis = sum(redis.memory_usage(key, samples=0) for key in keys)
            memory.append((sum(process.memory_info().rss for process in processes), in_redis))
    early, late = np.max(memory[:7], axis=0), np.max(memory[-7:], axis=0)
    what = "A million samples beside a hundred thousand"
    for place, before, after in zip(("the processes", "Redis, without the log"), early, late, strict=True):
        measured = f"{after / before:.2f} times as much: {after / MB:.3g} against {before / MB:.3g} MB"
        yield Result(f"{what}: memory in {place}", measured, "the same", after / before <= THE_SAME)
    ratios = np.divide(costs[-7:], np.median(costs[:7]))
    measured = f"{spread(ratios)} times as much: {1e6 * np.median(costs[-7:]):.3g} µs of processor time"
    yield Result(f"{what}: cost a sample", measured, "the same", np.median(ratios) <= THE_SAME)
