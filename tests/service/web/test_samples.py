import json
import socket
from dataclasses import replace

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosedError, InvalidStatus
from websockets.sync.client import connect

from service.limits import MAX_BODY_BYTES
from simulator import grid_d
from tests.service.driving import ROWS, Feeder, as_json, problem, rows


def test_both_transports_and_both_encodings_give_one_estimate(http, feeder):
    feeder.send(400)
    with Feeder(http) as mixed, connect(mixed.stream_url(), proxy=None) as stream:
        run = mixed.simulation.run
        assert http.post(f"{mixed.path}/samples", json=as_json(run(170))).json() == {"accepted": 170, "rejected": []}
        stream.send(rows(run(130)))
        stream.send(json.dumps(as_json(run(100))))
        assert [json.loads(stream.recv())["accepted"] for _ in range(2)] == [130, 100]
        np.testing.assert_allclose(mixed.admittance(), feeder.admittance(), rtol=1e-6, atol=1e-6)
    assert feeder.simulation.grid.relative_error(feeder.admittance()) < 0.1


def test_a_retried_batch_counts_once(feeder):
    body = rows(feeder.simulation.run(8))
    assert [feeder.post(body).status_code for _ in range(2)] == [202, 202]
    counters = feeder.read("counters")
    assert (counters["samples"], counters["duplicate"], counters["backlog"]) == (8, 8, 0)


def test_a_bad_sample_is_refused_alone(http, feeder):
    batch = as_json(feeder.simulation.run(4))
    batch["samples"][2]["v"]["re"].pop()
    reply = http.post(f"{feeder.path}/samples", json=batch)
    assert (reply.status_code, [refused["index"] for refused in reply.json()["rejected"]]) == (202, [2])
    reply = http.post(f"{feeder.path}/samples", json={"samples": batch["samples"][2:3]})
    problem(reply, 422)
    assert reply.json()["rejected"][0]["index"] == 0
    assert feeder.read("counters")["received"] == 3


@pytest.mark.parametrize("body", [b"", b"{", b"\xff\xfe", b"[" * 100_000, b'{"samples": 3}'], ids=range(5))
def test_an_unreadable_body_changes_nothing(http, feeder, body):
    reply = http.post(f"{feeder.path}/samples", content=body)
    assert reply.status_code in (400, 413, 422)
    problem(reply, reply.status_code)
    assert feeder.summary()["age"] is None


def test_a_body_over_the_limit_is_refused_before_it_is_sent(http, feeder):
    with socket.create_connection((http.base_url.host, http.base_url.port), timeout=60) as connection:
        head = f"POST {feeder.path}/samples HTTP/1.1\r\nHost: localhost\r\nContent-Length: {MAX_BODY_BYTES + 1}\r\n\r\n"
        connection.sendall(head.encode())
        assert connection.recv(12) == b"HTTP/1.1 413"


def test_a_chunked_body_is_cut_off_at_the_limit(http, feeder):
    chunks = (bytes(2**20) for _ in range(MAX_BODY_BYTES // 2**20 + 1))
    assert problem(http.post(f"{feeder.path}/samples", content=chunks, headers=ROWS), 413) == "too_large"


def test_a_stream_answers_in_order_and_survives_bad_messages(feeder):
    with connect(feeder.stream_url(), proxy=None) as stream:
        for message in (rows(feeder.simulation.run(3)), "nonsense", b"short", b"", rows(feeder.simulation.run(2))):
            stream.send(message)
        answers = [json.loads(stream.recv()) for _ in range(5)]
    assert [answer["type"] for answer in answers] == ["ack", "error", "error", "error", "ack"]
    assert all(answer["code"] and answer["detail"] for answer in answers[1:4])
    assert feeder.read("admittance")["samples"] == 5


def test_a_stream_follows_its_feeder_through_a_reset_and_a_deletion(http, feeder):
    with connect(feeder.stream_url(), proxy=None) as stream:
        stream.send(rows(feeder.simulation.run(3)))
        assert json.loads(stream.recv())["accepted"] == 3
        other = Feeder(http, grid_d(), name=feeder.name).declare(reset=True)
        stream.send(rows(other.simulation.run(4)))
        assert json.loads(stream.recv())["accepted"] == 4
        http.delete(feeder.path)
        stream.send(rows(other.simulation.run(4)))
        assert json.loads(stream.recv())["code"] == "unknown_feeder"


def test_a_stream_to_an_unknown_feeder_is_refused_with_a_problem_document(http):
    with pytest.raises(InvalidStatus) as refusal:
        connect(Feeder(http).stream_url(), proxy=None)
    assert json.loads(refusal.value.response.body)["code"] == "unknown_feeder"


def test_a_message_over_the_limit_closes_the_stream_and_stores_nothing(feeder):
    def send_too_much(stream):
        stream.send(bytes(MAX_BODY_BYTES + 1))
        stream.recv()

    with connect(feeder.stream_url(), proxy=None) as stream, pytest.raises(ConnectionClosedError):
        send_too_much(stream)
    assert feeder.summary()["age"] is None


def test_rows_without_their_content_type_and_csv_are_told_the_remedy(http, feeder):
    def detail(body):
        reply = http.post(f"{feeder.path}/samples", content=body)
        problem(reply, 400)
        return reply.json()["detail"]

    assert "Content-Type: application/octet-stream" in detail(rows(feeder.simulation.run(2)))
    assert "`ybus send`" in detail(b"time,bus,v_mag,v_deg")
    assert "Content-Type" not in detail(b'{"samples": [')


def test_rows_may_be_the_shares_of_named_meters(http, feeder):
    run, ids = feeder.simulation.run(5), [bus["id"] for bus in feeder.definition["buses"]]
    first, rest = (replace(run, v=run.v[:, part].copy(), i=run.i[:, part].copy()) for part in ([1, 0], slice(2, None)))
    reply = http.post(f"{feeder.path}/samples?meters={ids[1]},{ids[0]}", content=rows(first), headers=ROWS)
    assert reply.json() == {"accepted": 5, "rejected": []}
    with connect(f"{feeder.stream_url()}?meters={','.join(ids[2:])}", proxy=None) as stream:
        stream.send(rows(rest))
        assert json.loads(stream.recv())["accepted"] == 5
    assert [feeder.read("counters")[name] for name in ("samples", "merged")] == [5, 5]


@pytest.mark.parametrize(
    ("query", "code"),
    [("meters=nobody", "unknown_meter"), ("meter=1", "invalid_parameter"), ("voltages=-1", "invalid_parameter")],
)
def test_a_wrong_parameter_is_refused_on_both_transports(http, feeder, query, code):
    body = rows(feeder.simulation.run(1))
    assert problem(http.post(f"{feeder.path}/samples?{query}", content=body, headers=ROWS), 422) == code
    with pytest.raises(InvalidStatus) as refusal:
        connect(f"{feeder.stream_url()}?{query}", proxy=None)
    assert json.loads(refusal.value.response.body)["code"] == code
