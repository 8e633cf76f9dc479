"""Posts each event to `YBUS_WEBHOOK_URL`, at least once, and in order within its feeder.

The events wait where they are stored anyway, so a slow receiver holds up nothing else. A feeder's place moves on only
after the receiver has answered 2xx. Of all web processes of all replicas, the one that holds a lease does the posting.
"""

import asyncio
import hashlib
import hmac
import logging
import secrets
import ssl
import time
from contextlib import suppress

import httpx

from service.errors import NotFound, ServiceError
from service.feeder.replies import Reply, encode
from service.settings import Settings
from service.store.connection import KeysDamaged, RedisAway
from service.store.feeders import FeederStore
from service.store.journal import Journal

log = logging.getLogger(__name__)

SIGNATURE_HEADER = "Ybus-Signature"
ANSWER_SECONDS = 30.0
FIRST_PAUSE, LONGEST_PAUSE = 0.25, 10.0
POSTS_AT_ONCE = 8
# Looking for new events costs a read for each feeder, and may take this share of the process's time.
SHORTEST_SWEEP, SWEEP_SHARE = 0.25, 0.1


def signature(secret: str, body: bytes) -> str:
    return "sha256=" + hmac.new(secret.encode(errors="surrogateescape"), body, hashlib.sha256).hexdigest()


class Webhook:
    def __init__(self, settings: Settings, store: FeederStore, journal: Journal) -> None:
        assert settings.webhook_url is not None
        self._url, self._secret = settings.webhook_url.get_secret_value(), settings.webhook_secret
        self._store, self._journal, self._lease_seconds = store, journal, settings.lease_seconds
        self._token = secrets.token_hex(12)
        self._posts = asyncio.Semaphore(POSTS_AT_ONCE)
        self._couriers: dict[str, asyncio.Task[None]] = {}
        # No proxy from the environment, and no redirect: the setting alone names where events go.
        self._http = httpx.AsyncClient(
            trust_env=False, follow_redirects=False, verify=ssl.create_default_context(), timeout=None
        )

    async def run(self) -> None:
        """Until it is cancelled."""
        sweeping: asyncio.Task[None] | None = None
        try:
            while True:
                if not await self._hold(self._lease_seconds):
                    await self._stop(sweeping)
                elif sweeping is None or sweeping.done():
                    sweeping = asyncio.create_task(self._sweep())
                await asyncio.sleep(min(1, self._lease_seconds / 4))
        finally:
            await self._stop(sweeping)
            await self._hold(0)
            await self._http.aclose()

    async def _hold(self, seconds: float) -> bool:
        with suppress(RedisAway, KeysDamaged):
            return await self._store.hold_webhook(self._token, seconds)
        return False

    async def _stop(self, sweeping: asyncio.Task[None] | None) -> None:
        tasks = [task for task in (sweeping, *self._couriers.values()) if task]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _sweep(self) -> None:
        """Start a courier for each feeder that has changed since its last one had delivered all."""
        served: dict[str, tuple[bytes | None, int]] = {}
        while True:
            began = time.thread_time()
            with suppress(RedisAway, KeysDamaged):
                views = await self._store.views(await self._store.ids(), "revision", "last_event")
                for name, courier in list(self._couriers.items()):
                    if courier.done():
                        del self._couriers[name]
                served = {name: mark for name, mark in served.items() if name in views}
                for name, view in views.items():
                    if isinstance(view, ServiceError) or name in self._couriers or not view.number("last_event"):
                        continue
                    if served.get(name) != (mark := (view.meta["revision"], view.number("last_event"))):
                        served[name] = mark
                        self._couriers[name] = asyncio.create_task(self._deliver(name))
            await asyncio.sleep(min(max(SHORTEST_SWEEP, (time.thread_time() - began) / SWEEP_SHARE), LONGEST_PAUSE))

    async def _deliver(self, feeder_id: str) -> None:
        """Return once the receiver has all of the feeder's events, or the feeder is gone."""
        pause, last_cause = FIRST_PAUSE, None
        while True:
            try:
                if (waiting := await self._journal.undelivered(feeder_id)) is None:
                    return
                delivered, stored, event = waiting
                if (cause := await self._post(feeder_id, event)) is None:
                    await self._journal.mark_delivered(feeder_id, event["id"], stored)
                    if delivered and (missed := event["id"] - delivered - 1):
                        log.error("webhook missed events no longer kept", extra={"feeder": feeder_id, "count": missed})
                    if last_cause:
                        log.info("webhook works again", extra={"feeder": feeder_id})
                    pause, last_cause = FIRST_PAUSE, None
                    continue
            except NotFound:
                return
            except (RedisAway, ServiceError) as error:
                cause = f"its events cannot be read ({type(error).__name__})"
            if cause != last_cause:
                log.warning("webhook failed and will be tried again", extra={"feeder": feeder_id, "cause": cause})
            await asyncio.sleep(pause)
            pause, last_cause = min(2 * pause, LONGEST_PAUSE), cause

    async def _post(self, feeder_id: str, event: Reply) -> str | None:
        """None if the receiver took it, or else why not. The cause never quotes the URL, which may hold a secret."""
        name = (await self._store.view(feeder_id, "summary")).document("summary").get("name")
        body = encode({"feeder": feeder_id, **({"feeder_name": name} if name else {}), **event})
        headers = {"Content-Type": "application/json", "User-Agent": "ybus"}
        if self._secret:
            headers[SIGNATURE_HEADER] = signature(self._secret.get_secret_value(), body)
        try:
            # Streamed, so that the answer's body is never read, however long it is.
            async with (
                self._posts,
                asyncio.timeout(ANSWER_SECONDS),
                self._http.stream("POST", self._url, content=body, headers=headers) as answer,
            ):
                status = answer.status_code
        except TimeoutError:
            return f"no answer within {ANSWER_SECONDS:g} s"
        except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
            return f"{type(error).__name__}: {error}"
        if httpx.codes.is_success(status):
            return None
        return f"it answered {status}" + ", and redirects are not followed" * httpx.codes.is_redirect(status)
