"""Pauses between attempts to reach a peer."""

import asyncio
import random

from ybus.gateway.tally import log

FIRST_PAUSE_SECONDS = 0.25
LONGEST_PAUSE_SECONDS = 5.0


class Backoff:
    """Doubles the pause after each failure. It logs a change of state, not every attempt."""

    def __init__(self, peer: str) -> None:
        self._peer = peer
        self._pause = FIRST_PAUSE_SECONDS
        self._state: str | None = None

    def succeeded(self, state: str) -> None:
        self._pause = FIRST_PAUSE_SECONDS
        if state != self._state:
            self._state = state
            log.info("%s: %s", self._peer, state)

    async def failed(self, cause: str, at_least: float = 0) -> None:
        if cause != self._state:
            self._state = cause
            log.warning("%s: %s; will keep trying", self._peer, cause)
        # At random, so that the gateways of one service do not all return at the same moment.
        await asyncio.sleep(max(at_least, self._pause * random.uniform(0.5, 1)))
        self._pause = min(2 * self._pause, LONGEST_PAUSE_SECONDS)
