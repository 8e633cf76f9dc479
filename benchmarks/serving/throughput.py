"""How fast samples go through, from sending to a fresh read."""

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import orjson

from benchmarks.serving import bare
from benchmarks.serving.rig import BATCH, BINARY, JSON, Result, Source, Wire, service, spread
from estimator.rls.literal import PublishedRls
from simulator import Samples, Simulation, feeder_33
from tests.servers import Service, eventually, free_port

TURNS, WARM_UP = 5, 100


@contextmanager
def _bare_route(running: Service) -> Iterator[Wire]:
    port, url = free_port(), running.records("serving")[0]["redis"]
    with subprocess.Popen([sys.executable, "-m", bare.__name__, url, str(port), "33"]) as process:
        try:
            eventually(lambda: Wire(port).get("/openapi.json"), ignoring=(OSError,))
            yield Wire(port)
        finally:
            process.terminate()


def beside_a_bare_route() -> Iterator[Result]:
    with service() as running, _bare_route(running) as wire:
        for name, kind, count in (("binary", BINARY, 300), ("JSON", JSON, 150)):
            source, ours, theirs = Source(running), [], []
            source.deliver(source.bodies(WARM_UP))
            for _ in range(TURNS):
                bodies, start = source.bodies(count, kind), time.perf_counter()
                for body in bodies:
                    wire.post("/samples", body, kind)
                theirs.append(count * BATCH / (time.perf_counter() - start))
                running.redis().delete(bare.KEY)
                ours.append(count * BATCH / source.deliver(bodies, kind))
            ratios = np.divide(ours, theirs)
            yield Result(
                f"33 nodes, {name}, beside a bare route",
                f"{spread(ratios)} of its rate: {np.median(ours):,.0f} against {np.median(theirs):,.0f} samples/s",
                "at least 0.5",
                np.median(ratios) >= 0.5,
            )


def beside_the_published_recursion() -> Iterator[Result]:
    samples = Simulation(feeder_33()).run(40)
    published = PublishedRls(33, laplacian=True, forgetting=0.999)
    with service() as running:
        source, ours, theirs = Source(running), [], []
        source.deliver(source.bodies(WARM_UP))
        for _ in range(TURNS):
            start = time.perf_counter()
            for v, i in zip(samples.v, samples.i, strict=True):
                published.update(v, i)
            theirs.append(len(samples) / (time.perf_counter() - start))
            ours.append(200 * BATCH / source.deliver(source.bodies(200)))
    ratios = np.divide(ours, theirs)
    yield Result(
        "33 nodes, binary, beside the published recursion alone",
        f"{spread(ratios)} times its rate: {np.median(ours):,.0f} against {np.median(theirs):,.0f} samples/s",
        "at least 100",
        np.median(ratios) >= 100,
    )


def _shares(samples: Samples, buses: list[str]) -> list[bytes]:
    """One request from each device, in polar form."""

    def polar(phasor: complex) -> dict:
        return {"mag": [abs(phasor)], "deg": [float(np.angle(phasor, deg=True))]}

    def device(node: int, bus: str) -> list[dict]:
        frames = zip(samples.t.tolist(), samples.v[:, node].tolist(), samples.i[:, node].tolist(), strict=True)
        return [{"t": t, "buses": [bus], "v": polar(v), "i": polar(i)} for t, v, i in frames]

    return [orjson.dumps({"samples": device(node, bus)}) for node, bus in enumerate(buses)]


def with_shares() -> Iterator[Result]:
    with service() as running:
        source = Source(running)
        buses = [bus["id"] for bus in source.feeder.definition["buses"]]
        source.deliver(source.bodies(WARM_UP))
        for frames, rounds in ((BATCH, 15), (12, 25)):
            ours, whole = [], []
            for _ in range(3):
                bodies = [body for _ in range(rounds) for body in _shares(source.simulation.run(frames), buses)]
                ours.append(rounds * frames / source.deliver(bodies, JSON))
                whole.append(100 * frames / source.deliver(source.bodies(100, JSON, frames), JSON))
            yield Result(
                f"33 devices, each sending its own shares, {frames} to a request",
                f"{np.median(ours):,.0f} whole samples/s, {spread(np.divide(ours, whole))} of the rate of whole ones",
            )
