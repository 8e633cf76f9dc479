"""Meters whose times cannot be matched with the others', and why."""

from collections.abc import Sequence

import numpy as np

from estimator.arrays import BoolArray, RealArray

_LEAST_STEPS = 4
# Squeezed into less than this share of each second, times match the others' hardly ever, and then wrongly.
_SQUEEZED = 0.9
_TOLERANCE = 0.2


class Clocks:
    """How each meter's times are spaced, gathered in one pass. `names` are the meters as messages call them."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        count = len(names)
        self._first, self._last = np.full(count, np.nan), np.full(count, np.nan)
        self._latest_fraction, self._step_sum = np.zeros(count), np.zeros(count)
        self._steps, self._new_seconds, self._shared = np.zeros((3, count), np.intp)

    def add(self, t: RealArray, present: BoolArray) -> None:
        """`present` has a row for each time and a column for each meter."""
        self._shared += present[present.sum(axis=1) > 1].sum(axis=0)
        for meter in np.flatnonzero(present.any(axis=0)):
            own = t[present[:, meter]]
            times = np.append(self._last[meter], own)
            seconds = np.diff(np.floor(times))
            self._step_sum[meter] += np.diff(times)[seconds == 0].sum()
            self._steps[meter] += (seconds == 0).sum()
            self._new_seconds[meter] += (seconds == 1).sum()
            self._latest_fraction[meter] = max(self._latest_fraction[meter], (own % 1).max())
            self._first[meter], self._last[meter] = np.fmin(self._first[meter], own[0]), own[-1]

    def fault(self) -> str | None:
        return self._squeezed() or self._apart()

    def _squeezed(self) -> str | None:
        """A wrong time base puts a second's frames into its beginning, and shortens their steps by as much."""
        judged = np.flatnonzero((self._steps >= _LEAST_STEPS) & (self._new_seconds > 0))
        step = self._step_sum[judged] / self._steps[judged]
        covered = self._latest_fraction[judged] + step
        for own in np.flatnonzero(covered < _SQUEEZED):
            if (others := (covered >= _SQUEEZED) & (abs(step[own] / covered[own] / step - 1) < _TOLERANCE)).any():
                return (
                    f"the clock of {self._names[judged[own]]} is at fault: its times are {1e3 * step[own]:.3g} ms "
                    f"apart where the others' are {1e3 * step[others][0]:.3g} ms, and fill only the first "
                    f"{covered[own]:.0%} of each second. Its fractions of a second were probably divided by the wrong "
                    "TIME_BASE; export them again, or leave it out with --map NAME=ignore"
                )
        return None

    def _apart(self) -> str | None:
        """A meter that shares no time with any other. Of a pair, either may be wrong."""
        seen = np.flatnonzero(~np.isnan(self._first))
        alone = seen[self._shared[seen] == 0]
        if len(seen) < 2 or not alone.size:
            return None
        meter = alone[-1]
        offset = self._first[meter] - np.median(self._first[seen[seen != meter]])
        amount = f"{abs(offset) / 3600:.4g} h" if abs(offset) >= 1800 else f"{abs(offset):.4g} s"
        return (
            f"{self._names[meter]} has no time in common with any other, to 1 ms, and begins {amount} "
            f"{'after' if offset > 0 else 'before'} them; check its clock and its time zone, "
            "or leave it out with --map NAME=ignore"
        )
