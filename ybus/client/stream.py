"""Samples over a WebSocket."""

import json
from contextlib import ExitStack
from typing import Self
from urllib.parse import urlencode

import httpx
from numpy.typing import ArrayLike
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.frames import CloseCode
from websockets.sync.client import ClientConnection, connect

from service.limits import MAX_BODY_BYTES, MIB
from ybus.client.connection import ClientError, Connection, patiently
from ybus.client.encoding import as_batch, binary_rows, row_widths
from ybus.client.replies import Ack


class Stream:
    """Sends one message at a time. One that is not acknowledged is sent again, on a new socket if need be."""

    def __init__(self, connection: Connection, path: str, patience: float, share: dict[str, list[str]]) -> None:
        if share.get("meters") == []:
            raise ValueError("meters is empty; leave it out to send whole samples")
        self._connection, self._path, self._patience = connection, path, patience
        self._socket: ClientConnection | None = None
        self._open = ExitStack()
        self._share = share
        self._widths: dict[str, int] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._socket = None
        self._open.close()

    def send(self, t: ArrayLike, v: ArrayLike | None = None, i: ArrayLike | None = None) -> Ack:
        """Like `Client.send`, as one message of at most 16 MiB."""
        times, batch = as_batch(t, v, i)
        if (widths := row_widths(batch)) != self._widths:
            self.close()
            self._widths = widths
        message = binary_rows(times, batch)
        # The service would hang up in the middle of it, and that could not be told from a broken link.
        if len(message) > MAX_BODY_BYTES:
            raise _too_large(message, f"the {MAX_BODY_BYTES // MIB} MiB that the service takes")
        return patiently(lambda: self._exchange(message), self._patience)

    def _exchange(self, message: bytes) -> Ack:
        try:
            self._socket = self._socket or self._connect()
            self._socket.send(message)
            reply = json.loads(self._socket.recv(self._connection.timeout))
        except InvalidStatus as error:
            answer = error.response
            headers = list(answer.headers.raw_items())
            response = httpx.Response(answer.status_code, headers=headers, content=bytes(answer.body or b""))
            raise self._connection.refusal(response) from error
        except (OSError, WebSocketException) as error:
            self.close()
            if isinstance(error, ConnectionClosed) and error.rcvd and error.rcvd.code == CloseCode.MESSAGE_TOO_BIG:
                raise _too_large(message, "the service, or a proxy before it, takes") from error
            raise self._connection.unreachable(error) from error
        if reply["type"] == "error":
            seconds = reply.get("retry_after")
            raise ClientError(
                reply["code"], reply["detail"], temporary=seconds is not None, retry_after=seconds or 0, problem=reply
            )
        return Ack(accepted=reply["accepted"], rejected=reply["rejected"])

    def _connect(self) -> ClientConnection:
        url, timeout = self._connection.url, self._connection.timeout
        query = urlencode({**self._share, **self._widths}, doseq=True)
        address = f"ws{str(url).removeprefix('http').rstrip('/')}{self._path}?{query}"
        headers, route = self._connection.headers, self._connection.route
        opening = connect(
            address,
            proxy=route.proxy,
            ssl=route.certificates,
            additional_headers=headers,
            open_timeout=timeout,
            compression=None,
            # A reply that rejects many samples is larger than the message was.
            max_size=None,
        )
        opened = self._open.enter_context(opening)
        self._connection.heed(opened.response.headers if opened.response else {})
        return opened


def _too_large(message: bytes, limit: str) -> ClientError:
    detail = f"a message of {len(message):,} bytes is more than {limit}; send the samples in smaller batches"
    return ClientError("too_large", detail, 413)
