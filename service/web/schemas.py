"""The replies that the routes compose themselves, for the specification. A feeder's are in `service.feeder.replies`."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from estimator.results import LineState
from service.feeder.definition import FeederDefinition
from service.feeder.replies import Acknowledgement, ElementKind, Event, Events

LONGEST_NOTE = 2000


def _example(example: dict[str, Any]) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [example]})


class ProblemDocument(BaseModel):
    """RFC 9457."""

    model_config = _example(
        {
            "type": "about:blank",
            "title": "Not Found",
            "status": 404,
            "code": "unknown_feeder",
            "detail": 'there is no feeder "north"; declare it with PUT /v1/feeders/north',
        }
    )

    type: str
    title: str
    status: int
    code: str = Field(
        description="Stable, for programs. 400 and 422: `invalid_json`, `too_deep`, `invalid_batch`, "
        "`no_usable_samples`, `invalid_parameter`, `invalid_note`, `bad_backup`, `too_large_for_dense`, "
        "`format_cannot_hold`, and those of rejected samples and definitions. 401 and 403: "
        "`unauthorized`, `forbidden`, `foreign_host`, `foreign_origin`. 404 and 405: `unknown_feeder`, "
        "`unknown_event`, `unknown_element`, `not_found`, `method_not_allowed`. 409: "
        "`definition_conflict`, `feeder_exists`, `already_acknowledged`, `too_many_feeders`, "
        "`not_recovered`, `not_identified`. 413: `too_large`. 429: `backlog_full`, `too_busy`. 503: "
        "`unavailable`, `store_full`, `disk_full`, `store_unwritable`, `store_forbids`, "
        "`not_replicated`, `not_caught_up`, `too_many_waiting`, `state_damaged`, `state_too_new`, "
        "`feeder_failed`."
    )
    detail: str = Field(description="The cause and what to do, for people.")


_NORTH = {
    "id": "north",
    "status": "settled",
    "nodes": 33,
    "samples": 7200,
    "t": 1767225660.0,
    "expected_error": 0.0021,
    "problems": 0,
    "age": 0.04,
    "backlog": 12,
    "paused": False,
    "failure": None,
    "name": "North Road",
    "revision": "5f1c09a7be3d2468",
    "published": "1767225600000412",
    "warnings": 0,
    "silent": False,
    "unacknowledged": 1,
    "open_lines": ["school-solar"],
    "dead_buses": 1,
    "faulty_meters": 0,
    "silent_meters": 0,
}


class DefinitionWarning(BaseModel):
    code: str = Field(
        description="`negative_resistance`, `negative_reactance`, `phase_shifts_disagree`, `no_effect`, or "
        "`implausible_` and one of `base_kv`, `base_mva`, `impedance`, `power`, `charging`, `ratio`, "
        "`regulation`, `current_limit`, `power_limit`, `voltage_limit`, `noise`, `tolerance`, "
        "`target_error`, `transformer_class` and `forgetting`. Each appears once, for the first value of "
        "its kind."
    )
    detail: str = Field(description="The value, and the likely cause.")


class Fates(BaseModel):
    kept: list[str] = Field(description="By their new ids. What was learnt of these is kept.")
    renamed: dict[str, str] = Field(description="Of those kept, the new id for each old one that differs.")
    added: list[str]
    removed: list[str]


class Changes(BaseModel):
    buses: Fates
    lines: Fates = Field(description="The lines and the equipment.")
    meters: Fates


class Declaration(FeederDefinition):
    """The definition as it now stands. It can be declared again as it is."""

    warnings: list[DefinitionWarning] | None = Field(None, description="Present if some values are implausible.")
    changes: Changes | None = Field(None, description="Present if it has replaced another, with no reset.")


class FeederSummary(BaseModel):
    model_config = _example(_NORTH)

    id: str
    status: Literal["learning", "settled", "inconsistent", "failed"]
    nodes: int
    samples: int
    t: float | None = Field(description="Meter time of the newest sample taken in.")
    expected_error: float | None
    problems: int = Field(description="How many problems the topology lists.")
    age: float | None = Field(description="Wall-clock seconds since samples last arrived.")
    backlog: int = Field(description="Samples and shares acknowledged and not yet taken by a worker.")
    paused: bool
    failure: str | None = Field(description="Why the status is `failed`.")
    name: str | None
    revision: str | None = Field(description="It changes whenever the definition does.")
    published: str | None = Field(description="It changes whenever the results do.")
    warnings: int = Field(description="Its problems that blame no meter, and that more samples would not mend.")
    silent: bool = Field(description="Samples have stopped for longer than `design.stale_after`.")
    unacknowledged: int = Field(description="How many alarms nobody has acknowledged.")
    open_lines: list[str] = Field(description="Open lines that are closed on record, or that were seen to open.")
    dead_buses: int
    faulty_meters: int
    silent_meters: int


class Feeders(BaseModel):
    model_config = _example({"feeders": [_NORTH]})

    feeders: list[FeederSummary]


class EventPage(Events):
    model_config = _example(Events.model_json_schema()["examples"][0] | {"more": False, "last_id": 2})

    more: bool = Field(description="Whether later events exist. Ask again with `after` set to this page's last id.")
    last_id: int = Field(description="The id of the feeder's newest event, or 0.")


_TRIP = Events.model_json_schema()["examples"][0]["events"][0]


class FleetEvent(Event):
    feeder: str


class FleetEvents(BaseModel):
    model_config = _example({"events": [{"feeder": "north", **_TRIP}], "next": "1767225600.0~north~1"})

    events: list[FleetEvent]
    next: str | None = Field(description="The `cursor` for the older events that follow, or null if there are none.")


class Note(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True) | _example({"note": "Crew sent to the school."})

    note: str = Field("", max_length=LONGEST_NOTE)


class AcknowledgedEvent(Event):
    model_config = _example(_TRIP | {"acknowledged": {"by": "control room", "at": 1767225642.5, "note": "Crew sent."}})

    acknowledged: Acknowledgement


PerPhase = float | list[float]


class ImpedancePoint(BaseModel):
    """The estimate as it stood at `t`. With several phases, each phase's own term."""

    t: float
    samples: int
    r: PerPhase
    x: PerPhase
    r_std: PerPhase
    x_std: PerPhase
    r_ohm: PerPhase | None = Field(None, description="For an `si` feeder.")
    x_ohm: PerPhase | None = None
    r_std_ohm: PerPhase | None = None
    x_std_ohm: PerPhase | None = None
    deviation: float | None = Field(description="From the record, as in the topology.")
    deviation_std: float | None


