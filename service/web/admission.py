"""Bounds the memory that the bodies of requests take, however many arrive at once."""

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.errors import ServiceError
from service.limits import MIB

BODIES_AT_ONCE = 256 * MIB
# Live senders and operators have small bodies, and must get through beside any number of uploads.
SMALL_BODY = MIB // 4


class Admission:
    """Counts the bytes that have come, so that a client gains nothing by declaring a body and not sending it."""

    def __init__(self, app: ASGIApp, limit: int = BODIES_AT_ONCE) -> None:
        self._app, self._limit, self._held = app, limit, 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        own = 0

        async def counted() -> Message:
            nonlocal own
            message = await receive()
            size = len(message.get("body", b""))
            own, self._held = own + size, self._held + size
            if own > SMALL_BODY and self._held - own > self._limit:
                raise ServiceError(429, "too_busy", "many large requests are being read; send this again shortly")
            return message

        try:
            return await self._app(scope, counted, send)
        finally:
            self._held -= own
