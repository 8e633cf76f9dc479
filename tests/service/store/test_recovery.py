"""A feeder whose keys are damaged stops alone, and `ybus recover` gets it going with what it had learnt."""

import numpy as np
import pytest

from service.store.layout import FORMAT
from tests.servers import worker_stopped, ybus
from tests.service.driving import Feeder, problem, rows


def flip_a_bit(redis, key, checkpoint="state"):
    name, piece = max(redis.hgetall(f"{key}:{checkpoint}").items(), key=lambda item: len(item[1]))
    redis.hset(f"{key}:{checkpoint}", name, piece[:-1] + bytes([piece[-1] ^ 1]))


def log_junk(kind):
    def harm(redis, key):
        position = redis.hincrby(f"{key}:meta", "head")
        redis.xadd(f"{key}:log", {"kind": kind, "body": "junk", "samples": 0, "at": 0}, f"{position}-0")

    return harm


def lose_an_entry(redis, key):
    redis.hincrby(f"{key}:meta", "head")
    redis.hincrby(f"{key}:meta", "accepted_samples", 9)


def stop(server, service, feeder, harm):
    with worker_stopped(service):
        harm(server.client, key := f"ybus:{{{feeder.name}}}")
        server.client.hdel(f"{key}:meta", "lease")
    return key


DAMAGE = {
    "a flipped bit": (flip_a_bit, "checkpoint before the last"),
    "a lost checkpoint": (lambda redis, key: redis.delete(f"{key}:state"), "checkpoint before the last"),
    "an unreadable entry": (log_junk("samples"), "left out 0 samples"),
    "a lost entry": (lose_an_entry, "missing from the log"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_feeder_stops_alone_and_recovers_as_if_nothing_had_happened(server, service, damage):
    harm, step = DAMAGE[damage]
    with Feeder(service.http) as broken, Feeder(service.http) as sound:

        def send(count):
            body = rows(broken.simulation.run(count))
            for feeder in (broken, sound):
                feeder.post(body).raise_for_status()

        send(300)
        broken.read("topology")
        broken.simulation.open("2", "4")
        send(30)
        assert len(broken.events()) == 1
        key = stop(server, service, broken, harm)
        damaged = server.client.hgetall(f"{key}:state")
        send(5)
        assert problem(broken.get("topology", fresh=True), 503) == "state_damaged"
        assert f"ybus recover {broken.name}" in broken.get("admittance").json()["detail"]
        assert broken.read("setpoints")["reason"] == "feeder_failed"
        assert (broken.summary()["status"], sound.read("counters")["samples"]) == ("failed", 335)
        assert server.client.hgetall(f"{key}:state") == damaged

        outcome = service.http.post(f"{broken.path}/recover").raise_for_status().json()
        assert (outcome["had_stopped"], [step in taken for taken in outcome["steps"]]) == (True, [True])
        send(5)
        assert broken.read("counters") == sound.read("counters")
        assert broken.events() == sound.events()
        np.testing.assert_allclose(broken.admittance(), sound.admittance(), rtol=1e-7, atol=1e-7)


def test_the_command_goes_past_a_definition_that_cannot_be_applied(server, service):
    with Feeder(service.http) as feeder:
        feeder.send(20)
        assert service.http.post(f"{feeder.path}/recover").json() == {"had_stopped": False, "steps": []}
        stop(server, service, feeder, log_junk("define"))
        feeder.send(5)
        assert feeder.get("topology", fresh=True).status_code == 503
        run = ybus("recover", feeder.name, "--url", service.url)
        assert (run.returncode, run.stdout.splitlines()[0]) == (0, f"{feeder.name} is going again")
        assert "left out the samples that were sent under that definition" in run.stdout
        feeder.send(7)
        assert [feeder.read("counters")[name] for name in ("samples", "backlog")] == [27, 0]


@pytest.mark.parametrize(
    ("harm", "code", "advice"),
    [
        (lambda redis, key: [flip_a_bit(redis, key, c) for c in ("state", "spare")], "state_damaged", "backup"),
        (lambda redis, key: redis.hset(f"{key}:meta", "format", FORMAT + 1), "state_too_new", "format"),
    ],
)
def test_what_cannot_be_recovered_is_kept_until_a_reset(server, service, harm, code, advice):
    with Feeder(service.http) as feeder:
        for _ in range(2):
            feeder.send(10)
            feeder.read("state")
        key = stop(server, service, feeder, harm)
        damaged = server.client.hgetall(f"{key}:state")
        feeder.send(5)
        assert problem(feeder.get("topology", fresh=True), 503) == code
        reply = service.http.post(f"{feeder.path}/recover")
        assert (problem(reply, 409), advice in reply.json()["detail"]) == ("not_recovered", True)
        assert server.client.hgetall(f"{key}:state") == damaged
        feeder.declare(reset=True).send(3)
        assert feeder.read("admittance")["samples"] == 3
