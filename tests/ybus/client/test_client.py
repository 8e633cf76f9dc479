import select
import socket
import socketserver
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from simulator import Simulation, feeder_definition, grid_d, paper_noise
from tests.servers import eventually, free_port
from ybus import Client, ClientError

GRID = grid_d()


class Relay(socketserver.ThreadingTCPServer):
    """A link to the service that can lose replies, or go down."""

    daemon_threads = True

    def __init__(self, service_url):
        super().__init__(("127.0.0.1", 0), None)
        self.service_port = int(service_url.rpartition(":")[2])
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.acks_to_lose, self.down = 0, False

    def finish_request(self, near, _):
        with socket.create_connection(("127.0.0.1", self.service_port)) as far:
            while True:
                source = select.select([near, far], [], [])[0][0]
                if not (data := source.recv(65536)) or self.down:
                    return
                if source is far and b"accepted" in data and self.acks_to_lose:
                    self.acks_to_lose -= 1
                    return
                (far if source is near else near).sendall(data)


@pytest.fixture
def relay(service_url):
    with Relay(service_url) as relay:
        threading.Thread(target=relay.serve_forever, args=(0.01,)).start()
        yield relay
        relay.shutdown()


@pytest.fixture
def feeder(client):
    name = f"client-{uuid.uuid4().hex}"
    client.declare(name, feeder_definition(GRID, paper_noise(GRID)))
    yield name
    client.delete(name)


@pytest.fixture
def simulation():
    return Simulation(GRID, meters=paper_noise(GRID))


def test_importing_the_package_loads_no_library():
    code = "import sys, ybus; print({'numpy', 'httpx', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_whole_samples_and_shares_give_the_true_matrix(client, feeder, simulation):
    whole, shared, ids = simulation.run(60), simulation.run(5), [bus.id for bus in GRID.buses]
    assert client.send(feeder, whole.t, whole.v, whole.i).accepted == 60
    client.send(feeder, shared.t, shared.v[:, :4], shared.i[:, :4], buses=ids[:4])
    client.send(feeder, shared.t, shared.v[:, 4:], shared.i[:, 4:], buses=ids[4:])
    estimate = client.admittance(feeder, fresh=True)
    assert (estimate.samples, estimate.nodes) == (65, ids)
    assert GRID.relative_error(estimate.matrix) < 1e-3


def test_arrays_may_be_in_any_order_in_memory_and_shares_may_name_meters(client, feeder, simulation):
    run, ids = simulation.run(60), [bus.id for bus in GRID.buses]
    v, i = np.asfortranarray(run.v), np.asfortranarray(run.i)
    client.send(feeder, run.t[:30], v[:30], i[:30])
    client.send(feeder, run.t[30:40:2], v[30:40:2, 3::-1], i[30:40:2, 3::-1], meters=ids[3::-1])
    with client.stream(feeder, meters=ids[4:]) as stream:
        stream.send(run.t[30:40:2], v[30:40:2, 4:])
        stream.send(run.t[30:40:2], i=i[30:40:2, 4:])
    estimate = client.admittance(feeder, fresh=True)
    assert estimate.samples == 35
    assert GRID.relative_error(estimate.matrix) < 1e-2
    assert client.meters(feeder).meters[-1].last_seen == run.t[38]


def test_a_bus_with_no_meter_may_be_left_out_of_every_row(client, feeder, simulation):
    definition = feeder_definition(GRID, paper_noise(GRID))
    definition["buses"][4]["meter"] = "none"
    assert client.declare(feeder, definition) == []
    for run in simulation.batches(106, 53):
        assert client.send(feeder, run.t, np.delete(run.v, 4, axis=1), np.delete(run.i, 4, axis=1)).accepted == 53
    assert client.counters(feeder, fresh=True)["samples"] == 106


def test_rejections_are_numbered_within_the_call_however_it_is_split(client, feeder, simulation, monkeypatch):
    monkeypatch.setattr("ybus.client.client._PHASORS_PER_REQUEST", 16 * 27)
    samples = simulation.run(40)
    samples.v[:16, 0] = samples.v[30, 2] = np.inf
    samples.i[20, 3] = np.nan
    ack = client.send(feeder, samples.t, samples.v, samples.i)
    assert (ack.accepted, [each.index for each in ack.rejected]) == (23, [*range(16), 30])
    assert "sample 30" in ack.rejected[-1].detail


