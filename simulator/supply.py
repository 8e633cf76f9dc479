"""The network upstream of the slack, whose voltage and frequency wander, and which now and then sags."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from simulator.grid import RealArray, SimulationError
from simulator.processes import Episodes, Flicker, Wander

_FREQUENCY_SECONDS = 60.0
_SAG_DEPTH = (0.1, 0.3)


@dataclass(frozen=True)
class FieldSupply:
    """`spread` is the magnitude's Allan deviation at every timescale, and `frequency_hz` a standard deviation.

    A sag takes 10 to 30 % off every phase, for `sag_seconds` on average.
    """

    spread: float = 3e-4
    frequency_hz: float = 0.015
    sags_per_hour: float = 1.0
    sag_seconds: float = 0.2

    def __post_init__(self) -> None:
        if not 0 <= self.sag_share < 1:
            raise SimulationError("sags must fill at least none of the time, and less than all of it")

    @property
    def sag_share(self) -> float:
        return self.sags_per_hour * self.sag_seconds / 3600


class Supply:
    """A `FieldSupply` as time passes."""

    def __init__(self, supply: FieldSupply, rng: Generator, interval: float) -> None:
        self._supply, self._interval = supply, interval
        magnitude_rng, frequency_rng, sag_rng = rng.spawn(3)
        self._magnitude = Flicker(magnitude_rng, 1, 0.0, interval)
        self._frequency = Wander(frequency_rng, [_FREQUENCY_SECONDS], interval)
        self._sags = Episodes(sag_rng, 1, supply.sag_share, supply.sag_seconds, interval)
        self._angle = 0.0

    def advance(self, count: int) -> tuple[RealArray, RealArray, RealArray]:
        """In each of the next samples: what is added to the magnitude, the angle in radians, and any sag's depth."""
        turns = 2 * np.pi * self._supply.frequency_hz * self._interval * self._frequency(count)[:, 0]
        angle = np.append(self._angle, turns).cumsum()
        self._angle = angle[-1]
        size = self._sags(count)[:, 0]
        depth = np.where(size > 0, np.interp(size, (0, 1), _SAG_DEPTH), 0.0)
        return self._supply.spread * self._magnitude(count)[:, 0], angle[1:], depth
