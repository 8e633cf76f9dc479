"""What the operator allows probing to do. Everything is per unit, but for angles, which are degrees."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Control = Literal["voltage", "power", "fixed"]


@dataclass(frozen=True)
class BusLimits:
    """Limits at one bus. Angles are against the same phase of the slack; powers are a DER's totals over its phases.

    A DER under `voltage` control is given a magnitude, one under `power` control a reactive power, and either is given
    an active power if it has both `p_min` and `p_max`. A `fixed` DER keeps the voltage and active power it has.
    `v_step` is the most that probing may change the bus's voltage from one round to the next.
    """

    v_min: float = 0.95
    v_max: float = 1.05
    deg_min: float | None = None
    deg_max: float | None = None
    p_min: float | None = None
    p_max: float | None = None
    q_min: float | None = None
    q_max: float | None = None
    control: Control = "voltage"
    v_step: float | None = None


@dataclass(frozen=True)
class Limits:
    """`line_currents` bounds each conductor of the line (from, to). Probing pauses at `target_error`."""

    buses: Mapping[str, BusLimits] = field(default_factory=dict)
    line_currents: Mapping[tuple[str, str], float] = field(default_factory=dict)
    target_error: float | None = None

    def at(self, bus: str) -> BusLimits:
        return self.buses.get(bus, _DEFAULTS)


_DEFAULTS = BusLimits()