def test_rows_of_the_wrong_width_are_never_taken_for_other_samples(client, feeder):
    # 53 rows of 12 nodes have as many bytes as 49 rows of 13.
    t, phasors = np.arange(53.0), np.ones((53, 12))
    with pytest.raises(ClientError, match="12 values"):
        client.send(feeder, t, phasors, phasors)
    with client.stream(feeder) as stream, pytest.raises(ClientError, match="12 values"):
        stream.send(t, phasors, phasors)
    with pytest.raises(ValueError, match="a row for each of 53 times"):
        client.send(feeder, t, phasors.T, phasors.T)


@pytest.mark.parametrize("websocket", [False, True])
def test_a_batch_whose_reply_is_lost_is_sent_again_and_counts_once(client, feeder, simulation, relay, websocket):
    with Client(relay.url) as gateway, gateway.stream(feeder) as stream:
        for batch in simulation.batches(20, 10):
            relay.acks_to_lose = 1
            phasors = batch.t, batch.v, batch.i
            assert (stream.send(*phasors) if websocket else gateway.send(feeder, *phasors)).accepted == 10
    counters = client.counters(feeder, fresh=True)
    assert (counters["samples"], counters["duplicate"]) == (20, 20)


def test_a_waiting_reader_gets_the_trip(client, service_url, feeder, simulation):
    before = simulation.run(100)
    client.send(feeder, before.t, before.v, before.i)
    assert client.events(feeder, wait=0.05, fresh=True) == []
    with Client(service_url) as reader, ThreadPoolExecutor() as pool:
        waiting = pool.submit(reader.events, feeder, wait=90)
        simulation.open("7", "10")
        after = simulation.run(10)
        client.send(feeder, after.t, after.v, after.i)
        (event,) = waiting.result()
    assert (event.kind, event.from_bus, event.to_bus, event.t) == ("line_opened", "7", "10", 100)
    assert next(client.follow_events(feeder)) == event
    assert client.events(feeder, after=event.id) == []


def test_a_controller_lets_go_on_a_pause_and_when_its_setpoints_expire(client, feeder, simulation, relay):
    client.declare(feeder, feeder_definition(GRID, paper_noise(GRID), design={"stale_after": 2}))

    def next_after_a_sample():
        sample = simulation.run()
        client.send(feeder, sample.t, sample.v, sample.i)
        client.setpoints(feeder, fresh=True)
        return next(orders)

    with Client(relay.url) as controller:
        orders = controller.follow_setpoints(feeder, interval=0.02)
        assert [each.bus for each in eventually(next_after_a_sample)] == ["6", "10"]
        client.pause(feeder)
        assert next(orders) == []
        client.resume(feeder)
        assert [each["action"] for each in client.setpoint_log(feeder, after=-1)["pauses"]] == ["pause", "resume"]
        eventually(next_after_a_sample)
        relay.down = True
        assert eventually(lambda: next(orders) == [])


def test_the_services_refusal_keeps_its_code_and_is_not_retried(client):
    started = time.monotonic()
    with pytest.raises(ClientError, match="nobody") as refusal:
        client.topology("nobody")
    assert (refusal.value.status, refusal.value.code, refusal.value.temporary) == (404, "unknown_feeder", False)
    assert time.monotonic() - started < client.patience


def test_patience_runs_out():
    with pytest.raises(ClientError, match="no answer from") as refusal:
        Client(f"http://127.0.0.1:{free_port()}", patience=0.2).feeders()
    assert (refusal.value.code, refusal.value.temporary) == ("unreachable", True)


@pytest.mark.parametrize("name", ["", "..", "a/setpoints", "a?reset=true", "a#b"])
def test_a_feeders_id_never_changes_the_route(client, name):
    with pytest.raises(ClientError):
        client.declare(name, feeder_definition(GRID))
    assert "a" not in [feeder["id"] for feeder in client.feeders()]


@pytest.mark.parametrize(
    ("url", "token", "code"),
    [
        ("localhost:8000", "", "invalid_url"),
        ("http://me:secret@127.0.0.1", "", "invalid_url"),
        ("http://127.0.0.1", "secret\nmore", "invalid_token"),
    ],
)
def test_a_bad_address_or_token_is_refused_without_showing_a_secret(url, token, code):
    with pytest.raises(ClientError) as refusal:
        Client(url, token)
    assert refusal.value.code == code
    assert "secret" not in str(refusal.value)


def test_a_files_name_is_not_taken_for_a_definition(client):
    with pytest.raises(TypeError, match="must be a dict"):
        client.declare("north", "feeder.json")
