"""Sufficient statistics: samples as the likelihood sees them.

The likelihood needs only the second moments of each band of timescales, so any rows with the same moments serve as
well, and a triangular factor stands for a million samples.

See Bierman, Factorization Methods for Discrete Sequential Estimation (1977).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.measurement.frames import Availability, Frames


@dataclass(frozen=True, eq=False)
class Band:
    """Rows that stand for `count` details of band `index`. The mean level, and samples as they came, have no index.

    The share `whole` of them owes nothing to readings that were filled in.
    """

    rows: ComplexArray
    count: float
    index: int | None = None
    whole: float = 1.0


@dataclass(frozen=True, eq=False)
class Level:
    """The means of z, |z|² and z² on each channel, which give the size and direction of its noise."""

    mean: ComplexArray
    power: RealArray
    pseudo_power: ComplexArray

    @classmethod
    def of(cls, rows: ComplexArray, weights: RealArray) -> "Level":
        weights = weights / weights.sum()
        return cls(weights @ rows, weights @ (rows.real**2 + rows.imag**2), weights @ (rows * rows))

    def blended(self, other: "Level", share: float) -> "Level":
        """With the other taking this share of the weight."""
        return Level(
            self.mean + share * (other.mean - self.mean),
            self.power + share * (other.power - self.power),
            self.pseudo_power + share * (other.pseudo_power - self.pseudo_power),
        )


@dataclass(frozen=True, eq=False)
class Statistics:
    """Of samples of one topology that have the same channels. Channels that are not known hold zero."""

    bands: tuple[Band, ...]
    level: Level
    availability: Availability
    topology: int

    @classmethod
    def of(cls, frames: Frames, topology: int) -> "Statistics":
        """The samples as they came, in the channels that all of them have."""
        known = np.asarray(frames.known.all(axis=0))
        rows = np.ascontiguousarray(frames.values * known)
        availability = Availability(known, np.asarray(frames.deenergised.all(axis=0)))
        return cls((Band(rows, len(rows)),), Level.of(rows, np.ones(len(rows))), availability, topology)

    @property
    def known(self) -> BoolArray:
        return self.availability.known

    @property
    def count(self) -> float:
        return sum(band.count for band in self.bands)

    @property
    def details(self) -> tuple[Band, ...]:
        return tuple(band for band in self.bands if band.index is not None)

    @cached_property
    def pooled(self) -> Band:
        """All bands as one, which is all that white noise needs."""
        if len(self.bands) == 1:
            return self.bands[0]
        return Band(compressed(np.vstack([band.rows for band in self.bands])), self.count)

    @cached_property
    def steady_weights(self) -> RealArray:
        """Unit weights that sum the pooled rows as if they were the samples: a live voltage is nearly constant."""
        level = self.level
        steadiest = int(np.argmax(np.abs(level.mean) ** 2 / (level.power + 1e-100) * np.minimum(level.power, 0.25)))
        weights = (self.pooled.rows[:, steadiest] * level.mean[steadiest].conj()).real
        return np.asarray(weights / max(np.linalg.norm(weights), 1e-100))

    def under(self, topology: int) -> "Statistics":
        return replace(self, topology=topology)


def compressed(rows: ComplexArray) -> ComplexArray:
    """No more rows than there are real columns, with the same moments. Forming the moments would halve the digits."""
    if len(rows) < 2 * rows.shape[1]:
        return rows
    return np.ascontiguousarray(np.linalg.qr(rows.view(float), mode="r")).view(complex)
