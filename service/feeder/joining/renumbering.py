"""Where each channel and each meter goes when a new definition lists other meters."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from estimator.arrays import IntArray
from service.feeder.channels import Channels
from service.feeder.joining.masks import Mask, mask_of, members


@dataclass(frozen=True)
class Renumbering:
    """Place `old[k]` becomes `new[k]`, of `count`. What is not in `old` has gone, and what is not in `new` is new."""

    old: IntArray
    new: IntArray
    count: int

    @classmethod
    def of_meters(cls, before: Channels, after: Channels) -> Self:
        place = {meter.id: index for index, meter in enumerate(before.meters)}
        sources = {index: place[meter.id] for index, meter in enumerate(after.meters) if meter.id in place}
        return cls._from(sources, len(after.meters))

    @classmethod
    def of_channels(cls, before: Channels, after: Channels) -> Self:
        """A channel stays with its meter. If that has gone, it passes to a new one that reads the same."""
        left = {(before[column].meter.id, before[column].reading): column for column in range(before.count)}
        keys = [(after[column].meter.id, after[column].reading) for column in range(after.count)]
        sources = {column: left.pop(key) for column, key in enumerate(keys) if key in left}
        orphans = {reading: column for (_, reading), column in left.items()}
        for column, (_, reading) in enumerate(keys):
            if column not in sources and reading in orphans:
                sources[column] = orphans.pop(reading)
        return cls._from(sources, after.count)

    @classmethod
    def _from(cls, sources: dict[int, int], count: int) -> Self:
        return cls(np.array(list(sources.values()), np.intp), np.array(list(sources), np.intp), count)

    def mask(self, mask: Mask) -> Mask:
        flags = np.zeros(self.count, bool)
        flags[self.new] = np.isin(self.old, members(mask))
        return mask_of(flags)

    def array(self, values: np.ndarray, blank: complex) -> np.ndarray:
        """With its last axis renumbered."""
        moved = np.full((*values.shape[:-1], self.count), blank, values.dtype)
        moved[..., self.new] = values[..., self.old]
        return moved
