import json
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower
import pandapower.networks
import pytest

from simulator import feeder_33, grid_d, ieee_13
from tests.servers import environment, eventually, free_port, ybus
from tests.shared import shared_path
from ybus.refusal import Refusal
from ybus.simulate import session
from ybus.simulate.loop import Loop


@pytest.fixture
def simulate(run, feeder):
    return lambda grid, *options: run("simulate", grid, "--feeder", feeder, *options)


def happened(client, feeder):
    return [(event.kind, event.bus or (event.from_bus, event.to_bus)) for event in client.events(feeder, fresh=True)]


def test_grid_d_is_identified_from_the_benchmark_household_profiles(simulate, client, feeder):
    profiles = shared_path("data/household-profiles-kw.csv.gz")
    simulate("D", "--loads", profiles, "--fast", "--steps", 1440, "--passive", "--noise", "paper")
    topology = client.topology(feeder)
    assert (topology.status, {line.state for line in topology.lines}) == ("settled", {"closed"})
    assert grid_d().relative_error(client.admittance(feeder).matrix) < min(1e-3, 3 * topology.expected_error)
    assert happened(client, feeder) == []


def test_http_and_the_websocket_give_the_same_estimate(simulate, client, feeder):
    estimates = []
    for transport in ([], ["--websocket"]):
        simulate("ieee13", "--fast", "--steps", 1200, "--reset", "--noise", "paper", *transport)
        estimates.append(client.admittance(feeder))
    assert estimates[0].samples == estimates[1].samples == 1200
    assert estimates[0].matrix == pytest.approx(estimates[1].matrix, rel=1e-6)
    nodes = np.ix_(ieee_13().bus_nodes("650"), ieee_13().bus_nodes("632"))
    assert estimates[0].matrix[nodes] == pytest.approx(ieee_13().admittance[nodes], rel=1e-2)


def test_switching_and_a_failing_meter_reach_the_service(simulate, client, feeder):
    mishaps = "--unmetered", "20", "--close", "12:22@900", "--fail", "5@950-980", "--open", "9:8@1000"
    summary = simulate("33", "--fast", "--steps", 1020, "--records", 0.2, *mishaps)
    assert happened(client, feeder) == [
        ("line_closed", ("12", "22")),
        ("meter_silent", "5"),
        ("meter_back", "5"),
        ("line_opened", ("8", "9")),
    ]
    assert client.counters(feeder)["last_seen"].get("20") is None
    error = feeder_33().closed("12", "22").opened("8", "9").relative_error(client.admittance(feeder).matrix)
    assert f"{100 * error:.3g} % against the true matrix" in summary
    assert re.search(r"sample 100[123]: line opened: 8 – 9, since sample 1001", summary)


def test_a_paced_run_keeps_to_the_clock_and_a_second_run_carries_on(simulate, client, feeder):
    started = time.time()
    for _ in range(2):
        simulate("mv-5", "--steps", 10, "--rate", 50)
    estimate = client.admittance(feeder)
    assert estimate.samples == 20
    assert started + 19 / 50 <= estimate.t <= time.time() + 0.1
    with pytest.raises(Refusal, match="would run into the future"):
        simulate("mv-5", "--fast", "--steps", 1000)
    with pytest.raises(Refusal, match="use --reset"):
        simulate("T", "--steps", 1)


def test_a_second_run_draws_fresh_noise_and_says_how_to_repeat_it(simulate, client, feeder, monkeypatch):
    sent, told = [], []
    deliver = Loop._deliver
    monkeypatch.setattr(Loop, "_deliver", lambda *arguments: (sent.append(arguments[1]), deliver(*arguments)))
    monkeypatch.setattr(session, "_tell", told.append)
    options = "mv-5", "--fast", "--steps", 20, "--transformer-class", 1
    simulate(*options)
    simulate(*options)
    (printed,) = re.findall(r"--noise-seed (\d+) repeats it", "\n".join(told))
    simulate(*options, "--noise-seed", printed)
    simulate(*options, "--seed", 0)
    first, second, repeated, seeded = sent
    assert np.abs(second.i - first.i).max() > 1e-3
    assert second.v / second.true_v == pytest.approx(first.v / first.true_v, abs=2e-3), "the meters are the same"
    assert (repeated.i == second.i).all()
    assert np.abs(seeded.i - first.i).max() > 1e-3


def test_the_same_trip_is_reported_on_every_run(simulate, client, feeder):
    for _ in range(2):
        simulate("D", "--fast", "--passive", "--steps", 200, "--trip", 150, "--noise", "paper")
    assert happened(client, feeder) == [(kind, ("7", "10")) for kind in ("line_opened", "line_closed", "line_opened")]


