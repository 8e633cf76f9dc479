"""The gateway's side of the service: fetch the definition, post batches, and keep what was not acknowledged."""

import asyncio
import time
from collections import Counter
from typing import Any

import httpx
import orjson

from service.errors import ServiceError
from service.feeder.definition import parse_definition
from ybus.gateway.backoff import LONGEST_PAUSE_SECONDS, Backoff
from ybus.gateway.buffer import Arrival, Buffer
from ybus.gateway.config import GatewayConfig
from ybus.gateway.mapping import Mapping, MappingError
from ybus.gateway.tally import Tally, log
from ybus.refusal import Refusal
from ybus.textfiles.decoding import printable

# JSON takes at most ten times a frame's bytes, so a request stays below the 1 MB that proxies often allow.
BATCH_BYTES = 96 * 1024
GATHER_SECONDS = 0.1
DEFINITION_LIFE_SECONDS = 10.0
# A backlog sent in order shows the service each event of the outage. Live frames wait this long for that, and no more.
CATCH_UP_SECONDS = 2.0


class _Failure(Exception):
    """An attempt that may be repeated. One that is `lasting` will fail until somebody changes something."""

    def __init__(self, cause: str, *, lasting: bool = False, retry_after: float = 0) -> None:
        super().__init__(printable(cause))
        self.lasting, self.retry_after = lasting, retry_after


class Uplink:
    """A resent frame is safe, because the service counts a repeated share once."""

    def __init__(self, config: GatewayConfig, http: httpx.AsyncClient, buffer: Buffer, tally: Tally) -> None:
        self._config, self._http, self._buffer, self._tally = config, http, buffer, tally
        self._url = f"{config.service.url}/v1/feeders/{config.service.feeder}"
        self._peer = f"service {config.service.url}"
        self._backoff = Backoff(self._peer)
        self._mapping: Mapping | None = None
        self._fetch_at, self._fetched = 0.0, b""
        self._explained: set[str] = set()
        self._behind_since: float | None = None

    async def run(self) -> None:
        while True:
            try:
                await self._refresh()
                await self._buffer.wait()
                if self._buffer.size < BATCH_BYTES:
                    await asyncio.sleep(GATHER_SECONDS)
                await self._deliver()
                self._backoff.succeeded("forwarding")
            except _Failure as failure:
                # At the start it is a mistake in the settings. Later, somebody may be in the middle of a change.
                if failure.lasting and self._mapping is None:
                    raise Refusal(f"{self._peer}: {failure}") from None
                self._fetch_at, self._behind_since = 0, None
                await self._backoff.failed(str(failure), failure.retry_after)

    async def drain(self) -> None:
        """Deliver what is left, until the first failure."""
        try:
            while len(self._buffer):
                await self._deliver()
        except _Failure as failure:
            log.warning("%s: %s", self._peer, failure)

    async def _refresh(self) -> Mapping:
        if self._mapping is None or time.monotonic() >= self._fetch_at:
            reply = await self._request("GET", self._url)
            try:
                if self._mapping is None or reply.content != self._fetched:
                    # A large model takes a second to read, in which frames must go on being received.
                    definition = await asyncio.to_thread(parse_definition, reply.content)
                    self._mapping, self._fetched = Mapping(definition, self._config.meter), reply.content
            except MappingError as error:
                raise _Failure(str(error), lasting=True) from None
            except ServiceError as error:
                raise _Failure(f"its reply is no feeder definition: {error.detail}", lasting=True) from None
            self._fetch_at = time.monotonic() + DEFINITION_LIFE_SECONDS
        return self._mapping

    async def _deliver(self) -> None:
        mapping = await self._refresh()
        batch = self._buffer.take(BATCH_BYTES)
        try:
            await self._post([held.arrival for held in batch], mapping)
        except BaseException:
            self._buffer.put_back(batch)
            raise
        self._buffer.done(batch)
        self._let_live_frames_pass(mapping.definition.horizon)

    def _let_live_frames_pass(self, horizon: float) -> None:
        """Those that they pass become back-fill, and so must be well within the feeder's horizon."""
        if self._buffer.span <= CATCH_UP_SECONDS:
            self._behind_since = None
        elif self._behind_since is None:
            self._behind_since = time.monotonic()
        elif time.monotonic() > self._behind_since + CATCH_UP_SECONDS and self._buffer.span < horizon / 2:
            self._buffer.set_aside()

    async def _post(self, batch: list[Arrival], mapping: Mapping) -> None:
        drops: Counter[str] = Counter()
        shares = [(frame, share) for frame, arrival in enumerate(batch) for share in mapping.shares(arrival, drops)]
        rejected = await self._rejections([share for _, share in shares]) if shares else {}
        for index, (code, detail) in rejected.items():
            what = f"shares from {batch[shares[index][0]].source} that the service refused as {code}"
            drops[what] += 1
            if what not in self._explained:
                self._explained.add(what)
                log.warning("%s: %s", what, detail)
        self._tally.acknowledged += len({frame for index, (frame, _) in enumerate(shares) if index not in rejected})
        for what, count in drops.items():
            self._tally.drop(what, count)

    async def _rejections(self, shares: list[dict[str, Any]]) -> dict[int, tuple[str, str]]:
        """Post the shares. Returns the code and detail of each that was refused, by its index."""
        reply = await self._request("POST", f"{self._url}/samples", orjson.dumps({"samples": shares}))
        answer = _document(reply)
        if reply.status_code == httpx.codes.UNPROCESSABLE_ENTITY:
            listed = dict.fromkeys(range(len(shares)), answer)
        elif "accepted" in answer:
            listed = {}
        else:
            raise _Failure(f"its reply {reply.status_code} is no acknowledgement")
        listed |= {item["index"]: item for item in answer.get("rejected", ())}
        return {k: (printable(str(item.get("code"))), printable(str(item.get("detail")))) for k, item in listed.items()}

    async def _request(self, method: str, url: str, body: bytes | None = None) -> httpx.Response:
        try:
            reply = await self._http.request(method, url, content=body, headers={"Content-Type": "application/json"})
        except httpx.HTTPError as error:
            cause = "no answer" if isinstance(error, httpx.TimeoutException) else str(error) or "the connection broke"
            raise _Failure(cause, lasting="CERTIFICATE_VERIFY_FAILED" in cause) from None
        status = reply.status_code
        if reply.is_success or (body and status == httpx.codes.UNPROCESSABLE_ENTITY):
            return reply
        cause = f"{status} {_document(reply).get('detail', reply.reason_phrase)}"
        if status in (httpx.codes.UNAUTHORIZED, httpx.codes.FORBIDDEN):
            cause += "; set YBUS_TOKEN to a token that may send to this feeder"
        if status == httpx.codes.TOO_MANY_REQUESTS:
            cause = "the feeder's backlog is full"
        after = reply.headers.get("Retry-After", "")
        raise _Failure(
            cause,
            lasting=status < 500 and status not in (httpx.codes.REQUEST_TIMEOUT, httpx.codes.TOO_MANY_REQUESTS),
            retry_after=min(int(after), 12 * LONGEST_PAUSE_SECONDS) if after.isdecimal() else 0,
        )


def _document(reply: httpx.Response) -> dict[str, Any]:
    try:
        document = orjson.loads(reply.content)
    except orjson.JSONDecodeError:
        return {}
    return document if isinstance(document, dict) else {}
