"""The stored record of probing: the rounds that were published, who fetched them, and the pauses.

It is a hash with two rings of JSON entries, `round:N` and `pause:N`, between the indices `:first` and `:last` of each.
The scripts that publish a round and that pause write them, so the record cannot differ from what controllers saw.
Times are milliseconds by Redis's clock. `in_force_until` is when the last setpoints that anyone fetched expire.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import orjson
from pydantic import BaseModel, Field, ValidationError

from service.errors import Invalid
from service.feeder.replies import Identity, Setpoints

_EVERY_ROUND = 2**31
_MOST_FETCHERS = 256


class _Timed(BaseModel):
    at: int = Field(ge=0, lt=2**53)


class _Fetch(_Timed):
    caller: Identity


class _Round(_Timed):
    reply: Setpoints
    fetched: list[_Fetch]


class _Pause(_Timed):
    paused: bool
    caller: Identity
    round: int | None


class _Backup(BaseModel):
    rounds: list[_Round]
    pauses: list[_Pause]


@dataclass(frozen=True)
class Entries:
    """Encoded, and with the oldest first."""

    rounds: list[bytes]
    pauses: list[bytes]

    def encode(self) -> bytes:
        return b'{"rounds":[%b],"pauses":[%b]}' % (b",".join(self.rounds), b",".join(self.pauses))

    @classmethod
    def from_backup(cls, content: bytes) -> "Entries":
        try:
            backup = _Backup.model_validate_json(content, strict=True)
        except ValidationError:
            raise Invalid("bad_backup", "the backup's log of setpoints cannot be read") from None
        # The scripts rely on the order of the fields, which is the models'.
        rounds = [orjson.dumps(entry.model_dump(exclude_unset=True)) for entry in backup.rounds]
        return cls(rounds, [orjson.dumps(entry.model_dump()) for entry in backup.pauses])


class ProbingLog:
    """`run` takes a script's name, a feeder's id and the script's arguments."""

    def __init__(self, run: Callable[..., Awaitable[Any]]) -> None:
        self._run = run

    async def read(self, feeder_id: str, after: int | None = None, last: int | None = None) -> Entries:
        rounds, pauses = await self._run(
            "probing_read", feeder_id, "" if after is None else after, last or _EVERY_ROUND
        )
        return Entries(rounds[::-1], pauses[::-1])

    async def note_fetch(self, feeder_id: str, reply: bytes, caller: Identity, in_force_for: float) -> None:
        identity, milliseconds = caller.model_dump_json(), round(1000 * in_force_for)
        await self._run("probing_fetch", feeder_id, reply, identity, _MOST_FETCHERS, milliseconds)

    async def restore(self, feeder_id: str, entries: Entries) -> None:
        for kind, encoded in (("round", entries.rounds), ("pause", entries.pauses)):
            pairs = [part for entry in reversed(encoded) for part in (orjson.loads(entry)["at"], entry)]
            await self._run("probing_restore", feeder_id, kind, *pairs, durable=True)
