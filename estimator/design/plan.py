"""The answer for one round."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self

PlanStatus = Literal["starting", "optimal", "hold"]


@dataclass(frozen=True)
class Setpoint:
    """One DER's voltage magnitude and total injections, per unit. Those it does not control are predictions.

    Those it controls are meant for its own sensor. `dv`, `dp` and `dq` give them as changes from its baseline.
    """

    bus: str
    v: float
    p: float
    q: float
    dv: float | None = None
    dp: float | None = None
    dq: float | None = None


@dataclass(frozen=True)
class Der:
    """What has been seen of one DER's controller. `delay` is in rounds, and `detail` says why it is left out.

    The mappings hold v, p or q for each quantity that it controls: by how much its meter reads above a setpoint that
    it has met, what the meter read in this round, and the least change that can be told from noise.
    """

    bus: str
    state: Literal["learning", "following", "left_out", "fixed"]
    detail: str | None
    delay: int | None
    offset: Mapping[str, float]
    measured: Mapping[str, float]
    tolerance: Mapping[str, float]


@dataclass(frozen=True)
class Plan:
    """Setpoints, or a hold with a stable `reason` and a `detail` for people.

    The planner's reasons are no_der, no_solver, no_data, baseline, der_not_following, inconsistent, change_suspected,
    line_switched, equipment_operated, regulator_acting, model_unsuitable, limit_exceeded, target_reached, infeasible,
    solver_failed and solver_timeout. `memory` is what the planner has published and seen so far. It is plain JSON,
    and comes back in the next round's `Situation.previous`.
    """

    status: PlanStatus
    reason: str | None = None
    detail: str | None = None
    setpoints: tuple[Setpoint, ...] = ()
    memory: Mapping[str, Any] = field(default_factory=dict, repr=False)
    ders: tuple[Der, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "setpoints": list(map(asdict, self.setpoints)), "ders": list(map(asdict, self.ders))}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        setpoints = tuple(Setpoint(**setpoint) for setpoint in stored["setpoints"])
        return cls(**{**stored, "setpoints": setpoints, "ders": tuple(Der(**der) for der in stored.get("ders", ()))})


UNRECORDED = Plan("hold", "baseline", "earlier setpoints may still be in force", memory={"unaccounted": True})
"""The previous plan for a planner that takes over from one whose memory is lost."""


class Hold(Exception):
    """Ends a round's planning without setpoints."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail
