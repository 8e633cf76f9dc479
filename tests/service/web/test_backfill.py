"""Backlogs, wild times and full queues, against a real service."""

import json
import signal
import threading
from dataclasses import replace

import numpy as np
import pytest
from websockets.sync.client import connect
from websockets.sync.server import serve

from service.limits import MAX_BODY_BYTES, MAX_DEFINITION_BYTES
from simulator import grid_d
from tests.servers import Service
from tests.service.driving import ROWS, START, Feeder, problem, rows
from ybus.client import Client, ClientError


def part(run, chosen, buses=slice(None), **changes):
    return replace(run, **{"t": run.t[chosen], "v": run.v[chosen, buses], "i": run.i[chosen, buses]} | changes)


def post(feeder, run, chosen, buses=slice(None), **changes):
    meters = [bus["id"] for bus in feeder.definition["buses"][buses]]
    body = rows(part(run, chosen, buses, **changes))
    return feeder.http.post(f"{feeder.path}/samples", content=body, headers=ROWS, params={"meters": meters})


def counted(feeder, *names):
    counters = feeder.read("counters")
    return [counters[name] for name in names]


@pytest.mark.parametrize("live_first", [False, True])
def test_the_backlogs_of_two_gateways_count_once_each_in_any_order(http, live_first):
    first, second, outage = slice(7), slice(7, None), np.r_[400:1000]
    with Feeder(http, grid_d()) as undisturbed, Feeder(http, grid_d()) as feeder:
        before = feeder.simulation.run(700)
        feeder.simulation.open(*feeder.simulation.grid.trip)
        after = feeder.simulation.run(400)
        run = replace(before, **{name: np.concatenate([getattr(before, name), getattr(after, name)]) for name in "tvi"})
        post(undisturbed, run, np.r_[:1100])
        post(feeder, run, np.r_[:400, 1000:1050] if live_first else np.r_[:400])
        post(feeder, run, outage, first)
        post(feeder, run, np.r_[1000:1100])
        for piece in np.split(np.random.default_rng(0).permutation(outage), 6) * 2:
            assert post(feeder, run, piece, second).json() == {"accepted": 100, "rejected": []}

        assert counted(feeder, "samples", "late", "incomplete", "outliers") == [1100, 0, 0, 0]
        assert [event[1:4] for event in feeder.events() if event[1] not in ("meter_silent", "meter_back")] == [
            ("line_opened", "7", "10")
        ]
        topology, expected = feeder.read("topology"), undisturbed.read("topology")["expected_error"]
        assert (topology["status"], topology["problems"]) == ("settled", [])
        assert topology["expected_error"] == pytest.approx(expected, rel=0.05)
        wanted = undisturbed.admittance()
        assert np.linalg.norm(feeder.admittance() - wanted) < 0.3 * expected * np.linalg.norm(wanted)


def test_a_sender_is_told_of_samples_beyond_the_horizon_but_not_of_a_retry(http):
    with Feeder(http, rate=1 / 60) as feeder:
        run = feeder.simulation.run(100)
        for _ in range(2):
            assert post(feeder, run, np.r_[2:70, 71:100]).json() == {"accepted": 97, "rejected": []}
        reply = post(feeder, run, np.r_[0, 5, 70, 1]).json()
        assert (reply["accepted"], [(each["index"], each["code"]) for each in reply["rejected"]]) == (
            2,
            [(0, "too_late"), (3, "too_late")],
        )
        assert problem(post(feeder, run, np.r_[0, 1, 0]), 422) == "no_usable_samples"
        assert counted(feeder, "samples", "late", "backfilled") == [98, 5, 1]
        late = next(each for each in feeder.read("topology")["problems"] if each["code"] == "samples_late")
        assert "reset" not in late["detail"]


@pytest.mark.parametrize("ahead", [50.01, 3e7])
def test_one_wild_time_costs_no_other_sample(http, ahead):
    with Feeder(http, rate=8) as feeder:
        feeder.send(100)
        wild = feeder.simulation.run(1)
        post(feeder, wild, np.r_[0], t=wild.t + ahead)
        assert feeder.read("counters")["t"] > START + ahead
        assert feeder.send(100) == {"accepted": 100, "rejected": []}
        feeder.simulation.open(*feeder.simulation.grid.trip)
        feeder.send(5)
        assert [(event[1], event[4]) for event in feeder.events()] == [("line_opened", START + 201 / 8)]
        assert counted(feeder, "samples", "late", "t") == [206, 0, START + 205 / 8]


@pytest.mark.long
def test_a_stream_that_pipelines_into_a_full_backlog_is_told_to_wait_and_stays_open(tmp_path):
    with Service(tmp_path, max_backlog_mib=0.01) as service, Feeder(service.http) as feeder:
        messages = [rows(feeder.simulation.run(20)) for _ in range(30)]
        worker = service.child("small-worker-1")
        with connect(feeder.stream_url(), proxy=None, max_queue=None) as stream:
            worker.send_signal(signal.SIGSTOP)
            try:
                for message in messages:
                    stream.send(message)
                # Were each message given its own patience, this pong would take minutes.
                assert stream.ping().wait(20)
                answers = [json.loads(stream.recv()) for _ in messages]
            finally:
                worker.send_signal(signal.SIGCONT)
            assert {(a.get("code"), a.get("retry_after")) for a in answers} == {(None, None), ("backlog_full", 1)}
            for message, answer in zip(messages, answers, strict=True):
                while answer["type"] == "error":
                    feeder.read("counters")
                    stream.send(message)
                    answer = json.loads(stream.recv())
        assert counted(feeder, "samples", "duplicate") == [600, 0]


def test_the_client_says_that_a_message_is_too_large_and_takes_a_large_reply(service_url, feeder):
    phasors = np.ones((MAX_BODY_BYTES // 200 + 1, 6), complex)
    with Client(service_url, patience=0) as client, client.stream(feeder.name) as stream:
        for attempt in (
            lambda: stream.send(np.arange(len(phasors)), phasors, phasors),
            lambda: client.declare(feeder.name, {"name": "x" * 8 * MAX_DEFINITION_BYTES}),
        ):
            with pytest.raises(ClientError) as raised:
                attempt()
            assert (raised.value.code, raised.value.temporary) == ("too_large", False)
        ack = stream.send(np.r_[START, np.full(15_000, -1)], phasors[:15_001], phasors[:15_001])
        assert (ack.accepted, len(ack.rejected)) == (1, 15_000)


def test_the_client_says_so_too_when_a_proxy_has_a_lower_limit():
    with serve(list, "127.0.0.1", 0, max_size=100) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{proxy.socket.getsockname()[1]}"
        with Client(url, patience=0) as client, client.stream("north") as stream, pytest.raises(ClientError) as raised:
            stream.send(START, np.ones(6), np.ones(6))
    assert raised.value.code == "too_large"
