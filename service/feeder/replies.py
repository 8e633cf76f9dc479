"""The shapes of the service's messages, for its specification.

Replies are built as plain dictionaries, since validating a large matrix would cost more than estimating it.
The tests hold the two together.
"""

from typing import Any, Literal

import orjson
from pydantic import BaseModel, ConfigDict, Field

from estimator.results import EventKind, LineState, Status

Reply = dict[str, Any]
Matrix = list[list[float]]
LineValue = float | Matrix | None
LineKind = Literal["line", "switch", "transformer", "regulator"]
ElementKind = Literal[LineKind, "capacitor"]

_T = 1767225600.0


def encode(reply: Any) -> bytes:
    """As JSON. A reply may hold NumPy arrays, and what is not finite becomes null."""
    return orjson.dumps(reply, option=orjson.OPT_SERIALIZE_NUMPY)


def _example(*examples: Any, **fields: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [*examples] or [fields]})


class _Message(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Rectangular(_Message):
    """One value for each phase of each meter. A phasor with both parts null is missing."""

    re: list[float | None] = Field(min_length=1)
    im: list[float | None] = Field(min_length=1)


class Polar(_Message):
    """RMS magnitudes, and angles in degrees."""

    mag: list[float | None] = Field(min_length=1)
    deg: list[float | None] = Field(min_length=1)


class Sample(_Message):
    """The whole feeder at one moment, or with `meters` or `buses` one device's share of it."""

    t: float | str = Field(description="The meter's clock: epoch seconds, or RFC 3339.")
    meters: list[str] | None = Field(None, min_length=1)
    buses: list[str] | None = Field(None, min_length=1, description="For a feeder that lists no `meters`.")
    v: Rectangular | Polar | None = Field(None, description="Voltages: per unit, or volts.")
    i: Rectangular | Polar | None = Field(None, description="Currents: per unit, or amps.")


class SampleBatch(_Message):
    model_config = _example(
        samples=[
            {
                "t": _T,
                "v": {"re": [7309, 7296, 7301], "im": [0, -3.1, -1.2]},
                "i": {"re": [22.4, -41.0, 18.6], "im": [-4.9, 6.2, -1.3]},
            },
            {"t": _T + 1, "buses": ["school"], "v": {"mag": [7295], "deg": [-0.02]}, "i": {"mag": [41], "deg": [171]}},
        ]
    )

    samples: list[Sample]


class Rejection(_Message):
    index: int = Field(description="The sample's place in the request, from 0.")
    code: str = Field(
        description="`wrong_length`, `unknown_meter`, `unknown_bus`, `half_phasor`, `infinite_value`, "
        "`invalid_value` (no number, a negative magnitude, or over 1e9 per unit), `invalid_time` "
        "(missing, before 1970, or not RFC 3339), `future_time` (over 60 s ahead of the server), "
        "`too_late` (beyond `horizon`), `unknown_field` or `invalid_sample`."
    )
    detail: str


class Ack(_Message):
    """The accepted samples are stored."""

    model_config = _example(
        accepted=1, rejected=[{"index": 1, "code": "unknown_bus", "detail": 'sample 1: the feeder has no bus "shool"'}]
    )

    accepted: int
    rejected: list[Rejection]


class _Progress(_Message):
    samples: int = Field(description="Distinct samples taken in, suspects and outliers included.")
    t: float | None = Field(description="The time of the newest of them.")


class _Estimate(_Progress):
    behind: int = Field(0, description="Acknowledged samples and shares that came after this estimate.")
    age: float = Field(0, description="Seconds since its newest sample arrived, or 0 if no other has come since.")


class Admittance(_Estimate):
    """Ŷ = g + jb, per unit, such that i = Ŷ v."""

    model_config = _example(
        nodes=["substation", "school"], g=[[26, -26], [-26, 26]], b=[[-13.2, 13.2], [13.2, -13.2]], samples=900, t=_T
    )

    nodes: list[str] = Field(description="Bus ids, followed by `.a`, `.b` or `.c` where buses have phases.")
    g: Matrix
    b: Matrix
    g_siemens: Matrix | None = Field(None, description="For an `si` feeder: amps at the row's node per volt.")
    b_siemens: Matrix | None = None


class _Places(_Message):
    """Lists of one length, with an item for each entry that is not zero, by row and then column."""

    row: list[int] = Field(description="From 0.")
    column: list[int]


class AdmittanceEntries(_Places):
    g: list[float]
    b: list[float]
    g_siemens: list[float] | None = None
    b_siemens: list[float] | None = None


class SparseAdmittance(_Estimate):
    """The entries of Ŷ that are not zero. It is the only form past 500 nodes."""

    model_config = _example(
        nodes=["substation", "school"],
        entries={"row": [0, 0, 1, 1], "column": [0, 1, 0, 1], "g": [26, -26, -26, 26], "b": [-13.2, 13.2, 13.2, -13.2]},
        samples=900,
        t=_T,
    )

    nodes: list[str]
    entries: AdmittanceEntries


class Problem(_Message):
    code: str
    bus: str | None = Field(description="Set only where one bus is to blame.")
    meter: str | None = Field(None, description="Set only where one meter is.")
    detail: str


class _Impedance(_Message):
    r: LineValue = Field(description="Per unit. A matrix for several phases, and null for an open line.")
    x: LineValue
    r_ohm: LineValue = Field(None, description="For an `si` feeder, at the voltage of the first bus.")
    x_ohm: LineValue = None


class _Admittance(_Message):
    g: LineValue = Field(description="Series admittance g + jb = 1 / (r + jx), per unit.")
    b: LineValue
    g_siemens: LineValue = None
    b_siemens: LineValue = None


class _UncertainImpedance(_Impedance):
    r_std: LineValue
    x_std: LineValue
    r_std_ohm: LineValue = None
    x_std_ohm: LineValue = None


class _UncertainAdmittance(_Admittance):
    g_std: LineValue
    b_std: LineValue
    g_std_siemens: LineValue = None
    b_std_siemens: LineValue = None


class Charging(_UncertainAdmittance):
    """A line's whole shunt admittance, of which half is at each end."""

    g: LineValue = Field(description="Per unit.")


class Ends(_Message):
    from_bus: str = Field(alias="from")
    to_bus: str = Field(alias="to")


class Candidate(Ends):
    name: str | None = Field(None, description="Present if the definition gives one.")
    element: str | None = Field(None, description="Its id.")
    kind: ElementKind | None = Field(None, description="A capacitor has its bus as both `from` and `to`.")


class Record(_Impedance):
    """The impedance on record, and how far the samples put the line from it."""

    deviation: float | None = Field(description="‖z − z₀‖ / ‖z₀‖, or null while the samples cannot tell.")
    deviation_std: float | None
    significant: bool = Field(description="Noise does not explain the deviation.")
    outside_tolerance: bool = Field(description="Nor does the record's declared tolerance.")


class Line(_UncertainImpedance, _UncertainAdmittance, Ends):
    id: str | None = Field(None, description="Absent only from a result that the first release published.")
    name: str | None = Field(None, description="Present if the definition gives one.")
    phases: str | None
    state: LineState
    determined: bool = Field(description="False if the meters cannot tell its value, which is then its record or null.")
    assumed: bool = Field(False, description="Its state is the one on record, which no sample has proved or refuted.")
    kind: LineKind = Field("line", description="A `regulator` is a transformer with a tap changer.")
    charging: Charging | None = Field(None, description="Null unless a meter `through` the line tells it.")
    record: Record | None


class Series(_UncertainImpedance):
    """A section: the path between two neighbouring voltage meters, of whose lines only the sum can be seen."""

    buses: list[str]
    lines: list[str] = Field([], description="The ids of what lies along it.")
    phases: str | None
    determined: bool = Field(True, description="False if the meters cannot tell its value, which is then its record.")
    record: Record | None = None


class Equipment(_Message):
    """The present state of a tap changer or a capacitor."""

    id: str
    name: str | None = Field(None, description="Present if the definition gives one.")
    kind: Literal["tap", "capacitor"]
    buses: list[str]
    position: int = Field(description="A tap's position, or how many of a capacitor's steps are on.")
    position_std: float | None = Field(description="In steps. Null if the samples say nothing of it.")
    recorded: int | None = Field(description="The position on record.")
    lowest: int
    highest: int
    ratio: float | None = Field(None, description="What a tap multiplies its winding's turns by.")
    on: bool | None = Field(None, description="Whether any of a capacitor's steps is on.")
    q: float | None = Field(None, description="What those steps give at the base voltage, per unit.")
    q_mvar: float | None = None


class Topology(_Estimate):
    model_config = _example(
        status="settled",
        problems=[],
        expected_error=0.004,
        lines=[
            {"id": "main", "from": "substation", "to": "school", "phases": None, "state": "closed", "determined": True}
            | {"g": 26.0, "b": -13.2, "g_std": 0.08, "b_std": 0.07, "r": 0.0306, "x": 0.0155}
            | {"r_std": 9e-5, "x_std": 9e-5, "charging": None, "record": None}
        ],
        series=[],
        samples=900,
        t=_T,
    )

    status: Status = Field(description="`settled`: every live line's state is known, and the residuals are noise.")
    problems: list[Problem]
    expected_error: float | None = Field(
        description="The RMS of ‖Ŷ − Y‖ / ‖Y‖, or null while it cannot be told. In a utility's model, that of the "
        "measured impedances."
    )
    modelled: bool = Field(False, description="The feeder is treated as a utility's model.")
    lines: list[Line] = Field(description="Lines, switches and two-winding transformers.")
    total_lines: int | None = Field(None, description="With a filter or a page: how many lines pass the filters.")
    series: list[Series]
    equipment: list[Equipment] = []
    dead_buses: list[str] = Field([], description="The buses that have lost their supply.")


class LineValues(_Impedance, _Admittance):
    """A line on one side of a change."""


class Acknowledgement(_Message):
    by: str = Field(description="The name of the token.")
    at: float = Field(description="Epoch seconds, by the wall clock.")
    note: str


class Event(_Message):
    id: int
    kind: Literal[EventKind, "meter_silent", "meter_back"]
    t: float = Field(description="When it happened.")
    detected_t: float = Field(description="The time of the sample that proved it.")
    element: str | None = Field(None, description="The id of the line, switch, transformer or capacitor.")
    from_bus: str | None = Field(None, alias="from")
    to_bus: str | None = Field(None, alias="to")
    before: LineValues | None = None
    after: LineValues | None = None
    steps: int | None = Field(None, description="A tap's, positive if they raise the voltage; or a capacitor's.")
    on: bool | None = Field(None, description="Whether those steps of a capacitor were switched on.")
    dead_buses: list[str] | None = Field(None, description="Present if buses have lost their supply by it.")
    meter: str | None = Field(None, description="For the kinds that begin with `meter_`.")
    bus: str | None = Field(None, description="The meter's or the capacitor's bus.")
    detail: str | None = Field(None, description="What is wrong with the meter.")
    candidates: list[Candidate] | None = Field(None, description="The elements that an unlocated change fits equally.")
    name: str | None = Field(None, description="The name that its element or meter had, if any.")
    acknowledged: Acknowledgement | None = Field(None, description="Present once somebody has acknowledged it.")


class Events(_Message):
    model_config = _example(
        events=[
            {"id": 1, "kind": "line_opened", "t": _T, "detected_t": _T + 1}
            | {"element": "school-solar", "from": "school", "to": "solar"}
            | {"before": {"g": 20, "b": -10, "r": 0.04, "x": 0.02}, "after": {"g": 0, "b": 0, "r": None, "x": None}},
            {"id": 2, "kind": "meter_silent", "meter": "solar", "bus": "solar", "t": _T + 5, "detected_t": _T + 17},
        ]
    )

    events: list[Event] = Field(description="Oldest first. Ask again with `after` set to the last id for more.")


class NoiseLevel(_Message):
    """The standard deviation of a channel's error when it is averaged over `seconds`.

    Between just two meters, only the sum of their noise shows.
    """

    seconds: float
    magnitude: float = Field(description="Relative.")
    angle_deg: float


class Channel(_Message):
    """One phasor of a meter. It reads 1 + `ratio_error` times the truth, and `angle_error_deg` ahead of it."""

    quantity: Literal["voltage", "current"]
    phase: str | None
    ratio_error: float
    ratio_error_std: float
    angle_error_deg: float
    angle_error_std_deg: float
    noise: list[NoiseLevel]


class Wander(_Message):
    """The standard deviation of a clock's error when it is averaged over `seconds`."""

    seconds: float
    angle_deg: float


class Clock(_Message):
    """A device's clock. It has made `steps`, which add up to `offset_deg` and are taken out of its samples."""

    offset_deg: float
    steps: int
    wander: list[Wander]


class Meter(_Message):
    id: str
    name: str | None = Field(None, description="Present if the definition gives one.")
    bus: str
    device: str
    last_seen: float | None = Field(description="Its newest time, or null if it has sent nothing.")
    received: float | None = Field(description="The share of the samples that it was in, or null before any.")
    channels: list[Channel]
    clock: Clock | None
    problems: list[Problem]


class Meters(_Estimate):
    """What has been learnt of each meter."""

    model_config = _example(
        meters=[
            {"id": "school", "bus": "school", "device": "school", "last_seen": _T, "received": 0.98, "problems": []}
            | {"clock": {"offset_deg": 0, "steps": 0, "wander": [{"seconds": 1, "angle_deg": 0.002}]}}
            | {
                "channels": [
                    {"quantity": "voltage", "phase": "a", "ratio_error": 4e-4, "ratio_error_std": 3e-4}
                    | {"angle_error_deg": -0.01, "angle_error_std_deg": 0.02}
                    | {"noise": [{"seconds": 1, "magnitude": 2e-5, "angle_deg": 0.001}]}
                ]
            }
        ],
        transformer_class=0.1,
        samples=900,
        t=_T,
    )

    meters: list[Meter]
    transformer_class: float | None = Field(
        description="What the samples show for the meters that declare none. It is near 0.5 where they cannot tell."
    )


class Setpoint(_Message):
    bus: str
    v: float = Field(description="The voltage magnitude of all its phases, per unit.")
    p: float = Field(description="Its total injection, per unit.")
    q: float
    v_volts: float | None = Field(None, description="For an `si` feeder: line to neutral.")
    p_mw: float | None = None
    q_mvar: float | None = None
    dv: float | None = Field(None, description="If it controls `v`: the change from its baseline, per unit.")
    dp: float | None = None
    dq: float | None = None


class DerState(_Message):
    """A DER's controller. The mappings hold `v`, `p` or `q`, per unit, for each quantity that it controls."""

    bus: str
    state: Literal["learning", "following", "left_out", "fixed"] = Field(
        description="It is `learning` until its delay and offset are known. Once `following`, its offset is taken out "
        "of its setpoints. It is `left_out`, with no setpoint, if it does not follow or no meter shows it."
    )
    detail: str | None = Field(description="Why it is left out.")
    delay: int | None = Field(description="How many rounds late it acts.")
    offset: dict[str, float] = Field(description="How far its meter reads above a setpoint that it has met.")
    measured: dict[str, float] = Field(description="What its meter read in this round.")
    tolerance: dict[str, float] = Field(description="The least change that can be told from noise.")


class Setpoints(_Message):
    model_config = _example(
        {"status": "optimal", "reason": None, "detail": None, "round": int(_T), "t": _T, "valid_for": 30}
        | {"setpoints": [{"bus": "solar", "v": 1.012, "p": 0.04, "q": 0.07}]}
    )

    status: Literal["starting", "optimal", "hold"]
    reason: str | None = Field(description="A stable code for why probing holds.")
    detail: str | None
    round: int | None = Field(description="⌊t / period⌋ of the newest sample.")
    t: float | None
    valid_for: float = Field(description="Wall-clock seconds after which a controller returns to local control.")
    setpoints: list[Setpoint] = Field(description="One for each DER that takes part, or none on `hold`.")
    ders: list[DerState] = Field([], description="Empty in a hold that the planner did not make.")


class Identity(_Message):
    by: str = Field(description="The token's name, or `local` where the service has no tokens.")
    address: str | None = Field(description="Where the request came from.")


class Fetch(Identity):
    at: float = Field(description="Wall-clock seconds since 1970.")


class Pause(Fetch):
    action: Literal["pause", "resume"]
    round: int | None


class LoggedSetpoint(Setpoint):
    measured: dict[str, float] | None = Field(description="What the DER's meter read once its delay had passed.")
    followed: bool | None = Field(description="Null until that is known, or if the change is too small to be seen.")


class LoggedRound(Setpoints):
    # The inherited example lacks these fields.
    model_config = ConfigDict(json_schema_extra=None)

    at: float = Field(description="When it was published, in wall-clock seconds since 1970.")
    setpoints: list[LoggedSetpoint]  # type: ignore[assignment]
    fetched_by: list[Fetch] = Field(description="Each caller's first fetch.")


class SetpointLog(_Message):
    model_config = _example(
        rounds=[], pauses=[{"action": "pause", "round": int(_T), "at": _T, "by": "ana", "address": "192.0.2.7"}]
    )

    rounds: list[LoggedRound] = Field(description="Oldest first. A round that was withdrawn is listed again as a hold.")
    pauses: list[Pause]


class Vector(_Message):
    re: list[float]
    im: list[float] | None = Field(description="Null under `ml`, whose parameters are real.")


class Square(_Message):
    re: Matrix
    im: Matrix | None


class Entries(_Places, Vector):
    """A matrix in sparse form."""


class Voltages(_Message):
    """Each node's voltage at the newest sample that passed, per unit, with angles against the slack's."""

    t: float
    suspect: bool = Field(description="Later samples await judgement.")
    nodes: list[str]
    mag: list[float | None]
    deg: list[float | None]
    std: list[float | None] | None = Field(description="The RMS of |v̂ − v|.")
    inferred: list[bool] = Field(description="No meter gave it.")
    mag_volts: list[float | None] | None = Field(None, description="For an `si` feeder: line to neutral.")
    std_volts: list[float | None] | None = None


class State(_Estimate):
    """The parameter vector x̂, its information matrix Z⁻¹ or past 1,000 parameters its factor, and the voltages."""

    model_config = _example(
        method="ml",
        names=["g substation–school", "b substation–school"],
        x={"re": [26.0, -13.2], "im": None},
        information={"re": [[156.0, 3.1], [3.1, 204.0]], "im": None},
        factor=None,
        samples=900,
        t=_T,
    )

    method: Literal["ml", "rls"]
    names: list[str] = Field(
        description="Under `rls` the parameters are the paper's, and complex. Under `ml` they are real, and Z⁻¹ is "
        "their inverse covariance: `g[1,2]` and `b[1,2].ab` belong to a line, `g[1]` to a bus's shunt, "
        "`b[1|2]` is what switching the line to 2 added to that, `g[1,2]#7` is an admittance that the "
        "line once had, and `gain_v.re[1]` turns a channel into the grid's own phasor."
    )
    x: Vector
    information: Square | None = Field(description="Null in the sparse form.")
    factor: Square | None
    information_entries: Entries | None = Field(None, description="In the sparse form.")
    factor_entries: Entries | None = None
    voltages: Voltages | None = Field(None, description="Null until there is an estimate.")


class Counters(_Progress):
    """received = samples + incomplete + waiting + merged + duplicate + late + ahead + empty."""

    model_config = _example(
        {"samples": 900, "t": _T, "outliers": 2, "suspects": 0, "waiting": 1, "received": 1812, "merged": 900}
        | {"duplicate": 8, "late": 3, "ahead": 0, "empty": 0, "incomplete": 0, "backlog": 0}
        | {"last_seen": {"substation": _T + 1, "school": _T}, "silent": [], "repeats": 0, "failed": 0}
    )

    outliers: int = Field(description="Of the samples taken in, those left out of the estimate.")
    suspects: int = Field(description="Of the samples taken in, those that await judgement.")
    repeats: int = Field(0, description="Of the samples taken in, those with the values of an earlier one.")
    received: int = Field(description="Acknowledged samples and shares that have left the backlog.")
    waiting: int = Field(description="Samples that wait for shares, or for an earlier sample.")
    merged: int = Field(description="Shares joined to a sample that another share began.")
    duplicate: int = Field(description="Samples and shares that were sent again.")
    late: int = Field(description="More than `horizon` behind the feeder's time, and not used.")
    backfilled: int = Field(0, description="Of those received, the ones that counted although they came after `wait`.")
    ahead: int = Field(description="From a clock far ahead of the others.")
    empty: int = Field(description="With no reading on any metered channel.")
    incomplete: int = Field(description="Samples dropped because they lacked too much, or failed.")
    failed: int = Field(0, description="Of the incomplete samples, those on which the estimator raised.")
    backlog: int = Field(description="Acknowledged samples and shares that have yet to be joined.")
    last_seen: dict[str, float | None] = Field(description="Each meter's newest time, or null if it sent none.")
    silent: list[str] = Field(description="The meters with a channel that is not waited for.")
