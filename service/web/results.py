"""What has been learnt. Replies come ready-made from Redis, so any replica can give them."""

import asyncio
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Annotated, Literal

import orjson
from fastapi import APIRouter, Depends, Query, Request, Response

from service.errors import NotFound, UnreadableState
from service.exports import Export, ModelFormat, export_admittance
from service.feeder.matrices import Form, form_for, sparse_admittance
from service.feeder.parsing import quoted
from service.feeder.replies import Admittance, Counters, Meters, SparseAdmittance, State, Topology, encode
from service.feeder.timeline import frame_of, histories, lowering_taps, unpack_frame
from service.store.failures import RedisAway
from service.store.feeders import FeederStore, Unavailable, View, failed, staleness_fields
from service.store.layout import Stage
from service.web import derived
from service.web.bodies import BINARY, Fresh, download, json_response
from service.web.guard import FeederId, ToRead, journal_of
from service.web.problems import documented
from service.web.schemas import ElementHistories, History
from service.web.selection import Selection

router = APIRouter(tags=["results"])

CHECKPOINT_PATIENCE = 1.0
_AGE = staleness_fields("published")
_MATRIX_FILES = {"content": dict.fromkeys(("text/csv", "application/octet-stream", "text/plain"), BINARY)}
_MODEL_FILES = {"content": {"application/json": {"schema": {"type": "object"}}, "text/plain": BINARY}}

AskedForm = Annotated[Form | None, Query(description="By default `dense`. Past 500 nodes there is only `sparse`.")]


async def _read(
    store: FeederStore,
    feeder_id: str,
    result: str,
    fresh: bool,
    *fields: str,
    stage: Stage = "published",
    required: bool = True,
) -> tuple[bytes, View]:
    view = None if fresh else await store.view(feeder_id, *fields, result=result)
    # A feeder that was declared a moment ago has no result to give yet. A reset may come between the steps.
    for _ in range(3):
        if view is not None and (failure := view.meta["failure"]):
            raise failed(feeder_id, failure)
        if view is not None and view.result is not None:
            return view.result, view
        await store.catch_up(feeder_id, stage)
        view = await store.view(feeder_id, *fields, result=result)
    if view is not None and not required:
        return b"", view
    raise UnreadableState("state_damaged", f'the {result} of feeder "{feeder_id}" is missing from Redis')


def _with_age(body: bytes, view: View, stage: Literal["published", "stored"] = "published") -> bytes:
    """The reply is not parsed for this, since it may be megabytes."""
    return b"".join([memoryview(body)[:-1], b",", encode(view.staleness(stage))[1:]])


async def _checkpoint(store: FeederStore, feeder_id: str, fresh: bool) -> tuple[bytes, View]:
    """Checkpoints are rare unless they are asked for. A read that is not fresh waits for one only briefly."""
    if not fresh:
        with suppress(Unavailable, RedisAway):
            await store.catch_up(feeder_id, "stored", CHECKPOINT_PATIENCE)
    return await _read(store, feeder_id, "state", fresh, "lane", "nodes", *staleness_fields("stored"), stage="stored")


def _file(export: Export) -> Response:
    return download(export.content, export.media_type, export.filename)


@router.get("/{feeder_id}/admittance", response_model=Admittance | SparseAdmittance, responses={200: _MATRIX_FILES})
async def read_admittance(
    feeder_id: FeederId,
    store: ToRead,
    fresh: Fresh = False,
    format: Literal["json", "csv", "npz", "mtx"] = "json",
    form: AskedForm = None,
) -> Response:
    """The admittance matrix Ŷ = g + jb, per unit: as JSON, CSV, a NumPy archive or Matrix Market."""
    body, view = await _read(store, feeder_id, "admittance", fresh, "nodes", *_AGE)
    published, wanted = form_for(view.number("nodes")), form_for(view.number("nodes"), form)
    if format == "json" and wanted == published:
        return json_response(_with_age(body, view))

    def converted() -> Response:
        reply = sparse_admittance(orjson.loads(body)) if wanted == "sparse" else orjson.loads(body)
        if format == "json":
            return json_response(reply | view.staleness("published"))
        return _file(export_admittance(format, feeder_id, reply))

    return await derived.derive(converted, large=False)


