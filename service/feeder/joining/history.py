"""The times of the latest samples taken, by which a repeat is told from a share that came too late."""

from bisect import bisect_left, bisect_right
from itertools import groupby
from math import inf
from typing import Any

import numpy as np

from estimator.arrays import RealArray
from service.feeder.joining.clock import TOLERANCE
from service.feeder.joining.masks import Mask
from service.feeder.joining.renumbering import Renumbering
from service.limits import REMEMBERED_SAMPLES


class History:
    def __init__(self) -> None:
        self.newest = -inf
        self._times: list[float] = []
        self._channels: list[Mask] = []

    def add(self, t: float, channels: Mask) -> None:
        place = bisect_right(self._times, t)
        self._times.insert(place, t)
        self._channels.insert(place, channels)
        self._trim()

    def extend(self, times: list[float], channels: Mask) -> None:
        """Adds samples that are in order, and newer than the rest."""
        self._times += times
        self._channels += [channels] * len(times)
        self._trim()

    def channels_at(self, t: float) -> Mask | None:
        """What the sample at `t` held, or None if none was taken. If it may have been forgotten, it held nothing."""
        if t > self.newest + TOLERANCE:
            return None
        place = bisect_left(self._times, t - TOLERANCE)
        if place < len(self._times) and self._times[place] <= t + TOLERANCE:
            return self._channels[place]
        return 0 if place == 0 and len(self._times) == REMEMBERED_SAMPLES else None

    def renumber(self, columns: Renumbering) -> None:
        moved = {channels: columns.mask(channels) for channels in set(self._channels)}
        self._channels = [moved[channels] for channels in self._channels]

    def to_state(self) -> tuple[RealArray, list[Any]]:
        runs = [(channels, len(list(run))) for channels, run in groupby(self._channels)]
        return np.array(self._times, float), runs

    def restore(self, times: RealArray, runs: list[Any]) -> None:
        self._times = times.tolist()
        self._channels = [channels for channels, length in runs for _ in range(length)]
        self.newest = max(self._times, default=-inf)

    def _trim(self) -> None:
        self.newest = self._times[-1]
        del self._times[:-REMEMBERED_SAMPLES], self._channels[:-REMEMBERED_SAMPLES]
