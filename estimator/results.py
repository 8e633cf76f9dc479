"""What the estimator answers. Everything is per unit and finite; a line's values are matrices over its phases."""

from dataclasses import dataclass
from typing import Literal

from scipy.sparse import csr_array

from estimator.arrays import ComplexArray, RealArray

Status = Literal["learning", "settled", "inconsistent"]
LineState = Literal["closed", "open", "unknown"]
EventKind = Literal[
    "line_opened",
    "line_closed",
    "line_changed",
    "tap_changed",
    "capacitor_switched",
    "change_unlocated",
    "meter_clock",
    "meter_faulty",
]

MOST_DENSE_NODES = 500


@dataclass(frozen=True)
class Problem:
    """Something that is wrong or unknown. `bus` and `meter` are set only where one is to blame."""

    code: str
    detail: str
    bus: str | None = None
    meter: str | None = None


@dataclass(frozen=True)
class Measured:
    """A complex matrix with the standard deviations of its real and imaginary parts."""

    value: ComplexArray
    real_std: RealArray
    imag_std: RealArray


@dataclass(frozen=True)
class RecordCheck:
    """How far a line is from its record, by the samples alone: `deviation` is ‖z − z₀‖ / ‖z₀‖."""

    deviation: float
    deviation_std: float
    significant: bool
    outside_tolerance: bool


@dataclass(frozen=True)
class LineEstimate:
    """One line. `z` is None for an open line, and both `y` and `z` are None where nothing is known.

    A line that is not `determined` holds its record or a placeholder, with an uncertainty that says so.
    `charging` is its whole shunt admittance, half at each end, where a meter `through` it tells that from the buses'.
    A state that is `assumed` is the one on record, which the samples have neither proved nor refuted.
    """

    from_bus: str
    to_bus: str
    phases: str
    state: LineState
    y: Measured | None
    z: Measured | None
    determined: bool
    record: RecordCheck | None = None
    id: str = ""
    charging: Measured | None = None
    assumed: bool = False


@dataclass(frozen=True)
class SeriesEstimate:
    """A section: the `lines` along `buses`, between two neighbouring voltage meters. Only their sum `z` can be seen."""

    buses: tuple[str, ...]
    phases: str
    z: Measured
    lines: tuple[str, ...] = ()
    determined: bool = True
    record: RecordCheck | None = None


@dataclass(frozen=True)
class EquipmentState:
    """A tap changer's `position`, or how many of a capacitor's steps are on, beside the one that is `recorded`.

    `position_std` is in steps, and by the samples alone. It is None where they say nothing.
    """

    id: str
    kind: Literal["tap", "capacitor"]
    position: int
    position_std: float | None
    recorded: int | None


@dataclass(frozen=True)
class NoiseLevel:
    """The standard deviation of a channel's error when it is averaged over `seconds`: relative, and in degrees."""

    seconds: float
    magnitude: float
    angle_deg: float


@dataclass(frozen=True)
class ChannelEstimate:
    """One phasor of a meter. It reads 1 + `ratio_error` times the truth, and `angle_error_deg` ahead of it."""

    quantity: Literal["voltage", "current"]
    phase: str
    ratio_error: float
    ratio_error_std: float
    angle_error_deg: float
    angle_error_std_deg: float
    noise: tuple[NoiseLevel, ...]


@dataclass(frozen=True)
class ClockWander:
    """The standard deviation of a clock's error when it is averaged over `seconds`."""

    seconds: float
    angle_deg: float


@dataclass(frozen=True)
class ClockEstimate:
    """A device's clock. It has made `steps`, which add up to `offset_deg` and are taken out of its samples."""

    offset_deg: float
    steps: int
    wander: tuple[ClockWander, ...]


@dataclass(frozen=True)
class MeterEstimate:
    """What has been learnt of a meter. `received` is the share of the samples that it was in, or None before any."""

    id: str
    bus: str
    device: str
    received: float | None
    channels: tuple[ChannelEstimate, ...]
    clock: ClockEstimate
    problems: tuple[Problem, ...]


@dataclass(frozen=True)
class Estimate:
    """The grid as it is now. `expected_error` is the RMS of ‖Ŷ − Y‖ / ‖Y‖, or None while it cannot be told.

    For a utility's model it is that of the impedances that were measured.
    `transformer_class` is the class that the samples show for the meters that declare none. `dead_buses` have no
    supply. A utility's model has a `sparse_admittance` too, and past 500 nodes its dense `admittance` is empty.
    """

    admittance: ComplexArray
    status: Status
    problems: tuple[Problem, ...]
    expected_error: float | None
    lines: tuple[LineEstimate, ...]
    series: tuple[SeriesEstimate, ...] = ()
    meters: tuple[MeterEstimate, ...] = ()
    transformer_class: float | None = None
    equipment: tuple[EquipmentState, ...] = ()
    dead_buses: tuple[str, ...] = ()
    sparse_admittance: csr_array | None = None


@dataclass(frozen=True)
class Event:
    """A change that happened at `t` and was proved by the sample at `detected_t`.

    `element` is the line's id, and `before` and `after` are its series admittance. A change that fits several lines
    equally is `change_unlocated`, with their ends as its `candidates` and their ids as its `candidate_elements`.
    An event that blames a `meter` says in `detail` what is wrong with it. A tap moves by `steps`, which are
    positive if they raise the regulated voltage. A capacitor switches `steps` of its steps `on` or off.
    `dead_buses` have lost their supply by it.
    """

    kind: EventKind
    t: float
    detected_t: float
    from_bus: str | None = None
    to_bus: str | None = None
    before: ComplexArray | None = None
    after: ComplexArray | None = None
    candidates: tuple[tuple[str, str], ...] = ()
    element: str | None = None
    candidate_elements: tuple[str, ...] = ()
    meter: str | None = None
    detail: str | None = None
    steps: int | None = None
    on: bool | None = None
    dead_buses: tuple[str, ...] = ()


@dataclass(frozen=True)
class Information:
    """The parameter vector x̂ and its information matrix Z⁻¹.

    Under `ml` both are real, and Z⁻¹ is the inverse covariance. Under `rls` both are complex and the paper's.
    `matrix` is None past 1,000 parameters. Then `factor` is given: the triangular R from which Z⁻¹ follows.
    """

    names: tuple[str, ...]
    x: RealArray | ComplexArray
    matrix: RealArray | ComplexArray | None
    factor: RealArray | ComplexArray | None


@dataclass(frozen=True)
class OperatingPoint:
    """The newest sample that was not an outlier, with the unmeasured channels inferred from Ŷ.

    `inferred` marks the nodes whose voltage no meter gave. `suspect` says that later samples await judgement.
    `v_std` is each voltage's standard deviation: the RMS of |v̂ − v|, with angles against the slack's.
    `readings` are the channels as they were read, with NaN for those that were not.
    """

    t: float
    v: ComplexArray
    i: ComplexArray
    inferred: tuple[int, ...]
    suspect: bool
    v_std: RealArray | None = None
    readings: ComplexArray | None = None
