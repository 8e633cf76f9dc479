"""Two replicas on a three-node cluster with a password, and one on TLS."""

import copy

import httpx
import pytest
import trustme

from tests.servers import SYSTEM_REDIS, RedisServer, Service, eventually, free_port, redis_cluster, ybus
from tests.service.driving import Feeder, metrics
from tests.service.ordeal import SWITCH_EVERY, Load

PASSWORD = "5ecre7"


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    with redis_cluster(tmp_path_factory.mktemp("cluster"), PASSWORD) as running:
        yield running


@pytest.fixture(scope="module")
def replicas(nodes, tmp_path_factory):
    first, second = (Service(tmp_path_factory.mktemp("replica"), redis=n.url, lease_seconds=2) for n in nodes[:2])
    with first, second:
        eventually(lambda: metrics(first.http).get("ybus_workers") == 4)
        yield first, second
    assert PASSWORD not in first.log() + second.log()


def through(replica, feeder):
    """The same feeder and simulation, by way of another replica."""
    twin = copy.copy(feeder)
    twin.http = replica.http
    return twin


def holder(replicas, feeder):
    taken = [(r["time"], k) for k in (0, 1) for r in replicas[k].records("feeder taken") if r["feeder"] == feeder.name]
    return replicas[max(taken)[1]]


def test_any_replica_answers_any_request_with_the_same_numbers(replicas):
    with Feeder(replicas[0].http, probes=True, design={"stale_after": 600}) as here:
        there = through(replicas[1], here)
        for feeder in (here, there) * 3:
            feeder.send(100)
        for route in ("setpoints", "topology", "admittance", "state", "counters", "events"):
            assert here.read(route) == there.read(route)
        assert len(here.read("setpoints")["setpoints"]) == 2
        assert there.read("admittance")["samples"] == 600
        replicas[1].http.post(f"{there.path}/setpoints/pause")
        assert here.read("setpoints", fresh=False)["reason"] == "paused"


def test_a_worker_paused_past_its_lease_is_replaced_and_changes_nothing_when_it_wakes(replicas):
    with Feeder(replicas[0].http) as feeder:
        with Load([feeder]) as load:
            load.wait_for(SWITCH_EVERY - 2)
            feeder.read("counters")
            first = holder(replicas, feeder)
            worker = first.child("small-worker-1")
            worker.suspend()
            try:
                load.wait_for(5)
                feeder.read("counters")
                assert holder(replicas, feeder) is not first
            finally:
                worker.resume()
            eventually(lambda: holder(replicas, feeder) is first)
            load.wait_for(5)
        outcome = load.outcome(feeder, seed=0)
    assert outcome.holds, outcome
    assert outcome.events >= 1


@pytest.mark.long
def test_feeders_spread_over_shards_and_replicas_and_move_when_one_dies_or_joins(nodes, replicas):
    survivor, victim = replicas
    feeders = [Feeder(survivor.http, name=f"spread-{k}").declare() for k in range(20)]

    def advance(total):
        for feeder in feeders:
            feeder.send(3)
        assert [feeder.read("counters")["samples"] for feeder in feeders] == [total] * len(feeders)

    advance(3)
    assert all(node.client.keys("ybus:{spread-*") for node in nodes)
    assert {holder(replicas, feeder) for feeder in feeders} == {survivor, victim}
    victim.kill()
    advance(6)
    assert {holder(replicas, feeder) for feeder in feeders} == {survivor}
    victim.start()
    eventually(lambda: victim in {holder(replicas, feeder) for feeder in feeders})
    advance(9)
    for feeder in feeders:
        victim.http.delete(feeder.path).raise_for_status()
    assert all(key.startswith(b"ybus:{:fleet}") for node in nodes for key in node.client.scan_iter())


def test_the_service_recovers_when_the_clusters_nodes_come_back(nodes, replicas):
    with Feeder(replicas[0].http) as feeder:
        feeder.send(10)
        for node in nodes:
            node.kill()
        assert feeder.get("topology").status_code == 503
        for node in nodes:
            node.start()
        eventually(lambda: feeder.get("counters", fresh=True).is_success)
        feeder.send(10)
        assert eventually(lambda: feeder.read("counters"), ignoring=(httpx.HTTPStatusError,))["samples"] == 20


def test_a_wrong_password_is_refused_at_the_start_without_being_shown(nodes):
    run = ybus("serve", "--port", 0, redis=nodes[0].url.replace(PASSWORD, "hunter2"))
    assert (run.returncode, "refused the credentials" in run.stderr, "hunter2" in run.stderr) == (2, True, False)


@pytest.mark.skipif(SYSTEM_REDIS is None, reason="the embedded server is built without TLS; install redis-server")
def test_redis_is_reached_over_tls(tmp_path):
    authority, root, certificate, port = trustme.CA(), tmp_path / "ca.pem", tmp_path / "server.pem", free_port()
    authority.cert_pem.write_to_path(root)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(certificate)
    url = f"rediss://:{PASSWORD}@127.0.0.1:{port}?ssl_ca_certs={root}"
    options = ["--tls-port", port, "--tls-cert-file", certificate, "--tls-key-file", certificate]
    options += ["--tls-auth-clients", "no", "--requirepass", PASSWORD]
    with (
        RedisServer(tmp_path / "redis", *options, binary=SYSTEM_REDIS, url=url),
        Service(tmp_path, redis=url) as service,
        Feeder(service.http) as feeder,
    ):
        feeder.send(12)
        assert feeder.read("admittance")["samples"] == 12
