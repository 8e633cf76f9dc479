"""The answer for one round."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self

PlanStatus = Literal["starting", "optimal", "hold"]


@dataclass(frozen=True)
class Setpoint:
    """One DER's voltage magnitude and total injections, per unit. Those it does not control are predictions."""

    bus: str
    v: float
    p: float
    q: float


@dataclass(frozen=True)
class Plan:
    """Setpoints, or a hold with a stable `reason` and a `detail` for people.

    The planner's reasons are no_der, no_solver, no_data, inconsistent, change_suspected, line_switched, limit_exceeded,
    target_reached, infeasible, solver_failed and solver_timeout. `memory` is what the planner has seen of the grid's
    response so far. It is plain JSON, and comes back in the next round's `Situation.previous`.
    """

    status: PlanStatus
    reason: str | None = None
    detail: str | None = None
    setpoints: tuple[Setpoint, ...] = ()
    memory: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "setpoints": [asdict(setpoint) for setpoint in self.setpoints]}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        return cls(**{**stored, "setpoints": tuple(Setpoint(**setpoint) for setpoint in stored["setpoints"])})


class Hold(Exception):
    """Ends a round's planning without setpoints."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail
