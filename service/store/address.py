"""Reads the URL of a Redis server, of a cluster's node, or of the Sentinels that watch a primary."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from redis.connection import parse_url

FORMS = "redis://HOST:PORT, rediss://HOST:PORT, unix:///PATH or redis+sentinel://HOST:PORT,HOST:PORT/NAME"
REDIS_PORT, SENTINEL_PORT = 6379, 26379

# A host and a port, or a socket's path and no port.
Endpoint = tuple[str, int | None]

# redis-py's options for how replies are read, and when commands are given up or repeated, which are ours to decide.
_OVERRULED = re.compile(r"protocol|decode_responses|encoding.*|legacy_responses|retry.*|health_check.*|.*timeout")


@dataclass(frozen=True)
class Address:
    """With a `name`, the endpoints are Sentinels, and `sentinel_login` is theirs if they have one of their own."""

    endpoints: tuple[Endpoint, ...]
    tls: bool
    options: Mapping[str, Any]
    name: str | None = None
    sentinel_login: Mapping[str, str] | None = None

    @classmethod
    def parse(cls, url: str) -> "Address":
        """Raises a ValueError that does not quote the URL, which may hold a password."""
        try:
            return _sentinels(url) if url.partition("://")[0].lower().endswith("+sentinel") else _server(url)
        except ValueError:
            raise ValueError(f"expected {FORMS}") from None


def _server(url: str, default_port: int = REDIS_PORT) -> Address:
    parsed = parse_url(url)  # type: ignore[no-untyped-call]
    options = {name: value for name, value in parsed.items() if not _OVERRULED.fullmatch(name)}
    options.pop("connection_class", None)
    options.pop("max_connections", None)
    if path := options.pop("path", None):
        return Address(((path, None),), False, options)
    endpoint = options.pop("host", "localhost"), int(options.pop("port", default_port))
    return Address((endpoint,), url.lower().startswith("rediss:"), options)


def _sentinels(url: str) -> Address:
    scheme, _, rest = url.partition("://")
    parts = re.fullmatch(r"([^/?]*@)?([^/?]+)/([^/?]+)(/\d+)?/?(\?.*)?", rest)
    if parts is None or (scheme := scheme.lower().removesuffix("+sentinel")) == "unix":
        raise ValueError
    login, hosts, name, database, query = parts.groups("")
    servers = [_server(f"{scheme}://{login}{host}{database}{query}", SENTINEL_PORT) for host in hosts.split(",")]
    options = dict(servers[0].options)
    own = {key: options.pop(f"sentinel_{key}") for key in ("username", "password") if f"sentinel_{key}" in options}
    return Address(
        tuple(server.endpoints[0] for server in servers), servers[0].tls, options, unquote(name), own or None
    )


def without_secrets(url: str) -> str:
    """The URL as it may be logged. A password can stand in its user part or in its query."""
    scheme, _, rest = url.partition("://")
    location, slash, path = re.split(r"[?#]", rest)[0].partition("/")
    return f"{scheme}://{location.rpartition('@')[2]}{slash}{path}"
