"""The time and the channels of every sample taken within the horizon, by which each reading counts only once."""

import json
import zlib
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

_PAGE = 1024


class _Page:
    """Samples in order of time. Packed, evenly spaced ones take a fraction of a byte each."""

    def __init__(self, count: int = 0, packed: bytes = b"") -> None:
        self.count, self._packed = count, packed
        self._lists: tuple[list[float], list[Mask]] | None = None if packed else ([], [])

    @property
    def lists(self) -> tuple[list[float], list[Mask]]:
        if self._lists is None:
            raw = zlib.decompress(self._packed)
            times = np.cumsum(np.frombuffer(raw, "<i8", self.count)).view(float)
            self._lists = times.tolist(), _expanded(json.loads(raw[8 * self.count :]))
        return self._lists

    def replace(self, places: slice, times: list[float], channels: list[Mask]) -> None:
        own_times, own_channels = self.lists
        own_times[places], own_channels[places] = times, channels
        self.count, self._packed = len(own_times), b""

    def packed(self, *, keep_open: bool) -> bytes:
        if not self._packed:
            times, channels = self.lists
            steps = np.diff(np.array(times, float).view(np.int64), prepend=0).astype("<i8")
            runs = [(mask, len(list(run))) for mask, run in groupby(channels)]
            self._packed = zlib.compress(steps.tobytes() + json.dumps(runs).encode())
        self._lists = self._lists if keep_open else None
        return self._packed


class History:
    """It keeps the last `REMEMBERED_SAMPLES` in any case. Up to the time `forgotten`, it knows nothing."""

    def __init__(self, horizon: float) -> None:
        self.horizon = horizon
        self.forgotten = self._latest = -inf
        self._pages = [_Page()]
        self._starts = [-inf]

    @property
    def earliest(self) -> float:
        """Nothing before this time is `near` a sample."""
        return min(self._pages[0].lists[0], default=inf) - TOLERANCE

    def near(self, t: float) -> tuple[float, Mask] | None:
        """The sample that was taken at `t`, if one was: its own time, and its channels."""
        found = self._first_from(t - TOLERANCE)
        return found if found and found[0] <= t + TOLERANCE else None

    def has_any(self, first: float, last: float) -> bool:
        found = self._first_from(first - TOLERANCE)
        return found is not None and found[0] <= last + TOLERANCE

    def add(self, times: list[float], channels: Mask) -> None:
        """Samples in order, with none of the others between them."""
        self._latest = max(self._latest, times[-1])
        done = 0
        while done < len(times):
            index = bisect_right(self._starts, times[done]) - 1
            page = self._pages[index]
            part, place = times[done : done + _PAGE - page.count], bisect_left(page.lists[0], times[done])
            page.replace(slice(place, place), part, [channels] * len(part))
            done += len(part)
            if page.count == _PAGE:
                self._split(index)

    def complete(self, t: float, channels: Mask) -> None:
        """The sample whose own time is `t` now has these channels."""
        page = self._pages[bisect_right(self._starts, t) - 1]
        place = bisect_left(page.lists[0], t)
        page.replace(slice(place, place + 1), [t], [channels])

    def renumber(self, columns: Renumbering) -> None:
        moved: dict[Mask, Mask] = {}
        for page in self._pages:
            times, channels = page.lists
            moved |= {mask: columns.mask(mask) for mask in set(channels) - moved.keys()}
            page.replace(slice(None), times, [moved[mask] for mask in channels])

    def to_state(self) -> dict[str, np.ndarray]:
        packed = [page.packed(keep_open=page is self._pages[-1]) for page in self._pages]
        return {
            "history_pages": np.frombuffer(b"".join(packed), np.uint8),
            "history_sizes": np.array([(page.count, len(raw)) for page, raw in zip(self._pages, packed, strict=True)]),
            "history_times": np.array([self.forgotten, self._latest, *self._starts]),
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self.forgotten, self._latest, *self._starts = arrays["history_times"].tolist()
        counts, sizes = arrays["history_sizes"].T
        packed = np.split(arrays["history_pages"], np.cumsum(sizes)[:-1])
        self._pages = [_Page(count, raw.tobytes()) for count, raw in zip(counts.tolist(), packed, strict=True)]

    def restore_unpaged(self, times: RealArray, runs: list[Any]) -> None:
        """From the first release's state, which kept only the last `REMEMBERED_SAMPLES`."""
        for t, channels in zip(times.tolist(), _expanded(runs), strict=True):
            self.add([t], channels)
        if len(times) == REMEMBERED_SAMPLES:
            self.forgotten = float(times[0]) - TOLERANCE

    def _first_from(self, t: float) -> tuple[float, Mask] | None:
        if t > self._latest:
            return None
        index = bisect_right(self._starts, t) - 1
        for page in self._pages[index : index + 2]:
            times, channels = page.lists
            if (place := bisect_left(times, t)) < page.count:
                return times[place], channels[place]
        return None

    def _split(self, index: int) -> None:
        full, later, half = self._pages[index], _Page(), slice(_PAGE // 2, None)
        later.replace(slice(None), full.lists[0][half], full.lists[1][half])
        full.replace(half, [], [])
        # Half a page of samples has reached this time, so it is no wild one.
        reached = later.lists[0][0]
        self._pages.insert(index + 1, later)
        self._starts.insert(index + 1, reached)
        while self._starts[1] < reached - self.horizon - 2 * TOLERANCE:
            if sum(page.count for page in self._pages[1:]) < REMEMBERED_SAMPLES:
                break
            self.forgotten = self._pages.pop(0).lists[0][-1] + TOLERANCE
            del self._starts[1]


def _expanded(runs: list[Any]) -> list[Mask]:
    return [channels for channels, length in runs for _ in range(length)]
