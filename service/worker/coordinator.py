"""Keeps a worker on the roll, and its runners in step with the feeders that fall to it."""

import logging
import random
import time
from contextlib import suppress

from service.settings import Settings
from service.store.connection import Connection
from service.store.failures import CannotPersist, DiskFull, KeysDamaged, NotReplicated, RedisAway, RedisForbids
from service.store.layout import Lane
from service.store.lease import Membership
from service.worker.assignment import owner, to_hand_over
from service.worker.pacing import Pace
from service.worker.rounds import Rounds
from service.worker.runner import Runner, Workshop

log = logging.getLogger(__name__)

RETRY_AFTER = 0.1
# Loads are weighed once in a lease's time, and remembered over several, so that one refit moves no feeder.
WEIGHINGS_REMEMBERED = 3
_TROUBLES: dict[type, str] = {
    DiskFull: "disk is full",
    CannotPersist: "Redis cannot write to its disk",
    NotReplicated: "Redis has too few replicas",
    RedisForbids: "Redis refuses the service's user",
}


class Coordinator:
    def __init__(self, settings: Settings, redis_url: str, lane: Lane, post: str) -> None:
        """A worker that replaces a dead one has the same `post`, and so takes over its feeders at once."""
        redis = Connection(redis_url)
        membership = Membership(redis, f"{lane}:{post}", settings.lease_seconds)
        self._shop = Workshop(settings, lane, redis, membership, Pace(), Rounds(settings.solve_seconds))
        self._runners: dict[str, Runner] = {}
        self._leaving: list[Runner] = []
        self._peers: list[str] = []
        self._owners: dict[str, str] = {}
        self._version: bytes | None = None
        self._weighed_at = time.monotonic()
        self._weighed: dict[Runner, tuple[float, float]] = {}

    def stop(self) -> None:
        """Safe in a signal handler."""
        self._shop.closing = True

    def run(self) -> None:
        shop, away = self._shop, ""
        while not shop.closing:
            try:
                self._beat()
            except (RedisAway, KeysDamaged) as error:
                if away != (message := _TROUBLES.get(type(error), "Redis is away")):
                    log.warning(message, extra={"cause": str(error)})
                away, self._version = message, None
                time.sleep(RETRY_AFTER)
            else:
                if away:
                    log.info("Redis is back")
                away = ""
        for runner in (*self._runners.values(), *self._leaving):
            runner.join()
        shop.rounds.close()
        with suppress(RedisAway, KeysDamaged):
            shop.membership.leave()
        shop.redis.close()

    def _beat(self) -> None:
        membership = self._shop.membership
        version = membership.heartbeat()
        if version != self._version:
            self._reassign()
            self._version = version
        self._leaving = [runner for runner in self._leaving if runner.is_alive()]
        # On a cluster, one shard may be away while the feeders of the others go on.
        for runner in (*self._runners.values(), *self._leaving):
            with suppress(RedisAway):
                runner.keep_lease()
        if time.monotonic() - self._weighed_at > self._shop.settings.lease_seconds:
            self._share_load()
        membership.wait_for_change(version, self._shop.settings.lease_seconds / 4)

    def _weigh(self) -> dict[str, float]:
        """The share of a core that each feeder has been taking."""
        elapsed, weighed = time.monotonic() - self._weighed_at, {}
        for runner in self._runners.values():
            spent, (before, load) = runner.processor_seconds, self._weighed.get(runner, (0.0, 0.0))
            weighed[runner] = spent, load + ((spent - before) / elapsed - load) / WEIGHINGS_REMEMBERED
        self._weighed, self._weighed_at = weighed, time.monotonic()
        return {runner.name: load for runner, (_, load) in weighed.items()}

    def _share_load(self) -> None:
        membership, loads = self._shop.membership, self._weigh()
        if len(self._peers) < 2:
            return
        others = membership.weigh(sum(loads.values()))
        # The lighter of two drawn at random, so that the busy workers of a large fleet do not all pick the same one.
        peers = [peer for peer in self._peers if peer != membership.name and peer in others]
        lighter = min(random.sample(peers, min(2, len(peers))), key=others.__getitem__, default=None)
        if lighter is not None and (chosen := to_hand_over(loads, others[lighter])):
            settling = 2 * WEIGHINGS_REMEMBERED * self._shop.settings.lease_seconds
            if membership.hand_over(chosen, lighter, settling):
                log.info("feeders handed over", extra={"feeders": chosen, "worker": lighter})

    def _reassign(self) -> None:
        shop = self._shop
        peers = sorted(worker for worker in shop.membership.workers if worker.startswith(f"{shop.lane}:"))
        known = self._owners if peers == self._peers else {}
        self._owners = {name: known.get(name) or owner(name, peers) for name in shop.membership.feeders(shop.lane)}
        self._peers = peers
        placed = {name: worker for name, worker in shop.membership.placements().items() if worker in peers}
        mine = {name for name, worker in self._owners.items() if placed.get(name, worker) == shop.membership.name}
        for name in self._runners.keys() - mine:
            runner = self._runners.pop(name)
            runner.dismissed = True
            self._leaving.append(runner)
        for name in mine - self._runners.keys():
            self._runners[name] = Runner(name, shop)
            self._runners[name].start()
