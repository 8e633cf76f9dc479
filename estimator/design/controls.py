"""The quantities that setpoints can move."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.design.limits import Limits
from estimator.design.plan import Setpoint
from estimator.network import Network

# A DER's whole range of power is taken to be as bold a move as the usual band of voltage.
_VOLTAGE_BAND = 0.1
# Readings within this many standard deviations of a value are not told apart from it.
_NOISE_WIDTH = 4
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Control:
    """One number in a DER's setpoint, with its range.

    `unit` is the change that counts as much as one per unit of voltage, and `resolution` is how far a reading may be
    from the truth. A `fixed` control stays where the DER's own controller puts it.
    """

    bus: str
    kind: Literal["v", "p", "q"]
    measured: float
    low: float
    high: float
    unit: float
    resolution: float
    step: float = np.inf
    fixed: bool = False

    @property
    def name(self) -> str:
        return f"{self.kind}:{self.bus}"


class Controls:
    """The controls u of all DERs, at the operating point (v, i).

    The nodes in `held` have the magnitudes `to_magnitude @ u`. Elsewhere, a change in u adds `to_power @ Δu` to
    the injections, in equal parts on a DER's phases.
    """

    def __init__(self, network: Network, limits: Limits, v: ComplexArray, i: ComplexArray) -> None:
        self._nodes = {bus.id: network.bus_nodes(bus.id) for bus in network.buses if bus.kind == "der"}
        self.each = [control for bus in self._nodes for control in _controls_of(network, limits, bus, v, i)]
        self.measured, self.low, self.high, self.unit, self.resolution, self.step = (
            np.array([getattr(control, field) for control in self.each], float)
            for field in ("measured", "low", "high", "unit", "resolution", "step")
        )
        self.fixed = np.array([control.fixed for control in self.each], bool)
        self.to_magnitude = np.zeros((len(v), len(self.each)))
        self.to_power = np.zeros((len(v), len(self.each)), complex)
        for column, control in enumerate(self.each):
            nodes = self._nodes[control.bus]
            if control.kind == "v":
                self.to_magnitude[nodes, column] = 1
            else:
                self.to_power[nodes, column] = (1 if control.kind == "p" else 1j) / len(nodes)
        self.held: BoolArray = np.asarray(self.to_magnitude.any(axis=1))

    def setpoints(self, u: RealArray, v: ComplexArray, i: ComplexArray) -> tuple[Setpoint, ...]:
        """The orders for `u`. What a DER does not control is read from the expected voltages and currents."""
        orders = {control.name: float(value) for control, value in zip(self.each, u, strict=True)}
        setpoints = []
        for bus, nodes in self._nodes.items():
            s = complex(np.vdot(i[nodes], v[nodes]))
            expected = {"v": float(np.abs(v[nodes]).mean()), "p": s.real, "q": s.imag}
            setpoints.append(Setpoint(bus, *(orders.get(f"{kind}:{bus}", expected[kind]) for kind in "vpq")))
        return tuple(setpoints)


def _controls_of(network: Network, limits: Limits, bus: str, v: ComplexArray, i: ComplexArray) -> list[Control]:
    own, nodes = limits.at(bus), network.bus_nodes(bus)
    noise = network.bus(bus).noise or network.noise
    magnitude, s = float(np.abs(v[nodes]).mean()), complex(np.vdot(i[nodes], v[nodes]))
    v_resolution = _NOISE_WIDTH * (noise.v_mag + noise.v_abs) + _ROUNDING
    relative = noise.v_mag + noise.i_mag + np.radians(noise.v_deg + noise.i_deg)
    s_resolution = _NOISE_WIDTH * (relative * abs(s) + noise.i_abs * len(nodes)) + _ROUNDING

    def power(kind: Literal["p", "q"], measured: float, low: float | None, high: float | None) -> Control:
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        # With no declared range, nothing but the feeder's own load says what is a lot.
        span = high - low if np.isfinite(high - low) else float(np.abs(i).sum()) / 2
        return Control(bus, kind, measured, low, high, max(span, _ROUNDING) / _VOLTAGE_BAND, s_resolution)

    if own.control == "fixed":
        return [Control(bus, "v", magnitude, -np.inf, np.inf, 1, v_resolution, fixed=True)]
    if own.control == "voltage":
        step = np.inf if own.v_step is None else own.v_step
        controls = [Control(bus, "v", magnitude, own.v_min, own.v_max, 1, v_resolution, step)]
    else:
        controls = [power("q", s.imag, own.q_min, own.q_max)]
    if own.p_min is not None and own.p_max is not None:
        controls.append(power("p", s.real, own.p_min, own.p_max))
    return controls
