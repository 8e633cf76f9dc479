"""What the operator allows probing to do. Everything is per unit, but for angles, which are degrees."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from estimator.network import Line, Network

Control = Literal["voltage", "power", "fixed"]

VOLTAGE_ALLOWANCE = 0.003
"""The most that probing may add beyond a limit on a voltage, per unit, or on an angle, in radians."""

POWER_ALLOWANCE = 0.05
"""The same for a limit on a power or a current, as a share of that limit."""

_SMALLEST_ALLOWANCE = 1e-6


def power_allowance(low: float | None, high: float | None) -> float:
    """The allowance on a range of power or current. A limit of zero takes its scale from the other."""
    size = min((abs(limit) for limit in (low, high) if limit), default=0)
    return max(POWER_ALLOWANCE * size, _SMALLEST_ALLOWANCE)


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
class Rating:
    """The `limit` on the current that an `element` takes from a `bus`. `place` names it for people."""

    element: str
    bus: str
    place: str
    limit: float


@dataclass(frozen=True)
class Limits:
    """`line_currents` bounds each conductor of a line, named by its id or by (from, to), or of a transformer.

    Probing pauses at `target_error`. If `trip_safe`, it keeps its allowance through any single trip that leaves the
    DERs connected. A controller that hears nothing more may keep its setpoint for `valid_for` rounds.
    """

    buses: Mapping[str, BusLimits] = field(default_factory=dict)
    line_currents: Mapping[tuple[str, str] | str, float] = field(default_factory=dict)
    target_error: float | None = None
    trip_safe: bool = False
    valid_for: float = 30.0

    @staticmethod
    def lines_of(network: Network, key: tuple[str, str] | str) -> list[Line]:
        """The lines that a key of `line_currents` names."""
        lines = network.line_by_id.items()
        return [
            line for name, line in lines if key in (name, (line.from_bus, line.to_bus), (line.to_bus, line.from_bus))
        ]

    def rated(self, network: Network) -> list[Rating]:
        """Each element that has a limit on its current."""
        ids = {id(line): name for name, line in network.line_by_id.items()}
        ratings = [
            Rating(ids[id(line)], line.from_bus, f'line "{line.from_bus}"–"{line.to_bus}"', limit)
            for key, limit in self.line_currents.items()
            for line in self.lines_of(network, key)
        ]
        return ratings + [
            Rating(each.id, each.windings[0].bus, f'transformer "{each.id}"', self.line_currents[each.id])
            for each in network.transformers
            if each.id in self.line_currents
        ]

    def at(self, bus: str) -> BusLimits:
        return self.buses.get(bus, _DEFAULTS)


_DEFAULTS = BusLimits()
