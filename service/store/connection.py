"""Runs scripts and reads streams on whichever server is the primary for their keys, from threads or the event loop."""

import asyncio
import threading
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import redis
import redis.asyncio
from redis.exceptions import NoScriptError

from service.store.address import Endpoint
from service.store.directory import Directory, Primary
from service.store.failures import DiskFull, KeysDamaged, NotReplicated, PrimaryLost, RedisAway, classified
from service.store.scripts import script

__all__ = ["LONGEST_BLOCK", "Argument", "AsyncConnection", "Connection", "KeysDamaged", "RedisAway", "Session"]

Argument = bytes | memoryview | str | int | float
StreamEntries = list[tuple[bytes, list[bytes]]]

# A blocking read must end well within the time after which a silent server counts as away, and so must `WAIT`.
LONGEST_BLOCK = 1.0
REPLICAS_PATIENCE_MS = 2000
# The time that the supervisor needs to learn why its Redis has ended.
_INQUEST = 0.25


def _read_command(key: str, after: str | bytes, count: int, wait: float) -> tuple[Argument, ...]:
    block = ("BLOCK", max(1, round(1000 * min(wait, LONGEST_BLOCK)))) if wait > 0 else ()
    return ("XREAD", "COUNT", count, *block, "STREAMS", key, after)


class Session:
    """One socket to one server. After a `RedisAway` it must not be used again."""

    def __init__(self, link: Any, lost: Callable[[], None]) -> None:
        self._link, self._lost = link, lost

    def _call(self, *command: Argument) -> Any:
        self._link.send_command(*command)
        return self._link.read_response()

    @contextmanager
    def _watched(self) -> Iterator[None]:
        try:
            with classified():
                yield
        except PrimaryLost:
            self._link.disconnect()
            self._lost()
            raise

    def run(self, name: str, keys: Sequence[str], *arguments: Argument) -> Any:
        lua = script(name)
        with self._watched():
            try:
                return self._call("EVALSHA", lua.sha, len(keys), *keys, *arguments)
            except NoScriptError:
                return self._call("EVAL", lua.source, len(keys), *keys, *arguments)

    def read(self, key: str, after: str | bytes, count: int, wait: float) -> StreamEntries:
        """The entries of a stream that follow `after`, waiting up to `wait` seconds for the first."""
        with self._watched():
            reply = self._call(*_read_command(key, after, count, wait))
        return list(reply[0][1]) if reply else []


class Connection:
    """For threads. It never repeats a command: a worker must learn of every break, to reload what it holds."""

    def __init__(self, url: str) -> None:
        self._directory = Directory(url)
        self._pools: dict[Endpoint, tuple[Primary, Any]] = {}
        self._checking = threading.Lock()

    def _primary(self, key: str) -> Primary:
        known = self._directory.known(key)
        if known and known.due_for_check and self._checking.acquire(blocking=False):
            # Should the Sentinels be out of reach, the primary that they last named is still the best guess.
            with suppress(RedisAway):
                try:
                    known.checked_at = time.monotonic()
                    self._directory.find(key)
                finally:
                    self._checking.release()
        return self._directory.known(key) or self._directory.find(key)

    @contextmanager
    def session(self, key: str) -> Iterator[Session]:
        primary = self._primary(key)
        owner, pool = self._pools.get(primary.endpoint, (None, None))
        if owner is not primary or pool is None:
            pool = redis.ConnectionPool(**self._directory.pool_options(primary.endpoint, redis))
            self._pools[primary.endpoint] = primary, pool

        def lost() -> None:
            self._directory.doubt(key)
            pool.disconnect(inuse_connections=False)

        try:
            with classified():
                link = pool.get_connection()
        except PrimaryLost:
            lost()
            raise
        try:
            yield Session(link, lost)
        finally:
            pool.release(link)

    def run(self, name: str, keys: Sequence[str], *arguments: Argument) -> Any:
        with self.session(keys[0]) as session:
            return session.run(name, keys, *arguments)

    def read(self, key: str, after: str | bytes, count: int, wait: float) -> StreamEntries:
        with self.session(key) as session:
            return session.read(key, after, count, wait)

    def crowded(self, key: str) -> bool:
        """Whether the server of this key has nearly used up its memory."""
        return self._primary(key).crowded

    def info(self, key: str) -> dict[str, Any]:
        """INFO of the primary for this key."""
        return self._directory.info(key)

    def close(self) -> None:
        for _, pool in self._pools.values():
            pool.disconnect()


