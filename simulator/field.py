"""What meters do in the field beyond white noise: their ratios are off and drift, clocks wander, frames are lost."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.random import Generator

from simulator.grid import BoolArray, ComplexArray, IntArray, RealArray, SimulationError
from simulator.processes import Episodes, Wander

_JUMP_DEGREES = (1.0, 22.0)
_HOUR, _DAY = 3600.0, 86_400.0


@dataclass(frozen=True)
class FieldErrors:
    """Each is absent by default. Ratios are relative, and times are time constants or mean lengths."""

    correlation_seconds: float = 0.0
    """Of the meters' `Noise`, and of the clocks' jitter."""
    ratio: float = 0.0
    """A channel's constant errors are uniform within ±`ratio` and ±`angle_deg`."""
    angle_deg: float = 0.0
    drift: float = 0.0
    """The standard deviation by which a channel's ratio wanders, and its angle in radians."""
    drift_seconds: float = 60 * _DAY
    jitter_deg: float = 0.0
    """The standard deviations of a clock's fast and slow errors. A clock turns all its device's channels together."""
    wander_deg: float = 0.0
    wander_seconds: float = 300.0
    glitch_share: float = 0.0
    """Of a device's frames, those whose clock is off by 1° to 22°."""
    clock_steps_per_hour: float = 0.0
    """How often a device's clock moves by 1° to 22°, and stays there."""
    lost_share: float = 0.0
    """Of a device's frames, those that are lost one by one."""
    gap_share: float = 0.0
    """Of a device's frames, those that are lost in gaps."""
    gap_seconds: float = 40.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value, limit = getattr(self, field.name), 1 if field.name.endswith("_share") else np.inf
            if not 0 <= value < limit:
                raise SimulationError(f"{field.name} must be at least 0 and below {limit}, but it is {value}")


class Field:
    """The errors, as time passes, of channels that belong to the devices numbered in `device`."""

    def __init__(self, errors: FieldErrors, device: IntArray, rng: Generator, interval: float) -> None:
        self._errors, self._device, self._interval = errors, device, interval
        devices, channels = int(device.max()) + 1, len(device)
        drift_rng, clock_rng, gap_rng, self._chance = rng.spawn(4)
        ratio, angle = rng.uniform(-1, 1, (2, channels))
        self.gain: ComplexArray = (1 + ratio * errors.ratio) * np.exp(1j * np.radians(angle * errors.angle_deg))
        self._drift = Wander(drift_rng, np.full(2 * channels, errors.drift_seconds), interval)
        self._drift_origin = self._drift(1)
        clock_seconds = np.repeat([errors.correlation_seconds, errors.wander_seconds], devices)
        self._clock = Wander(clock_rng, clock_seconds, interval)
        self._stepped = np.zeros(devices)
        self._gaps = Episodes(gap_rng, devices, errors.gap_share, errors.gap_seconds, interval)

    def advance(self, count: int) -> tuple[ComplexArray, BoolArray]:
        """For each channel in the next `count` samples: the factor on its `gain`, and whether its frame is lost."""
        errors, devices = self._errors, len(self._stepped)
        glitch, step, loss = self._chance.random((count, 3, devices)).transpose(1, 0, 2)
        step_chance = -np.expm1(-errors.clock_steps_per_hour * self._interval / _HOUR)
        stepped = np.vstack([self._stepped, _jumps(step, step_chance)]).cumsum(axis=0)
        self._stepped = stepped[-1]
        jitter, wander = np.hsplit(self._clock(count), 2)
        degrees = errors.jitter_deg * jitter + errors.wander_deg * wander
        degrees += _jumps(glitch, errors.glitch_share) + stepped[1:]
        factor = np.exp(1j * np.radians(degrees)).take(self._device, axis=1)
        if errors.drift:
            factor *= 1 + errors.drift * (self._drift(count) - self._drift_origin).view(complex)
        lost = (loss < errors.lost_share) | (self._gaps(count) > 0)
        return factor, lost[:, self._device]


def _jumps(uniform: RealArray, chance: float) -> RealArray:
    """Degrees of either sign and of log-uniform size where `uniform` falls below `chance`, and zero elsewhere."""
    degrees, hit = np.zeros(uniform.shape), uniform < chance
    signed = 2 * uniform[hit] / chance - 1
    least, greatest = _JUMP_DEGREES
    degrees[hit] = np.copysign(least * (greatest / least) ** np.abs(signed), signed)
    return degrees
