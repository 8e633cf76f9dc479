"""What live feeders cost, how many the machine holds, and what ten thousand would need."""

import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count as counting

import numpy as np

from benchmarks.serving.bare import bare_route
from benchmarks.serving.rig import (
    BATCH,
    RATE,
    Result,
    Source,
    Wire,
    milliseconds,
    processes,
    processor_seconds,
    service,
)
from benchmarks.serving.sockets import Sockets, framed
from tests.servers import Service
from tests.service.driving import START, metrics

SECONDS, FRAMES, FLEET = 60, 24, 10_000
STEP = FRAMES / RATE
TICKS = round(SECONDS / STEP)
# The estimator refits at growing intervals until a feeder is this old, and then once in a cycle of so many samples.
MATURE, CYCLE, PHASES = 36_000, 16_384, 20
READ_EVERY = 0.05
TIE, TICKS_BETWEEN_TRIPS = ("25", "29"), 75
# A count is first guessed from the processor time of a smaller fleet, and lowered until it holds.
PILOT, UTILISATION, LOWER_BY, ATTEMPTS = 20, 0.85, 0.7, 4


class Recording:
    """One stream serves all feeders. Each joins it at one of `PHASES` points, so that their refits do not coincide."""

    def __init__(self, running: Service) -> None:
        source = Source(running)
        source.deliver(source.bodies(MATURE // BATCH))
        self.apart, self.bodies, self.backups = CYCLE // PHASES // FRAMES, [], []
        for _ in range(PHASES):
            self.backups.append(source.backup())
            self.bodies += source.bodies(self.apart, size=FRAMES)
            source.wire.post(f"{source.path}/samples", b"".join(self.bodies[-self.apart :]))
        self.switched_backup, self.switched_from = source.backup(), len(self.bodies)
        self.switched: list[bytes] = []
        quiet = Source(running)
        quiet.bodies(MATURE // BATCH)
        quiet.bodies(len(self.bodies), size=FRAMES)
        self.bodies += quiet.bodies(TICKS, size=FRAMES)
        self.frames = [framed(body) for body in self.bodies]
        for trip in range(TICKS // TICKS_BETWEEN_TRIPS):
            (source.simulation.open if trip % 2 else source.simulation.close)(*TIE)
            self.switched += [framed(body) for body in source.bodies(TICKS_BETWEEN_TRIPS, size=FRAMES)]
        for used in (source, quiet):
            running.http.delete(used.path)

    def first(self, feeder: int) -> int:
        return feeder % PHASES * self.apart

    @staticmethod
    def tick_of(t: float) -> int:
        """Which of the `bodies` holds this sample."""
        return (round((t - START) * RATE) - MATURE) // FRAMES


@contextmanager
def _restored(running: Service, backups: list[bytes]) -> Iterator[list[str]]:
    wire, paths = Wire(running.settings["port"]), [f"/v1/feeders/feeder-{k}" for k in range(len(backups))]
    for path, backup in zip(paths, backups, strict=True):
        wire.put(f"{path}/backup", backup)
    for path in paths:
        wire.get(f"{path}/topology?fresh=true")
    yield paths
    for path in paths:
        running.http.delete(path)


@dataclass(frozen=True)
class Run:
    """`seconds` is the processor time of the web processes, the workers, Redis and the load generator. `ages` are of
    the counters, or for a route that only stores, of the acknowledgements. `trips` are from sending to reading."""

    feeders: int
    seconds: np.ndarray
    ages: list[float]
    trips: list[float]
    inflow: float = 0
    stored: float = 0

    @property
    def tail(self) -> float:
        return max(float(np.quantile(delays, 0.99)) for delays in (self.ages, self.trips or [0]))

    @property
    def cost(self) -> np.ndarray:
        """Microseconds for a sample."""
        return 1e6 * self.seconds / (self.feeders * SECONDS * RATE)

    @property
    def affordable(self) -> float:
        """How many such feeders would keep all cores busy."""
        return 1e6 * len(os.sched_getaffinity(0)) / (RATE * self.cost.sum())


def _parts(cost: np.ndarray) -> str:
    return f"{cost[:3].sum():.0f} µs (web {cost[0]:.0f}, workers {cost[1]:.0f}, Redis {cost[2]:.0f})"


def _spent(kinds: list) -> np.ndarray:
    return np.append(processor_seconds(kinds), time.process_time())


def _live(running: Service, recording: Recording, quiet: int, *, watched: bool) -> Run:
    """Feeders stream in real time. If they are `watched`, one more has trips, and a reader goes round their counters.

    An age runs from the moment when the first message that a reply lacks was due to be sent, so a sender that falls
    behind counts against the service.
    """
    backups = [recording.backups[k % PHASES] for k in range(quiet)] + [recording.switched_backup] * watched
    port, total, kinds = running.settings["port"], len(backups), processes(running)

    def frame_of(feeder: int, tick: int) -> bytes:
        return recording.frames[recording.first(feeder) + tick] if feeder < quiet else recording.switched[tick]

    def due_at(feeder: int, tick: int) -> float:
        first = recording.first(feeder) if feeder < quiet else recording.switched_from
        return start + STEP * (tick - first + feeder / total)

    def read_counters() -> list[float]:
        wire, ages = Wire(port), []
        for feeder in counting():
            if not watched or time.perf_counter() > start + SECONDS - STEP:
                break
            newest = recording.tick_of(wire.get(f"{paths[feeder % total]}/counters")["t"])
            ages.append(max(0, time.perf_counter() - due_at(feeder % total, newest + 1)))
            time.sleep(READ_EVERY)
        return ages

    def read_events() -> list[float]:
        wire, delays = Wire(port), []
        after = wire.get(f"{paths[-1]}/events")["last_id"]
        while watched and (not ended or wire.get(f"{paths[-1]}/events?fresh=true")["last_id"] > after):
            for event in wire.get(f"{paths[-1]}/events?after={after}&wait=1")["events"]:
                after = event["id"]
                if {event.get("from"), event.get("to")} == set(TIE):
                    delays.append(time.perf_counter() - due_at(quiet, recording.tick_of(event["t"])))
        return delays

    with (
        _restored(running, backups) as paths,
        Sockets(port, [f"{path}/stream" for path in paths]) as sockets,
        ThreadPoolExecutor(2) as pool,
    ):
        redis = running.redis()
        before, received, start, ended = _spent(kinds), redis.info()["total_net_input_bytes"], time.perf_counter(), []
        counters, events = pool.submit(read_counters), pool.submit(read_events)
        try:
            sockets.play(frame_of, TICKS, STEP, start)
        finally:
            ended.append(True)
        wire = Wire(port)
        for path in paths:
            wire.get(f"{path}/counters?fresh=true")
        spent, info, delays = _spent(kinds) - before, redis.info(), events.result()
        stored = sum(redis.memory_usage(key, samples=0) or 0 for key in redis.keys("ybus:{feeder-*"))
        return Run(
            total, spent, counters.result(), delays, (info["total_net_input_bytes"] - received) / SECONDS, stored
        )


def _only_stored(running: Service, recording: Recording, count: int) -> Run:
    with bare_route(running) as (port, process), Sockets(port, [f"/v1/feeders/{k}/stream" for k in range(count)]) as s:
        kinds = [[process], [], [running.child("redis")]]
        before = _spent(kinds)
        s.play(lambda _, tick: recording.frames[tick], TICKS, STEP, time.perf_counter())
        spent = _spent(kinds) - before
    running.redis().delete(*running.redis().keys("bare:*"))
    return Run(count, spent, s.delays, [])


def _refit_seconds(running: Service) -> np.ndarray:
    """As a part of the processor time of each kind of process."""
    found = metrics(running.http, activity="publish")
    return np.array([0, sum(value for name, value in found.items() if name.startswith("ybus_solve_seconds_sum")), 0])


def live_beside_bulk() -> Iterator[Result]:
    """Ten feeders take their minute of samples both ways: live and together, and in bulk and one at a time.
    Refits for readers are left out of the cost in bulk, where each feeder's ending would bring one."""
    with service() as running:
        recording, kinds, wire = Recording(running), processes(running), Wire(running.settings["port"])
        recording.backups, recording.apart = recording.backups[::2], 2 * recording.apart
        with _restored(running, recording.backups) as paths:
            before, together = processor_seconds(kinds) - _refit_seconds(running), BATCH // FRAMES
            for feeder, path in enumerate(paths):
                for tick in range(recording.first(feeder), recording.first(feeder) + TICKS, together):
                    wire.post(f"{path}/samples", b"".join(recording.bodies[tick : tick + together]))
                wire.get(f"{path}/topology?fresh=true")
            bulk = 1e6 * (processor_seconds(kinds) - _refit_seconds(running) - before) / (len(paths) * TICKS * FRAMES)
        live = _live(running, recording, len(paths), watched=False).cost
    ratio = live[:3].sum() / bulk.sum()
    measured = f"{ratio:.2f} times as much: {_parts(live)} against {_parts(bulk)}"
    yield Result("Processor time for a sample: 10 live feeders, beside one in bulk", measured, "at most 4", ratio <= 4)


def _most_held(hold) -> tuple[Run, Run | None]:
    """The largest fleet that was run, and the largest that held."""
    runs = [hold(PILOT)]
    count = UTILISATION * runs[0].affordable
    for _ in range(ATTEMPTS if runs[0].tail < 1 else 0):
        runs.append(hold(round(count)))
        if runs[-1].tail < 1:
            break
        count *= LOWER_BY
    held = [run for run in runs if run.tail < 1]
    return max(runs, key=lambda run: run.feeders), max(held, key=lambda run: run.feeders, default=None)


def feeders_held() -> Iterator[Result]:
    with service(workers=2) as running:
        recording = Recording(running)
        alone = _live(running, recording, 0, watched=True)
        ours, ours_held = _most_held(lambda count: _live(running, recording, count - 1, watched=True))
        theirs, theirs_held = _most_held(lambda count: _only_stored(running, recording, count))
    what, fleet = f"Feeders held for {SECONDS} s, beside a route that only stores", ours_held or ours
    if ours_held and theirs_held:
        ratio = ours_held.feeders / theirs_held.feeders
        measured = f"{ratio:.2f} times as many: {ours_held.feeders} against {theirs_held.feeders}"
        yield Result(what, measured, "at least 0.5", ratio >= 0.5)
    else:
        yield Result(what, f"not even {PILOT}: is the machine busy?", "at least 0.5", False)
    yield Result(
        "The same, by processor time",
        f"{ours.affordable / theirs.affordable:.2f}: all cores would do for {ours.affordable:.0f} feeders at "
        f"{_parts(ours.cost)} a sample, against {theirs.affordable:.0f} at {_parts(theirs.cost)}",
    )
    yield Result(f"Age of the counters among {fleet.feeders} feeders", milliseconds(fleet.ages))
    switchings = TICKS // TICKS_BETWEEN_TRIPS
    ratio = np.quantile(fleet.trips, 0.99) / np.quantile(alone.trips, 0.99)
    yield Result(
        f"From sending a trip to reading its event among {fleet.feeders} feeders, beside one alone",
        f"{ratio:.2f} times as long: {milliseconds(fleet.trips)}, against {milliseconds(alone.trips)}; "
        f"{len(fleet.trips)} of {switchings} were named",
        "at most 3",
        ratio <= 3,
    )
    scale = FLEET / ours.feeders
    web, workers, redis, _ = scale * ours.seconds / SECONDS
    yield Result(
        f"{FLEET:,} feeders, at the costs of {ours.feeders}",
        f"{web:.0f} busy cores for web, {workers:.0f} for workers and {redis:.0f} for Redis, which holds "
        f"{scale * ours.stored / 1e9:.0f} GB and writes {scale * ours.inflow / 1e9:.1f} GB/s",
    )
