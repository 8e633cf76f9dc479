"""The faults of an ordeal, for each way of running Redis. Each is over, or will heal by itself, when it returns."""

import random
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import partial

import psutil
import redis

from service.store.scripts import script
from tests.replication import Pair, Shards, Watched, replication
from tests.servers import Service, eventually, full_disk, small_disk
from tests.service.driving import Feeder
from tests.service.ordeal import SWITCH_EVERY, Load

# Restarting an interpreter or electing a primary takes seconds, and a long run must be able to end.
RARE, COMMON = 1, 4


def _toggled(items, item):
    return [other for other in items if other != item] if item in items else [*items, item]


def _retuned(definition):
    return definition | {"false_alarm_rate": 1e-10 if definition.get("false_alarm_rate") == 1e-9 else 1e-9}


def _with_or_without_a_tie(definition):
    return definition | {"lines": _toggled(definition["lines"], {"from": "1", "to": "6", "normal": "open"})}


def _with_or_without_a_spur(definition):
    """The meters are listed, so that the rows need no column for its bus."""
    meters = definition.get("meters") or [{"id": bus["id"], "bus": bus["id"]} for bus in definition["buses"]]
    buses = _toggled(definition["buses"], {"id": "spur", "kind": "junction"})
    lines = _toggled(definition["lines"], {"from": "6", "to": "spur", "r": 0.01, "x": 0.02})
    return definition | {"meters": meters, "buses": buses, "lines": lines}


EDITS = (_retuned, _with_or_without_a_tie, _with_or_without_a_spur)


class Site(ExitStack):
    """A service with its Redis. `faults` gives each fault's weight, and the function that brings it about."""

    lease_seconds = workers = feeders = 1

    def __init__(self, directory, chance):
        super().__init__()
        self.directory, self.chance = directory, chance
        self.faults = {
            "kill: a worker": (COMMON, partial(self.kill, "small-worker-1")),
            "kill: a web process": (COMMON, partial(self.kill, "web-1")),
            "freeze: a worker": (COMMON, lambda: self.freeze(self.service.child("small-worker-1"))),
            "freeze: a web process": (RARE, lambda: self.freeze(self.service.child("web-1"))),
            "edit: a definition": (COMMON, self.edit),
            "edit: a pause or its end": (COMMON, lambda: self.load.pause_or_resume(chance.choice(self.load.feeders))),
        }

    def serve(self, **settings):
        self.service = self.enter_context(
            Service(self.directory, lease_seconds=self.lease_seconds, workers=self.workers, **settings)
        )

    def linger(self):
        """Sometimes within a lease, and sometimes past it."""
        time.sleep(self.chance.uniform(0.1, 1.5 * self.lease_seconds))

    def kill(self, child):
        self.service.kill([self.service.child(child)])

    def freeze(self, process, meanwhile=None):
        process.suspend()
        try:
            (meanwhile or self.linger)()
        finally:
            process.resume()

    def edit(self):
        self.load.edit(self.chance.choice(self.load.feeders), self.chance.choice(EDITS))


class OwnRedis(Site):
    def __init__(self, directory, chance):
        super().__init__(directory, chance)
        self.enter_context(small_disk(directory / "data", 768))
        self.serve()
        self.faults |= {
            "kill: Redis": (COMMON, partial(self.kill, "redis")),
            "kill: the supervisor": (RARE, lambda: self.restart([self.service.process])),
            "kill: every process": (RARE, lambda: self.restart(self.service.family())),
            "freeze: Redis": (COMMON, lambda: self.freeze(self.service.child("redis"))),
            "full disk": (COMMON, self.fill_disk),
        }

    def restart(self, victims):
        self.service.kill(victims)
        self.service.start()

    def fill_disk(self):
        with full_disk(self.service):
            eventually(lambda: self.service.http.get("/readyz").json().get("code") == "disk_full")


