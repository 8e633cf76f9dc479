"""What clients see while Redis, a worker or one feeder is in trouble, and afterwards."""

import json
from contextlib import ExitStack, contextmanager

import httpx
import pytest
from websockets.sync.client import connect

from tests.servers import eventually
from tests.service.driving import Feeder, metrics, problem, rows


@contextmanager
def worker_stopped(service):
    worker = service.child("small-worker-1")
    worker.suspend()
    try:
        yield
    finally:
        worker.resume()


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
            assert server.client.xlen(f"ybus:{{{feeder.name}}}:log") <= 1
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
            assert busy.read("topology", fresh=False)["samples"] == 0
            eventually(lambda: metrics(service.http, feeder=busy.name)["ybus_lag_seconds"] > 0)
        eventually(lambda: busy.post(body).status_code == 202)
        assert (samples(busy), samples(other)) == (3000, 10)


def test_the_number_of_feeders_is_limited(service):
    with ExitStack() as stack:
        feeders = [stack.enter_context(Feeder(service.http)) for _ in range(5)]
        extra = Feeder(service.http)
        assert problem(service.http.put(extra.path, json=extra.definition), 409) == "too_many_feeders"
        feeders[0].declare(reset=True)


def flip_a_bit(redis, key):
    redis.setrange(f"{key}:state", 900, bytes([redis.getrange(f"{key}:state", 900, 900)[0] ^ 1]))


DAMAGE = {
    "a flipped bit": (flip_a_bit, "state_damaged"),
    "a lost checkpoint": (lambda redis, key: redis.delete(f"{key}:state"), "state_damaged"),
    "a later release": (lambda redis, key: redis.hset(f"{key}:meta", "format", 2), "state_too_new"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_state_is_reported_and_kept_and_stops_no_other_feeder(server, service, damage):
    harm, code = DAMAGE[damage]
    with Feeder(service.http) as broken, Feeder(service.http) as sound:
        key = f"ybus:{{{broken.name}}}"
        broken.send(30)
        broken.read("topology")
        with worker_stopped(service):
            harm(server.client, key)
            server.client.hset(f"{key}:meta", "lease_until", 0)
        damaged = server.client.get(f"{key}:state")
        broken.send(5)
        sound.send(7)
        assert problem(broken.get("topology", fresh=True), 503) == code
        assert problem(broken.get("admittance"), 503) == code
        assert broken.read("setpoints")["reason"] == "feeder_failed"
        assert (broken.summary()["status"], broken.summary()["backlog"]) == ("failed", 5)
        assert samples(sound) == 7
        assert server.client.get(f"{key}:state") == damaged

        broken.declare(reset=True).send(3)
        assert broken.read("admittance")["samples"] == 3


def test_an_entry_that_cannot_be_taken_stops_its_feeder_and_stays_in_the_log(server, service):
    with Feeder(service.http) as broken, Feeder(service.http) as sound:
        key = f"ybus:{{{broken.name}}}"
        broken.read("topology")
        with worker_stopped(service):
            position = server.client.hincrby(f"{key}:meta", "head")
            server.client.xadd(
                f"{key}:log", {"kind": "samples", "body": "junk", "samples": 0, "at": 0}, f"{position}-0"
            )
        broken.send(5)
        sound.send(7)
        problem(broken.get("topology", fresh=True), 503)
        assert samples(sound) == 7
        assert server.client.xrange(f"{key}:log", f"{position}-0", count=1)[0][1][b"body"] == b"junk"
