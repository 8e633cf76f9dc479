"""The proxy and the certificates that the environment names for one URL.

httpx reads every such variable when a client is made, and fails on some that do not even concern the URL.
"""

import ipaddress
import os
import ssl
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.request import getproxies

import httpx

_PROXY_SCHEMES = ("http", "https", "socks5", "socks5h")


class BadEnvironment(Exception):
    """A variable that this URL needs cannot be used. The message names it, and quotes no proxy's password."""


@dataclass(frozen=True)
class Route:
    proxy: str | None
    certificates: ssl.SSLContext | None

    @property
    def options(self) -> dict[str, Any]:
        """For an httpx client. It follows no redirect, so one for plain HTTP never meets a certificate."""
        return {"trust_env": False, "proxy": self.proxy, "verify": self.certificates or False}


def route_to(url: httpx.URL) -> Route:
    return Route(_proxy(url), _certificates() if url.scheme == "https" else None)


def _certificates() -> ssl.SSLContext:
    try:
        return httpx.create_ssl_context()
    except OSError as error:
        variable = "SSL_CERT_FILE" if os.environ.get("SSL_CERT_FILE") else "SSL_CERT_DIR"
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise BadEnvironment(f"cannot use {os.environ.get(variable)}, which {variable} names: {cause}") from None


def _proxy(url: httpx.URL) -> str | None:
    proxies = getproxies()
    # A proxy could not reach this machine's loopback.
    exempt = ["localhost", "127.0.0.0/8", "::1", *proxies.get("no", "").replace(",", " ").split()]
    scheme = next((scheme for scheme in (url.scheme, "all") if proxies.get(scheme)), None)
    if scheme is None or any(_covers(entry.lower(), url) for entry in exempt):
        return None
    proxy = proxies[scheme] if "://" in proxies[scheme] else f"http://{proxies[scheme]}"
    # Desktop settings write the first, and mean the second.
    proxy = proxy.replace("socks://", "socks5://", 1)
    with suppress(httpx.InvalidURL, ValueError):
        if (parsed := httpx.URL(proxy)).scheme in _PROXY_SCHEMES and parsed.host and (parsed.port or 0) < 2**16:
            return proxy
    raise BadEnvironment(
        f"{scheme.upper()}_PROXY must look like http://HOST:PORT or socks5://HOST:PORT; "
        f"correct it, or add {url.host} to NO_PROXY"
    )


def _covers(entry: str, url: httpx.URL) -> bool:
    """Whether an entry of NO_PROXY names the URL: by `*`, a domain, an address or a network, with or without a port."""
    port = url.port or (443 if url.scheme == "https" else 80)
    name = entry.removeprefix(f"{url.scheme}://")
    if name.count(":") == 1 or "]:" in name:
        name = name.removesuffix(f":{port}")
    with suppress(ValueError):
        return ipaddress.ip_address(url.host) in ipaddress.ip_network(name.strip("[]"), strict=False)
    return entry == "*" or f".{url.host}".endswith(f".{name.lstrip('*.')}")
