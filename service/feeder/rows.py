"""The short way from binary rows to an entry of the log, for the usual request in which every number is usable.

A device's message holds a few hundred bytes, so its cost is the number of NumPy calls. What they would work out afresh
each time is kept here for each way in which a feeder's senders frame their rows.
"""

from weakref import WeakKeyDictionary

import numpy as np

from estimator.arrays import IntArray, RealArray
from service.feeder.channels import Channels
from service.feeder.entries import uniform_entry
from service.feeder.layouts import Framing
from service.limits import MAX_METERS, MAX_PER_UNIT, MAX_SECONDS_AHEAD


class RowFormat:
    """Rows that fill these `columns`, all of which are metered."""

    def __init__(self, channels: Channels, columns: IntArray) -> None:
        self._layout, self._scale = columns.astype("<u2").tobytes(), np.repeat(channels.scale[columns], 2)
        self._width = 1 + len(self._scale)
        self._largest = MAX_PER_UNIT / np.abs(self._scale).max()

    def entry(self, body: bytes, now: float) -> tuple[bytes, RealArray] | None:
        """With the rows' times. None if anything is missing or wrong, which screening must then sort out."""
        if not body or len(body) % (8 * self._width):
            return None
        rows = np.frombuffer(body, "<f8").reshape(-1, self._width)
        t, parts = rows[:, 0].copy(), rows[:, 1:]
        # NaN fails every comparison.
        if not (t.min() >= 0 and t.max() <= now + MAX_SECONDS_AHEAD and np.abs(parts).max() <= self._largest):
            return None
        return uniform_entry(t, parts * self._scale, self._layout), t


_formats: WeakKeyDictionary[Channels, dict[tuple[object, ...], RowFormat]] = WeakKeyDictionary()


def _key(framing: Framing) -> tuple[object, ...]:
    return framing.voltages, framing.currents, *framing.meters


def known_format(channels: Channels, framing: Framing) -> RowFormat | None:
    return _formats.get(channels, {}).get(_key(framing))


def remember_format(channels: Channels, framing: Framing, columns: IntArray) -> None:
    known = _formats.setdefault(channels, {})
    if len(known) < MAX_METERS and _key(framing) not in known and channels.metered[columns].all():
        known[_key(framing)] = RowFormat(channels, columns)
