"""Group commit: small batches that come for a feeder while one is being written go into its log together.

Where every device sends its own shares, one script and one `fsync` then serve dozens of messages.
"""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from service.feeder.entries import SMALL_ENTRY_BYTES, merged

Outcome = TypeVar("Outcome")
Write = Callable[[bytes, int], Awaitable[Outcome]]


@dataclass
class _Group(Generic[Outcome]):
    outcome: "asyncio.Future[Outcome]"
    entries: list[bytes] = field(default_factory=list)
    samples: int = 0


class Grouping(Generic[Outcome]):
    def __init__(self) -> None:
        # A key is present while a write for it is under way, with the group that waits for that to end.
        self._next: dict[Hashable, _Group[Outcome] | None] = {}
        self._writers: set[asyncio.Task[None]] = set()

    async def write(self, key: Hashable, entry: bytes, samples: int, write: Write[Outcome]) -> Outcome:
        """All callers with one `key` must give the same `write`. Those of a group share its outcome, or its error."""
        if len(entry) > SMALL_ENTRY_BYTES:
            return await write(entry, samples)
        if key not in self._next:
            self._next[key] = None
            try:
                return await write(entry, samples)
            finally:
                self._start_next(key, write)
        group = self._next[key] = self._next[key] or _Group(asyncio.get_running_loop().create_future())
        group.entries.append(entry)
        group.samples += samples
        return await asyncio.shield(group.outcome)

    def _start_next(self, key: Hashable, write: Write[Outcome]) -> None:
        if (group := self._next.pop(key)) is not None:
            self._next[key] = None
            self._writers.add(writer := asyncio.create_task(self._write_group(key, group, write)))
            writer.add_done_callback(self._writers.discard)

    async def _write_group(self, key: Hashable, group: _Group[Outcome], write: Write[Outcome]) -> None:
        try:
            group.outcome.set_result(await write(merged(group.entries), group.samples))
        except Exception as error:
            group.outcome.set_exception(error)
        finally:
            self._start_next(key, write)
