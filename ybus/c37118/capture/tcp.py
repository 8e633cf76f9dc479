"""One direction of a TCP connection, put back in order from the segments that a capture saw."""

import heapq
from collections.abc import Iterator

# A lost segment is sent again within a window or so. Past this much, it was the capture that lost it.
MAX_EARLY_BYTES = 2**18
_SEQUENCE_SPACE = 2**32


class Reassembly:
    """Gives each byte once. An empty piece marks a gap."""

    def __init__(self, first: int) -> None:
        self.first = self._next = first
        self._early: list[tuple[int, bytes]] = []
        self._early_bytes = 0

    def add(self, sequence: int, payload: bytes) -> Iterator[bytes]:
        if payload:
            ahead = (sequence - self._next + _SEQUENCE_SPACE // 2) % _SEQUENCE_SPACE - _SEQUENCE_SPACE // 2
            heapq.heappush(self._early, (self._next + ahead, payload))
            self._early_bytes += len(payload)
        return self._release(MAX_EARLY_BYTES)

    def close(self) -> Iterator[bytes]:
        return self._release(0)

    def _release(self, most_early_bytes: int) -> Iterator[bytes]:
        while self._early and (self._early[0][0] <= self._next or self._early_bytes > most_early_bytes):
            start, payload = heapq.heappop(self._early)
            self._early_bytes -= len(payload)
            if start > self._next:
                self._next = start
                yield b""
            if fresh := payload[self._next - start :]:
                self._next += len(fresh)
                yield fresh
