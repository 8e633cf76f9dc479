"""Where each channel and each meter goes when a new definition lists other meters."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from estimator.arrays import IntArray
from estimator.network.correspondence import Correspondence
from service.feeder.channels import Channels
from service.feeder.joining.masks import Mask, mask_of, members


@dataclass(frozen=True)
class Renumbering:
    """Place `old[k]` becomes `new[k]`, of `count`. What is not in `old` has gone, and what is not in `new` is new."""

    old: IntArray
    new: IntArray
    count: int

    @classmethod
    def of_channels_and_meters(cls, before: Channels, after: Channels) -> tuple[Self, Self]:
        same = Correspondence(before.network, after.network)
        old, new = ({meter.id: index for index, meter in enumerate(side.meters)} for side in (before, after))
        meters = {old[was]: new[now] for was, now in same.meters.items()}
        return cls._from(same.channels, after.count), cls._from(meters, len(after.meters))

    @classmethod
    def _from(cls, places: dict[int, int], count: int) -> Self:
        return cls(np.array(list(places), np.intp), np.array(list(places.values()), np.intp), count)

    def mask(self, mask: Mask) -> Mask:
        flags = np.zeros(self.count, bool)
        flags[self.new] = np.isin(self.old, members(mask))
        return mask_of(flags)

    def array(self, values: np.ndarray, blank: complex) -> np.ndarray:
        """With its last axis renumbered."""
        moved = np.full((*values.shape[:-1], self.count), blank, values.dtype)
        moved[..., self.new] = values[..., self.old]
        return moved
