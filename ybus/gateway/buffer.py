"""The frames that the service has not yet acknowledged."""

import asyncio
from collections import deque
from collections.abc import Collection
from typing import NamedTuple

from ybus.c37118 import DataFrame
from ybus.c37118.quality import Doubt
from ybus.gateway.tally import Tally

# What Python's objects add to a frame's payload.
FRAME_OVERHEAD_BYTES = 320


class Arrival(NamedTuple):
    source: str
    data: DataFrame
    accepted: Collection[Doubt] = ()

    @property
    def size(self) -> int:
        return len(self.data.frame.payload) + FRAME_OVERHEAD_BYTES


class Buffer:
    """Keeps the order of arrival across all sources, so that no device falls behind the others in a catch-up.

    When full it drops the oldest frames: the present state of the grid matters more than its past.
    """

    def __init__(self, capacity_bytes: int, tally: Tally) -> None:
        self.size = 0
        self._capacity = capacity_bytes
        self._tally = tally
        self._arrivals: deque[Arrival] = deque()
        self._filled = asyncio.Event()

    def __len__(self) -> int:
        return len(self._arrivals)

    def add(self, arrival: Arrival) -> None:
        self._tally.received += 1
        self._arrivals.append(arrival)
        self._grow(arrival.size)

    async def wait(self) -> None:
        while not self._arrivals:
            self._filled.clear()
            await self._filled.wait()

    def take(self, most_bytes: int) -> list[Arrival]:
        """The oldest frames, and at least one if there is any."""
        taken: list[Arrival] = []
        target = self.size - most_bytes
        while self._arrivals and (not taken or self.size - self._arrivals[0].size >= target):
            taken.append(self._arrivals.popleft())
            self.size -= taken[-1].size
        return taken

    def put_back(self, arrivals: list[Arrival]) -> None:
        self._arrivals.extendleft(reversed(arrivals))
        self._grow(sum(arrival.size for arrival in arrivals))

    def _grow(self, size: int) -> None:
        self.size += size
        while self.size > self._capacity and len(self._arrivals) > 1:
            self.size -= self._arrivals.popleft().size
            self._tally.drop("frames, the oldest in a full buffer")
        self._filled.set()