class OneAddress(Site):
    def __init__(self, directory, chance):
        super().__init__(directory, chance)
        self.pair = pair = self.enter_context(Pair(directory))
        self.serve(redis=pair.url, redis_replicas=1)
        self.faults |= {
            "failover: planned": (COMMON, pair.hand_over),
            "failover: the primary dies": (COMMON, self.lose_primary),
            "failover: to a replica that is behind": (COMMON, self.lose_primary_that_is_ahead),
            "freeze: Redis": (RARE, lambda: self.freeze(psutil.Process(pair.primary.process.pid))),
            "cut link: to Redis": (COMMON, partial(self.cut, pair.address)),
            "cut link: to the replica": (RARE, partial(self.cut, pair.feed)),
            "cut link: before a reply": (COMMON, self.lose_reply),
        }

    def lose_primary(self):
        self.pair.lose_primary()
        self.pair.replace_replica()

    def lose_primary_that_is_ahead(self):
        with self.pair.feed.cut():
            self.linger()
            self.pair.lose_primary()
        self.pair.replace_replica()

    def cut(self, link):
        with link.cut():
            self.linger()

    def lose_reply(self):
        self.pair.address.lose_replies(script(self.chance.choice(["append", "commit"])).sha.encode())
        eventually(lambda: not self.pair.address.replies_to_lose)


class TwoWorkers(OneAddress):
    """The feeders of a worker that is frozen past its lease go to the other, and come back."""

    lease_seconds, workers, feeders = 2, 2, 3


class UnderSentinel(Site):
    def __init__(self, directory, chance):
        super().__init__(directory, chance)
        self.watched = self.enter_context(Watched(directory))
        self.serve(redis=self.watched.url, redis_replicas=1)
        self.faults |= {
            "failover: by Sentinel, planned": (COMMON, partial(self.replace, self.order)),
            "failover: by Sentinel, the primary dies": (COMMON, partial(self.replace, self.kill_primary)),
            "failover: by Sentinel, the primary hangs": (COMMON, partial(self.replace, self.hang_primary)),
        }

    def replace(self, how):
        self.watched.settle()
        how(self.watched.primary)

    def order(self, old):
        eventually(lambda: self.watched.sentinel.sentinel_failover("grid"), ignoring=(redis.ResponseError,))
        self.watched.await_promotion(old)

    def kill_primary(self, old):
        old.kill()
        self.watched.await_promotion(old)
        old.start()

    def hang_primary(self, old):
        self.freeze(psutil.Process(old.process.pid), partial(self.watched.await_promotion, old))


class InACluster(Site):
    def __init__(self, directory, chance):
        super().__init__(directory, chance)
        self.cluster = self.enter_context(Shards(directory))
        self.serve(redis=self.cluster.url, redis_replicas=1)
        self.faults |= {
            "failover: in a cluster, planned": (2 * COMMON, partial(self.replace, planned=True)),
            "failover: in a cluster, a primary dies": (COMMON, partial(self.replace, planned=False)),
        }

    def replace(self, *, planned):
        self.cluster.settle()
        primary, replica = self.cluster.roles(self.chance.randrange(len(self.cluster.shards)))
        if planned:
            # A primary votes for a shard only once within a while, and a request that comes too soon lapses.
            def promoted():
                replica.cluster("FAILOVER")
                return eventually(lambda: replication(replica)["role"] == "master", patience=6)

            eventually(promoted, ignoring=(TimeoutError,))
        else:
            primary.kill()
            eventually(lambda: replication(replica)["role"] == "master")
            primary.start()


@contextmanager
def under_load(site, stream):
    declared = [Feeder(site.service.http, seed=seed).declare() for seed in range(site.feeders)]
    with Load(declared, stream) as site.load:
        yield
        site.load.wait_for(SWITCH_EVERY + 2)


def ordeal(kind, directory, seed, stream, count=None, tell=lambda fault: None):
    """`count` faults drawn by their weights, or each once. Returns how many of each there were, and the outcomes."""
    chance = random.Random(seed)
    with kind(directory, chance) as site:
        names, weights = list(site.faults), [weight for weight, _ in site.faults.values()]
        faults = chance.sample(names, len(names)) if count is None else chance.choices(names, weights, k=count)
        with under_load(site, stream):
            for fault in faults:
                site.load.wait_for(1)
                # Some faults fall within the recovery from the last, and some well after it.
                time.sleep(chance.uniform(0, 0.6))
                tell(fault)
                site.faults[fault][1]()
        return Counter(faults), [site.load.outcome(feeder, k) for k, feeder in enumerate(site.load.feeders)]
