"""A FRACSEC column: the fraction of its second, counted in a time base that exports seldom state."""

import numpy as np

from estimator.arrays import IntArray, RealArray
from ybus.recordings.times import TimeError

_QUALITY_UNIT = 2**24
_USUAL_BASES = (1_000, 10_000, 100_000, 1_000_000, 2**20, 10_000_000, 2**24, 1_000_000_000)
_USUAL_RATES = (2, 4, 5, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240)
# Counts of milliseconds are rounded by up to an eighth of the shortest step, but their mean step is much closer.
_RATE_TOLERANCE = 0.02
_MOST_FRAMES_LOST_AT_THE_END = 3


class FractionFormat:
    """`base` is the counts in a second, if it is given. Otherwise it is found from the first counts other than zero."""

    def __init__(self, base: float | None) -> None:
        self.assumption: str | None = None
        self._base = base

    def split(self, seconds: RealArray, counts: RealArray) -> tuple[RealArray, IntArray]:
        """Each row's fraction of a second, and the time quality that C37.118 puts in the count's high byte."""
        if self._base is None and (counts % _QUALITY_UNIT).any():
            self._base = (
                1.0 if counts.max() < 1 else _base_of(seconds, counts) or _base_of(seconds, counts % _QUALITY_UNIT)
            )
            if self._base is None:
                raise TimeError("the counts of FRACSEC in one second cannot be told; give them with --time-base")
            if self._base > 1:
                self.assumption = f"FRACSEC is taken to count {self._base:,.0f} to a second; --time-base says otherwise"
        base = self._base or 1.0
        quality, counts = np.divmod(counts, _QUALITY_UNIT) if base <= _QUALITY_UNIT else (0 * counts, counts)
        return counts / base, quality.astype(np.intp)


def _base_of(seconds: RealArray, counts: RealArray) -> float | None:
    """The base under which frames are evenly spaced, from each second into the next, at a usual rate."""
    seconds, counts = np.unique(np.column_stack([seconds, counts])[~np.isnan(seconds)], axis=0).T
    steps = np.diff(counts)[np.diff(seconds) == 0]
    if not steps.size:
        return None
    step = steps[steps < 1.5 * np.median(steps)].mean()
    bases = [
        base
        for base in _USUAL_BASES
        if base > counts.max() and any(abs(base / step / rate - 1) < _RATE_TOLERANCE for rate in _USUAL_RATES)
    ]
    if not (np.diff(seconds) == 1).any():
        return bases[0] if len(bases) == 1 else None
    reached = counts.max() + step - counts.min() % step
    if bases and bases[0] <= reached + _MOST_FRAMES_LOST_AT_THE_END * step:
        return bases[0]
    return round(reached) if round(reached / step) in _USUAL_RATES and counts.min() < step else None
