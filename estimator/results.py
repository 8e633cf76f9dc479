"""What the estimator answers. Everything is per unit and finite; a line's values are matrices over its phases."""

from dataclasses import dataclass
from typing import Literal

from estimator.arrays import ComplexArray, RealArray

Status = Literal["learning", "settled", "inconsistent"]
LineState = Literal["closed", "open", "unknown"]
EventKind = Literal["line_opened", "line_closed", "line_changed", "change_unlocated"]


@dataclass(frozen=True)
class Problem:
    """Something that is wrong or unknown. `bus` is set only where one bus is to blame."""

    code: str
    detail: str
    bus: str | None = None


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
    """

    from_bus: str
    to_bus: str
    phases: str
    state: LineState
    y: Measured | None
    z: Measured | None
    determined: bool
    record: RecordCheck | None = None


@dataclass(frozen=True)
class SeriesEstimate:
    """Lines in series along `buses`, through junctions with no voltage meter. Only their sum `z` can be seen."""

    buses: tuple[str, ...]
    phases: str
    z: Measured


@dataclass(frozen=True)
class Estimate:
    """The grid as it is now. `expected_error` is the RMS of ‖Ŷ − Y‖ / ‖Y‖, or None while it cannot be told."""

    admittance: ComplexArray
    status: Status
    problems: tuple[Problem, ...]
    expected_error: float | None
    lines: tuple[LineEstimate, ...]
    series: tuple[SeriesEstimate, ...] = ()


@dataclass(frozen=True)
class Event:
    """A change that happened at `t` and was proved by the sample at `detected_t`.

    `before` and `after` are the line's series admittance. A change that fits several lines equally is
    `change_unlocated`, with those lines as its `candidates`.
    """

    kind: EventKind
    t: float
    detected_t: float
    from_bus: str | None = None
    to_bus: str | None = None
    before: ComplexArray | None = None
    after: ComplexArray | None = None
    candidates: tuple[tuple[str, str], ...] = ()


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
    """

    t: float
    v: ComplexArray
    i: ComplexArray
    inferred: tuple[int, ...]
    suspect: bool