async def _call(link: Any, *command: Argument) -> Any:
    await link.send_command(*command)
    return await link.read_response()


class AsyncConnection:
    """For the event loop. It tries once more when the primary is lost, which every script that routes use can bear.

    A durable write waits for so many `replicas`, or with None for those that the primary has had of late.
    `disk_is_full` is the supervisor's word on the service's own Redis, which cannot speak for itself then.
    """

    def __init__(self, url: str, replicas: int | None = 0, disk_is_full: Callable[[], bool] | None = None) -> None:
        self._directory, self._replicas, self._disk_is_full = Directory(url), replicas, disk_is_full
        self._pools: dict[Endpoint, tuple[Primary, Any]] = {}
        self._searches: dict[object, asyncio.Future[Primary]] = {}

    def _search(self, key: str) -> "asyncio.Future[Primary]":
        """One thread for each shard, however many requests wait for it."""
        shard = self._directory.shard_name(key)
        if (search := self._searches.get(shard)) is None or search.done():
            search = self._searches[shard] = asyncio.get_running_loop().run_in_executor(None, self._directory.find, key)
            search.add_done_callback(lambda done: done.cancelled() or done.exception())
        return search

    async def _primary(self, key: str) -> Primary:
        while (known := self._directory.known(key)) is None:
            await asyncio.shield(self._search(key))
        if known.due_for_check:
            known.checked_at = time.monotonic()
            self._search(key)
        return known

    async def _attempt(self, key: str, talk: Callable[[Any, Primary], Awaitable[Any]]) -> Any:
        primary = await self._primary(key)
        owner, pool = self._pools.get(primary.endpoint, (None, None))
        if owner is not primary or pool is None:
            retired, pool = (
                pool,
                redis.asyncio.ConnectionPool(**self._directory.pool_options(primary.endpoint, redis.asyncio)),
            )
            self._pools[primary.endpoint] = primary, pool
            await _hang_up(retired)
        try:
            with classified():
                link = await pool.get_connection()
                try:
                    return await talk(link, primary)
                finally:
                    await pool.release(link)
        except PrimaryLost:
            self._directory.doubt(key)
            if self._pools.get(primary.endpoint) == (primary, pool):
                del self._pools[primary.endpoint]
            await _hang_up(pool)
            raise

    async def _converse(self, key: str, talk: Callable[[Any, Primary], Awaitable[Any]]) -> Any:
        if not (self._disk_is_full and self._disk_is_full()):
            with suppress(PrimaryLost):
                return await self._attempt(key, talk)
            if self._disk_is_full:
                await asyncio.sleep(_INQUEST)
        if self._disk_is_full and self._disk_is_full():
            raise DiskFull("the disk of the data directory is full")
        return await self._attempt(key, talk)

    async def run(self, name: str, keys: Sequence[str], *arguments: Argument, durable: bool = False) -> Any:
        """A `durable` script must write something even when it is repeated, or `WAIT` has nothing to wait for."""
        lua = script(name)

        async def talk(link: Any, primary: Primary) -> Any:
            try:
                reply = await _call(link, "EVALSHA", lua.sha, len(keys), *keys, *arguments)
            except NoScriptError:
                reply = await _call(link, "EVAL", lua.source, len(keys), *keys, *arguments)
            wanted = durable and (primary.replicas if self._replicas is None else self._replicas)
            if wanted and (reached := await _call(link, "WAIT", wanted, REPLICAS_PATIENCE_MS)) < wanted:
                raise NotReplicated(f"{reached} of {wanted} replicas confirmed the write")
            return reply

        return await self._converse(keys[0], talk)

    async def wait(self, key: str, after: str | bytes, wait: float) -> None:
        """Return when the stream has an entry past `after`, or after `wait` seconds or `LONGEST_BLOCK`."""
        await self._converse(key, lambda link, _: _call(link, *_read_command(key, after, 1, wait)))

    def crowded(self, key: str) -> bool:
        """Whether the server of this key had nearly used up its memory when it was last checked."""
        return (primary := self._directory.known(key)) is not None and primary.crowded

    async def close(self) -> None:
        for _, pool in self._pools.values():
            await pool.disconnect()


async def _hang_up(pool: Any) -> None:
    if pool is not None:
        with suppress(redis.RedisError, OSError):
            await pool.disconnect(inuse_connections=False)
