"""The readings of past instants that lack some channel, kept so that a late share can complete them."""

from collections import OrderedDict
from dataclasses import dataclass

import numpy as np

from estimator.arrays import ComplexArray
from service.feeder.joining.clock import TOLERANCE
from service.feeder.joining.masks import Mask, mask_of
from service.feeder.joining.renumbering import Renumbering
from service.feeder.joining.waiting import MISSING
from service.limits import MAX_UNFINISHED_BYTES

# The share of the room that goes to instants for which no backlog is expected.
_BRIEF_SHARE = 1 / 16


@dataclass(slots=True)
class Instant:
    """`values` follow `channels` only when the joiner collects its output."""

    t: float
    channels: Mask
    values: ComplexArray | None = None

    def merged(self, row: ComplexArray) -> ComplexArray:
        """Where shares overlap, the first to arrive stands."""
        self.values = row.copy() if self.values is None else np.where(np.isnan(self.values), row, self.values)
        return self.values


class Unfinished:
    """The instants that await a backlog are kept apart, so that single lost frames do not crowd them out.

    Each kind has a fixed room, in which the newest takes the place of the oldest.
    """

    def __init__(self, channels: int) -> None:
        self._channels = channels
        capacity = MAX_UNFINISHED_BYTES // (16 * channels)
        self._capacity = {True: capacity, False: int(_BRIEF_SHARE * capacity) + 1}
        self._kept: dict[bool, OrderedDict[int, Instant]] = {True: OrderedDict(), False: OrderedDict()}
        self._latest = -np.inf

    def reaches(self, t: float) -> bool:
        """Whether any may be as late as this."""
        return t <= self._latest + TOLERANCE

    def near(self, t: float) -> Instant | None:
        if self.reaches(t):
            own = _key(t)
            for key in (own, own - 1, own + 1):
                for kept in self._kept.values():
                    if (instant := kept.get(key)) and abs(instant.t - t) <= TOLERANCE:
                        return instant
        return None

    def keep(self, instant: Instant, oldest: float, *, awaited: bool) -> Instant:
        self.expire(oldest)
        kept, self._latest = self._kept[awaited], max(self._latest, instant.t)
        kept[_key(instant.t)] = instant
        if len(kept) > self._capacity[awaited]:
            kept.popitem(last=False)
        return instant

    def discard(self, instant: Instant) -> None:
        for kept in self._kept.values():
            kept.pop(_key(instant.t), None)

    def expire(self, oldest: float) -> None:
        for kept in self._kept.values():
            while kept and next(iter(kept.values())).t < oldest:
                kept.popitem(last=False)

    def renumbered(self, columns: Renumbering) -> "Unfinished":
        t, awaited, rows = self._table()
        moved = Unfinished(columns.count)
        moved._refill(t, awaited, columns.array(rows, MISSING))
        return moved

    def to_state(self) -> dict[str, np.ndarray]:
        t, awaited, rows = self._table()
        present = ~np.isnan(rows)
        arrays = {"t": t, "awaited": awaited, "present": np.packbits(present, axis=1), "values": rows[present]}
        return {f"unfinished_{name}": array for name, array in arrays.items()}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        present = np.unpackbits(arrays["unfinished_present"], axis=1, count=self._channels).astype(bool)
        rows = np.full(present.shape, MISSING)
        rows[present] = arrays["unfinished_values"]
        self._refill(arrays["unfinished_t"], arrays["unfinished_awaited"], rows)

    def _table(self) -> tuple[np.ndarray, np.ndarray, ComplexArray]:
        instants = [instant for kept in self._kept.values() for instant in kept.values()]
        rows = np.array([instant.values for instant in instants], complex).reshape(-1, self._channels)
        awaited = np.arange(len(instants)) < len(self._kept[True])
        return np.array([instant.t for instant in instants], float), awaited, rows

    def _refill(self, t: np.ndarray, awaited: np.ndarray, rows: ComplexArray) -> None:
        for time, kind, present, row in zip(t.tolist(), awaited.tolist(), ~np.isnan(rows), rows, strict=True):
            self.keep(Instant(time, mask_of(present), row), -np.inf, awaited=kind)


def _key(t: float) -> int:
    return int(t / TOLERANCE)
