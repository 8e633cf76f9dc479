"""A worker's side of the store: its place in the fleet, and its fenced hold on a feeder."""

import hashlib
import secrets
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

from service.errors import UnreadableState
from service.store.connection import Argument, Connection, Session
from service.store.layout import EVENTS_KEPT, FLEET_KEYS, FORMAT, Entry, Keys, Lane, joined

ENTRIES_PER_READ, BYTES_PER_READ = 1024, 2**21
# Redis serves nobody while it takes in a value and writes it to disk, so a large state goes in several.
BYTES_PER_WRITE = 2**20


class LeaseLost(Exception):
    """Another has the lease, the feeder was reset or deleted, or the primary has changed. Nothing was written."""


class Membership:
    """One worker's entry in the roll. Its name starts with its lane."""

    def __init__(self, redis: Connection, name: str, duration: float) -> None:
        self._redis, self.name, self._milliseconds = redis, name, round(1000 * duration)
        self.workers: frozenset[str] = frozenset()

    def heartbeat(self) -> bytes:
        """Stay on the roll and learn who else is. Returns the fleet's version."""
        version, workers = self._redis.run("fleet", FLEET_KEYS, "heartbeat", self.name, self._milliseconds)
        self.workers = frozenset(worker.decode() for worker in workers)
        return bytes(version)

    def feeders(self, lane: Lane) -> list[str]:
        pairs = self._redis.run("roll", FLEET_KEYS, "feeders")
        return [name.decode() for name, its in zip(pairs[::2], pairs[1::2], strict=True) if its.decode() == lane]

    def placements(self) -> dict[str, str]:
        """The worker that each feeder was last handed to, for those that were."""
        names = [name.decode() for name in self._redis.run("roll", FLEET_KEYS, "placed")]
        return dict(zip(names[::2], names[1::2], strict=True))

    def weigh(self, load: float) -> dict[str, float]:
        """Make this worker's load known, in cores, and learn that of all."""
        pairs = self._redis.run("fleet", FLEET_KEYS, "weigh", self.name, f"{load:.3f}")
        return {name.decode(): float(its) for name, its in zip(pairs[::2], pairs[1::2], strict=True)}

    def hand_over(self, feeder_ids: Sequence[str], worker: str, settling: float) -> bool:
        """False if that worker has been given others within the last `settling` seconds."""
        return bool(self._redis.run("fleet", FLEET_KEYS, "place", worker, round(1000 * settling), *feeder_ids))

    def wait_for_change(self, version: bytes, wait: float) -> None:
        self._redis.read(FLEET_KEYS[2], version, 1, wait)

    def leave(self) -> None:
        self._redis.run("fleet", FLEET_KEYS, "leave", self.name)


@dataclass(frozen=True)
class Checkpoint:
    """What a worker finds when it takes a feeder."""

    meta: Mapping[str, bytes]
    state: bytes | None
    history: bytes | None

    def number(self, field: str) -> int:
        return int(self.meta.get(field, 0))


