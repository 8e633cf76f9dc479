"""`ybus fit` and `ybus send`, as a user runs them."""

import json
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

from simulator import MICRO_PMU, Households, Simulation, feeder_definition, generated_feeder
from tests.shared import shared_path
from tests.ybus.recordings.files import save
from ybus.cli import build_app
from ybus.client import Client
from ybus.refusal import Refusal

LAYOUTS = ("long.csv", "wide.csv", "complex.csv", "concentrator.csv", "micro-pmu", "relay")


def ybus(*arguments):
    return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)


def fitted(*arguments):
    return json.loads(ybus("fit", *arguments, "--json").stdout)


def matrix(document):
    return np.array(document["g"]) + 1j * np.array(document["b"])


def distance(a, b):
    return np.linalg.norm(matrix(a) - matrix(b)) / np.linalg.norm(matrix(b))


def closed(document):
    return {frozenset((line["from"], line["to"])) for line in document["lines"] if line["state"] == "closed"}


def test_every_layout_gives_one_estimate_which_is_near_the_truth():
    folder = shared_path("data/recordings")
    truth = json.loads((folder / "truth.json").read_text())
    first, *others = (fitted(folder / layout, "--feeder", folder / "feeder.json") for layout in LAYOUTS)
    assert (first["samples"], first["status"]) == (240, "settled")
    assert distance(first, truth) < 2 * truth["floor"]
    assert max(distance(other, first) for other in others) < 1e-6


@pytest.mark.parametrize(("name", "answer"), [("balanced.csv", "balanced-truth.json"), ("wide.csv", "truth.json")])
def test_with_no_definition_the_lines_are_found_too(name, answer):
    folder = shared_path("data/recordings")
    truth, result = json.loads((folder / answer).read_text()), fitted(folder / name)
    assert closed(result) == {frozenset(("mill", bus)) for bus in ("sub", "farm", "school")}
    assert distance(result, truth) < 2 * truth["floor"]


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """A recording in SI in which a line's impedance doubles, its definition's file, and the line."""
    folder, grid = tmp_path_factory.mktemp("recorded"), generated_feeder(5)
    simulation = Simulation(grid, loads=Households(), meters=MICRO_PMU, seed=3, rate=30, start=1.7e9)
    ends = (grid.lines[0].from_bus, grid.lines[0].to_bus)
    runs = [simulation.run(600)]
    simulation.rescale(*ends, 2)
    runs.append(simulation.run(200))
    rows = [["time", "bus", "v", "i"]]
    for run in runs:
        for t, v, i in zip(run.t, run.v * grid.base_volts, run.i * grid.base_amps, strict=True):
            rows += [[str(t), bus, str(v[n]), str(i[n])] for n, (bus, _) in enumerate(grid.nodes)]
    definition = json.dumps(feeder_definition(grid, MICRO_PMU, units="si"))
    return save(folder, rows), save(folder, definition, "feeder.json"), ends


def test_fit_gives_what_the_service_gives_and_sending_twice_changes_nothing(recorded, service_url):
    recording, definition, ends = recorded
    offline = fitted(recording, "--feeder", definition)
    assert [(event["kind"], event["from"], event["to"]) for event in offline["events"]] == [("line_changed", *ends)]
    with Client(service_url) as client:
        client.declare("replayed", json.loads(definition.read_text()))
        first, second = (ybus("send", recording, "--url", service_url, "--feeder", "replayed") for _ in range(2))
        live = client.admittance("replayed", fresh=True).document()
        events = client.events("replayed")
    assert first.stdout == "the service accepted 800 of 800 samples\n"
    assert "repeated what the feeder already had" in second.stdout
    assert live["samples"] == offline["samples"] == 800
    assert distance(live, offline) < 1e-6
    assert [event.t for event in events] == [event["t"] for event in offline["events"]]


def test_samples_that_the_service_refuses_fail_the_command(recorded, service_url, tmp_path):
    recording, definition, _ = recorded
    header, row = recording.read_text().splitlines()[:2]
    path = save(tmp_path, f"{header}\n{row}\n41{row[2:].replace('j)', '1j)')}\n")
    with Client(service_url) as client:
        client.declare("future", json.loads(definition.read_text()))
    with pytest.raises(Refusal, match=r"accepted 1 of 2 samples; the first refused is at 2099-.*ahead"):
        ybus("send", path, "--url", service_url, "--feeder", "future")


def test_fit_prints_a_table_says_what_it_assumed_and_saves_a_definition_that_gives_the_same(recorded, tmp_path):
    path = save(tmp_path, "".join(recorded[0].read_text().splitlines(keepends=True)[: 1 + 5 * 200]))
    saved = tmp_path / "assumed.json"
    run = ybus("fit", path, "--save-feeder", saved)
    assert "r (ohm)" in run.stdout
    assert run.stdout.startswith("200 samples up to 2023-11-14T22:13:26.633Z")
    assert "assumed: 5 buses, balanced" in run.stderr
    assert ybus("fit", path, "--feeder", saved).stdout == run.stdout
    with pytest.raises(Refusal, match="File exists"):
        ybus("fit", path, "--save-feeder", saved)


def test_a_refusal_is_one_line_and_status_2(recorded, tmp_path):
    path = save(tmp_path, "".join(recorded[0].read_text().splitlines(keepends=True)[:3]))
    run = subprocess.run([sys.executable, "-m", "ybus", "fit", path, "--feeder", recorded[1]], capture_output=True)
    assert (run.returncode, run.stdout) == (2, b"")
    assert run.stderr.startswith(b"ybus: the files lack the voltage of bus")
    assert run.stderr.count(b"\n") == 1


def test_send_given_a_definition_as_fit_takes_it_says_how_to_declare_it(tmp_path):
    for name in ("day.csv", "feeder.json"):
        (tmp_path / name).touch()
    with pytest.raises(Refusal, match=r"not a file.*ybus declare .*feeder\.json"):
        ybus("send", tmp_path / "day.csv", "--feeder", tmp_path / "feeder.json")
