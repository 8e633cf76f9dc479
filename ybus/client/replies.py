"""The service's replies as a client reads them. Numbers are per unit.

Fields that are not declared here, such as `r_ohm`, are kept as attributes, so that a newer service never breaks an
older client.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Value = float | list[list[float]]
"""A number, or a matrix over a line's phases."""


class Reply(BaseModel):
    model_config = ConfigDict(extra="allow", frozen=True)

    def document(self) -> dict[str, Any]:
        """The JSON that the service sent."""
        return self.model_dump(mode="json", by_alias=True, exclude_unset=True)


class Rejection(Reply):
    index: int
    code: str
    detail: str

    def moved(self, places: int) -> "Rejection":
        """The same rejection, numbered in a batch that starts `places` samples earlier."""
        index = self.index + places
        detail = self.detail.replace(f"sample {self.index}", f"sample {index}", 1)
        return Rejection(index=index, code=self.code, detail=detail)


class Ack(Reply):
    """`accepted` samples are stored. Each of the others is in `rejected`, by its index in the call."""

    accepted: int
    rejected: list[Rejection]


class Entries(Reply):
    """Those of Ŷ that are not zero."""

    row: list[int]
    column: list[int]
    g: list[float]
    b: list[float]


class Admittance(Reply):
    """Past 500 nodes it has `entries`, and `g` and `b` are empty."""

    nodes: list[Any]
    g: list[list[float]] = []
    b: list[list[float]] = []
    samples: int
    t: float | None = None
    entries: Entries | None = None

    @property
    def matrix(self) -> NDArray[np.complex128]:
        if self.entries is not None:
            return np.asarray(self.sparse.toarray())
        return np.asarray(np.array(self.g) + 1j * np.array(self.b), complex)

    @property
    def sparse(self) -> "csr_array":
        from scipy.sparse import csr_array

        if (entries := self.entries) is None:
            return csr_array(self.matrix)
        values = np.array(entries.g) + 1j * np.array(entries.b)
        return csr_array((values, (entries.row, entries.column)), shape=(len(self.nodes),) * 2)


class Problem(Reply):
    code: str
    detail: str
    bus: str | None = None
    meter: str | None = None


class Fates(Reply):
    """Those that are `kept` go by their new ids, and `renamed` gives the new id for each old one that differs."""

    kept: list[str]
    renamed: dict[str, str]
    added: list[str]
    removed: list[str]


class Changes(Reply):
    """Equipment is among the `lines`."""

    buses: Fates
    lines: Fates
    meters: Fates


class Declaration(Reply):
    """It has `changes` if it has replaced a different definition, with no reset."""

    warnings: list[Problem] = []
    changes: Changes | None = None


class Line(Reply):
    """A line, switch, transformer or regulator, by its `kind`. A value that is not known is None.

    `state` is closed, open or unknown. If it is `assumed`, it is the one on record and no sample has proved it.
    """

    id: str | None = None
    name: str | None = None
    from_bus: str = Field(alias="from")
    to_bus: str = Field(alias="to")
    state: str
    g: Value | None = None
    b: Value | None = None
    g_std: Value | None = None
    b_std: Value | None = None
    r: Value | None = None
    x: Value | None = None
    kind: str = "line"
    assumed: bool = False


class Equipment(Reply):
    """A tap's `position`, or how many of a capacitor's steps are on. With no `position_std`, it was not measured."""

    id: str
    kind: str
    buses: list[str]
    position: int
    position_std: float | None
    recorded: int | None
    lowest: int
    highest: int


class Topology(Reply):
    """`status` is learning, settled or inconsistent."""

    status: str
    problems: list[Problem]
    expected_error: float | None = None
    lines: list[Line]
    equipment: list[Equipment] = []
    dead_buses: list[str] = []


class NoiseLevel(Reply):
    """The standard deviation of a channel's error when it is averaged over `seconds`: relative, and in degrees."""

    seconds: float
    magnitude: float | None
    angle_deg: float | None


class Channel(Reply):
    """One phasor of a meter. It reads 1 + `ratio_error` times the truth, and `angle_error_deg` ahead of it."""

    quantity: str
    phase: str | None
    ratio_error: float | None
    ratio_error_std: float | None
    angle_error_deg: float | None
    angle_error_std_deg: float | None
    noise: list[NoiseLevel]


class Wander(Reply):
    seconds: float
    angle_deg: float | None


class Clock(Reply):
    """It has made `steps`, which add up to `offset_deg`."""

    offset_deg: float | None
    steps: int
    wander: list[Wander]


class Meter(Reply):
    """`received` is the share of the samples that it was in."""

    id: str
    name: str | None = None
    bus: str
    device: str
    last_seen: float | None
    received: float | None
    channels: list[Channel]
    clock: Clock | None
    problems: list[Problem]


class Meters(Reply):
    """`transformer_class` is what the samples show for the meters that declare none."""

    meters: list[Meter]
    transformer_class: float | None


class Acknowledgement(Reply):
    """`by` is the name of a token, and `at` is in epoch seconds."""

    by: str
    at: float
    note: str


class Event(Reply):
    """Something that happened at `t`, and was proved by the sample at `detected_t`."""

    id: int
    kind: str
    t: float
    detected_t: float
    from_bus: str | None = Field(None, alias="from")
    to_bus: str | None = Field(None, alias="to")
    element: str | None = None
    meter: str | None = None
    bus: str | None = None
    detail: str | None = None
    before: Any = None
    after: Any = None
    name: str | None = None
    acknowledged: Acknowledgement | None = None
    feeder: str | None = None
    """Set where events of several feeders are read together."""
    steps: int | None = None
    on: bool | None = None
    dead_buses: list[str] = []


class Events(Reply):
    events: list[Event]
    more: bool
    last_id: int


class FleetEvents(Reply):
    events: list[Event]
    next: str | None


class Setpoint(Reply):
    bus: str
    v: float
    p: float
    q: float
    dv: float | None = None
    dp: float | None = None
    dq: float | None = None


class Setpoints(Reply):
    """`status` is starting, optimal or hold. The setpoints may be used for `valid_for` seconds."""

    status: str
    reason: str | None = None
    round: int | None = None
    t: float | None = None
    valid_for: float
    setpoints: list[Setpoint]
