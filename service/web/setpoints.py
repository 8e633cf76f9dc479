"""Setpoints out. The worker stores each round's numbers; the holds that depend on the wall clock are decided here."""

import asyncio
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from service.errors import UnreadableState
from service.feeder.definition import FeederDefinition
from service.feeder.replies import Identity, SetpointLog, Setpoints
from service.feeder.reporting import hold_reply
from service.limits import MAX_NODES
from service.store.connection import RedisAway
from service.store.failures import CannotPersist, DiskFull, NotReplicated
from service.store.feeders import FeederStore, Unavailable, View
from service.web.bodies import Fresh, json_response
from service.web.guard import FeederId, ToPause, ToPoll, ToRead, audit, caller_of, permitted
from service.web.problems import as_refusal
from service.web.schemas import Probing
from service.web.setpoint_log import setpoint_log

router = APIRouter(tags=["setpoints"])

RESUME_PATIENCE = 5.0
_FIELDS = ("revision", "paused", "arrived", "clock", "setpoints", "setpoints_at")

Observe = Annotated[bool, Query(description="Only look, and do not count in the log as a fetch. For operators.")]
After = Annotated[int | None, Query(ge=-(2**53), le=2**53, description="Only the rounds after this one.")]
Last = Annotated[int | None, Query(ge=1, le=2**31, description="Only the newest so many.")]


def _identity(request: Request) -> Identity:
    return Identity(by=caller_of(request).name, address=request.client.host if request.client else None)


def _hold(view: View, definition: FeederDefinition) -> tuple[str, str] | None:
    """Why the stored round must not be obeyed, if it must not."""
    limit, silence = definition.design.stale_after, view.age("arrived")
    if view.number("paused"):
        return "paused", "an operator has paused probing"
    if failure := view.document("failure"):
        return "feeder_failed", failure["detail"]
    if silence is not None and silence > limit:
        return "stale", f"no sample has arrived for {silence:.0f} s"
    if not any(bus.kind == "der" for bus in definition.buses):
        return "no_der", "the feeder has no bus of kind der"
    if (nodes := len(definition.network().nodes)) > MAX_NODES:
        return "too_large", f"setpoints are planned for at most {MAX_NODES} nodes, and the feeder has {nodes:,}"
    if silence is None:
        return "no_samples", "no sample has arrived yet"
    if view.meta["setpoints"] is None:
        return "pending", "the first round has not been solved yet"
    if (age := view.age("setpoints_at")) is None or age > limit:
        return "stale", "samples are arriving, but no round has been solved from recent ones"
    return None


async def _unwritable(store: FeederStore, feeder_id: str) -> tuple[str, str] | None:
    """While Redis takes no writes, neither a pause nor the news of a switching could stop the stored round."""
    try:
        await store.require_writable(feeder_id)
    except (CannotPersist, DiskFull, NotReplicated) as error:
        refusal = as_refusal(error)
        return refusal.code, refusal.detail
    return None


@router.get("/{feeder_id}/setpoints", response_model=Setpoints)
async def read_setpoints(
    feeder_id: FeederId, request: Request, store: ToPoll, fresh: Fresh = False, observe: Observe = False
) -> Response:
    """This round's setpoint for each DER, or a hold with its reason. All who poll within a round get the same.

    Until a new round is solved, a poll gets the one before, unless it is `fresh`. A round is withdrawn at once if the
    network or the definition changes, or the model turns inconsistent.
    """
    if observe:
        permitted(request, "read")
    behind, unwritable = None, await _unwritable(store, feeder_id)
    if fresh and not unwritable:
        try:
            await store.catch_up(feeder_id, "planned")
        except Unavailable as error:
            behind = "pending", error.detail
        except UnreadableState:
            pass  # The view below holds the failure.
    view = await store.view(feeder_id, *_FIELDS)
    definition = (await store.declared(feeder_id, view.meta["revision"])).definition
    if hold := unwritable or _hold(view, definition) or behind:
        clock = view.document("clock")
        return json_response(hold_reply(definition, *hold, clock.get("round"), clock.get("t")))
    reply = view.meta["setpoints"] or b""
    if not observe:
        in_force_for = definition.design.stale_after if view.document("setpoints")["setpoints"] else 0
        # A controller must get its answer even while Redis takes no writes.
        with suppress(RedisAway):
            await store.probing_log.note_fetch(feeder_id, reply, _identity(request), in_force_for)
    return json_response(reply)


@router.get("/{feeder_id}/setpoints/log", response_model=SetpointLog)
async def read_setpoint_log(feeder_id: FeederId, store: ToRead, after: After = None, last: Last = None) -> Response:
    """The rounds that were published, who fetched each and what the DERs then did; and who paused and resumed.

    It needs an operator's token, survives restarts and resets, and is in backups. Holds that depend only on the clock
    or a pause, such as `stale`, are not rounds and are not listed.
    """
    entries = await store.probing_log.read(feeder_id, after, last)
    return json_response(await asyncio.to_thread(setpoint_log, entries, after))


@router.post("/{feeder_id}/setpoints/pause", response_model=Probing)
async def pause_probing(feeder_id: FeederId, request: Request, store: ToPause) -> Response:
    """Hold setpoints from this moment, on every replica, until probing is resumed. Learning goes on."""
    await store.set_paused(feeder_id, True, _identity(request))
    audit(request, "probing paused")
    return json_response({"paused": True})


@router.post("/{feeder_id}/setpoints/resume", response_model=Probing)
async def resume_probing(feeder_id: FeederId, request: Request, store: ToPause) -> Response:
    """Let probing go on."""
    await store.set_paused(feeder_id, False, _identity(request))
    audit(request, "probing resumed")
    # Whoever resumes will look next, and should find the round solved.
    with suppress(Unavailable, UnreadableState):
        await store.catch_up(feeder_id, "planned", RESUME_PATIENCE)
    return json_response({"paused": False})
