"""What is measured, and how badly."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.random import Generator

from simulator.field import Field, FieldErrors
from simulator.grid import BoolArray, ComplexArray, Grid, RealArray, SimulationError
from simulator.processes import Wander

Channels = Literal["both", "voltage", "current", "none"]
Quantity = Literal["voltage", "current"]

# Class 0.2 allows ±0.2 % and ±10 minutes of arc. Other classes are taken in proportion.
_DEGREES_PER_CLASS = 50 / 60
_MISSING = complex(np.nan, np.nan)
NEXT_PHASE = {"a": "b", "b": "c", "c": "a"}
_QUANTITIES: tuple[Quantity, ...] = ("voltage", "current")


@dataclass(frozen=True)
class Noise:
    """Standard deviations: `*_mag` relative, `*_deg` in degrees, `*_abs` per unit on each of re and im."""

    v_mag: float = 0.0
    v_deg: float = 0.0
    v_abs: float = 0.0
    i_mag: float = 0.0
    i_deg: float = 0.0
    i_abs: float = 0.0


EXACT = Noise()
MICRO_PMU = Noise(v_mag=1e-4, v_deg=0.01, i_mag=1e-4, i_deg=0.01, i_abs=1e-6)


def paper_noise(grid: Grid) -> Noise:
    """The noise of the paper's tables, which falls on currents only."""
    return Noise(i_abs=grid.paper_sigma)


@dataclass(frozen=True)
class Meter:
    """An entry of a definition's `meters`, with the same fields.

    Its current is the bus's injection, or that from the bus into the line whose id is `through`. A `line_to_line`
    voltage is ab, bc or ca over √3, and ab in a balanced grid. Meters of one `device` share a clock and their frames.
    """

    id: str
    bus: str
    measures: Literal["both", "voltage", "current"] = "both"
    through: str | None = None
    reversed: bool = False
    phases: str | None = None
    voltage: Literal["line_to_neutral", "line_to_line"] = "line_to_neutral"
    device: str | None = None
    noise: Noise | None = None
    transformer_class: float | None = None


@dataclass(frozen=True)
class Metering:
    """A grid's meters: those in `meters`, or else one at each bus that is named after it.

    `bus_noise` overrides `noise`. Without `meters`, `channels` lists the buses that do not measure both.
    With a `transformer_class`, each channel has a constant gain and angle error, uniform within the class's limits.
    """

    noise: Noise = MICRO_PMU
    bus_noise: Mapping[str, Noise] = field(default_factory=dict)
    channels: Mapping[str, Channels] = field(default_factory=dict)
    transformer_class: float | None = None
    meters: Sequence[Meter] | None = None
    errors: FieldErrors | None = None

    def with_meters(self, meters: Sequence[Meter]) -> "Metering":
        return replace(self, meters=tuple(meters))

    def with_errors(self, **changes: float) -> "Metering":
        """With fields of `errors` replaced, as in `FIELD_PMU.with_errors(lost_share=0.15)`."""
        return replace(self, errors=replace(self.errors or FieldErrors(), **changes))


# The voltages' figures were measured between two real meters, so each has 1/√2 of the noise and half the mismatch.
# The currents' noise and the clocks' slow wander were not measured, and are only plausible.
FIELD_PMU = Metering(
    Noise(v_mag=8.5e-6, v_deg=3e-4, i_mag=1e-4, i_deg=5e-3, i_abs=1e-6),
    errors=FieldErrors(
        correlation_seconds=0.0193, ratio=1e-3, angle_deg=0.05, drift=4e-4, jitter_deg=3e-4, wander_deg=2e-3
    ),
)
CHEAP_METER = Metering(
    Noise(v_mag=7e-5, v_deg=4e-3, i_mag=1e-3, i_deg=0.05, i_abs=1e-5),
    errors=FieldErrors(
        ratio=0.015, angle_deg=0.5, jitter_deg=0.06, wander_deg=0.035, glitch_share=0.01, gap_share=0.26
    ),
)


