"""What a concentrator puts in the place of a meter that has stopped sending: zeros, or its last values.

A real meter's noise never gives the same digits twice, nor a voltage of exactly zero in every channel.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, IntArray
from ybus.recordings.series import Series

ZEROS = "phasors of a meter that reads exactly zero throughout a row, left out as a gap"
HELD = "phasors of a meter that exactly repeats its last row, left out as a gap"


@dataclass(frozen=True)
class Meter:
    """A meter's `columns` among the series. `first_is_held` says that the recording begins within a held stretch.

    Zeros may be a current's true value on an open line, and a voltage that never changes an ideal source's. So those
    two are left for the estimator to judge.
    """

    columns: IntArray
    zeros_are_fill: bool
    repeats_are_fill: bool
    first_is_held: bool


def survey_meters(series: Sequence[Series], batches: Iterable[ComplexArray]) -> list[Meter]:
    """Reads the batches only until each meter has shown a change."""
    groups: dict[str, list[int]] = {}
    for number, one in enumerate(series):
        groups.setdefault(one.meter, []).append(number)
    firsts: dict[str, ComplexArray] = {}
    held, constant = set[str](), set(groups)
    seen = np.zeros(len(series), bool)
    for values in batches:
        seen |= ~np.isnan(values).all(axis=0)
        for name in list(constant):
            rows = values[:, groups[name]]
            rows = rows[~np.isnan(rows).all(axis=1)]
            if name not in firsts and len(rows):
                firsts[name], rows = rows[0], rows[1:]
            if len(rows):
                same = _same(rows, firsts[name])
                held |= {name} if same[0] else set()
                constant -= set() if same.all() else {name}
        if not constant:
            break
    meters = []
    for name, columns in groups.items():
        quantities = {series[number].quantity for number in columns if seen[number] or name not in constant}
        repeats_are_fill = name not in constant or quantities == {"v", "i"}
        meters.append(Meter(np.array(columns), "v" in quantities, repeats_are_fill, repeats_are_fill and name in held))
    return meters


class FillFinder:
    """One pass over the samples, in the order of their times."""

    def __init__(self, meters: Sequence[Meter]) -> None:
        self._meters = meters
        self._last: dict[int, ComplexArray] = {}

    def find(self, values: ComplexArray) -> tuple[BoolArray, BoolArray]:
        """Which of the next samples' values are zeros for a dead meter, and which are held."""
        present = ~np.isnan(values)
        zeros, held = np.zeros_like(present), np.zeros_like(present)
        for index, meter in enumerate(self._meters):
            rows = np.flatnonzero(present[:, meter.columns].any(axis=1))
            if not rows.size:
                continue
            cells = np.ix_(rows, meter.columns)
            own = values[cells]
            before = self._last.get(index, own[0] if meter.first_is_held else np.full_like(own[0], np.inf))
            self._last[index] = own[-1]
            is_zero = np.count_nonzero(np.nan_to_num(own), axis=1) == 0
            is_held = _same(own, np.vstack([before, own[:-1]])) & ~is_zero
            zeros[cells] = (is_zero & meter.zeros_are_fill)[:, None]
            held[cells] = (is_held & meter.repeats_are_fill)[:, None]
        return zeros & present, held & present


def _same(rows: ComplexArray, others: ComplexArray) -> BoolArray:
    return np.asarray(((rows == others) | (np.isnan(rows) & np.isnan(others))).all(axis=1))
