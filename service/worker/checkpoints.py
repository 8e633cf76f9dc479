"""When a feeder's state is worth writing down. The log can replay whatever a checkpoint lacks."""

import time

from service.feeder import archive
from service.feeder.pipeline import Pipeline
from service.store.lease import Checkpoint

# Checkpoints then add at most half to the bytes that are written, and a new owner replays a few thousand samples.
LOG_PER_STATE = 2
LEAST_LOG_BYTES = 2**16
# In a replay the log grows faster than that is worth.
SHARE_OF_CORE = 0.02
CROWDED_INTERVAL = 2.0


class Checkpoints:
    def __init__(self, found: Checkpoint, backlog_limit: int) -> None:
        self._covered, self._state_size = found.number("stored_bytes"), len(found.state or b"")
        self._longest_log = backlog_limit // 4
        self._has_spare = "spare_stored" in found.meta
        self._written_at = self._cost = 0.0

    def due(self, taken_bytes: int, *, crowded: bool) -> bool:
        """A `crowded` Redis needs back the room that the log and the spare checkpoint take."""
        log, rest = taken_bytes - self._covered, time.monotonic() - self._written_at
        if crowded and (log or self._has_spare) and rest > max(CROWDED_INTERVAL, self._cost / SHARE_OF_CORE):
            return True
        worthwhile = log > max(LOG_PER_STATE * self._state_size, LEAST_LOG_BYTES)
        return (worthwhile and rest > self._cost / SHARE_OF_CORE) or log > self._longest_log

    def of(self, pipeline: Pipeline, taken_bytes: int, *, keep_spare: bool) -> list[memoryview]:
        """The pieces of a checkpoint, which the caller must commit."""
        started = time.thread_time()
        pieces = archive.pieces(pipeline.dump())
        self._covered, self._state_size, self._has_spare = taken_bytes, sum(map(len, pieces)), keep_spare
        self._written_at, self._cost = time.monotonic(), time.thread_time() - started
        return pieces
