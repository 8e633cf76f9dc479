"""The fence, and the commit behind it, against a real server."""

import random
import uuid
from contextlib import ExitStack

import pytest

from service.store.connection import Connection
from service.store.layout import EVENTS_KEPT, FLEET_KEYS, FORMAT, Keys
from service.store.lease import BYTES_PER_WRITE, Lease, LeaseLost, Membership
from tests.servers import eventually


class Bench:
    """A feeder with three batches in its log, and two workers on the roll."""

    def __init__(self, server):
        self.client, self.redis, self.name = server.client, Connection(server.url), uuid.uuid4().hex
        self.keys, self.sessions = Keys(self.name), ExitStack()
        self.redis.run("define", self.keys, "", 1, FORMAT, "{}", "first", "small", 1)
        for body in "abc":
            self.redis.run("append", self.keys, "first", body, 1, 1000)
        self.ann, self.bob = (Membership(self.redis, f"small:{name}", 600) for name in ("ann", "bob"))
        for worker in (self.ann, self.bob, self.ann):
            worker.heartbeat()

    def take(self, worker, duration=600):
        lease = Lease(self.redis, self.sessions.enter_context(self.redis.session(self.keys.log)), self.name, duration)
        return lease, lease.acquire(worker, "small")

    def everything(self):
        # A hash's dump changes order as Redis rehashes it.
        client = self.client
        return [client.hgetall(key) if client.type(key) == b"hash" else client.dump(key) for key in self.keys]

    def assert_fenced(self, lease):
        before = self.everything()
        with pytest.raises(LeaseLost):
            lease.commit({"a": 1}, state=[b"stale"], position=2**52, results={"topology": b"x"}, events={1: b"{}"})
        with pytest.raises(LeaseLost):
            lease.commit({"a": 1})
        with pytest.raises(LeaseLost):
            lease.renew()
        lease.release()
        assert self.everything() == before


@pytest.fixture
def bench(server):
    bench = Bench(server)
    with bench.sessions:
        yield bench


def test_the_log_is_kept_from_the_spare_checkpoint_on(bench):
    lease, found = bench.take(bench.ann)
    entries = lease.entries(found.number("stored"), wait=0)
    assert [entry.body for entry in entries] == [b"{}", b"a", b"b", b"c"]
    lease.commit({}, state=[b"through ", b"a"], position=entries[1].position)
    lease.commit({}, state=[b"through ", b"b"], position=entries[2].position)
    lease, found = bench.take(bench.ann)
    assert (found.state, found.number("stored"), lease.spare()) == (b"through b", entries[2].position, b"through a")
    assert [entry.body for entry in lease.entries(0, wait=0)] == [b"b", b"c"]
    lease.commit({}, state=[b"through c"], position=entries[3].position, keep_spare=False)
    assert (lease.entries(0, wait=0), lease.spare()) == ([], None)


def test_a_checkpoint_writes_only_the_pieces_that_changed_and_arrives_whole(bench):
    lease, found = bench.take(bench.ann)
    bench.client.set(bench.keys[6], b"left by a dead worker")
    lasting, written = [random.Random(k).randbytes(BYTES_PER_WRITE // 2 + 1) for k in range(3)], []
    for number in range(5):
        if number == 4:
            bench.client.delete(bench.keys[6])
        state, before = [*lasting, b"%d" % number, lasting[0]], bench.client.info()["total_net_input_bytes"]
        lease.commit({}, state=state, position=found.number("head"))
        written.append((bench.client.info()["total_net_input_bytes"] - before) // len(lasting[0]))
        assert b"".join(bench.redis.run("read", bench.keys, "state", "head")[1]) == b"".join(state)
        assert bench.client.hlen(bench.keys[2]) == 5
    assert written == [3, 3, 0, 0, 3]


def test_a_live_worker_keeps_its_feeder_until_it_lets_go(bench):
    lease, _ = bench.take(bench.ann)
    assert bench.take(bench.bob)[1] is None
    lease.release()
    assert bench.take(bench.bob)[1] is not None


def test_an_expired_lease_may_write_until_another_takes_over(bench):
    lease, _ = bench.take(bench.ann, duration=0.01)
    until = int(bench.client.hget(bench.keys[0], "lease_until"))
    eventually(lambda: (clock := bench.client.time())[0] * 1000 + clock[1] // 1000 > until)
    lease.commit({"late": 1})
    assert eventually(lambda: bench.take(bench.bob)[1]).number("late") == 1
    bench.assert_fenced(lease)


def test_a_worker_that_has_left_the_roll_is_fenced_off_without_waiting(bench):
    lease, _ = bench.take(bench.ann)
    bench.ann.leave()
    bench.bob.heartbeat()
    assert bench.take(bench.bob)[1] is not None
    bench.assert_fenced(lease)


def test_a_deleted_feeder_cannot_be_written_back(bench):
    lease, _ = bench.take(bench.ann)
    bench.redis.run("delete", bench.keys)
    bench.redis.run("settle", bench.keys, "deleted")
    bench.assert_fenced(lease)
    assert bench.everything() == [None] * len(bench.keys)


def test_events_are_bounded_and_a_repeated_commit_doubles_none(bench):
    lease, _ = bench.take(bench.ann)
    for _ in range(2):
        lease.commit({}, events={number: str(number).encode() for number in range(1, EVENTS_KEPT + 6)})
    assert bench.client.xlen(bench.keys.events) == EVENTS_KEPT
    assert bench.redis.run("events", bench.keys, 0, 2) == [[b"6", b"7"], EVENTS_KEPT + 5]


def test_workers_learn_each_others_load_and_none_is_given_feeders_twice_running(bench):
    bench.redis.run("fleet", FLEET_KEYS, "register", bench.name, "small")
    bench.ann.weigh(0.9)
    assert bench.bob.weigh(0.1) == {"small:ann": 0.9, "small:bob": 0.1}
    assert [bench.ann.hand_over([bench.name, "gone"], "small:bob", 600) for _ in range(2)] == [True, False]
    assert bench.bob.placements() == {bench.name: "small:bob"}
    bench.redis.run("fleet", FLEET_KEYS, "unregister", bench.name)
    assert bench.bob.placements() == {}
