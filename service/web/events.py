"""Events: of one feeder or of all, filtered, and acknowledged."""

import time
from collections.abc import Mapping
from contextlib import aclosing, suppress
from dataclasses import dataclass
from datetime import datetime
from math import inf, isfinite
from typing import Annotated, Any, get_args

from fastapi import APIRouter, Depends, Path, Query, Request, Response
from pydantic import ValidationError

from service.errors import Invalid, NotFound, ServiceError, UnreadableState
from service.feeder.condition import element_of, is_alarm
from service.feeder.parsing import parse_strictly, quoted
from service.feeder.replies import Event, Reply
from service.limits import MIB
from service.store.journal import PAGE, STANDING_FIELDS, Journal
from service.web.bodies import Fresh, json_response, read_body, schema_of
from service.web.guard import FeederId, ToAcknowledge, ToRead, audit, caller_of, journal_of
from service.web.problems import documented
from service.web.schemas import LONGEST_NOTE, AcknowledgedEvent, EventPage, FleetEvents, Note

router = APIRouter(tags=["events"])

LONGEST_WAIT = 300
LARGEST_PAGE = 1000
KINDS: tuple[str, ...] = get_args(Event.model_fields["kind"].annotation)
Limit = Annotated[int, Query(ge=1, le=LARGEST_PAGE)]


@dataclass(frozen=True)
class Filter:
    kinds: frozenset[str]
    elements: frozenset[str]
    since: float
    until: float
    unacknowledged: bool

    def passes(self, event: Mapping[str, Any]) -> bool:
        if self.unacknowledged and ("acknowledged" in event or not is_alarm(event)):
            return False
        if self.elements:
            lines = [element_of(line) for line in (event, *(event.get("candidates") or ()))]
            if self.elements.isdisjoint([*lines, event.get("meter") or event.get("bus")]):
                return False
        return (not self.kinds or event["kind"] in self.kinds) and bool(self.since <= event["t"] < self.until)


def _time(name: str, text: str) -> float:
    with suppress(ValueError):
        if isfinite(seconds := float(text)):
            return seconds
    with suppress(ValueError, OverflowError):
        # A plus that was not escaped arrives as a space.
        offset_mended = f"{text[:-6]}+{text[-5:]}" if text[-6:-5] == " " and len(text) > 19 else text
        if (parsed := datetime.fromisoformat(offset_mended.upper())).tzinfo is not None:
            return parsed.timestamp()
    form = "epoch seconds, or a time with its zone such as 2026-01-01T00:00:00Z"
    raise Invalid("invalid_parameter", f"{name}: should be {form}, but is {quoted(text)}")


async def _filter(
    kind: Annotated[list[str] | None, Query(description="Only these kinds, repeated or with commas between.")] = None,
    element: Annotated[
        list[str] | None, Query(description="Only those that name this element or meter, even as a candidate.")
    ] = None,
    since: Annotated[str | None, Query(description="From this meter time on: epoch seconds, or RFC 3339.")] = None,
    until: Annotated[str | None, Query(description="Before this meter time.")] = None,
    unacknowledged: Annotated[bool, Query(description="Only the alarms that nobody has acknowledged.")] = False,
) -> Filter:
    kinds = frozenset(name.strip() for listed in kind or () for name in listed.split(","))
    for unknown in sorted(kinds.difference(KINDS)):
        raise Invalid("invalid_parameter", f"kind: should be one of {', '.join(KINDS)}, but is {quoted(unknown)}")
    span = (-inf if since is None else _time("since", since), inf if until is None else _time("until", until))
    return Filter(kinds, frozenset(element or ()), *span, unacknowledged)


Filtered = Annotated[Filter, Depends(_filter)]


@router.get("/feeders/{feeder_id}/events", response_model=EventPage)
async def read_events(
    feeder_id: FeederId,
    request: Request,
    store: ToRead,
    wanted: Filtered,
    after: Annotated[int, Query(ge=0, le=2**53, description="Give the events that follow this id.")] = 0,
    wait: Annotated[float, Query(ge=0, le=LONGEST_WAIT, description="Seconds to wait if there is none yet.")] = 0,
    limit: Limit = LARGEST_PAGE,
    fresh: Fresh = False,
) -> Response:
    """Switchings, changes and faults of meters, oldest first. Ids rise by one."""
    if fresh:
        await store.catch_up(feeder_id, "taken")
    journal, deadline = journal_of(request), time.monotonic() + wait
    found: list[Reply] = []
    while True:
        page, newest = await journal.page(feeder_id, after, min(PAGE, max(limit + 1, 50)))
        found += filter(wanted.passes, page)
        after = page[-1]["id"] if page else after
        if len(found) > limit:
            break
        if page and after < newest:
            continue
        left = deadline - time.monotonic()
        if found or left <= 0 or not (await store.events(feeder_id, after, 1, left))[0]:
            break
    return json_response({"events": found[:limit], "more": len(found) > limit, "last_id": newest})


