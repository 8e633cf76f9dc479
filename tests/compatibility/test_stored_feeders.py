"""Whatever the first release stored opens whole, keeps its estimate and goes on learning."""

import gzip
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest

from estimator import Estimator
from tests.bridge import network_of
from tests.compatibility.scenes import SCENES, play
from tests.servers import Service
from tests.service.driving import ROWS, rows
from ybus.backups import restore

STORED = Path(__file__).with_name("release-1")
REPLIES, ESTIMATES = (
    json.loads(gzip.decompress((STORED / f"{n}.json.gz").read_bytes())) for n in ("replies", "estimates")
)
# These hold samples but no estimate to speak of, so a later release may make of them what it can.
UNFITTED = ("young", "never-opened")
# More samples cannot narrow these: one forgets, and the other is at the floor that its transformers' class sets.
AT_THEIR_FLOOR = ("rls", "three-phase")
MORE_SAMPLES = 1500


@pytest.fixture(scope="module", params=["data folder", "backup"])
def http(request, tmp_path_factory):
    directory = tmp_path_factory.mktemp("release-1")
    if request.param == "data folder":
        with tarfile.open(STORED / "data.tar.xz") as archive:
            archive.extractall(directory, filter="data")
    with Service(directory) as service:
        if request.param == "backup":
            assert set(restore(STORED / "backup.zip", service.url, [], replace=False)) == set(SCENES)
        yield service.http


def matrix(reply):
    return np.array(reply["g"]) + 1j * np.array(reply["b"])


def within(then, now):
    """`now`, without the fields that later releases added."""
    if isinstance(then, dict) and isinstance(now, dict):
        return {key: within(value, now[key]) for key, value in then.items() if key in now}
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        return [within(*pair) for pair in zip(then, now, strict=True)]
    return now


def assert_kept(name, then, now):
    """Each is an estimate's `g`, `b`, `expected_error` and `lines`."""
    if name == "rls":
        assert matrix(now) == pytest.approx(matrix(then), rel=1e-8)
    if name in (*UNFITTED, "rls"):
        return
    assert np.linalg.norm(matrix(now) - matrix(then)) / np.linalg.norm(matrix(then)) < then["expected_error"] / 2
    lines = {frozenset((line["from"], line["to"])): line for line in now["lines"]}
    for old in then["lines"]:
        new = lines[frozenset((old["from"], old["to"]))]
        assert (new["state"], new["determined"]) == (old["state"], old["determined"]), old
        for part in "gb" if old["state"] == "closed" and old["determined"] else "":
            deviation = np.array(old[f"{part}_std"])
            assert np.abs(np.subtract(new[part], old[part]) / deviation).max() < 1, old
            assert (new[f"{part}_std"] / deviation).max() < 2, old


def assert_learnt(name, grid, then, now, events):
    """`events` are those that the further samples raised."""
    assert events == ([("line_opened", *grid.trip)] if name == "awaiting-judgement" else [])
    assert grid.relative_error(matrix(now)) < 4 * now["expected_error"]
    if then["expected_error"] is not None:
        assert now["expected_error"] < then["expected_error"] * (2 if name in AT_THEIR_FLOOR else 0.9)


@pytest.mark.parametrize("name", SCENES)
def test_a_stored_feeder_opens_whole_and_goes_on_learning(http, name):
    scene, then = SCENES[name], REPLIES[name]

    def read(route):
        return http.get(f"/v1/feeders/{name}{route}", params={"fresh": True}).raise_for_status().json()

    def estimate(replies):
        return replies("/topology") | replies("/admittance")

    def happenings(events):
        return [(event["id"], event["kind"], event.get("from"), event.get("to"), event["t"]) for event in events]

    assert within(then[""], read("")) == then[""]
    assert within(then["/counters"], read("/counters")) == then["/counters"]
    assert (read("/setpoints")["reason"] == "paused") == scene.paused
    first_points = then["/history"]["points"][:1] if scene.stored else []
    assert within(first_points, read("/history")["points"][: len(first_points)]) == first_points
    old_events, events = then["/events"]["events"], read("/events")["events"]
    assert happenings(events) == happenings(old_events)
    # The one event that a backlog held was proved by today's code, so its figures may differ.
    stored = len(old_events) - (name == "reclosed-in-backlog")
    assert within(old_events[:stored], events[:stored]) == old_events[:stored]
    assert_kept(name, estimate(then.get), estimate(read))

    simulation = scene.simulation()
    list(play(simulation, [*scene.stored, *scene.backlog]))
    http.post(
        f"/v1/feeders/{name}/samples", content=rows(simulation.run(MORE_SAMPLES)), headers=ROWS
    ).raise_for_status()
    assert read("/counters")["samples"] == simulation.count
    raised = [happening[1:4] for happening in happenings(read("/events")["events"][len(events) :])]
    assert_learnt(name, simulation.grid, estimate(then.get), estimate(read), raised)


def as_reply(estimate):
    def line_reply(line):
        reply = {"from": line.from_bus, "to": line.to_bus, "state": line.state, "determined": line.determined}
        y = line.y
        return reply | ({"g": y.value.real, "b": y.value.imag, "g_std": y.real_std, "b_std": y.imag_std} if y else {})

    y, lines = estimate.admittance, [line_reply(line) for line in estimate.lines]
    return {"g": y.real, "b": y.imag, "expected_error": estimate.expected_error, "lines": lines}


@pytest.mark.parametrize("name", SCENES)
def test_the_arrays_of_an_estimator_load_and_it_goes_on_learning(name):
    scene, then = SCENES[name], ESTIMATES[name]
    with np.load(STORED / "estimators.npz") as file:
        arrays = {key.partition("/")[2]: file[key] for key in file if key.startswith(f"{name}/")}
    network = network_of(scene.grid, scene.metering, **scene.declared)
    estimator = Estimator.from_arrays(arrays, network, method=scene.method)
    assert {key: getattr(estimator, key) for key in then["counts"]} == then["counts"]
    assert_kept(name, then, as_reply(estimator.estimate()))

    # What was migrated must survive being stored in today's form.
    estimator = Estimator.from_arrays(estimator.to_arrays(), network, method=scene.method)
    simulation = scene.simulation()
    list(play(simulation, scene.stored))
    samples = simulation.run(MORE_SAMPLES)
    events = [(e.kind, e.from_bus, e.to_bus) for e in estimator.update(samples.v, samples.i, samples.t)]
    assert estimator.samples == simulation.count
    assert_learnt(name, simulation.grid, then, as_reply(estimator.estimate()), events)