@dataclass(frozen=True)
class Channel:
    """One column of the readings."""

    meter: Meter
    quantity: Quantity
    phase: str

    @property
    def device(self) -> str:
        return self.meter.device or self.meter.id

    @property
    def line_to_line(self) -> bool:
        return self.quantity == "voltage" and self.meter.voltage == "line_to_line"

    def base(self, grid: Grid) -> float:
        """One per unit, in volts or amperes."""
        bases = grid.base_volts if self.quantity == "voltage" else grid.base_amps
        return float(bases[grid.bus_nodes(self.meter.bus)[0]] * (3**0.5 if self.line_to_line else 1))

    def weights(self, grid: Grid) -> ComplexArray:
        """What it truly reads, as weights on the nodes' voltages."""
        meter, weights = self.meter, np.zeros(len(grid.nodes), complex)
        (node,) = grid.bus_nodes(meter.bus, self.phase)
        if self.quantity == "current":
            if meter.through is None:
                weights += grid.admittance[node]
            else:
                line = grid.line(meter.through)
                terminals = grid.terminals(line)
                weights[terminals] = line.primitive[list(terminals).index(node)]
            return -weights if meter.reversed else weights
        if not self.line_to_line:
            weights[node] = 1
        elif self.phase:
            weights[grid.bus_nodes(meter.bus, self.phase + NEXT_PHASE[self.phase])] = 3**-0.5, -(3**-0.5)
        else:
            weights[node] = np.exp(1j * np.pi / 6)
        return weights


class Instruments:
    """What spoils the readings of `channels`, which report every `interval` seconds. Voltages come first."""

    def __init__(self, channels: tuple[Channel, ...], metering: Metering, rng: Generator, interval: float) -> None:
        self._rng = rng
        self._listed = metering.meters is not None
        self.channels = channels
        self.voltage_count = sum(channel.quantity == "voltage" for channel in self.channels)

        magnitude, degrees, absolute = np.array([_deviations(channel, metering) for channel in self.channels]).T
        self._floored = np.flatnonzero(absolute)
        relative = np.column_stack([magnitude, np.radians(degrees)]).ravel()
        self._deviations = np.concatenate([relative, absolute[self._floored].repeat(2)])

        own = [channel.meter.transformer_class for channel in self.channels]
        classes = np.array([metering.transformer_class or 0 if given is None else given for given in own])
        ratio, angle = rng.uniform(-1, 1, (2, len(absolute))) * classes
        self.gain: ComplexArray = (1 + ratio / 100) * np.exp(1j * np.radians(angle * _DEGREES_PER_CLASS))
        self._field: Field | None = None
        self._correlated: Wander | None = None
        if errors := metering.errors:
            field_rng, noise_rng = rng.spawn(2)
            device = np.unique([channel.device for channel in self.channels], return_inverse=True)[1]
            self._field = Field(errors, device, field_rng, interval)
            self.gain *= self._field.gain
            if errors.correlation_seconds:
                seconds = np.full(len(self._deviations), errors.correlation_seconds)
                self._correlated = Wander(noise_rng, seconds, interval)

        present = {} if self._listed else metering.channels
        self._absent = np.array([present.get(c.meter.bus, "both") not in ("both", c.quantity) for c in self.channels])
        self.fault: ComplexArray = np.ones(len(self.channels), complex)
        """The factor that faults have put on each channel's `gain`."""
        self.stuck: BoolArray = np.zeros(len(self.channels), bool)
        self._last: ComplexArray | None = None

    def select(self, name: str, quantity: Quantity | None = None, phases: str | None = None) -> BoolArray:
        """The channels of the meter or the device `name`, or some of them."""
        named = np.array([name in (channel.meter.id, channel.device) for channel in self.channels])
        if not named.any():
            raise SimulationError(f'there is no meter or device "{name}"')
        wanted = [quantity in (None, c.quantity) and (phases is None or c.phase in set(phases)) for c in self.channels]
        chosen: BoolArray = named & np.array(wanted)
        if not chosen.any():
            raise SimulationError(f'"{name}" measures no {quantity or "phasor"}' + f" of phase {phases}" * bool(phases))
        return chosen

    def read(self, exact: ComplexArray) -> ComplexArray:
        """Readings of the (m, channels) `exact` phasors, with NaN where there is no meter or the frame is lost."""
        count, channels = exact.shape
        errors = (self._draw(count) * self._deviations).view(complex)
        # exp(w) to second order, for w = magnitude error + j·angle error: what is left out is far below the noise.
        w = errors[:, :channels]
        readings: ComplexArray = exact * (self.gain * self.fault) * (1 + w * (1 + 0.5 * w))
        missing = np.broadcast_to(self._absent, readings.shape)
        if self._field:
            factor, lost = self._field.advance(count)
            readings *= factor
            missing = missing | lost
        readings[:, self._floored] += errors[:, channels:]
        if count:
            readings[:, self.stuck] = (readings[0] if self._last is None else self._last)[self.stuck]
            self._last = readings[-1].copy()
        readings[missing] = _MISSING
        return readings

    def _draw(self, count: int) -> RealArray:
        # One draw, row by row, so that the noise does not depend on how samples are split into batches.
        return (
            self._correlated(count) if self._correlated else self._rng.standard_normal((count, len(self._deviations)))
        )


