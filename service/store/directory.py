"""Knows which server is the primary for a key: the one at the URL, the one that Sentinel names, or a cluster's shard.

redis-py's clients for Sentinel and clusters choose a connection for each command, and may send it elsewhere. But `WAIT`
vouches only for the connection that it is sent on, so the store finds the server itself.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, TypeVar

import redis
from redis.backoff import NoBackoff
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot
from redis.retry import Retry

from service.store.address import Address, Endpoint
from service.store.failures import KeysDamaged, PrimaryLost, RedisAway, RedisForbids, WrongAddress, classified

log = logging.getLogger(__name__)

Answer = TypeVar("Answer")

# A primary that was replaced may go on answering, so what is known of one is checked when it is this old.
CHECK_AFTER = 2.0
# Longer than Sentinel takes to demote a primary whose replica it has promoted, during which that one must not go on.
REPLICA_GRACE = 20.0
CROWDED_SHARE = 0.8
_LINK: dict[str, Any] = {"protocol": 2, "socket_timeout": 5, "socket_connect_timeout": 2}
_LOOKUP: dict[str, Any] = _LINK | {"socket_timeout": 2, "retry": Retry(NoBackoff(), 0)}


@dataclass(eq=False)
class Primary:
    """One run of a server. `crowded` says that its memory is nearly used up."""

    endpoint: Endpoint
    run: str
    crowded: bool = False
    checked_at: float = 0.0
    _replicas_seen: dict[int, float] = field(default_factory=dict)

    @property
    def due_for_check(self) -> bool:
        return time.monotonic() - self.checked_at > CHECK_AFTER

    @property
    def replicas(self) -> int:
        """The most that it has had of late."""
        return max(self._replicas_seen, default=0)

    def note(self, info: dict[str, Any]) -> None:
        self.checked_at = now = time.monotonic()
        used = info.get("used_memory", 0) - info.get("mem_not_counted_for_evict", 0)
        self.crowded = 0 < CROWDED_SHARE * info.get("maxmemory", 0) < used
        links = (info.get(f"slave{number}", {}) for number in range(info.get("connected_slaves", 0)))
        silences = sorted(link.get("lag", 0) for link in links if link.get("state") == "online")
        before, seen = self.replicas, self._replicas_seen | {k: now - lag for k, lag in enumerate(silences, 1)}
        self._replicas_seen = {count: then for count, then in seen.items() if now - then < REPLICA_GRACE}
        if self.replicas < before:
            log.warning("Redis has lost a replica", extra={"redis": self.endpoint[0], "replicas": self.replicas})


@dataclass
class _Shard:
    """Threads that ask while a search is under way share its outcome, and do not each wait for a silent server."""

    primary: Primary | None = None
    trusted: bool = False
    failure: RedisAway | None = None
    searched_at: float = 0.0
    searching: threading.Lock = field(default_factory=threading.Lock)


@lru_cache(maxsize=2**16)
def _slot(key: str) -> int:
    return key_slot(key.encode())


class Directory:
    def __init__(self, url: str) -> None:
        self._address = Address.parse(url)
        self._informants = list(self._address.endpoints)
        self._slots: list[Endpoint | None] | None = None
        self._shards: dict[Endpoint | None, _Shard] = {}

    def pool_options(self, endpoint: Endpoint, library: Any) -> dict[str, Any]:
        """For a pool of `library`, which is `redis` or `redis.asyncio`."""
        host, port = endpoint
        place = {"host": host, "port": port}
        if port is None:
            place = {"path": host, "connection_class": library.UnixDomainSocketConnection}
        elif self._address.tls:
            place["connection_class"] = library.SSLConnection
        return {**self._address.options, **_LINK, **place, "max_connections": 8192}

    def known(self, key: str) -> Primary | None:
        """The primary as last found, unless it has failed since. This never waits."""
        shard = self._shard(key)
        return shard.primary if shard.trusted else None

    def doubt(self, key: str) -> None:
        self._shard(key).trusted = False

    def find(self, key: str) -> Primary:
        shard, asked = self._shard(key), time.monotonic()
        with shard.searching:
            if shard.searched_at < asked:
                try:
                    self._search(key, shard)
                    shard.failure = None
                except (RedisAway, KeysDamaged) as error:
                    shard.failure = error if isinstance(error, RedisAway) else RedisAway(str(error))
                shard.searched_at = time.monotonic()
            if shard.failure is not None:
                raise type(shard.failure)(*shard.failure.args)
        # The search may have shown that the key belongs to another shard.
        return self.known(key) or self.find(key)

    def info(self, key: str) -> dict[str, Any]:
        return self._info(self.find(key).endpoint)

    def shard_name(self, key: str) -> Endpoint | None:
        """The same for all keys that have the same primary."""
        return self._slots[_slot(key)] if self._slots else None

    def _shard(self, key: str) -> _Shard:
        owner = self.shard_name(key)
        return self._shards.get(owner) or self._shards.setdefault(owner, _Shard())

    def _search(self, key: str, shard: _Shard) -> None:
        if self._address.name is not None:
            endpoint, info = self._first_answer(self._ask_sentinel)
        elif self._slots is None and not (info := self._info(self._informants[0])).get("cluster_enabled"):
            endpoint = self._informants[0]
        else:
            if not shard.trusted:
                self._slots = self._first_answer(self._ask_cluster)
            if (owner := self.shard_name(key)) is None:
                raise PrimaryLost("no node of the cluster serves these keys")
            shard, endpoint, info = self._shard(key), owner, self._info(owner)
        if "sentinel" in (info.get("redis_mode"), info.get("server_mode")):
            raise WrongAddress("the server is a Sentinel, and needs a URL of the form redis+sentinel://HOST:PORT/NAME")
        if info.get("role") != "master":
            shard.trusted = False
            raise PrimaryLost("the server is a replica")
        run = str(info.get("run_id"))
        if shard.primary is None or (shard.primary.endpoint, shard.primary.run) != (endpoint, run):
            primary = Primary(endpoint, run)
        else:
            primary = shard.primary
        primary.note(info)
        shard.primary, shard.trusted = primary, True

    def _first_answer(self, ask: Callable[[Endpoint], Answer]) -> Answer:
        """Whoever fails to answer is asked last from then on."""
        failures: list[RedisAway] = []
        for informant in self._informants:
            try:
                return ask(informant)
            except RedisAway as error:
                failures.append(error)
                self._informants = sorted(self._informants, key=informant.__eq__)
        raise next((error for error in failures if isinstance(error, RedisForbids)), failures[-1])

    def _ask_sentinel(self, sentinel: Endpoint) -> tuple[Endpoint, dict[str, Any]]:
        """As Sentinel's guide for clients has it, an answer counts only if the server agrees that it is a primary."""
        name, login = self._address.name, self._address.sentinel_login
        ask = partial(self._ask, sentinel, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", name, db=0)
        try:
            reply = ask(**{"username": None, "password": None, **(login or {})})
        except RedisForbids:
            if login is not None:
                raise
            reply = ask()
        if reply is None:
            raise WrongAddress(f'Sentinel watches no primary named "{name}"')
        endpoint = reply[0].decode(), int(reply[1])
        if (info := self._info(endpoint)).get("role") != "master":
            raise PrimaryLost("the server that Sentinel names is a replica")
        return endpoint, info

    def _ask_cluster(self, node: Endpoint) -> list[Endpoint | None]:
        slots: list[Endpoint | None] = [None] * REDIS_CLUSTER_HASH_SLOTS
        for first, last, *servers in self._ask(node, "CLUSTER", "SLOTS"):
            # A node that does not know a server's name leaves it empty, which means the node's own.
            endpoints: list[Endpoint] = [((host or b"").decode() or node[0], port) for host, port, *_ in servers]
            slots[first : last + 1] = [endpoints[0]] * (last + 1 - first)
            self._meet(endpoints)
        return slots

    def _meet(self, nodes: Iterable[Endpoint]) -> None:
        self._informants = list(dict.fromkeys([*self._informants, *nodes]))

    def _info(self, endpoint: Endpoint) -> dict[str, Any]:
        return dict(self._ask(endpoint, "INFO"))

    def _ask(self, endpoint: Endpoint, *command: Any, **overrides: Any) -> Any:
        """On a new connection, since an address may lead to another server than it did."""
        pool = redis.ConnectionPool(**self.pool_options(endpoint, redis) | _LOOKUP | overrides)
        with classified(), redis.Redis.from_pool(pool) as client:
            return client.execute_command(*command)