class Lease:
    """The right to write one feeder's state. Each acquisition has a new token, and every write checks it.

    The log is read in the `session` that took the lease, and so from the server that gave it.
    """

    def __init__(self, redis: Connection, session: Session, feeder_id: str, duration: float) -> None:
        self._redis, self._session, self._keys, self._duration = redis, session, Keys(feeder_id), duration
        self._token = secrets.token_hex(12)
        self._milliseconds = round(1000 * duration)
        self._renewed = time.monotonic()
        self._entries_per_read = 4
        self._in_state = self._in_spare = frozenset[str]()
        self.lost = self.more_to_read = False

    def acquire(self, membership: Membership, lane: Lane) -> Checkpoint | None:
        """None while a live worker holds the feeder, or while there is no such feeder in this lane."""
        arguments = (membership.name, self._token, self._milliseconds, lane)
        reply = self._session.run("acquire", self._keys, *arguments, "")
        if reply[0] == b"held" and reply[1].decode() not in membership.workers:
            # The holder has left the roll. Should it be alive after all, the token fences it off.
            reply = self._session.run("acquire", self._keys, *arguments, reply[1])
        if reply[0] != b"taken":
            return None
        _, pairs, state, history = reply
        meta = {field.decode(): value for field, value in zip(pairs[::2], pairs[1::2], strict=True)}
        return Checkpoint(meta, joined(state), history)

    @property
    def wants_renewal(self) -> bool:
        return time.monotonic() - self._renewed > self._duration / 3

    def renew(self) -> None:
        self._fenced("renew")

    def release(self) -> None:
        self._redis.run("renew", self._keys, self._token, 0)

    @property
    def crowded(self) -> bool:
        """Whether this feeder's server has nearly used up its memory."""
        return self._redis.crowded(self._keys.log)

    def entries(self, after: int, wait: float) -> list[Entry]:
        """About `BYTES_PER_READ` of them at most, so that a long backlog stays in Redis."""
        found = self._session.read(self._keys.log, f"{after}-0", self._entries_per_read, wait)
        entries = [Entry.parse(stream_id, fields[1::2]) for stream_id, fields in found]
        self.more_to_read = len(entries) >= self._entries_per_read
        if largest := max((len(entry.body) for entry in entries if entry.kind == "samples"), default=0):
            self._entries_per_read = max(1, min(BYTES_PER_READ // largest, 4 * len(entries) + 4, ENTRIES_PER_READ))
        return entries

    def commit(
        self,
        meta: Mapping[str, Argument],
        *,
        state: Sequence[bytes | memoryview] = (),
        position: int = 0,
        keep_spare: bool = True,
        results: Mapping[str, bytes] | None = None,
        events: Mapping[int, bytes] | None = None,
    ) -> None:
        """Write all of this or none of it. `state` is the pieces of a checkpoint of the log through `position`."""
        lists: list[Argument] = []
        for pairs in (meta, results or {}, events or {}):
            lists += [len(pairs), *chain.from_iterable(pairs.items())]
        staged = self._stage(state) if state else None
        self._fenced("commit", position if state else "", int(keep_spare), EVENTS_KEPT, *lists)
        if staged is not None:
            self._in_state, self._in_spare = staged, self._in_state if keep_spare else frozenset()

    def _stage(self, state: Sequence[bytes | memoryview]) -> frozenset[str]:
        """Write the pieces that the spare checkpoint lacks. Each is named by its content."""
        order = [hashlib.sha256(piece).hexdigest()[:32] for piece in state]
        pieces, held = dict(zip(order, state, strict=True)), self._in_spare
        self._in_spare, dropped = frozenset(), held - pieces.keys()
        arguments: list[Argument] = [int(not held), len(dropped), *dropped]
        size = 0
        for name in pieces.keys() - held:
            if size + len(pieces[name]) > BYTES_PER_WRITE:
                self._fenced("stage", *arguments)
                arguments, size = [0, 0], 0
            arguments += [name, pieces[name]]
            size += len(pieces[name])
        fields = self._fenced("stage", *arguments, "order", " ".join(order)) - 1
        # Should someone have taken pieces away, all are written again.
        return self._stage(state) if held and fields != len(pieces) + 1 else frozenset(pieces)

    def spare(self) -> bytes | None:
        """None if there is none, or if it is the empty state before the log's first entry."""
        return joined(next(iter(self._fenced("spare", 0)), None))

    def use_spare(self, cause: str) -> None:
        if self._fenced("spare", 1) != 1:
            raise UnreadableState("state_damaged", f"{cause}, and there is no spare checkpoint; restore a backup")

    def redefine(self, revision: bytes, definition: bytes, lane: bytes, nodes: int) -> None:
        """Log a definition as a PUT would, unless one has come since `revision`."""
        self._redis.run("define", self._keys, revision, 0, FORMAT, definition, secrets.token_hex(8), lane, nodes)

    def _fenced(self, script: str, *arguments: Argument) -> Any:
        asked = time.monotonic()
        if (reply := self._redis.run(script, self._keys, self._token, self._milliseconds, *arguments)) == 0:
            self.lost = True
            raise LeaseLost
        self._renewed = asked
        return reply