class StateChange(BaseModel):
    t: float
    state: LineState = Field(description="It held from `t` until the next change.")


class PositionChange(BaseModel):
    t: float
    position: int = Field(description="A tap's position, or how many of a capacitor's steps were on.")


class ElementHistory(BaseModel):
    id: str = Field(description="A section's is its first bus and its last, with two dots between.")
    kind: Literal[ElementKind, "section"]
    phases: str | None = None
    points: list[ImpedancePoint] = Field(description="Only where the meters determined its impedance.")
    states: list[StateChange]
    positions: list[PositionChange] = []


class ElementHistories(BaseModel):
    model_config = _example(
        {
            "elements": [
                {"id": "main", "kind": "line", "phases": None, "states": [{"t": 1767225600.0, "state": "closed"}]}
                | {
                    "points": [
                        {"t": 1767225660.0, "samples": 7200, "r": 0.0306, "x": 0.0155, "r_std": 9e-5, "x_std": 9e-5}
                        | {"deviation": 0.021, "deviation_std": 0.004}
                    ]
                }
            ]
        }
    )

    elements: list[ElementHistory]


class HistoryPoint(BaseModel):
    t: float
    samples: int
    expected_error: float | None


class History(BaseModel):
    model_config = _example({"points": [{"t": 1767225660.0, "samples": 7200, "expected_error": 0.0021}]})

    points: list[HistoryPoint]


class Probing(BaseModel):
    model_config = _example({"paused": True})

    paused: bool


class Health(BaseModel):
    model_config = _example({"status": "ok"})

    status: Literal["ok"]


class StreamError(BaseModel):
    """The message was not stored, or not for certain. Sending it again is safe."""

    model_config = _example(
        {"type": "error", "code": "unavailable", "detail": "Redis does not answer; try again shortly", "retry_after": 1}
    )

    type: Literal["error"]
    code: str
    detail: str
    retry_after: int | None = Field(None, description="Present if the same message may succeed after so many seconds.")