Place = tuple[float, str, int]


def _place(event: Reply) -> Place:
    return event["t"], event["feeder"], event["id"]


def _parse_cursor(cursor: str | None) -> Place:
    if cursor is None:
        return inf, "", 0
    with suppress(ValueError):
        t, feeder_id, event_id = cursor.split("~")
        return float(t), feeder_id, int(event_id)
    raise Invalid("invalid_parameter", f"cursor: should be the `next` of an earlier page, but is {quoted(cursor)}")


async def _merge(journal: Journal, feeder_id: str, wanted: Filter, before: Place, best: list[Reply], size: int) -> None:
    """Keep in `best` the newest `size` events, of those it has and this feeder's."""
    async with aclosing(journal.newest_first(feeder_id)) as pages:
        async for page in pages:
            placed = ({"feeder": feeder_id, **event} for event in page if wanted.passes(event))
            best += [event for event in placed if _place(event) < before]
            best[:] = sorted(best, key=_place, reverse=True)[:size]
            # Events are numbered as they are proved, and none happens after its proof.
            oldest_wanted = max(wanted.since, best[-1]["t"] if len(best) == size else -inf)
            if max(event["detected_t"] for event in page) < oldest_wanted:
                return


@router.get("/events", response_model=FleetEvents)
async def list_events(
    request: Request,
    store: ToRead,
    wanted: Filtered,
    limit: Limit = LARGEST_PAGE,
    cursor: Annotated[str | None, Query(description="The `next` of the page before.")] = None,
    fresh: Fresh = False,
) -> Response:
    """The events of every feeder that the token reaches, newest first."""
    journal, before = journal_of(request), _parse_cursor(cursor)
    ids = list(filter(caller_of(request).reaches, await store.ids()))
    for feeder_id in ids if fresh else ():
        with suppress(NotFound, UnreadableState):
            await store.catch_up(feeder_id, "taken")
    best: list[Reply] = []
    for feeder_id, view in (await store.views(ids, *STANDING_FIELDS)).items():
        if isinstance(view, ServiceError) or not view.number("last_event"):
            continue
        with suppress(NotFound, UnreadableState):
            if not wanted.unacknowledged or (await journal.standing(feeder_id, view)).alarms:
                await _merge(journal, feeder_id, wanted, before, best, limit + 1)
    following = "~".join(map(str, _place(best[limit - 1]))) if len(best) > limit else None
    return json_response({"events": best[:limit], "next": following})


def _note(body: bytes) -> str:
    try:
        note = Note.model_validate(parse_strictly(body) if body.strip() else {}).note
        note.encode()
    except (ValidationError, UnicodeError):
        form = f'{{"note": "crew sent"}}, with a text of at most {LONGEST_NOTE:,} characters and no other field'
        raise Invalid("invalid_note", f"the body should be empty, or such as {form}") from None
    return note


@router.post(
    "/feeders/{feeder_id}/events/{event}/acknowledge",
    response_model=AcknowledgedEvent,
    responses=documented(400, 409, 413),
    openapi_extra={"requestBody": {"content": {"application/json": schema_of(Note)}}},
)
async def acknowledge_event(
    feeder_id: FeederId,
    event: Annotated[int, Path(ge=1, le=2**53, description="The event's id.")],
    request: Request,
    _: ToAcknowledge,
) -> Response:
    """Say that this event has been seen. Every reader then gets it with the token's name, the time and the note.

    The first acknowledgement stands, and a different one gets 409.
    """
    note = _note(await read_body(request, MIB))
    acknowledged = await journal_of(request).acknowledge(feeder_id, event, caller_of(request).name, note)
    audit(request, "event acknowledged", id=event)
    return json_response(acknowledged)
