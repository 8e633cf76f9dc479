"""What clients see while Redis, a worker or one feeder is in trouble, and afterwards."""

import json
from contextlib import ExitStack

import httpx
from websockets.sync.client import connect

from tests.servers import eventually, worker_stopped
from tests.service.driving import Feeder, metrics, problem, rows


def samples(feeder):
    return eventually(lambda: feeder.read("admittance"), ignoring=(httpx.HTTPStatusError,))["samples"]


def test_while_redis_is_away_clients_are_told_to_retry_and_the_service_recovers(server, service):
    with Feeder(service.http) as feeder, connect(feeder.stream_url(), proxy=None) as stream:
        feeder.send(20)
        body = rows(feeder.simulation.run(5))
        server.kill()
        try:
            for reply in (feeder.post(body), feeder.get("topology"), service.http.get("/readyz")):
                assert (problem(reply, 503), reply.headers["retry-after"]) == ("unavailable", "1")
            stream.send(body)
            assert json.loads(stream.recv())["retry_after"] == 1
            assert service.http.get("/healthz").status_code == 200
            assert metrics(service.http) == {"ybus_redis_up": 0}
        finally:
            server.start()
        stream.send(body)
        assert json.loads(stream.recv())["accepted"] == 5
        assert samples(feeder) == 25


def test_a_full_redis_refuses_samples_until_the_worker_has_made_room(server, service):
    with Feeder(service.http) as feeder:
        feeder.send(20)
        server.client.config_set("maxmemory", 1)
        try:
            reply = feeder.post(body := rows(feeder.simulation.run(5)))
            assert (problem(reply, 503), reply.headers["retry-after"]) == ("store_full", "1")
            assert samples(feeder) == 20
            eventually(lambda: server.client.xlen(f"ybus:{{{feeder.name}}}:log") <= 1)
            assert service.http.post(f"{feeder.path}/setpoints/pause").status_code == 200
        finally:
            server.client.config_set("maxmemory", 0)
        assert feeder.post(body).status_code == 202
        assert samples(feeder) == 25


def test_a_full_backlog_refuses_its_own_feeder_only_and_reads_do_not_wait(service):
    with Feeder(service.http) as busy, Feeder(service.http) as other:
        busy.read("topology")
        with worker_stopped(service):
            busy.send(2000)
            reply = busy.post(body := rows(busy.simulation.run(1000)))
            assert (problem(reply, 429), reply.headers["retry-after"]) == ("backlog_full", "1")
            other.send(10)
            assert busy.read("counters", fresh=False)["backlog"] == 2000
            stale = busy.read("topology", fresh=False)
            assert (stale["samples"], stale["behind"], stale["age"] > 0) == (0, 2000, True)
            eventually(lambda: metrics(service.http, feeder=busy.name)["ybus_lag_seconds"] > 0)
        eventually(lambda: busy.post(body).status_code == 202)
        assert (samples(busy), samples(other)) == (3000, 10)
        for route in ("topology", "admittance", "meters", "state"):
            assert [busy.read(route)[name] for name in ("behind", "age")] == [0, 0]


def test_the_last_samples_of_a_stream_are_published_unasked_and_without_a_checkpoint(server, service):
    with Feeder(service.http) as feeder:
        feeder.send(100)
        feeder.read("state")
        stored = server.client.hget(meta := f"ybus:{{{feeder.name}}}:meta", "stored")
        feeder.send(1)
        eventually(lambda: feeder.read("topology", fresh=False)["samples"] == 101)
        assert server.client.hget(meta, "stored") == stored
        service.kill([service.child("small-worker-1")])
        feeder.send(1)
        assert [feeder.read("counters")[name] for name in ("samples", "received", "backlog")] == [102, 102, 0]


def test_the_number_of_feeders_is_limited(service):
    with ExitStack() as stack:
        feeders = [stack.enter_context(Feeder(service.http)) for _ in range(5)]
        extra = Feeder(service.http)
        assert problem(service.http.put(extra.path, json=extra.definition), 409) == "too_many_feeders"
        feeders[0].declare(reset=True)
