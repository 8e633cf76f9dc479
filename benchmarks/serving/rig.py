"""A client light enough to leave the cores to the service, and the shape of a result."""

import http.client
import io
import tempfile
import time
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import orjson
import psutil

from simulator import FIELD_PMU, FieldLoads, FieldSupply, Grid, Simulation, feeder_33, feeder_definition
from tests.servers import Service
from tests.service.driving import START, Feeder, as_json, rows

RATE = BATCH = 120
BINARY, JSON = "application/octet-stream", "application/json"


@dataclass(frozen=True)
class Result:
    """One row of the table. `holds` is None where there is no target."""

    what: str
    measured: str
    target: str = ""
    holds: bool | None = None

    def __str__(self) -> str:
        verdict = "" if self.holds is None else "holds" if self.holds else "SHORT"
        return f"| {self.what} | {self.measured} | {self.target} | {verdict} |"


def spread(values: Sequence[float]) -> str:
    return f"{np.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"


def milliseconds(seconds: Sequence[float]) -> str:
    median, tail = 1e3 * np.quantile(seconds, [0.5, 0.99])
    return f"median {median:.1f} ms, 99th percentile {tail:.1f} ms"


class Wire:
    """One kept-alive connection."""

    def __init__(self, port: int) -> None:
        self._link, self._used_at = http.client.HTTPConnection("127.0.0.1", port, timeout=120), time.monotonic()

    def _request(self, *request: object) -> None:
        # The service closes a connection that has stood idle for 75 s.
        if time.monotonic() - self._used_at > 60:
            self._link.close()
        self._used_at = time.monotonic()
        self._link.request(*request)

    def post(self, path: str, body: bytes, kind: str = BINARY) -> None:
        while True:
            self._request("POST", path, body, {"Content-Type": kind})
            reply = self._link.getresponse()
            answer = reply.read()
            if reply.status == 202:
                return
            if reply.status != 429:
                raise RuntimeError(f"{path}: {answer!r}")
            time.sleep(0.02)

    def put(self, path: str, body: bytes) -> None:
        self._request("PUT", path, body)
        reply = self._link.getresponse()
        if answer := reply.read():
            raise RuntimeError(f"{path}: {answer!r}")

    def ask(self, path: str) -> None:
        self._request("GET", path)

    def answer(self) -> dict:
        return orjson.loads(self._link.getresponse().read())

    def get(self, path: str) -> dict:
        """A large feeder's first fits can outlast the patience of a fresh read."""
        for _ in range(5):
            self.ask(path)
            reply = self._link.getresponse()
            answer = orjson.loads(reply.read())
            if reply.status == 200:
                return answer
            if answer["code"] != "not_caught_up":
                break
        raise RuntimeError(f"{path}: {answer}")


@contextmanager
def service(**settings: object) -> Iterator[Service]:
    with tempfile.TemporaryDirectory() as directory, Service(directory, **settings) as running:
        yield running


def processes(running: Service) -> list[list[psutil.Process]]:
    """Its web processes, its workers and its Redis."""
    names = [record["child"] for record in running.records("process started")]
    return [[running.child(name) for name in set(names) if kind in name] for kind in ("web", "worker", "redis")]


def processor_seconds(kinds: list[list[psutil.Process]]) -> np.ndarray:
    return np.array([sum(sum(process.cpu_times()[:2]) for process in kind) for kind in kinds])


class Source:
    """A declared feeder with the default method, and its batches. With `field` noise, it declares none."""

    def __init__(
        self, running: Service, grid: Grid | None = None, *, field: bool = True, rate: float = RATE, **settings: object
    ) -> None:
        self.feeder = feeder = Feeder(running.http, grid := grid or feeder_33(), rate=rate, **settings)
        if field:
            moving = {"loads": FieldLoads(), "supply": FieldSupply()}
            feeder.simulation = Simulation(grid, meters=FIELD_PMU, rate=rate, start=START, **moving)
            undeclared = feeder_definition(grid, FIELD_PMU, accuracy=False, limits=False)
            feeder.definition = undeclared | {"buses": feeder.definition["buses"]}
        feeder.declare()
        self.wire, self.path, self.simulation = Wire(running.settings["port"]), self.feeder.path, self.feeder.simulation

    def bodies(self, count: int, kind: str = BINARY, size: int = BATCH) -> list[bytes]:
        batches = (self.simulation.run(size) for _ in range(count))
        return [rows(batch) if kind == BINARY else orjson.dumps(as_json(batch)) for batch in batches]

    def deliver(self, bodies: Sequence[bytes], kind: str = BINARY) -> float:
        """Seconds from sending the first body to reading a topology that reflects the last."""
        start = time.perf_counter()
        for body in bodies:
            self.wire.post(f"{self.path}/samples", body, kind)
        return self.finish(start)

    def backup(self) -> bytes:
        """With a checkpoint of all that was sent."""
        self.wire.get(f"{self.path}/state?fresh=true")
        return self.feeder.get("backup").raise_for_status().content

    def state_size(self) -> int:
        return zipfile.ZipFile(io.BytesIO(self.backup())).getinfo("state").file_size

    def finish(self, start: float) -> float:
        taken = self.wire.get(f"{self.path}/topology?fresh=true")["samples"]
        seconds = time.perf_counter() - start
        if taken != self.simulation.count:
            raise RuntimeError(f"the service took {taken} samples of {self.simulation.count}")
        return seconds
