"""A feeder's entry in the list of feeders."""

from collections.abc import Mapping
from typing import Any

from service.errors import ServiceError
from service.feeder.parts import DesignDefinition
from service.store.feeders import View
from service.store.journal import STANDING_FIELDS, Journal, Standing

SUMMARY_FIELDS = ("summary", "clock", "nodes", "arrived", "paused", "accepted_samples", "consumed_samples")
OVERVIEW_FIELDS = (*SUMMARY_FIELDS, *STANDING_FIELDS, "published")

# Until a feeder publishes, and in what the first release published.
_UNPUBLISHED: dict[str, Any] = {"name": None, "status": "learning", "expected_error": None, "problems": 0}
_UNPUBLISHED |= {"warnings": 0, "dead_buses": 0, "faulty_meters": 0, "silent_meters": 0}
_STALE_AFTER = DesignDefinition().stale_after


def summary(feeder_id: str, view: View | ServiceError) -> dict[str, Any]:
    blank = {"id": feeder_id, **_UNPUBLISHED, "nodes": 0, "samples": 0, "t": None, "age": None, "silent": False}
    blank |= {"backlog": 0, "paused": False, "failure": None}
    if isinstance(view, ServiceError):
        return blank | {"status": "failed", "failure": view.detail}
    published, clock, failure = (view.document(name) for name in ("summary", "clock", "failure"))
    age = view.age("arrived")
    return {
        **blank,
        **{name: published[name] for name in _UNPUBLISHED if name in published},
        **({"status": "failed", "failure": failure["detail"]} if failure else {}),
        "nodes": view.number("nodes"),
        "samples": clock.get("samples", 0),
        "t": clock.get("t"),
        "age": age,
        "silent": age is not None and age > published.get("stale_after", _STALE_AFTER),
        "backlog": view.backlog,
        "paused": bool(view.number("paused")),
    }


async def overview(feeder_id: str, view: View | ServiceError, journal: Journal) -> dict[str, Any]:
    """The summary, with what the feeder's events leave open. `view` holds the `OVERVIEW_FIELDS`."""
    standing, open_now = Standing(), None
    if not isinstance(view, ServiceError):
        try:
            standing, open_now = await journal.standing(feeder_id, view), view.document("summary").get("open")
        except ServiceError as error:
            view = error
    pending = {"unacknowledged": len(standing.alarms), "open_lines": _abnormally_open(open_now, standing)}
    marks: dict[str, str | None] = dict.fromkeys(("revision", "published"))
    if not isinstance(view, ServiceError):
        marks = {name: (view.meta[name] or b"").decode() for name in marks}
    return summary(feeder_id, view) | pending | marks


def _abnormally_open(open_now: Mapping[str, str | None] | None, standing: Standing) -> list[str]:
    """Open lines that are closed on record, or that have no record and were seen to open."""
    tripped = [line for line, state in standing.switched.items() if state == "open"]
    if open_now is None:
        return tripped
    return [line for line, normal in open_now.items() if normal == "closed" or (normal is None and line in tripped)]
