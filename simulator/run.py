"""What every simulation has: a clock, a supply that can sag, and meters that can fail."""

import numpy as np
from numpy.random import Generator

from simulator.grid import ComplexArray, RealArray, SimulationError
from simulator.meters import Channel, Instruments, Quantity


def generators(seed: int) -> list[Generator]:
    """For the loads, the meters, the sources and the supply."""
    return np.random.default_rng(seed).spawn(4)


class Run:
    """`rate` samples a second from the time `start`, of which `count` have been taken."""

    _meters: Instruments

    def __init__(self, rate: float, start: float) -> None:
        if not 0 < rate < np.inf:
            raise SimulationError(f"the rate must be above zero, but it is {rate}")
        self.rate = rate
        self.count = 0
        self.silent: set[str] = set()
        """Meters that have failed, or buses whose meters all have. Add and remove them between samples."""
        self._start = start
        self._sag_depth, self._sag_end = 0.0, 0.0

    @property
    def t(self) -> float:
        """The time of the next sample."""
        return self._start + self.count / self.rate

    @property
    def channels(self) -> tuple[Channel, ...]:
        """What the columns of `v` and then of `i` read."""
        return self._meters.channels

    @property
    def gains(self) -> ComplexArray:
        """Each channel's reading over the truth, but for noise and for what wanders."""
        return self._meters.gain * self._meters.fault

    def sag(self, depth: float, seconds: float) -> None:
        """Take the share `depth` off the supply's voltage for a while. Loads and DERs keep their currents."""
        if not 0 <= depth < 1:
            raise SimulationError(f"a sag's depth must be at least 0 and below 1, but it is {depth}")
        self._sag_depth, self._sag_end = depth, self.count + seconds * self.rate

    def step_clock(self, device: str, degrees: float) -> None:
        """Turn every phasor of a device, or of a meter's device, from now on."""
        owner = self.channels[self._meters.select(device).argmax()].device
        self._meters.fault[self._meters.select(owner)] *= np.exp(1j * np.radians(degrees))

    def change_ratio(
        self, meter: str, factor: complex, quantity: Quantity | None = None, phases: str | None = None
    ) -> None:
        """Multiply a meter's readings from now on: all of them, or those of one quantity or some phases."""
        self._meters.fault[self._meters.select(meter, quantity, phases)] *= factor

    def zero(self, meter: str, quantity: Quantity | None = None, phases: str | None = None) -> None:
        """Make a meter read nothing but its absolute noise, as with a blown fuse."""
        self.change_ratio(meter, 0, quantity, phases)

    def stick(self, meter: str, quantity: Quantity | None = None, phases: str | None = None) -> None:
        """Make a meter repeat its last reading."""
        self._meters.stuck |= self._meters.select(meter, quantity, phases)

    def repair(self, meter: str) -> None:
        """Undo `step_clock`, `change_ratio`, `zero` and `stick` for a meter or a device."""
        channels = self._meters.select(meter)
        self._meters.fault[channels], self._meters.stuck[channels] = 1, False

    def _ordered_sag(self, count: int) -> RealArray:
        """Its depth in each of the next samples."""
        return np.where(self.count + np.arange(count) < self._sag_end, self._sag_depth, 0.0)

    def _silence(self, readings: ComplexArray) -> None:
        for name in self.silent:
            named = [channel.meter.id == name for channel in self.channels]
            silenced = named if any(named) else [channel.meter.bus == name for channel in self.channels]
            readings[:, silenced] = complex(np.nan, np.nan)