@router.get("/{feeder_id}/topology", response_model=Topology)
async def read_topology(
    feeder_id: FeederId, store: ToRead, selection: Annotated[Selection, Depends()], fresh: Fresh = False
) -> Response:
    """Which lines are closed, their admittances and how well these are known, and the state of taps and capacitors."""
    body, view = await _read(store, feeder_id, "topology", fresh, *_AGE)
    chosen = body if selection.whole else await asyncio.to_thread(selection.of, body)
    return json_response(_with_age(chosen, view))


@router.get("/{feeder_id}/meters", response_model=Meters)
async def read_meters(feeder_id: FeederId, store: ToRead, fresh: Fresh = False) -> Response:
    """Each meter's noise by timescale, ratio and angle errors, clock and share of frames, and what is wrong with it."""
    published, view = await _read(store, feeder_id, "meters", fresh, *_AGE, required=False)
    if published:
        return json_response(_with_age(published, view))
    # The first release published no such result, and a feeder publishes again only when something has happened.
    checkpoint, view = await _checkpoint(store, feeder_id, fresh)
    body = await derived.derive(partial(derived.meters, checkpoint), large=view.meta["lane"] == b"large")
    return json_response(_with_age(body, view, "stored"))


@router.get("/{feeder_id}/counters", response_model=Counters)
async def read_counters(feeder_id: FeederId, store: ToRead, fresh: Fresh = False) -> Response:
    """What became of every sample that was acknowledged, and when each meter was last heard."""
    body, view = await _read(store, feeder_id, "counters", fresh, "accepted_samples", "consumed_samples", stage="taken")
    return json_response(orjson.loads(body) | {"backlog": view.backlog})


@router.get("/{feeder_id}/history", response_model=History)
async def read_history(feeder_id: FeederId, store: ToRead, fresh: Fresh = False) -> Response:
    """The expected error over the feeder's life, in at most 360 points."""
    if fresh:
        await store.catch_up(feeder_id, "published")
    return json_response((await store.view(feeder_id, result="history")).result or {"points": []})


@router.get("/{feeder_id}/history/elements", response_model=ElementHistories)
async def read_element_histories(
    feeder_id: FeederId,
    request: Request,
    store: ToRead,
    element: Annotated[list[str] | None, Query(description="Only this one; may be repeated.")] = None,
    fresh: Fresh = False,
) -> Response:
    """Each line's and section's impedance over the feeder's life, up to the present, and each element's states."""
    journal, wanted = journal_of(request), frozenset(element) if element else None
    topology, _ = await _read(store, feeder_id, "topology", fresh)
    packed, events = await journal.frames(feeder_id), [event async for event in journal.oldest_first(feeder_id)]
    lowering = lowering_taps((await store.declared(feeder_id)).definition)

    def assemble() -> bytes:
        present = frame_of(orjson.loads(topology))
        frames = chain(map(unpack_frame, packed), [present] if present["t"] is not None else [])
        found = histories(frames, events, wanted, lowering)
        for unknown in sorted((wanted or frozenset()) - {history["id"] for history in found} - {*present["elements"]}):
            detail = f'feeder "{feeder_id}" has no element {quoted(unknown)}; GET …/topology gives their ids'
            raise NotFound("unknown_element", detail)
        return encode({"elements": found})

    return json_response(await asyncio.to_thread(assemble))


@router.get("/{feeder_id}/state", response_model=State)
async def read_state(feeder_id: FeederId, store: ToRead, fresh: Fresh = False, form: AskedForm = None) -> Response:
    """The parameter vector x̂, its information matrix Z⁻¹ and each node's voltage, from the checkpoint in Redis.

    Like the model, it waits up to a second for a new checkpoint.
    """
    checkpoint, view = await _checkpoint(store, feeder_id, fresh)
    job = partial(derived.state, checkpoint, form_for(view.number("nodes"), form))
    return json_response(_with_age(await derived.derive(job, large=view.meta["lane"] == b"large"), view, "stored"))


@router.get("/{feeder_id}/model", response_class=Response, responses={200: _MODEL_FILES, **documented(409)})
async def export_network(feeder_id: FeederId, store: ToRead, format: ModelFormat, fresh: Fresh = False) -> Response:
    """The identified network in its present switch state, as a file for pandapower, MATPOWER or OpenDSS."""
    checkpoint, view = await _checkpoint(store, feeder_id, fresh)
    job = partial(derived.model, checkpoint, format, feeder_id)
    return _file(await derived.derive(job, large=view.meta["lane"] == b"large"))
