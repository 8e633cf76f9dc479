"""The frames that the service has not yet acknowledged."""

import asyncio
from collections import deque
from typing import NamedTuple

from ybus.gateway.journal import Arrival, Journal
from ybus.gateway.tally import Tally

__all__ = ["Arrival", "Buffer", "Held"]

# What Python's objects add to a frame's payload.
FRAME_OVERHEAD_BYTES = 320


class Held(NamedTuple):
    """Frames are numbered in their order of arrival."""

    number: int
    arrival: Arrival

    @property
    def size(self) -> int:
        return len(self.arrival.data.frame.payload) + FRAME_OVERHEAD_BYTES


class Buffer:
    """Keeps the order of arrival across all sources, so that no device falls behind the others in a catch-up.

    Frames that are set aside take turns with those that came later. When full it drops the oldest frames: the present
    state of the grid matters more than its past. The `journal` has a copy of each frame until it is `done`.
    """

    def __init__(self, capacity_bytes: int, tally: Tally, journal: Journal | None = None) -> None:
        self._capacity, self._tally, self._journal = capacity_bytes, tally, journal
        self._queue = deque(map(Held._make, journal.stored() if journal else ()))
        self._aside: deque[Held] = deque()
        self._last_taken = self._aside
        self._number = self._queue[-1].number if self._queue else 0
        self._saving: asyncio.Handle | None = None
        self._filled = asyncio.Event()
        self.size = 0
        tally.received += len(self._queue)
        self._grow(sum(held.size for held in self._queue))

    def __len__(self) -> int:
        return len(self._aside) + len(self._queue)

    @property
    def span(self) -> float:
        """Seconds of meter time from the first frame that is not set aside to the last."""
        return self._queue[-1].arrival.data.t - self._queue[0].arrival.data.t if self._queue else 0

    def add(self, arrival: Arrival) -> None:
        self._tally.received += 1
        self._number += 1
        self._queue.append(held := Held(self._number, arrival))
        if self._journal:
            self._journal.add(*held)
            self._save_soon()
        self._grow(held.size)

    async def wait(self) -> None:
        while not len(self):
            self._filled.clear()
            await self._filled.wait()

    def set_aside(self) -> None:
        """Lets the frames that come from now on go ahead of these."""
        self._aside += self._queue
        self._queue.clear()

    def take(self, most_bytes: int) -> list[Held]:
        """The oldest frames of one kind, and at least one if there is any."""
        live_turn = self._queue and (self._last_taken is self._aside or not self._aside)
        frames = self._last_taken = self._queue if live_turn else self._aside
        taken: list[Held] = []
        target = self.size - most_bytes
        while frames and (not taken or self.size - frames[0].size >= target):
            taken.append(frames.popleft())
            self.size -= taken[-1].size
        return taken

    def put_back(self, taken: list[Held]) -> None:
        self._last_taken.extendleft(reversed(taken))
        self._grow(sum(held.size for held in taken))

    def done(self, taken: list[Held]) -> None:
        if self._journal:
            for held in taken:
                self._journal.remove(held.number)
            self._save_soon()

    def close(self) -> int:
        """Returns how many frames are lost with it."""
        if self._saving:
            self._saving.cancel()
        return self._journal.close() if self._journal else len(self)

    def _save_soon(self) -> None:
        """One commit serves all the frames that came together."""
        self._saving = self._saving or asyncio.get_running_loop().call_soon(self._save)

    def _save(self) -> None:
        self._saving = None
        if self._journal:
            self._journal.save()

    def _grow(self, size: int) -> None:
        self.size += size
        while self.size > self._capacity and len(self) > 1:
            oldest = (self._aside or self._queue).popleft()
            self.size -= oldest.size
            self.done([oldest])
            self._tally.drop("frames, the oldest in a full buffer")
        self._filled.set()
