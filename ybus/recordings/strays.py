"""Rows that belong to no time of the recording: those of a leap second, and those of a clock that was not yet set."""

from collections import Counter

import numpy as np

from estimator.arrays import BoolArray, RealArray
from ybus.c37118.leap import begins_a_month

LEAP_SECOND = "rows of a leap second, left out"
STRAY = "stray rows from another year, left out"

_DAY = 86_400
# Nearer than half a year, rows may be another clip of the same campaign.
_APART_DAYS = 183
_MOST_STRAYS, _MOST_STRAY_SHARE = 100, 0.1


def are_few(strays: int, rows: int) -> bool:
    return strays <= min(_MOST_STRAYS, _MOST_STRAY_SHARE * rows)


def is_beside_a_leap_second(t: float) -> bool:
    """Whether this is one of the two seconds that a clock may repeat."""
    return begins_a_month(int(t)) or begins_a_month(int(t) + 1)


class Calendar:
    """Counts the times on each day, to find the few that lie far from all the others."""

    def __init__(self) -> None:
        self._times: Counter[int] = Counter()

    def add(self, t: RealArray) -> None:
        days, counts = np.unique(np.unique(t) // _DAY, return_counts=True)
        self._times.update(dict(zip(days.astype(int).tolist(), counts.tolist(), strict=True)))

    def stray_days(self) -> list[int]:
        days = np.array(sorted(self._times))
        spells = [spell.tolist() for spell in np.split(days, np.flatnonzero(np.diff(days) > _APART_DAYS) + 1)]
        sizes = [sum(self._times[day] for day in spell) for spell in spells]
        return [day for spell, size in zip(spells, sizes, strict=True) if are_few(size, max(sizes)) for day in spell]


def on_days(t: RealArray, days: list[int]) -> BoolArray:
    return np.isin(t // _DAY, days)
