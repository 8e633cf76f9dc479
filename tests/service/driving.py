"""A simulated grid as a feeder of a running service, seen only through the routes."""

import uuid
from dataclasses import replace

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from simulator import MICRO_PMU, Simulation, feeder_definition, grid_t

START = 1_767_225_600.0
ROWS = {"Content-Type": "application/octet-stream"}


def small_grid():
    """Grid T without line charging: six buses, two DERs, and cheap to estimate."""
    grid = grid_t()
    return replace(grid, lines=tuple(replace(line, charging=0j) for line in grid.lines))


def rows(samples):
    return np.column_stack([samples.t, np.hstack([samples.v, samples.i]).view(float)]).astype("<f8").tobytes()


def circuit_rows(simulation, count):
    """Of a `CircuitSimulation`, in its definition's units."""
    readings = simulation.run(count)
    values = np.ascontiguousarray(np.hstack([readings.v, readings.i]) * simulation.bases)
    return np.column_stack([readings.t, values.view(float)]).tobytes()


def as_json(samples):
    def phasors(values):
        return {"re": values.real.tolist(), "im": values.imag.tolist()}

    triples = zip(samples.t.tolist(), samples.v, samples.i, strict=True)
    return {"samples": [{"t": t, "v": phasors(v), "i": phasors(i)} for t, v, i in triples]}


def problem(reply, status):
    """The code of a reply that must be a problem document with this status."""
    assert (reply.status_code, reply.headers["content-type"]) == (status, "application/problem+json"), reply.text
    assert reply.json()["status"] == status
    return reply.json()["code"]


def metrics(http, **labels):
    """The values of the series that have these labels, by name and the values of any other labels."""
    found = {}
    for family in text_string_to_metric_families(http.get("/metrics").raise_for_status().text):
        for sample in family.samples:
            if labels.items() <= sample.labels.items():
                others = [value for name, value in sample.labels.items() if name not in labels]
                found[" ".join([sample.name, *others])] = sample.value
    return found


class Feeder:
    """Passive unless it `probes`, so that no solver starts where none is tested."""

    def __init__(self, http, grid=None, *, name=None, probes=False, seed=0, rate=1.0, **settings):
        self.http, self.name = http, name or f"test-{uuid.uuid4().hex[:8]}"
        self.path = f"/v1/feeders/{self.name}"
        self.simulation = Simulation(grid or small_grid(), meters=MICRO_PMU, seed=seed, start=START, rate=rate)
        self.definition = feeder_definition(self.simulation.grid, MICRO_PMU, limits=probes, **settings)
        if not probes:
            for bus in self.definition["buses"]:
                if bus.get("kind") == "der":
                    bus["kind"] = "load"

    def declare(self, **parameters):
        self.http.put(self.path, json=self.definition, params=parameters).raise_for_status()
        return self

    def post(self, body):
        return self.http.post(f"{self.path}/samples", content=body, headers=ROWS)

    def send(self, count):
        return self.post(rows(self.simulation.run(count))).raise_for_status().json()

    def get(self, route, **parameters):
        return self.http.get(f"{self.path}/{route}", params=parameters)

    def read(self, route, fresh=True, **parameters):
        return self.get(route, fresh=fresh, **parameters).raise_for_status().json()

    def admittance(self):
        reply = self.read("admittance")
        return np.array(reply["g"]) + 1j * np.array(reply["b"])

    def events(self):
        return [(e["id"], e["kind"], e.get("from"), e.get("to"), e["t"]) for e in self.read("events")["events"]]

    def summary(self):
        return next(entry for entry in self.http.get("/v1/feeders").json()["feeders"] if entry["id"] == self.name)

    def stream_url(self):
        return f"{str(self.http.base_url).replace('http', 'ws', 1).rstrip('/')}{self.path}/stream"

    def __enter__(self):
        return self.declare()

    def __exit__(self, *_):
        self.http.delete(self.path)
