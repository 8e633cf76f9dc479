"""Reaches one Redis server or a cluster by the same URL, from threads or from the event loop."""

import asyncio
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast
from urllib.parse import urlsplit

import redis
import redis.asyncio
from redis import exceptions
from redis.backoff import NoBackoff
from redis.retry import Retry

from service.store.scripts import script

Argument = bytes | str | int | float
StreamEntries = list[tuple[bytes, dict[bytes, bytes]]]

# A blocking read must end well within the time after which a silent server counts as away.
LONGEST_BLOCK = 1.0
_OPTIONS: dict[str, Any] = {"protocol": 2, "socket_timeout": 5, "socket_connect_timeout": 2, "max_connections": 8192}

# Replies by which a server says "not now". Any other error reply is about the keys that the command touched.
_PASSING = ("BUSY", "LOADING", "MISCONF", "NOREPLICAS", "UNBLOCKED")
_PASSING_TYPES = (
    exceptions.AskError,
    exceptions.ClusterError,
    exceptions.NoPermissionError,
    exceptions.ReadOnlyError,
    exceptions.TryAgainError,
)


class RedisAway(Exception):
    """Redis cannot serve the command now. The command may or may not have taken effect."""


class RedisFull(RedisAway):
    """Redis has reached its `maxmemory`."""


class KeysDamaged(Exception):
    """Redis refused a command because of what the keys hold."""


@contextmanager
def _classified() -> Iterator[None]:
    try:
        yield
    except exceptions.OutOfMemoryError as error:
        raise RedisFull(str(error)) from error
    except exceptions.ResponseError as error:
        if isinstance(error, _PASSING_TYPES) or str(error).startswith(_PASSING):
            raise RedisAway(str(error)) from error
        raise KeysDamaged(str(error)) from error
    except (exceptions.RedisError, exceptions.RedisClusterException, OSError) as error:
        raise RedisAway(str(error)) from error


def without_secrets(url: str) -> str:
    """The URL as it may be logged. A password can stand in its user part or in its query."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def _entries(reply: Any) -> StreamEntries:
    return list(reply[0][1]) if reply else []


def _read_command(key: str, after: str | bytes, count: int, wait: float) -> tuple[Argument, ...]:
    block = ("BLOCK", max(1, round(1000 * min(wait, LONGEST_BLOCK)))) if wait > 0 else ()
    return ("XREAD", "COUNT", count, *block, "STREAMS", key, after)


class Connection:
    """For threads. It never repeats a command: a worker must learn of every break, to reload what it holds."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._client: Any = None
        self._opening = threading.Lock()

    def _open(self) -> Any:
        with self._opening:
            if self._client is None:
                options = _OPTIONS | {"retry": Retry(NoBackoff(), 0)}
                client: Any = redis.Redis.from_url(self._url, **options)
                if client.info("cluster").get("cluster_enabled"):
                    client.close()
                    client = redis.RedisCluster.from_url(self._url, require_full_coverage=False, **options)
                self._client = client
        return self._client

    def run(self, name: str, keys: Sequence[str], *arguments: Argument) -> Any:
        with _classified():
            client, lua = self._client or self._open(), script(name)
            try:
                return client.execute_command("EVALSHA", lua.sha, len(keys), *keys, *arguments)
            except exceptions.NoScriptError:
                return client.execute_command("EVAL", lua.source, len(keys), *keys, *arguments)

    def read(self, key: str, after: str | bytes, count: int, wait: float) -> StreamEntries:
        """The entries of a stream that follow `after`, waiting up to `wait` seconds for the first."""
        with _classified():
            client = self._client or self._open()
            return _entries(client.execute_command(*_read_command(key, after, count, wait)))

    def info(self) -> dict[str, Any]:
        """INFO of the server that the URL names."""
        with _classified(), redis.Redis.from_url(self._url, **_OPTIONS) as client:
            return cast(dict[str, Any], client.info())

    def close(self) -> None:
        if self._client is not None:
            self._client.close()


class AsyncConnection:
    """For the event loop. It tries once more on a broken socket, which every script that routes use can bear."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._client: Any = None
        self._opening = asyncio.Lock()

    async def _open(self) -> Any:
        async with self._opening:
            if self._client is None:
                retry = redis.asyncio.retry.Retry(NoBackoff(), 1, supported_errors=(exceptions.ConnectionError,))
                options: dict[str, Any] = _OPTIONS | {"retry": retry}
                client: Any = redis.asyncio.Redis.from_url(self._url, **options)
                if (await client.info("cluster")).get("cluster_enabled"):
                    await client.aclose()
                    client = redis.asyncio.RedisCluster.from_url(self._url, require_full_coverage=False, **options)
                    await client.initialize()
                self._client = client
        return self._client

    async def run(self, name: str, keys: Sequence[str], *arguments: Argument) -> Any:
        with _classified():
            client, lua = self._client or await self._open(), script(name)
            try:
                return await client.execute_command("EVALSHA", lua.sha, len(keys), *keys, *arguments)
            except exceptions.NoScriptError:
                return await client.execute_command("EVAL", lua.source, len(keys), *keys, *arguments)

    async def wait(self, key: str, after: str | bytes, wait: float) -> None:
        """Return when the stream has an entry past `after`, or after `wait` seconds or `LONGEST_BLOCK`."""
        with _classified():
            client = self._client or await self._open()
            await client.execute_command(*_read_command(key, after, 1, wait))

    async def close(self) -> None:
        if self._client is not None:
            await self._client.aclose()
