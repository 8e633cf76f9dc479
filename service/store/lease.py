"""A worker's side of the store: its place in the fleet, and its fenced hold on a feeder."""

import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain

from service.store.connection import Argument, Connection, Session
from service.store.layout import EVENTS_KEPT, FLEET_KEYS, Entry, Keys, Lane

ENTRIES_PER_READ = 1024
# Redis serves nobody while it takes in a value and writes it to disk, so a large state goes in pieces.
PIECE_BYTES = 2**20


class LeaseLost(Exception):
    """The lease ran out, the feeder was reset or deleted, or the primary has changed. Nothing was written."""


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
        self.lost = False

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
        return Checkpoint({f.decode(): value for f, value in zip(pairs[::2], pairs[1::2], strict=True)}, state, history)

    @property
    def wants_renewal(self) -> bool:
        return time.monotonic() - self._renewed > self._duration / 3

    def renew(self) -> None:
        self._fenced("renew")

    def release(self) -> None:
        self._redis.run("renew", self._keys, self._token, 0)

    def entries(self, after: int, wait: float) -> list[Entry]:
        found = self._session.read(self._keys.log, f"{after}-0", ENTRIES_PER_READ, wait)
        return [Entry.parse(stream_id, fields[1::2]) for stream_id, fields in found]

    def commit(
        self,
        meta: Mapping[str, Argument],
        *,
        state: bytes = b"",
        position: int = 0,
        results: Mapping[str, bytes] | None = None,
        events: Mapping[int, bytes] | None = None,
    ) -> None:
        """Write all of this or none of it. With a `state`, the log is trimmed through `position`."""
        lists: list[Argument] = []
        for pairs in (meta, results or {}, events or {}):
            lists += [len(pairs), *chain.from_iterable(pairs.items())]
        if drafted := len(state) > PIECE_BYTES:
            for offset in range(0, len(state), PIECE_BYTES):
                self._fenced("draft", offset, state[offset : offset + PIECE_BYTES])
        self._fenced("commit", b"" if drafted else state, position if state else "", EVENTS_KEPT, *lists)

    def _fenced(self, script: str, *arguments: Argument) -> None:
        asked = time.monotonic()
        if not self._redis.run(script, self._keys, self._token, self._milliseconds, *arguments):
            self.lost = True
            raise LeaseLost
        self._renewed = asked
