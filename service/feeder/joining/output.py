"""What the joiner has decided, in order, until the phasors have been written and can be read back."""

from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from service.feeder.joining.masks import Mask, members
from service.feeder.joining.meters import MeterEvent
from service.feeder.joining.unfinished import Instant
from service.feeder.joining.waiting import MISSING, Waiting


@dataclass(frozen=True)
class Run:
    """Samples with a row of channels each, NaN where missing.

    Live ones are in order. Late ones are not, and have the channels that were given for their instants `earlier`.
    """

    t: RealArray
    values: ComplexArray
    earlier: BoolArray | None = None

    @property
    def late(self) -> bool:
        return self.earlier is not None


class Release(NamedTuple):
    """A `row` of the waiting table, less the channels that are `repeated`, which joins an `instant` if there is one.

    The result is `used` as a live sample, or as a late one if `earlier` is not None.
    """

    t: float
    row: int
    instant: Instant | None = None
    earlier: Mask | None = None
    used: bool = True
    repeated: Mask = 0


def collected(decided: list[Release | MeterEvent], waiting: Waiting) -> list[Run | MeterEvent]:
    output: list[Run | MeterEvent] = []
    for are_events, items in groupby(decided, key=lambda item: isinstance(item, MeterEvent)):
        if are_events:
            output += [item for item in items if isinstance(item, MeterEvent)]
        else:
            output += _runs([item for item in items if isinstance(item, Release)], waiting)
    return output


def _runs(releases: list[Release], waiting: Waiting) -> list[Run]:
    values = waiting.read([release.row for release in releases])
    for row, release in enumerate(releases):
        if release.repeated:
            values[row, members(release.repeated)] = MISSING
        if release.instant:
            values[row] = release.instant.merged(values[row])
    used = [release for release in releases if release.used]
    if not used:
        return []
    if len(used) < len(releases):
        values = values[[release.used for release in releases]]
    t, late = np.array([release.t for release in used]), np.array([release.earlier is not None for release in used])
    starts = np.flatnonzero((late[1:] != late[:-1]) | (~late[1:] & (t[1:] < t[:-1]))) + 1
    parts = map(slice, [0, *starts], [*starts, len(used)])
    return [
        Run(t[part], values[part], _flags(used[part], values.shape[1]) if late[part.start] else None) for part in parts
    ]


def _flags(releases: list[Release], channels: int) -> BoolArray:
    packed = b"".join((release.earlier or 0).to_bytes((channels + 7) // 8, "little") for release in releases)
    rows = np.frombuffer(packed, np.uint8).reshape(len(releases), -1)
    return np.unpackbits(rows, axis=1, count=channels, bitorder="little").astype(bool)
