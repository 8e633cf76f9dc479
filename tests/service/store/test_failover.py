"""Failovers of real servers: behind one address, under Sentinel, and in a cluster."""

import httpx
import pytest

from service.store.connection import Connection
from service.store.layout import Keys
from service.store.lease import Lease, LeaseLost, Membership
from service.store.scripts import script
from tests.replication import Pair, Shards, Watched, in_step, replication
from tests.servers import SYSTEM_REDIS, Service, eventually, ybus
from tests.service.driving import Feeder, problem, rows
from tests.service.ordeal import deliver


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with Pair(tmp_path_factory.mktemp("pair"), SYSTEM_REDIS) as running:
        yield running


@pytest.fixture(scope="module")
def service(pair, tmp_path_factory):
    """The URL's options would change how replies are read, were they obeyed."""
    url = f"{pair.url}?protocol=3&decode_responses=true"
    with Service(tmp_path_factory.mktemp("service"), redis=url, redis_replicas=1) as running:
        yield running


def send(feeder, count):
    deliver(feeder, rows(feeder.simulation.run(count)))


def counted(feeder):
    counters = eventually(lambda: feeder.read("counters"), ignoring=(httpx.HTTPStatusError,))
    return counters["samples"], counters["backlog"]


def test_after_a_planned_failover_behind_one_address_samples_are_taken_again(pair, service):
    with Feeder(service.http) as feeder:
        send(feeder, 10)
        pair.hand_over()
        send(feeder, 10)
        assert counted(feeder) == (20, 0)


def test_what_the_replica_lacks_is_not_acknowledged_and_a_worker_ahead_of_it_skips_nothing(pair, service):
    with Feeder(service.http) as feeder:
        send(feeder, 10)
        service.http.post(f"{feeder.path}/setpoints/pause").raise_for_status()
        with pair.feed.cut():
            assert problem(feeder.post(rows(feeder.simulation.run(6))), 503) == "not_replicated"
            assert problem(service.http.post(f"{feeder.path}/setpoints/resume"), 503) == "not_replicated"
            assert counted(feeder) == (16, 0)
            pair.lose_primary()
        pair.replace_replica()
        for _ in range(5):
            send(feeder, 1)
        assert (counted(feeder), feeder.summary()["paused"]) == ((15, 0), True)


def test_a_lease_does_not_outlast_a_promotion_even_if_its_holder_sees_no_break(pair):
    redis, keys = Connection(pair.url), Keys("unlisted")
    redis.run("define", keys, "", 1, 1, "{}", "first", "small", 1)
    with redis.session(keys.log) as session:
        lease = Lease(redis, session, "unlisted", 600)
        assert lease.acquire(Membership(redis, "small:ann", 600), "small")
        lease.commit({})
        for _ in range(2):
            pair.hand_over()
        with pytest.raises(LeaseLost):
            lease.commit({})


@pytest.mark.parametrize("lost", [1, 2])
def test_a_delete_or_restore_whose_reply_was_lost_succeeds_when_it_is_repeated(pair, service, lost):
    """The service repeats a command once. If that reply is lost too, the client does."""
    feeder = Feeder(service.http).declare()
    send(feeder, 10)
    archive = feeder.get("backup").content
    requests = {"delete": ("DELETE", feeder.path, None), "restore": ("PUT", f"{feeder.path}/backup", archive)}
    for name, (method, path, body) in requests.items():
        pair.address.lose_replies(script(name).sha.encode(), lost)
        statuses = [service.http.request(method, path, content=body).status_code for _ in range(lost + 1)]
        assert statuses == [*[503] * (lost - 1), 204, {"delete": 404, "restore": 409}[name]]
        assert not pair.address.replies_to_lose
    assert counted(feeder) == (10, 0)


def test_while_redis_lacks_replicas_it_is_read_and_setpoints_hold(pair, service):
    with Feeder(service.http, probes=True, design={"stale_after": 600}) as feeder:
        send(feeder, 10)
        feeder.read("topology")
        pair.primary.client.config_set("min-replicas-to-write", 2)
        try:
            assert problem(feeder.post(rows(feeder.simulation.run(1))), 503) == "not_replicated"
            for route in ("topology", "admittance", "counters", "events"):
                assert [feeder.get(route, fresh=fresh).status_code for fresh in (False, True)] == [200, 200]
            assert (feeder.summary()["samples"], service.http.get("/readyz").status_code) == (10, 200)
            assert feeder.read("setpoints", fresh=False)["reason"] == "not_replicated"
        finally:
            pair.primary.client.config_set("min-replicas-to-write", 0)


@pytest.mark.long
def test_sentinel_is_followed_to_the_promoted_replica_which_has_all_that_was_acknowledged(tmp_path):
    with Watched(tmp_path) as watched, Service(tmp_path, redis=watched.url) as service:
        feeder, old = Feeder(service.http).declare(), watched.primary
        send(feeder, 10)
        # No setting says so: the replica is waited for because it is there.
        assert old.client.info("commandstats")["cmdstat_wait"]["calls"] >= 2
        old.kill()
        send(feeder, 10)
        assert (counted(feeder), watched.primary is old) == ((20, 0), False)
        assert "watch" not in service.log().replace("watches", "")
        run = ybus("serve", "--port", 0, redis=watched.url.replace("/grid", "/gird"))
        assert (run.returncode, 'no primary named "gird"' in run.stderr) == (2, True)


@pytest.mark.long
def test_a_clusters_shard_is_followed_to_its_replica(tmp_path):
    with Shards(tmp_path) as cluster, Service(tmp_path, redis=cluster.url, redis_replicas=1) as service:
        feeder = Feeder(service.http).declare()
        send(feeder, 10)
        primary, replica = cluster.roles(cluster.shard_of(Keys(feeder.name).log))
        primary.kill()
        eventually(lambda: replication(replica)["role"] == "master")
        assert counted(feeder) == (10, 0)
        primary.start()
        in_step(replica, primary)
        send(feeder, 10)
        assert counted(feeder) == (20, 0)
