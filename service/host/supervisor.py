"""Starts the service's processes, starts again any that dies, and stops them in the order that loses no work."""

import gc
import logging
import multiprocessing
import os
import resource
import secrets
import signal
import socket
import ssl
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from ctypes import c_bool
from typing import Any

from service.access import Tokens
from service.host.children import REQUESTS_GRACE, STOP_SIGNALS, run_web, run_worker
from service.host.embedded import EmbeddedRedis
from service.logs import configure_logs
from service.settings import CannotStart, Settings, unknown_variables
from service.store.address import without_secrets
from service.store.connection import Connection
from service.store.failures import KeysDamaged, RedisAway, RedisForbids, WrongAddress
from service.store.layout import FLEET_KEYS, LANES

log = logging.getLogger(__name__)

RESTART_INTERVAL = 1.0
WORKERS_GRACE = 30

# Forked children share the libraries that are already loaded. Only on Linux do NumPy's libraries survive a fork.
_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


class Child:
    def __init__(self, name: str, target: Callable[..., None], *arguments: object) -> None:
        self._name, self._target, self._arguments = name, target, arguments
        self._start()

    def _start(self) -> None:
        self.process = _CONTEXT.Process(name=self._name, target=self._target, args=self._arguments)
        self._started = time.monotonic()
        # A stop that comes before the child has its own handlers must wait for them.
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        self.process.start()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        log.info("process started", extra={"child": self._name, "pid": self.process.pid})

    def keep_alive(self) -> None:
        if not self.process.is_alive() and time.monotonic() - self._started > RESTART_INTERVAL:
            log.error("process ended", extra={"child": self._name, "status": self.process.exitcode})
            self.process.close()
            self._start()


def _stop(children: Sequence[Child], grace: float) -> None:
    deadline = time.monotonic() + grace
    for child in children:
        child.process.terminate()
    for child in children:
        child.process.join(max(0, deadline - time.monotonic()))
        if child.process.is_alive():
            log.warning("process did not stop in time and was killed", extra={"child": child.process.name})
            child.process.kill()
            child.process.join()


def _listen(settings: Settings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, settings.port), family=family, backlog=2048)
    except (OSError, TypeError) as error:
        cause = str(error).partition(" (while")[0]
        raise CannotStart(f"cannot listen on {settings.host} port {settings.port}: {cause}") from None


def _url(settings: Settings, listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"{'https' if settings.tls_cert else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"


def _check_certificate(settings: Settings) -> None:
    if settings.tls_cert:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(settings.tls_cert, settings.tls_key, password="")
        except OSError as error:
            raise CannotStart(
                f"YBUS_TLS_CERT and YBUS_TLS_KEY are not a PEM certificate and its key: {error}"
            ) from None


def _check_redis(url: str) -> None:
    """Refuse a server that will never do. One that is merely away may yet come."""
    shown = without_secrets(url)
    with closing(Connection(url)) as redis:
        try:
            redis.run("permissions", FLEET_KEYS)
            info = redis.info(FLEET_KEYS[0])
        except WrongAddress as error:
            raise CannotStart(f"cannot use {shown}: {error}") from None
        except RedisForbids as error:
            raise CannotStart(f"{shown} refused the credentials: {error}") from None
        except (KeysDamaged, TypeError) as error:
            raise CannotStart(f"cannot use {shown}, which must be Redis 7 or later, or Valkey: {error}") from None
        except RedisAway as error:
            log.warning("Redis does not answer yet", extra={"redis": shown, "cause": str(error)})
            return
    if not info.get("aof_enabled"):
        log.warning("Redis has appendonly off, so its crash would lose acknowledged samples", extra={"redis": shown})
    if str(info.get("maxmemory_policy")).startswith("allkeys"):
        log.warning("Redis may evict feeders; set its maxmemory-policy to noeviction", extra={"redis": shown})


def _start_embedded(settings: Settings, stack: ExitStack) -> EmbeddedRedis:
    embedded = stack.enter_context(closing(EmbeddedRedis(settings, _CONTEXT.RawValue(c_bool))))
    embedded.start()
    # No other replica can share this server, so nobody need wait for the leases of a run that was killed.
    with closing(Connection(embedded.url)) as redis, suppress(RedisAway):
        redis.run("fleet", FLEET_KEYS, "dismiss_all")
    return embedded


def serve(settings: Settings, announce: Callable[[str], None]) -> None:
    """Run until SIGTERM or SIGINT. `announce` is given the URL once requests can be made."""
    configure_logs(settings)
    for name in unknown_variables():
        log.warning("unknown setting ignored", extra={"variable": name})
    tokens = Tokens(settings)
    _check_certificate(settings)
    with suppress(ValueError, OSError):
        # Every feeder and every waiting client holds a connection to Redis.
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    stops: list[int] = []
    for number in STOP_SIGNALS:
        signal.signal(number, lambda received, _: stops.append(received))

    with ExitStack() as stack:
        listener, embedded = stack.enter_context(_listen(settings)), None
        if settings.redis:
            _check_redis(redis_url := settings.redis.get_secret_value())
        else:
            embedded = _start_embedded(settings, stack)
            redis_url = embedded.url
        # The collector would otherwise touch, and so copy, every page that the children share.
        gc.freeze()
        common, numbers = (settings, os.getpid(), redis_url, listener), range(1, settings.workers + 1)
        replica = f"{socket.gethostname()}:{secrets.token_hex(4)}"
        workers = [
            Child(f"{lane}-worker-{k}", run_worker, *common, lane, f"{replica}:{k}") for lane in LANES for k in numbers
        ]
        stack.callback(_stop, workers, WORKERS_GRACE)
        webs = [Child(f"web-{k}", run_web, *common, tokens, embedded and embedded.disk_full) for k in numbers]
        stack.callback(_stop, webs, REQUESTS_GRACE + 2)
        url = _url(settings, listener)
        stack.callback(listener.close)
        log.info("serving", extra={"url": url, "redis": without_secrets(redis_url), "tokens": tokens.required})
        announce(url)
        while not stops:
            if embedded:
                embedded.keep_alive()
            for child in (*workers, *webs):
                child.keep_alive()
            time.sleep(0.1)
        log.info("stopping")
