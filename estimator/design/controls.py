"""The quantities that setpoints can move."""

from collections.abc import Collection
from copy import copy
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.design.limits import Limits
from estimator.design.plan import Setpoint
from estimator.design.readings import Readings
from estimator.network import Network

SMALL_MOVE = 0.005
"""In `Control.unit`: the most that is asked of a DER before Ŷ can be planned on, or before it is seen to follow."""

# A DER's whole range of power is taken to be as bold a move as the usual band of voltage.
_VOLTAGE_BAND = 0.1
_LEAST_SPAN = 1e-7
# In `Control.unit`: no controller is expected to do better than 0.00025 per unit, or 0.25 % of its range of power.
_LEAST_TOLERANCE = 2.5e-4


@dataclass(frozen=True)
class Control:
    """One number in a DER's setpoint, with its range. All are as its meter reads them, `offset` above the order.

    `unit` is the change that counts as much as one per unit of voltage, and `resolution` is how far a reading may be
    from the truth. Unless it is `metered`, `measured` was inferred. A `fixed` control stays where the DER's own
    controller puts it.
    """

    bus: str
    kind: Literal["v", "p", "q"]
    measured: float
    low: float
    high: float
    unit: float
    resolution: float
    metered: bool
    step: float = np.inf
    fixed: bool = False
    offset: float = 0.0

    @property
    def name(self) -> str:
        return f"{self.kind}:{self.bus}"

    @property
    def tolerance(self) -> float:
        """How far two readings of a DER that stands still may differ."""
        return max(2 * self.resolution, _LEAST_TOLERANCE * self.unit)


class Controls:
    """The controls u of all DERs, as they were last read.

    The nodes in `held` have the magnitudes `to_magnitude @ u`. Elsewhere, a change in u adds `to_power @ Δu` to
    the injections, in equal parts on a DER's phases. The DERs in `absent` get no setpoint.
    """

    def __init__(self, network: Network, limits: Limits, readings: Readings) -> None:
        self._size = len(network.nodes)
        self._nodes = {bus.id: network.bus_nodes(bus.id) for bus in network.buses if bus.kind == "der"}
        self.absent: Collection[str] = ()
        self._arrange([each for bus in self._nodes for each in _controls_of(network, limits, bus, readings)], ())

    def amended(self, offsets: RealArray, absent: Collection[str], floating: Collection[str]) -> "Controls":
        """With ranges that hold by both the meter and the DER's own sensor. A `floating` DER holds no voltage."""
        each = [
            replace(
                control,
                low=control.low + max(offset, 0),
                high=control.high + min(offset, 0),
                offset=offset,
                fixed=control.fixed or control.bus in absent,
            )
            for control, offset in zip(self.each, offsets.tolist(), strict=True)
        ]
        amended = copy(self)
        amended.absent = absent
        amended._arrange(each, floating)
        return amended

    def orders(self, u: RealArray) -> dict[str, float]:
        """What each control that is not fixed must be told, so that its meter reads `u`."""
        pairs = zip(self.each, u.tolist(), strict=True)
        return {control.name: value - control.offset for control, value in pairs if not control.fixed}

    def setpoints(self, u: RealArray, baseline: RealArray, v: ComplexArray, i: ComplexArray) -> tuple[Setpoint, ...]:
        """The orders for `u`. What a DER does not control is read from the expected voltages and currents."""
        orders, changes = self.orders(u), dict(zip((each.name for each in self.each), u - baseline, strict=True))
        setpoints = []
        for bus, nodes in self._nodes.items():
            if bus in self.absent:
                continue
            s = complex(np.vdot(i[nodes], v[nodes]))
            expected = {"v": float(np.abs(v[nodes]).mean()), "p": s.real, "q": s.imag}
            values = {kind: orders.get(f"{kind}:{bus}", expected[kind]) for kind in "vpq"}
            values |= {f"d{kind}": float(changes[f"{kind}:{bus}"]) for kind in "vpq" if f"{kind}:{bus}" in orders}
            setpoints.append(Setpoint(bus, **values))
        return tuple(setpoints)

    def _arrange(self, each: list[Control], floating: Collection[str]) -> None:
        self.each = each
        self.measured, self.low, self.high, self.unit, self.resolution, self.step = (
            np.array([getattr(control, field) for control in each], float)
            for field in ("measured", "low", "high", "unit", "resolution", "step")
        )
        self.fixed = np.array([control.fixed for control in each], bool)
        self.to_magnitude = np.zeros((self._size, len(each)))
        self.to_power = np.zeros((self._size, len(each)), complex)
        for column, control in enumerate(each):
            nodes = self._nodes[control.bus]
            if control.kind != "v":
                self.to_power[nodes, column] = (1 if control.kind == "p" else 1j) / len(nodes)
            elif control.bus not in floating:
                self.to_magnitude[nodes, column] = 1
        self.held: BoolArray = np.asarray(self.to_magnitude.any(axis=1))


def _controls_of(network: Network, limits: Limits, bus: str, readings: Readings) -> list[Control]:
    own, nodes, v, i = limits.at(bus), network.bus_nodes(bus), readings.v, readings.i
    magnitude, s = float(np.abs(v[nodes]).mean()), complex(np.vdot(i[nodes], v[nodes]))

    def power(kind: Literal["p", "q"], measured: float, low: float | None, high: float | None) -> Control:
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        # With no declared range, nothing but the feeder's own load says what is a lot.
        span = high - low if np.isfinite(high - low) else float(np.abs(i).sum()) / 2
        unit, metered = max(span, _LEAST_SPAN) / _VOLTAGE_BAND, bool(readings.has_injection[nodes].all())
        return Control(bus, kind, measured, low, high, unit, readings.power_resolution(bus), metered)

    resolution, metered = readings.voltage_resolution(bus), bool(readings.has_voltage[nodes].all())
    if own.control == "fixed":
        return [Control(bus, "v", magnitude, -np.inf, np.inf, 1, resolution, metered, fixed=True)]
    if own.control == "voltage":
        step = np.inf if own.v_step is None else own.v_step
        controls = [Control(bus, "v", magnitude, own.v_min, own.v_max, 1, resolution, metered, step)]
    else:
        controls = [power("q", s.imag, own.q_min, own.q_max)]
    if own.p_min is not None and own.p_max is not None:
        controls.append(power("p", s.real, own.p_min, own.p_max))
    return controls
