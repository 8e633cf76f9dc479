"""The samples that still wait for shares, in order of time."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from estimator.arrays import ComplexArray, IntArray, RealArray
from service.feeder.joining.clock import TOLERANCE
from service.feeder.joining.masks import Mask
from service.limits import MAX_WAITING_BYTES, MAX_WAITING_SAMPLES

MISSING = complex(np.nan, np.nan)
_SPARE_ROWS = 256


@dataclass(slots=True)
class Sample:
    """`row` is where its phasors lie in the table."""

    t: float
    row: int
    channels: Mask = 0
    meters: Mask = 0


class Waiting:
    """Shares are placed one by one, but their phasors are written to the table many at once.

    So a sample that leaves keeps its row until `recycle`, by when it has been written and read.
    """

    def __init__(self, channels: int) -> None:
        self.capacity = min(MAX_WAITING_SAMPLES, MAX_WAITING_BYTES // (16 * channels))
        self.by_time: dict[float, Sample] = {}
        self.times: list[float] = []
        self._table = np.full((0, channels), MISSING)
        self._rows = 0
        self._free: list[int] = []
        self._left: list[int] = []

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, place: int) -> Sample:
        return self.by_time[self.times[place]]

    def near(self, t: float) -> Sample | None:
        place = bisect_left(self.times, t - TOLERANCE)
        return self[place] if place < len(self.times) and self.times[place] <= t + TOLERANCE else None

    def open(self, t: float) -> Sample:
        self.times.insert(bisect_left(self.times, t), t)
        sample = self.by_time[t] = Sample(t, self._vacant_row())
        return sample

    def lend_row(self) -> int:
        """For a share that does not wait."""
        self._left.append(self._vacant_row())
        return self._left[-1]

    def _vacant_row(self) -> int:
        if self._free:
            return self._free.pop()
        self._rows += 1
        return self._rows - 1

    def pop(self, place: int) -> Sample:
        sample = self.by_time.pop(self.times.pop(place))
        self._left.append(sample.row)
        return sample

    def remove(self, unwanted: Callable[[Sample], bool]) -> int:
        return len([self.pop(place) for place in reversed(range(len(self))) if unwanted(self[place])])

    def write(self, rows: IntArray, channels: IntArray, values: ComplexArray) -> None:
        """Where shares overlap, the first to arrive stands."""
        if (short := self._rows - len(self._table)) > 0:
            more = np.full((short + _SPARE_ROWS // 4, self._table.shape[1]), MISSING)
            self._table = np.concatenate([self._table, more])
        table = self._table.reshape(-1)
        cells, first = np.unique(rows * self._table.shape[1] + channels, return_index=True)
        vacant = np.isnan(table[cells])
        table[cells[vacant]] = values[first[vacant]]

    def read(self, rows: list[int]) -> ComplexArray:
        return self._table[rows]

    def recycle(self) -> None:
        if not self.times and self._rows > _SPARE_ROWS:
            self._table, self._rows, self._free = self._table[:0].copy(), 0, []
        else:
            self._table[self._left] = MISSING
            self._free += self._left
        self._left = []

    def to_state(self) -> tuple[RealArray, ComplexArray]:
        return np.array(self.times, float), self.read([self.by_time[t].row for t in self.times])
