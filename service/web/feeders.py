"""Declaring, listing, deleting, saving and restoring feeders."""

import asyncio
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from service.errors import NotFound, ServiceError
from service.feeder.definition import FeederDefinition, parse_definition
from service.feeder.edits import changes
from service.feeder.plausibility import warnings
from service.limits import MAX_DEFINITION_BYTES
from service.store.archive import MAX_ARCHIVE_BYTES, pack, unpack
from service.web.bodies import BINARY, Fresh, download, json_response, read_body, request_body, schema_of
from service.web.guard import FeederId, ToAdminister, ToDescribe, ToRead, audit, caller_of, journal_of
from service.web.overview import OVERVIEW_FIELDS, overview
from service.web.parameters import refuse_unknown_parameters
from service.web.problems import documented
from service.web.schemas import Declaration, Feeders

router = APIRouter(tags=["feeders"])

ZIP = "application/zip"


@router.get("", response_model=Feeders)
async def list_feeders(request: Request, store: ToRead, fresh: Fresh = False) -> Response:
    """Every feeder that the token reaches, by id, with its status and what is wrong with it."""
    journal, everyone = journal_of(request), await store.ids()
    journal.keep_only(everyone)
    ids = list(filter(caller_of(request).reaches, everyone))
    for feeder_id in ids if fresh else ():
        # A feeder that has failed or gone is reported as such below.
        with suppress(ServiceError):
            await store.catch_up(feeder_id, "published")
    views = await store.views(ids, *OVERVIEW_FIELDS)
    return json_response({"feeders": [await overview(feeder_id, view, journal) for feeder_id, view in views.items()]})


@router.put(
    "/{feeder_id}",
    response_model=Declaration,
    responses={201: {"model": Declaration, "description": "The feeder is new."}, **documented(400, 409, 413)},
    openapi_extra=request_body({"application/json": schema_of(FeederDefinition)}),
)
async def declare_feeder(
    feeder_id: FeederId,
    request: Request,
    store: ToAdminister,
    reset: Annotated[bool, Query(description="Discard what was learnt, and start afresh.")] = False,
) -> Response:
    """Declare a feeder or change it. A change keeps what was learnt, and takes effect in order with the samples."""
    if reset:
        refuse_unknown_parameters(request)
    definition = await asyncio.to_thread(parse_definition, await read_body(request, MAX_DEFINITION_BYTES))
    old = None
    with suppress(NotFound):
        old = None if reset else (await store.declared(feeder_id)).definition
    created = await store.define(feeder_id, definition, reset=reset)
    audit(request, "feeder declared", new=created, reset=reset)
    doubts = [{"code": doubt.code, "detail": doubt.detail} for doubt in await asyncio.to_thread(warnings, definition)]
    reply = definition.document() | ({"warnings": doubts} if doubts else {})
    if old is not None and old != definition:
        reply["changes"] = await asyncio.to_thread(changes, old, definition)
    return json_response(reply, 201 if created else 200)


@router.get("/{feeder_id}", response_model=FeederDefinition)
async def read_definition(feeder_id: FeederId, store: ToDescribe) -> Response:
    """The definition as it stands."""
    return json_response((await store.declared(feeder_id)).definition.document())


@router.delete("/{feeder_id}", status_code=204)
async def delete_feeder(feeder_id: FeederId, request: Request, store: ToAdminister) -> None:
    """Delete a feeder with its state, its backlog and its events."""
    refuse_unknown_parameters(request)
    await store.delete(feeder_id)
    audit(request, "feeder deleted")


@router.get("/{feeder_id}/backup", response_class=Response, responses={200: {"content": {ZIP: BINARY}}})
async def back_up_feeder(feeder_id: FeederId, store: ToAdminister) -> Response:
    """The whole feeder at one instant, with every sample acknowledged so far."""
    return download(await asyncio.to_thread(pack, await store.snapshot(feeder_id)), ZIP, f"{feeder_id}.zip")


@router.put(
    "/{feeder_id}/backup",
    status_code=204,
    responses=documented(409, 413),
    openapi_extra=request_body({"application/octet-stream": BINARY}),
)
async def restore_feeder(
    feeder_id: FeederId,
    request: Request,
    store: ToAdminister,
    replace: Annotated[bool, Query(description="Overwrite a feeder that has this id.")] = False,
) -> None:
    """Make a feeder from a backup. It carries on where the backup was taken."""
    if replace:
        refuse_unknown_parameters(request)
    snapshot, definition = await asyncio.to_thread(unpack, await read_body(request, MAX_ARCHIVE_BYTES))
    await store.restore(feeder_id, snapshot, definition, replace=replace)
    audit(request, "feeder restored", replace=replace)
