"""How fast samples go through, from sending to a fresh read: by the clock, and by the servers' processor time."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import orjson

from benchmarks.serving.bare import bare_route
from benchmarks.serving.capacity import CYCLE, MATURE
from benchmarks.serving.rig import (
    BATCH,
    BINARY,
    JSON,
    Result,
    Source,
    Wire,
    processes,
    processor_seconds,
    service,
    spread,
)
from benchmarks.serving.sockets import Sockets, framed
from estimator.rls.literal import PublishedRls
from simulator import Samples, Simulation, feeder_33
from tests.service.driving import as_json, rows

TURNS = 3
# Whole cycles, so that every turn has as many refits.
TURN_BATCHES = 2 * CYCLE // BATCH
SHARE_FRAMES, SHARE_ROUNDS = 12, 100


def _mature(source: Source) -> Source:
    source.deliver(source.bodies(MATURE // BATCH))
    return source


def _microseconds(seconds: list[np.ndarray], samples: int) -> str:
    return " + ".join(f"{1e6 * part / samples:.1f}" for part in np.median(seconds, axis=0)) + " µs"


def beside_a_bare_route() -> Iterator[Result]:
    with service() as running, bare_route(running) as (port, process):
        source, wire, kinds = _mature(Source(running)), Wire(port), processes(running)
        bare_kinds, samples = [[process], kinds[2]], TURN_BATCHES * BATCH
        for name, kind in (("binary", BINARY), ("JSON", JSON)):
            ours, theirs, our_cost, their_cost = [], [], [], []
            for _ in range(TURNS):
                bodies = source.bodies(TURN_BATCHES, kind)
                before, start = processor_seconds(bare_kinds), time.perf_counter()
                for body in bodies:
                    wire.post(f"{source.path}/samples", body, kind)
                theirs.append(samples / (time.perf_counter() - start))
                their_cost.append(processor_seconds(bare_kinds) - before)
                before = processor_seconds(kinds)
                ours.append(samples / source.deliver(bodies, kind))
                our_cost.append(processor_seconds(kinds) - before)
            ratios = np.divide(ours, theirs)
            yield Result(
                f"One feeder in bulk, {name}, beside a route that only stores",
                f"{spread(ratios)} of its rate: {np.median(ours):,.0f} against {np.median(theirs):,.0f} samples/s. "
                f"Web, worker and Redis take {_microseconds(our_cost, samples)} of processor time, against "
                f"{_microseconds(their_cost, samples)}",
                "at least 0.7",
                np.median(ratios) >= 0.7,
            )


def beside_the_published_recursion() -> Iterator[Result]:
    samples = Simulation(feeder_33()).run(40)
    published = PublishedRls(33, laplacian=True, forgetting=0.999)
    with service() as running:
        source, kinds, ours, theirs, by_processor = (
            _mature(Source(running, field=False)),
            processes(running),
            [],
            [],
            [],
        )
        for _ in range(TURNS):
            start, started = time.perf_counter(), time.thread_time()
            for v, i in zip(samples.v, samples.i, strict=True):
                published.update(v, i)
            theirs.append(len(samples) / (time.perf_counter() - start))
            their_cost = (time.thread_time() - started) / len(samples)
            bodies, before = source.bodies(TURN_BATCHES), processor_seconds(kinds)
            ours.append(TURN_BATCHES * BATCH / source.deliver(bodies))
            by_processor.append(their_cost * TURN_BATCHES * BATCH / (processor_seconds(kinds) - before).sum())
    ratios = np.divide(ours, theirs)
    yield Result(
        "One feeder in bulk on white noise, beside the published recursion alone",
        f"{spread(ratios)} times its rate: {np.median(ours):,.0f} against {np.median(theirs):,.0f} samples/s. "
        f"By processor time, {spread(by_processor)}",
        "at least 500",
        np.median(ratios) >= 500,
    )


def _message(samples: Samples, kind: str, nodes: slice = slice(None)) -> bytes:
    part = replace(samples, v=samples.v[:, nodes], i=samples.i[:, nodes])
    return framed(rows(part)) if kind == BINARY else framed(orjson.dumps(as_json(part)), text=True)


def with_shares() -> Iterator[Result]:
    """Every sender has a WebSocket of its own, and waits for its acknowledgement as the others do for theirs."""
    with service() as running:
        source, port, kinds = _mature(Source(running)), running.settings["port"], processes(running)
        buses = [bus["id"] for bus in source.feeder.definition["buses"]]
        devices = {f"{source.path}/stream?meters={bus}": slice(k, k + 1) for k, bus in enumerate(buses)}

        def send(senders: dict[str, slice], kind: str) -> np.ndarray:
            """The seconds that pass, and those of each kind of process."""
            runs = [source.simulation.run(SHARE_FRAMES) for _ in range(SHARE_ROUNDS)]
            rounds = [[_message(samples, kind, nodes) for nodes in senders.values()] for samples in runs]
            with Sockets(port, list(senders)) as sockets:
                before, start = processor_seconds(kinds), time.perf_counter()
                for frames in rounds:
                    for number, frame in enumerate(frames):
                        sockets.send(number, frame, start)
                    sockets.await_answers()
                if source.wire.get(f"{source.path}/counters?fresh=true")["samples"] != source.simulation.count:
                    raise RuntimeError("the service did not join every sample")
                spent = np.array([time.perf_counter() - start, *(processor_seconds(kinds) - before)])
            source.finish(start)
            return spent

        for name, kind in (("binary", BINARY), ("JSON", JSON)):
            turns = np.array(
                [[send(devices, kind), send({f"{source.path}/stream": slice(None)}, kind)] for _ in range(5)]
            )
            shares, whole, samples = turns[:, 0], turns[:, 1], SHARE_FRAMES * SHARE_ROUNDS
            ratios, by_processor = whole[:, 0] / shares[:, 0], whole[:, 1:].sum(axis=1) / shares[:, 1:].sum(axis=1)
            yield Result(
                f"33 devices send their own shares, {SHARE_FRAMES} to a message, {name}, beside whole samples",
                f"{spread(ratios)} of their rate: {samples / np.median(shares[:, 0]):,.0f} samples/s. "
                f"By processor time, {spread(by_processor)}: {_microseconds(shares[:, 1:], samples)} against "
                f"{_microseconds(whole[:, 1:], samples)}",
                "at least 0.25",
                np.median(ratios) >= 0.25,
            )
