"""Random processes in continuous time, sampled exactly at any interval.

Each draws row by row from generators of its own, so its values do not depend on how many are asked for at once.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.special import ndtr

from simulator.grid import RealArray

# Forty minutes down to four cycles. Equal variance at each gives a nearly equal Allan deviation at all times between.
_TIMESCALES = 2400.0 / 8.0 ** np.arange(6)
# The Allan variance of such a sum is 2 ln 2 / ln 8 times the variance of one term.
_TERM_DEVIATION = 1.5**0.5
# Appliances switch no faster than this.
_SHORTEST_STEP_SECONDS = 1.0
# What is faster than this part of the interval between samples, a meter averages away.
_SHORTEST_SEEN = 0.25


class Wander:
    """Ornstein-Uhlenbeck processes of unit variance, one for each time constant in `seconds`. Zero is white."""

    def __init__(self, rng: Generator, seconds: ArrayLike, interval: float) -> None:
        self._rng = rng
        self._memory = _memory(seconds, interval)
        self._last = rng.standard_normal(len(self._memory))

    def __call__(self, count: int) -> RealArray:
        values = self._rng.standard_normal((count, len(self._memory)))
        values *= np.sqrt(1 - self._memory**2)
        last = self._last
        for row in values:
            row += self._memory * last
            last = row
        self._last = last.copy()
        return values


class Steps:
    """Standard normal levels, each held for an exponential time whose mean is in `seconds`."""

    def __init__(self, rng: Generator, seconds: ArrayLike, interval: float) -> None:
        self._moments, self._levels = rng.spawn(2)
        self._memory = _memory(seconds, interval)
        self._last = self._levels.standard_normal(len(self._memory))

    def __call__(self, count: int) -> RealArray:
        width = len(self._memory)
        renewed = self._moments.random((count, width)) >= self._memory
        levels = np.concatenate([self._last, self._levels.standard_normal(np.count_nonzero(renewed))])
        newest = np.tile(np.arange(width), (count + 1, 1))
        newest[1:][renewed] = np.arange(width, len(levels))
        values = levels[np.maximum.accumulate(newest, axis=0)]
        self._last = values[-1].copy()
        return np.asarray(values[1:])


class Episodes:
    """Spells that last about `seconds` and fill `share` of the time, in `width` independent columns.

    A value is zero outside a spell. Within one it is the spell's size, which is uniform between 0 and 1.
    """

    def __init__(self, rng: Generator, width: int, share: float, seconds: float, interval: float) -> None:
        self._share = share
        # A spell goes on when its next level falls within the share too.
        self._steps = Steps(rng, np.full(width, seconds * (1 - share)), interval)

    def __call__(self, count: int) -> RealArray:
        level = ndtr(self._steps(count))
        return np.asarray(np.divide(level, self._share, out=np.zeros_like(level), where=level < self._share))


class Flicker:
    """`width` processes whose Allan deviation is about one at every timescale from 0.1 s to 40 minutes.

    `step_share` of the variance comes in steps, and is absent at timescales below a second.
    """

    def __init__(self, rng: Generator, width: int, step_share: float, interval: float) -> None:
        seconds = _TIMESCALES[min(_SHORTEST_SEEN * interval, _TIMESCALES[0]) <= _TIMESCALES]
        smooth_rng, step_rng = rng.spawn(2)
        self._width, self._step_share = width, step_share
        self._smooth = Wander(smooth_rng, seconds.repeat(width), interval)
        self._steps = Steps(step_rng, seconds[seconds >= _SHORTEST_STEP_SECONDS].repeat(width), interval)

    def __call__(self, count: int) -> RealArray:
        smooth, steps = (
            terms(count).reshape(count, -1, self._width).sum(axis=1) for terms in (self._smooth, self._steps)
        )
        return np.asarray(_TERM_DEVIATION * ((1 - self._step_share) ** 0.5 * smooth + self._step_share**0.5 * steps))


def _memory(seconds: ArrayLike, interval: float) -> RealArray:
    """The correlation of neighbouring samples."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.exp(-interval / np.asarray(seconds, float)))