class Meters(Instruments):
    """Those of a `Grid`."""

    def __init__(self, grid: Grid, metering: Metering, rng: Generator, interval: float = 1.0) -> None:
        for bus in (*metering.bus_noise, *metering.channels):
            grid.bus(bus)
        meters = [Meter(bus.id, bus.id) for bus in grid.buses] if metering.meters is None else metering.meters
        super().__init__(channels_of(meters, partial(_reach, grid)), metering, rng, interval)
        self._weights: tuple[Grid, ComplexArray] | None = None

    def exact(self, grid: Grid, phasors: ComplexArray) -> ComplexArray:
        """What faultless meters would read of `phasors`, the (m, 2n) voltages and injections of the nodes."""
        if not self._listed:
            return phasors
        if self._weights is None or self._weights[0] is not grid:
            self._weights = grid, np.column_stack([channel.weights(grid) for channel in self.channels])
        return phasors[:, : len(grid.nodes)] @ self._weights[1]


def channels_of(meters: Sequence[Meter], reach: Callable[[Meter], tuple[str, str]]) -> tuple[Channel, ...]:
    """`reach` gives the phases of a meter's bus, and those that carry the current that it reads."""
    if not meters or len({meter.id for meter in meters}) < len(meters):
        raise SimulationError("a list of meters needs at least one, and each needs an id of its own")
    phases = {meter.id: _phases(meter, *reach(meter)) for meter in meters}
    return tuple(
        Channel(meter, quantity, phase)
        for quantity in _QUANTITIES
        for meter in meters
        if meter.measures in ("both", quantity)
        for phase in phases[meter.id] or [""]
    )


def _reach(grid: Grid, meter: Meter) -> tuple[str, str]:
    at_bus = grid.bus(meter.bus).phases
    if meter.through is None:
        return at_bus, at_bus
    line = grid.line(meter.through)
    if meter.bus not in line.ends:
        raise SimulationError(f'meter "{meter.id}": line "{meter.through}" does not end at bus "{meter.bus}"')
    return at_bus, line.phases


def _phases(meter: Meter, at_bus: str, available: str) -> str:
    if meter.measures not in ("both", *_QUANTITIES) or meter.voltage not in ("line_to_neutral", "line_to_line"):
        raise SimulationError(f'meter "{meter.id}" cannot measure "{meter.measures}" with "{meter.voltage}"')
    phases = meter.phases or available
    lacking = set(phases) - set(at_bus if meter.measures == "voltage" else available)
    if not lacking and meter.voltage == "line_to_line" and meter.measures != "current":
        lacking = {NEXT_PHASE[phase] for phase in phases} - set(at_bus)
    if lacking:
        raise SimulationError(f'meter "{meter.id}" needs phase {min(lacking)}, which is not there')
    return phases


def _deviations(channel: Channel, metering: Metering) -> tuple[float, ...]:
    """Of the magnitude, of the angle in degrees, and of the floor."""
    noise = astuple(channel.meter.noise or metering.bus_noise.get(channel.meter.bus, metering.noise))
    return noise[:3] if channel.quantity == "voltage" else noise[3:]
