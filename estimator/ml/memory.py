"""All that is kept of past samples: one triangular factor for each topology and each set of silent meters."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import lapack

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.ml.evidence import Evidence

MOST_SEGMENTS = 8
_PANEL = 8


@dataclass(frozen=True, eq=False)
class Segment:
    """RᵀR is the weighted sum of z zᵀ over the samples, in real form. Forming that sum would halve the digits.

    `weight` and `squared_weight` sum the samples' weights and their squares.
    """

    factor: RealArray
    weight: float
    squared_weight: float
    topology: int
    pattern: BoolArray

    @classmethod
    def empty(cls, topology: int, pattern: BoolArray) -> "Segment":
        size = 4 * len(pattern) // 3
        return cls(np.zeros((size, size), order="F"), 0.0, 0.0, topology, pattern)

    def matches(self, other: "Segment") -> bool:
        return self.topology == other.topology and np.array_equal(self.pattern, other.pattern)

    def faded(self, by: float) -> "Segment":
        if by == 1:
            return self
        factor = self.factor * np.sqrt(by)
        return replace(self, factor=factor, weight=self.weight * by, squared_weight=self.squared_weight * by**2)

    def absorbing(self, samples: ComplexArray, weights: RealArray) -> "Segment":
        rows = np.where(self.pattern[: samples.shape[1]], samples, 0).view(float) * np.sqrt(weights)[:, None]
        return self._stacking(rows, 0, float(weights.sum()), float(weights @ weights))

    def merged(self, other: "Segment") -> "Segment":
        return self._stacking(other.factor, len(other.factor), other.weight, other.squared_weight)

    def evidence(self, scale: float) -> Evidence:
        # While there are fewer samples than columns, the further rows hold only rounding.
        lengths = np.einsum("ij,ij->i", self.factor, self.factor)
        rows = np.multiply(self.factor[lengths >= 1e-28 * lengths.max()], np.sqrt(scale), order="C").view(complex)
        return Evidence(rows, self.weight * scale, self.pattern[: rows.shape[1]], self.topology)

    def _stacking(self, rows: RealArray, triangular: int, weight: float, squared_weight: float) -> "Segment":
        factor = lapack.dtpqrt(triangular, min(_PANEL, len(self.factor)), self.factor, rows)[0]
        return replace(
            self, factor=factor, weight=self.weight + weight, squared_weight=self.squared_weight + squared_weight
        )


@dataclass(frozen=True, eq=False)
class Memory:
    """`recent` holds the samples since the last refit apart from the `segments`, so that the two can be compared."""

    recent: Segment
    segments: tuple[Segment, ...] = field(default=())

    def absorbing(self, samples: ComplexArray, forgetting: float) -> "Memory":
        if not len(samples):
            return self
        fade = forgetting ** len(samples)
        weights = forgetting ** np.arange(len(samples) - 1, -1, -1.0)
        return Memory(self.recent.faded(fade).absorbing(samples, weights), tuple(s.faded(fade) for s in self.segments))

    def committed(self, topology: int | None = None, pattern: BoolArray | None = None) -> "Memory":
        """With the recent samples among the others, ready for samples of this topology and pattern."""
        recent = self.recent
        following = Segment.empty(
            recent.topology if topology is None else topology, recent.pattern if pattern is None else pattern
        )
        if not recent.weight:
            return Memory(following, self.segments)
        others = [segment for segment in self.segments if not segment.matches(recent)]
        newest = next((segment.merged(recent) for segment in self.segments if segment.matches(recent)), recent)
        # A segment that has faded below one sample, or is the lightest of too many, makes room.
        kept = sorted((segment for segment in others if segment.weight >= 1), key=lambda segment: -segment.weight)
        return Memory(following, (*kept[: MOST_SEGMENTS - 1], newest))

    def without_recent(self) -> "Memory":
        return Memory(Segment.empty(self.recent.topology, self.recent.pattern), self.segments)

    def renumbered(self, topologies: list[int]) -> "Memory":
        """After the model has kept only these topologies."""
        recent, *segments = (replace(s, topology=topologies.index(s.topology)) for s in (self.recent, *self.segments))
        return Memory(recent, tuple(segments))

    def evidence(self) -> list[Evidence]:
        """The committed segments, the heaviest first.

        They are scaled by Σw / Σw², which makes a weighted sum as uncertain as that many plain samples.
        """
        if not self.segments:
            return []
        scale = sum(s.weight for s in self.segments) / sum(s.squared_weight for s in self.segments)
        return [segment.evidence(scale) for segment in sorted(self.segments, key=lambda segment: -segment.weight)]

    def recent_evidence(self) -> Evidence:
        return self.recent.evidence(self.recent.weight / self.recent.squared_weight)
