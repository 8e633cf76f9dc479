"""Sorting samples into timescales by the unbalanced Haar transform (Girardi and Sweldens, 1997).

The network's equations are linear and the same for every sample of one state, so any combination of samples obeys
them. Two neighbouring blocks of weights w₁ and w₂ give the detail √(w₁w₂ / (w₁ + w₂)) (mean₂ − mean₁), and pass their
joint mean up to the next octave. The transform is orthonormal, so white noise stays white. Noise that lingers gives
details that are nearly independent, with a level of their own in each octave.
"""

from dataclasses import dataclass, fields

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, IntArray, RealArray

OCTAVES_IN_A_BAND, BANDS = 2, 7
_OCTAVES = OCTAVES_IN_A_BAND * BANDS
# After a gap of this many sampling intervals, the samples on either side are no neighbours at any octave.
_LONG_GAP = 2 ** (_OCTAVES - 2)


@dataclass(frozen=True, eq=False)
class Blocks:
    """Runs of neighbouring samples, each with its weighted `mean` and its `centre` in time.

    `tick` is the first sample's place on a grid of one tick to the sampling interval.
    """

    tick: IntArray
    centre: RealArray
    weight: RealArray
    squared_weight: RealArray
    mean: ComplexArray

    @classmethod
    def empty(cls, channels: int) -> "Blocks":
        return cls(np.zeros(0, np.intp), np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((0, channels), complex))

    def __len__(self) -> int:
        return len(self.tick)

    def __getitem__(self, chosen: slice | BoolArray | IntArray) -> "Blocks":
        return Blocks(*(getattr(self, name)[chosen] for name in _FIELDS))

    def __add__(self, other: "Blocks") -> "Blocks":
        return Blocks(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in _FIELDS))

    def faded(self, by: float) -> "Blocks":
        return Blocks(self.tick, self.centre, self.weight * by, self.squared_weight * by**2, self.mean)


_FIELDS = tuple(field.name for field in fields(Blocks))


@dataclass(frozen=True, eq=False)
class Details:
    """`count` is the variance of each row's white noise, in units of one sample's."""

    rows: ComplexArray
    count: RealArray
    band: IntArray


def ticks_of(t: RealArray, last_t: float, last_tick: int, interval: float) -> IntArray:
    """The places on the grid of samples that follow the one at `last_tick`."""
    steps = np.clip(np.rint(np.diff(t, prepend=last_t) / interval), 1, _LONG_GAP).astype(np.intp)
    ticks = last_tick + np.cumsum(steps)
    for first in np.flatnonzero(steps == _LONG_GAP):
        ticks[first:] += -ticks[first] % 2**_OCTAVES
    return ticks


def transform(blocks: Blocks, interval: float, next_tick: float = np.inf) -> tuple[Blocks, list[Details]]:
    """Join the blocks in pairs, octave by octave, as far as no sample from `next_tick` on could come between.

    With no `next_tick`, one block is left.
    """
    details = []
    for octave in range(1, _OCTAVES + 1):
        cell = blocks.tick >> octave
        earlier = np.flatnonzero((cell[:-1] == cell[1:]) & ((cell[1:] + 1) << octave <= next_tick))
        if len(earlier):
            blocks, detail = _joined(blocks, earlier, interval)
            details.append(detail)
    # Past the last octave, each block is set against the mean of all before it.
    while len(blocks) > 1 and ((blocks.tick[1] >> _OCTAVES) + 1) << _OCTAVES <= next_tick:
        blocks, detail = _joined(blocks, np.zeros(1, np.intp), interval)
        details.append(detail)
    return blocks, details


def joined(earlier: Blocks, later: Blocks, interval: float) -> tuple[Blocks, Details]:
    """Two single blocks as one, whatever lies between them."""
    return _joined(earlier + later, np.zeros(1, np.intp), interval)


def band_of(octave: int) -> int:
    return min(octave // OCTAVES_IN_A_BAND, BANDS - 1)


def _joined(blocks: Blocks, earlier: IntArray, interval: float) -> tuple[Blocks, Details]:
    """With each `earlier` block joined to the one after it."""
    later = earlier + 1
    w1, w2, q1, q2 = (sums[which] for sums in (blocks.weight, blocks.squared_weight) for which in (earlier, later))
    total = np.maximum(w1 + w2, 1e-100)
    share, apart = w2 / total, blocks.centre[later] - blocks.centre[earlier]
    difference = blocks.mean[later] - blocks.mean[earlier]
    count = (q1 * w2 / np.maximum(w1, 1e-100) + q2 * w1 / np.maximum(w2, 1e-100)) / total
    octave = np.rint(np.log2(np.maximum(np.abs(apart) / interval, 1))).astype(np.intp)
    band = np.minimum(octave // OCTAVES_IN_A_BAND, BANDS - 1)
    kept = np.ones(len(blocks), bool)
    kept[later] = False
    merged, place = blocks[kept], earlier - np.arange(len(earlier))
    merged.centre[place] += share * apart
    merged.mean[place] += share[:, None] * difference
    merged.weight[place], merged.squared_weight[place] = w1 + w2, q1 + q2
    return merged, Details(np.sqrt(w1 * share)[:, None] * difference, count, band)
