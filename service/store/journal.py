"""A feeder's events with what has been done about them: who acknowledged each, and which the webhook has taken."""

from collections.abc import AsyncGenerator, AsyncIterator
from dataclasses import dataclass, field

import orjson

from service.errors import Conflict, NotFound
from service.feeder.condition import element_of, is_alarm
from service.feeder.parsing import moment, quoted
from service.feeder.replies import Reply
from service.store.feeders import FeederStore, View
from service.store.layout import EVENTS_KEPT

PAGE = 500
STANDING_FIELDS = ("revision", "last_event", "acknowledged")
_BEYOND_EVERY_ID = 2**53
_SWITCHINGS = {"line_opened": "open", "line_closed": "closed"}


@dataclass
class Standing:
    """What a feeder's events leave open: the ids of unacknowledged alarms, and the state of each switched line.

    A line that has been switched back is not among them, so a tie that closed and opened again counts for nothing.
    """

    alarms: list[int] = field(default_factory=list)
    switched: dict[str, str] = field(default_factory=dict)

    def take(self, event: Reply) -> None:
        if is_alarm(event) and "acknowledged" not in event:
            self.alarms.append(event["id"])
        state, line = _SWITCHINGS.get(event["kind"]), element_of(event)
        if state and line and self.switched.setdefault(line, state) != state:
            del self.switched[line]


@dataclass(frozen=True)
class _Known:
    revision: bytes | None
    acknowledged: int
    last_event: int
    standing: Standing


def _event(body: bytes, acknowledgement: bytes | None) -> Reply:
    event: Reply = orjson.loads(body)
    return event | {"acknowledged": orjson.loads(acknowledgement)} if acknowledgement else event


class Journal:
    """It holds nothing that Redis lacks, beyond a cache that every use checks."""

    def __init__(self, store: FeederStore) -> None:
        self._store = store
        self._known: dict[str, _Known] = {}

    async def page(self, feeder_id: str, after: int, limit: int = PAGE) -> tuple[list[Reply], int]:
        """The events that follow `after`, and the id of the newest event of all."""
        page, newest, _ = await self._store.run("journal", feeder_id, "after", after, limit)
        return [_event(*entry) for entry in page], newest

    async def oldest_first(self, feeder_id: str, after: int = 0) -> AsyncIterator[Reply]:
        while page := (await self.page(feeder_id, after))[0]:
            for event in page:
                yield event
            after = page[-1]["id"]

    async def newest_first(self, feeder_id: str) -> AsyncGenerator[list[Reply], None]:
        """In pages."""
        before = _BEYOND_EVERY_ID
        while entries := (await self._store.run("journal", feeder_id, "before", before, PAGE))[0]:
            yield (page := [_event(*entry) for entry in entries])
            before = page[-1]["id"]

    async def acknowledge(self, feeder_id: str, event_id: int, by: str, note: str) -> Reply:
        """The first acknowledgement stands. Repeating it changes nothing, so a request can be sent again."""
        fields = orjson.dumps({"by": by, "note": note})
        found = await self._store.run("acknowledge", feeder_id, event_id, fields, durable=True)
        if not found:
            detail = f'feeder "{feeder_id}" has no event {event_id}; GET …/events lists the newest {EVENTS_KEPT:,}'
            raise NotFound("unknown_event", detail)
        event = _event(*found)
        first = event["acknowledged"]
        if (first["by"], first["note"]) != (by, note):
            detail = f"{quoted(first['by'])} acknowledged event {event_id} at {moment(first['at'])}, and that stands"
            raise Conflict("already_acknowledged", detail)
        return event

    async def standing(self, feeder_id: str, view: View) -> Standing:
        """`view` holds the `STANDING_FIELDS`. Redis is asked only for what has changed since the last call."""
        revision, acknowledged, newest = view.meta["revision"], view.number("acknowledged"), view.number("last_event")
        known = self._known.get(feeder_id)
        if not known or (known.revision, known.acknowledged) != (revision, acknowledged) or known.last_event > newest:
            known = _Known(revision, acknowledged, 0, Standing())
        if known.last_event < newest:
            standing = Standing(list(known.standing.alarms), dict(known.standing.switched))
            async for event in self.oldest_first(feeder_id, known.last_event):
                standing.take(event)
                newest = max(newest, event["id"])
            standing.alarms = [alarm for alarm in standing.alarms if alarm > newest - EVENTS_KEPT]
            known = self._known[feeder_id] = _Known(revision, acknowledged, newest, standing)
        return known.standing

    def keep_only(self, feeder_ids: list[str]) -> None:
        for gone in self._known.keys() - set(feeder_ids):
            del self._known[gone]

    async def undelivered(self, feeder_id: str) -> tuple[int, bytes, Reply] | None:
        """The last id that the webhook took, and the next event: as it is stored, and as readers see it."""
        page, _, delivered = await self._store.run("journal", feeder_id, "after", "delivered", 1)
        return (delivered, page[0][0], _event(*page[0])) if page else None

    async def mark_delivered(self, feeder_id: str, event_id: int, stored: bytes) -> None:
        await self._store.run("delivered", feeder_id, event_id, stored)

    async def frames(self, feeder_id: str) -> list[bytes]:
        """The history of the feeder's elements, packed and in no order."""
        return list(await self._store.run("timeline", feeder_id))
