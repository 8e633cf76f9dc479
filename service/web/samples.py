"""Samples in, over HTTP and WebSocket. Both acknowledge only what Redis has stored."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request, Response, WebSocket, WebSocketDisconnect
from starlette.requests import HTTPConnection
from starlette.types import Message

from service.errors import Invalid, ServiceError
from service.feeder.layouts import Framing
from service.feeder.replies import Ack, SampleBatch, encode
from service.feeder.samples import Decoded, decode_json, decode_rows
from service.limits import MAX_BODY_BYTES, MAX_MODEL_NODES
from service.store.feeders import BacklogFull, Declared, FeederStore
from service.web.bodies import BINARY, json_response, read_body, request_body, schema_of
from service.web.guard import FeederId, ToSend, permitted
from service.web.lateness import too_late
from service.web.problems import REFUSALS, RETRY_AFTER, RETRYABLE, as_refusal, documented

router = APIRouter(tags=["samples"])

ROWS = "application/octet-stream"
# Bodies this small are checked in about the time that handing them to a thread would take.
INLINE_JSON_BYTES, INLINE_ROWS_BYTES = 16_384, 262_144
STREAM_PATIENCE, STREAM_PAUSE = 5.0, 0.1


@dataclass
class _Patience:
    """How long a stream may yet be slowed by a full backlog, before its messages are refused instead.

    While it is slowed, the pings and pongs behind its messages go unread, and after 20 s either end would hang up. So
    all its messages share one allowance, which returns only with the time that the socket stands idle.
    """

    seconds: float = 0.0

    async def wait(self) -> bool:
        if self.seconds <= 0:
            return False
        began = time.monotonic()
        await asyncio.sleep(STREAM_PAUSE)
        self.seconds -= time.monotonic() - began
        return True

    async def receive(self, socket: WebSocket) -> Message:
        began = time.monotonic()
        message = await socket.receive()
        self.seconds = min(self.seconds + time.monotonic() - began, STREAM_PATIENCE)
        return message


_METERS = "The meters of every sample that names none, with commas between them or one to a parameter."
_COUNT = "How many {} a binary row holds. The service then checks its width, as it does that of a JSON list."


async def _framing(
    connection: HTTPConnection,
    meters: Annotated[list[str] | None, Query(description=_METERS)] = None,
    voltages: Annotated[int | None, Query(ge=0, le=MAX_MODEL_NODES, description=_COUNT.format("voltages"))] = None,
    currents: Annotated[int | None, Query(ge=0, le=MAX_MODEL_NODES, description=_COUNT.format("currents"))] = None,
) -> Framing:
    # Were this slip ignored like other unknown parameters, one meter's rows could pass for the whole feeder's.
    if "meter" in connection.query_params:
        raise Invalid("invalid_parameter", "meter: there is no such parameter; use ?meters=")
    return Framing(meters or (), voltages, currents)


Framed = Annotated[Framing, Depends(_framing)]


async def _decode(body: bytes, declared: Declared, framing: Framing, *, rows: bool) -> Decoded:
    decode, inline = (decode_rows, INLINE_ROWS_BYTES) if rows else (decode_json, INLINE_JSON_BYTES)
    arguments = (body, declared.definition, time.time(), framing)
    decoded = decode(*arguments) if len(body) <= inline else await asyncio.to_thread(decode, *arguments)
    decoded.require_usable()
    return decoded


async def _log(
    store: FeederStore, feeder_id: str, body: bytes, framing: Framing, *, rows: bool, patience: _Patience | None = None
) -> dict[str, Any]:
    """Decode under the remembered definition. Appending checks that it still stands, which saves a round trip."""
    declared = store.remembered(feeder_id) or await store.declared(feeder_id)
    while True:
        try:
            decoded = await _decode(body, declared, framing, rows=rows)
        except ServiceError:
            if (present := await store.declared(feeder_id)).revision == declared.revision:
                raise
            declared = present
            continue
        late = await too_late(store, feeder_id, declared, decoded)
        while True:
            try:
                stored = await store.append(feeder_id, declared, decoded.entry, decoded.accepted)
                break
            except BacklogFull:
                if store.closing or not (patience and await patience.wait()):
                    raise
        if stored:
            decoded = decoded.refusing(late) if late else decoded
            decoded.require_usable()
            return {"accepted": decoded.accepted, "rejected": decoded.rejected}
        declared = await store.declared(feeder_id)


@router.post(
    "/{feeder_id}/samples",
    status_code=202,
    response_model=Ack,
    responses=documented(400, 413, 429),
    openapi_extra=request_body({"application/json": schema_of(SampleBatch), ROWS: BINARY}),
)
async def send_samples(feeder_id: FeederId, request: Request, store: ToSend, framing: Framed) -> Response:
    """Store samples, or devices' shares of them. Each is judged alone, and a repeat counts once.

    Binary rows are little-endian float64: t, then v, then i, each complex number as re, im.
    """
    body = await read_body(request, MAX_BODY_BYTES, "; send the samples in smaller batches")
    rows = request.headers.get("content-type", "").lower().startswith(ROWS)
    try:
        return json_response(await _log(store, feeder_id, body, framing, rows=rows), 202)
    except ServiceError as error:
        if rows or error.code not in ("invalid_json", "too_deep") or body.lstrip().startswith(b"{"):
            raise
        remedy = f"binary rows need Content-Type: {ROWS}, and a CSV file goes through `ybus send`"
        raise ServiceError(error.status, error.code, f"{error.detail}; {remedy}") from None


@router.websocket("/{feeder_id}/stream")
async def stream_samples(feeder_id: FeederId, socket: WebSocket, framing: Framed) -> None:
    """Answer each message in order. A bad one gets an error, and the socket stays open."""
    store = permitted(socket, "send")
    framing.scope((await store.declared(feeder_id)).definition.channels)
    await socket.accept()
    patience = _Patience(STREAM_PATIENCE)
    with suppress(WebSocketDisconnect):
        while (message := await patience.receive(socket))["type"] == "websocket.receive":
            rows = message.get("bytes") is not None
            body = message["bytes"] if rows else message["text"].encode()
            try:
                ack = await _log(store, feeder_id, body, framing, rows=rows, patience=patience)
                answer = {"type": "ack"} | ack
            except REFUSALS as error:
                refusal = as_refusal(error)
                answer = {"type": "error", "code": refusal.code, "detail": refusal.detail} | refusal.extra
                if refusal.status in RETRYABLE:
                    answer["retry_after"] = RETRY_AFTER
            await socket.send_text(encode(answer).decode())
