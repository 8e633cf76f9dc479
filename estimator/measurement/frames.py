"""Samples that are still held one by one, and which channels they have."""

from dataclasses import dataclass, fields, replace

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, IntArray, RealArray

# Until a channel's steps have been seen so many times, they are taken for at least this share of it.
_FEWEST_STEPS, _UNSEEN_STEP = 4, 0.01


@dataclass(frozen=True, eq=False)
class Availability:
    """The channels that are `known`, and those at a `deenergised` node.

    There a voltage is known to be zero, and a current is left out although its meter reports.
    """

    known: BoolArray
    deenergised: BoolArray

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Availability)
            and np.array_equal(self.known, other.known)
            and np.array_equal(self.deenergised, other.deenergised)
        )

    @property
    def reporting(self) -> BoolArray:
        return self.known | self.deenergised


@dataclass(frozen=True, eq=False)
class Frames:
    """A row of finite `values` for each time. Each is `measured`, `filled` in, or else zero and unknown.

    A sample that is not `fresh` holds nothing new, as when it repeats an earlier one.
    """

    t: RealArray
    values: ComplexArray
    measured: BoolArray
    filled: BoolArray
    deenergised: BoolArray
    fresh: BoolArray

    @classmethod
    def of(cls, t: RealArray, readings: ComplexArray) -> "Frames":
        """From readings with NaN for what was not measured."""
        measured = ~np.isnan(readings)
        values, nowhere = np.ascontiguousarray(np.where(measured, readings, 0)), np.zeros(readings.shape, bool)
        return cls(t, values, measured, nowhere, nowhere, np.ones(len(t), bool))

    @classmethod
    def empty(cls, channels: int) -> "Frames":
        return cls.of(np.zeros(0), np.zeros((0, channels), complex))

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, chosen: slice | BoolArray | IntArray) -> "Frames":
        return Frames(*(getattr(self, name)[chosen] for name in _FIELDS))

    def __add__(self, other: "Frames") -> "Frames":
        if not len(self):
            return other
        return Frames(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in _FIELDS))

    @property
    def known(self) -> BoolArray:
        return self.measured | self.filled

    def last(self, count: int) -> "Frames":
        return self[max(len(self) - count, 0) :]

    def have(self, availability: Availability) -> BoolArray:
        """Which samples have just these channels."""
        alike = (self.known == availability.known) & (self.deenergised == availability.deenergised)
        return np.asarray(alike.all(axis=1))

    def usual_availability(self) -> Availability:
        """The channels that most samples have, and those that are dead in most."""
        deenergised = self.deenergised.mean(axis=0) >= 0.5
        known = self.known.mean(axis=0) >= 0.5
        return Availability(known & (~deenergised | (self.known & self.deenergised).any(axis=0)), deenergised)

    def grouped(self) -> list["Frames"]:
        """Split by the channels that they have, the largest group first."""
        keys = np.packbits(np.hstack([self.known, self.deenergised]), axis=1)
        _, group, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        return [self[group.ravel() == index] for index in np.argsort(-sizes, kind="stable")]

    def mean(self) -> ComplexArray:
        """Of each channel's measured values."""
        return np.asarray((self.values * self.measured).sum(axis=0) / np.maximum(self.measured.sum(axis=0), 1))

    def padded(self) -> "Frames":
        """With each gap halfway between its channel's readings on either side, or at the one that there is."""
        if self.measured.all():
            return self
        earlier, later = map(self._readings_in, self._neighbours())
        return replace(self, values=(earlier + later) / 2, filled=~self.measured & self.measured.any(axis=0))

    def padding_errors(self) -> RealArray:
        """How far each value of `padded` may be off: by a random walk from its neighbours, and by any step between."""
        rows, (earlier, later) = np.arange(len(self))[:, None], self._neighbours()
        distance = (np.abs(rows - earlier) + np.abs(later - rows)) / 2
        across = np.abs(self._readings_in(later) - self._readings_in(earlier)) / 2
        return np.asarray(np.sqrt(distance * self.usual_steps() ** 2 + across**2) * self.measured.any(axis=0))

    def ages(self) -> IntArray:
        """For how many samples in a row each value has been filled in."""
        rows = np.arange(len(self))[:, None]
        return np.asarray(rows - np.maximum.accumulate(np.where(self.filled, -1, rows)))

    def usual_steps(self) -> RealArray:
        """The RMS change of each channel from one reading to the next."""
        paired = self.measured[1:] & self.measured[:-1]
        squares, count = np.square(np.abs(np.diff(self.values, axis=0))) * paired, paired.sum(axis=0)
        seen = np.sqrt(squares.sum(axis=0) / np.maximum(count, 1))
        return np.asarray(np.maximum(seen, _UNSEEN_STEP * np.abs(self.mean()) * (count < _FEWEST_STEPS)))

    def _neighbours(self) -> tuple[IntArray, IntArray]:
        """The rows of the nearest readings that are no later, and no earlier. At either end, the other stands in."""
        count, rows = len(self), np.arange(len(self))[:, None]
        earlier = np.maximum.accumulate(np.where(self.measured, rows, -1))
        later = np.minimum.accumulate(np.where(self.measured, rows, count)[::-1])[::-1]
        return np.where(earlier < 0, later, earlier), np.where(later == count, earlier, later)

    def _readings_in(self, rows: IntArray) -> ComplexArray:
        # A channel with no reading at all finds the row of zeros.
        return np.take_along_axis(np.vstack([self.values, np.zeros(self.values.shape[1])]), rows, axis=0)

    def without(self, unwanted: BoolArray) -> "Frames":
        """As if these channels had not reported."""
        kept = ~unwanted
        return Frames(
            self.t, self.values * kept, self.measured & kept, self.filled & kept, self.deenergised & kept, self.fresh
        )

    def only_measured(self) -> "Frames":
        return self.without(self.filled) if self.filled.any() else self

    def scaled(self, factors: ComplexArray) -> "Frames":
        return replace(self, values=self.values * factors)


_FIELDS = tuple(field.name for field in fields(Frames))
