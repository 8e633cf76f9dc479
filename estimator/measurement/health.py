"""Each meter's record: how many frames it has given, and the faults that are being taken out of its readings."""

from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, IntArray, RealArray
from estimator.measurement.frames import Frames
from estimator.network.channels import Channels


@dataclass(eq=False)
class MeterHealth:
    """A channel was `received` in so many of the `offered` samples, and reads `ratio` times what it once did.

    Each device's `clock` is so many radians ahead after its `clock_steps`. A channel is muted for as long as its
    magnitude stays between `muted_from` and `muted_to`, which are NaN for the others, and until `muted_until`.
    """

    channels: Channels = field(repr=False)
    offered: int
    received: IntArray
    ratio: RealArray
    clock: RealArray
    clock_steps: IntArray
    muted_from: RealArray
    muted_to: RealArray
    muted_until: RealArray

    @classmethod
    def new(cls, channels: Channels) -> "MeterHealth":
        count, devices = len(channels), len(channels.devices)
        clocks, muting = (np.zeros(devices), np.zeros(devices, np.intp)), np.full((3, count), np.nan)
        return cls(channels, 0, np.zeros(count, np.intp), np.ones(count), *clocks, *muting)

    def rearranged(self, channels: Channels, places: dict[int, int]) -> "MeterHealth":
        """For other channels, among which some of these now have the given places. The rest start afresh."""
        health, old, new = MeterHealth.new(channels), list(places), list(places.values())
        health.offered = self.offered
        health.received[:] = self.offered
        for name in ("received", "ratio", "muted_from", "muted_to", "muted_until"):
            getattr(health, name)[new] = getattr(self, name)[old]
        for name in ("clock", "clock_steps"):
            getattr(health, name)[channels.device[new]] = getattr(self, name)[self.channels.device[old]]
        return health

    def copy(self) -> "MeterHealth":
        return deepcopy(self, {id(self.channels): self.channels})

    @property
    def muted(self) -> BoolArray:
        return ~np.isnan(self.muted_from)

    @property
    def errors(self) -> ComplexArray:
        """What each channel's faults have multiplied its readings by."""
        return np.asarray(self.ratio * np.exp(1j * self.clock[self.channels.device]))

    def count(self, readings: ComplexArray) -> None:
        self.offered += len(readings)
        self.received += (~np.isnan(readings)).sum(axis=0)

    def applied(self, frames: Frames) -> Frames:
        """The frames corrected, and without what is muted."""
        if self.clock.any() or (self.ratio != 1).any():
            frames = frames.scaled(1 / self.errors)
        return frames.without(self._still_muted(frames)) if self.muted.any() else frames

    def notice(self, frames: Frames) -> None:
        """Unmute the channels that have recovered in these frames, as they were before they were `applied`."""
        if self.muted.any() and len(frames):
            self.muted_from[~self._still_muted(frames.scaled(1 / self.errors))[-1]] = np.nan

    def mute(self, chosen: BoolArray, low: RealArray, high: RealArray, until: float = np.inf) -> None:
        self.muted_from[chosen], self.muted_to[chosen], self.muted_until[chosen] = low[chosen], high[chosen], until

    def _still_muted(self, frames: Frames) -> BoolArray:
        magnitude = np.abs(frames.values)
        faulty = ((magnitude >= self.muted_from) & (magnitude <= self.muted_to)) | ~frames.measured
        return np.logical_and.accumulate(faulty & self.muted & (frames.t[:, None] < self.muted_until), axis=0)
