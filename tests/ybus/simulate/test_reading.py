"""`ybus status`, `topology` and `events` on a simulated feeder."""

import json
import signal
import subprocess
import sys

import pytest

from simulator import Bus, Grid, Line, Simulation, feeder_definition, paper_noise
from tests.servers import environment

ODD = "[bold]mill\x1b[2J:smile:"
GRID = Grid(
    "ring",
    (Bus("source"), Bus(ODD, load=0.3 + 0.1j), Bus("農場", load=0.2 + 0.1j)),
    (Line("source", ODD, 0.02 + 0.04j), Line(ODD, "農場", 0.03 + 0.03j), Line("source", "農場", 0.05 + 0.02j)),
    base_mva=10,
    base_kv=20,
)


@pytest.fixture
def send(client, feeder):
    """Sends samples of a ring whose last line has opened, after doing something to it."""
    simulation = Simulation(GRID, meters=paper_noise(GRID), start=1767225600)
    client.declare(feeder, feeder_definition(GRID, paper_noise(GRID), units="si"))

    def send(count, action=None):
        if action:
            action(simulation, "source", "農場")
        samples = simulation.run(count)
        client.send(feeder, samples.t, samples.v * GRID.base_volts, samples.i * GRID.base_amps)

    send(100)
    send(20, Simulation.open)
    return send


def test_tables_show_the_estimate_and_names_as_text(run, send, feeder):
    rows = [line.split() for line in run("topology", feeder, "--fresh").splitlines()]
    assert rows[0][0] == "settled,"
    assert rows[3][:5] == ["source", r"[bold]mill\x1b[2J:smile:", "closed", "0.8", "1.6"]
    assert rows[5] == ["source", "農場", "open", "-", "-", "-"]
    listed = next(line.split() for line in run("status").splitlines() if feeder in line)
    assert " ".join(listed[1:]).startswith("settled 1 open line, 1 alarm 2026-01-01T00:01:59.000Z 3 120 ")
    assert "samples 120" in run("status", feeder)
    assert "2026-01-01T00:01:40.000Z  line opened: source – 農場" in run("events", feeder)


def test_json_is_what_the_service_said(run, send, feeder, shared_service):
    def served(route):
        return shared_service.http.get(f"/v1/feeders/{feeder}/{route}?fresh=true").json()

    assert json.loads(run("topology", feeder, "--fresh", "--json")) == served("topology")
    assert [json.loads(line) for line in run("events", feeder, "--json").splitlines()] == served("events")["events"]
    assert json.loads(run("status", feeder, "--json"))["counters"] == served("counters")


def test_following_prints_each_event_once_as_it_happens(send, feeder, service_url):
    command = [sys.executable, "-m", "ybus", "events", feeder, "--follow", "--json"]
    with subprocess.Popen(command, env=environment(url=service_url), stdout=subprocess.PIPE, text=True) as follower:
        try:
            assert json.loads(follower.stdout.readline())["kind"] == "line_opened"
            send(20, Simulation.close)
            assert json.loads(follower.stdout.readline())["kind"] == "line_closed"
        finally:
            follower.send_signal(signal.SIGTERM)
        assert follower.stdout.read() == ""