def test_simulated_meters_reach_the_service_through_the_gateway(simulate, client, feeder, tmp_path):
    config = tmp_path / "gateway.toml"

    def start_gateway():
        eventually(lambda: config.exists() and config.read_text())
        return subprocess.Popen([sys.executable, "-m", "ybus", "gateway", config], env=environment())

    with ThreadPoolExecutor() as pool:
        gateway = pool.submit(start_gateway)
        try:
            simulate(
                "D",
                "--c37118",
                0,
                "--gateway-config",
                config,
                "--rate",
                100,
                "--steps",
                100,
                "--passive",
                "--noise",
                "paper",
            )
            eventually(lambda: client.admittance(feeder, fresh=True).samples == 100)
        finally:
            gateway.result().terminate()
            gateway.result().wait()
    assert grid_d().relative_error(client.admittance(feeder).matrix) < 0.01


def test_a_pandapower_network_comes_back_within_the_reported_uncertainty(run, simulate, client, feeder, tmp_path):
    original = pandapower.networks.create_cigre_network_mv()
    # With no charging it has nothing but lines, each of which is learnt from the samples alone.
    original.trafo["shift_degree"], original.line["c_nf_per_km"] = 0, 0.0
    pandapower.to_json(original, str(tmp_path / "net.json"))
    definition = json.loads(run("init", tmp_path / "net.json"))
    # Wrong records, so that what comes back was learnt.
    for line in definition["lines"]:
        line["r"], line["x"] = 1.25 * line["r"], 0.8 * line["x"]
    (tmp_path / "feeder.json").write_text(json.dumps(definition))
    simulate(tmp_path / "net.json", "--definition", tmp_path / "feeder.json", "--fast", "--steps", 5000)

    exported = pandapower.from_json_string(client.model(feeder, "pandapower"))
    assert list(exported.bus.name) == list(original.bus.name)

    def admittance(net):
        pandapower.runpp(net, numba=False, neglect_open_switch_branches=True)
        order = net._pd2ppc_lookups["bus"][net.bus.index]
        return net._ppc["internal"]["Ybus"].toarray()[np.ix_(order, order)] * net.sn_mva

    true, learnt, topology = admittance(original), admittance(exported), client.topology(feeder)
    assert topology.status == "settled"
    assert np.linalg.norm(learnt - true) / np.linalg.norm(true) < 3 * topology.expected_error < 0.1
    index = {name: k for k, name in enumerate(original.bus.name)}
    for line in topology.lines:
        ends = index[line.from_bus], index[line.to_bus]
        assert (line.state == "open") == (true[ends] == 0) == (learnt[ends] == 0)
        if line.state == "closed":
            error = (learnt - true)[ends] / original.sn_mva
            assert max(abs(error.real) / line.g_std, abs(error.imag) / line.b_std) < 4


def test_a_pandapower_network_with_equipment_runs_under_the_definition_that_init_prints(
    run, simulate, client, feeder, tmp_path
):
    pandapower.to_json(pandapower.networks.example_simple(), str(tmp_path / "net.json"))
    (tmp_path / "feeder.json").write_text(run("init", tmp_path / "net.json"))
    simulate(tmp_path / "net.json", "--definition", tmp_path / "feeder.json", "--fast", "--steps", 150)
    assert [(event.kind, event.element) for event in client.events(feeder, fresh=True)] == [
        ("capacitor_switched", "Shunt")
    ]
    assert "switch=yes" in client.model(feeder, "opendss")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["E"], 'there is no grid "E"; choose T, D'),
        (["missing.json"], "cannot read missing.json"),
        (["mv-501"], "at most 500 nodes"),
        (["D", "--open", "7-10"], "--open takes FROM:TO@STEP"),
        (["D", "--open", "1:13@5"], '"1:13" does not name one line'),
        (["D", "--fail", "3@9-5"], "a later step"),
        (["D", "--unmetered", "99"], 'has no bus "99"'),
        (["D", "--unmetered", "3", "--method", "rls"], "needs the voltage and current of every bus"),
        (["D", "--trip", "10", "--steps", "10"], "ends after 10 steps, before line 7 – 10 opens"),
        (["D", "--loads", "household"], "--loads is gaussian, field, households or a file"),
        (["D", "--c37118", "0", "--fast"], "in real time"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_feeder(simulate, client, feeder, arguments, cause):
    with pytest.raises(Refusal, match=cause):
        simulate(*arguments)
    assert feeder not in [each["id"] for each in client.feeders()]


def test_an_absent_service_is_one_message_and_status_2():
    result = ybus("simulate", "D", "--url", f"http://127.0.0.1:{free_port()}")
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert "is `ybus serve` running there?" in result.stderr
