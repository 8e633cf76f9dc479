"""Checked, per-unit samples as they are written to a feeder's log."""

import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from estimator.arrays import BoolArray, ComplexArray, IntArray, RealArray
from service.errors import UnreadableState

Label = TypeVar("Label", bound=np.generic)

_VERSION = 1
_HEADER = struct.Struct("<4I")
# Up to this size, an entry costs more to handle than its phasors do.
SMALL_ENTRY_BYTES = 2**13


@dataclass(frozen=True)
class Batch:
    """Samples or shares, in the order in which they arrived.

    Item k is stamped `t[k]`, and holds one phasor for each channel in `layouts[layout[k]]`.
    The phasors of all the items lie end to end in `values`. A missing one is not there at all.
    """

    t: RealArray
    layout: IntArray
    layouts: list[IntArray]
    values: ComplexArray

    @cached_property
    def sizes(self) -> IntArray:
        """How many phasors each item holds."""
        return np.array([len(layout) for layout in self.layouts], np.intp)[self.layout]

    @cached_property
    def starts(self) -> IntArray:
        """Where each item begins in `values`, and where the last one ends."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @cached_property
    def channels(self) -> IntArray:
        """The channel of each of the `values`."""
        return self.spread(self.layouts)

    def spread(self, labels: list[NDArray[Label]]) -> NDArray[Label]:
        """A label for each of the `values`, given one for each place in each layout."""
        if len(labels) == 1:
            return np.tile(labels[0], len(self.t))
        offsets = np.cumsum([0, *map(len, labels)])
        positions = np.arange(self.starts[-1]) + np.repeat(offsets[self.layout] - self.starts[:-1], self.sizes)
        spread: NDArray[Label] = np.concatenate(labels)[positions]
        return spread

    def select(self, items: BoolArray, phasors: BoolArray) -> "Batch":
        """Only the given items, each with only the given phasors."""
        numbers: dict[bytes, int] = {}
        flags, starts, kept = phasors.tobytes(), self.starts.tolist(), np.flatnonzero(items)
        layouts: list[IntArray] = []
        layout = []
        for item, old in zip(kept.tolist(), self.layout[kept].tolist(), strict=True):
            pattern = flags[starts[item] : starts[item + 1]]
            layout.append(number := numbers.setdefault(old.to_bytes(4) + pattern, len(layouts)))
            if number == len(layouts):
                layouts.append(self.layouts[old][np.frombuffer(pattern, bool)])
        values = self.values[phasors & np.repeat(items, self.sizes)]
        return Batch(self.t[kept], np.array(layout, np.intp), layouts, values)

    def to_entry(self) -> bytes:
        """The widest types come first, so that every array can be read in place."""
        header = _HEADER.pack(_VERSION, len(self.t), len(self.layouts), len(self.values))
        arrays = [
            np.ascontiguousarray(self.values, "<c16"),
            np.ascontiguousarray(self.t, "<f8"),
            self.layout.astype("<u4"),
            np.array([len(layout) for layout in self.layouts], "<u2"),
            *(layout.astype("<u2") for layout in self.layouts),
        ]
        return b"".join([header, *(array.data for array in arrays)])

    @classmethod
    def from_entry(cls, entry: bytes) -> "Batch":
        try:
            version, items, layouts, phasors = _HEADER.unpack_from(entry)
            if version > _VERSION:
                raise UnreadableState(
                    "state_too_new", f"the log holds samples in format {version}, and this release reads {_VERSION}"
                )
            offset, arrays = _HEADER.size, []
            for dtype, count in (("<c16", phasors), ("<f8", items), ("<u4", items), ("<u2", layouts), ("<u2", -1)):
                arrays.append(np.frombuffer(entry, dtype, count, offset))
                offset += arrays[-1].nbytes
            values, t, layout, sizes, channels = arrays
            if sizes.sum() != len(channels) or sizes[layout].sum() != phasors:
                raise ValueError("its lengths disagree")
        except (struct.error, ValueError, IndexError) as error:
            raise UnreadableState("state_damaged", f"an entry of the log is damaged: {error}") from None
        channels, ends = channels.astype(np.intp), np.cumsum(sizes).tolist()
        split = [channels[end - size : end] for end, size in zip(ends, sizes.tolist(), strict=True)]
        return cls(t, layout.astype(np.intp), split, values)


def uniform_entry(t: RealArray, parts: RealArray, layout: bytes) -> bytes:
    """What `to_entry` gives for items of one `layout`, which is packed already. A row of `parts` is re, im, re, im…"""
    header, size = _HEADER.pack(_VERSION, len(t), 1, parts.size // 2), struct.pack("<H", len(layout) // 2)
    values, times = (array.astype("<f8", copy=False).tobytes() for array in (parts, t))
    return b"".join([header, values, times, bytes(4 * len(t)), size, layout])


def merged(entries: Sequence[bytes]) -> bytes:
    """One entry with the items of all of these, in order. They are cut as bytes, which is faster than as arrays."""
    if len(entries) == 1:
        return entries[0]
    values, times = [], []
    layout: list[int] = []
    numbers: dict[bytes, int] = {}
    for entry in entries:
        version, items, layouts, phasors = _HEADER.unpack_from(entry)
        t_at = _HEADER.size + 16 * phasors
        layout_at = t_at + 8 * items
        sizes_at = layout_at + 4 * items
        end, renumbered = sizes_at + 2 * layouts, []
        for size in struct.unpack_from(f"<{layouts}H", entry, sizes_at):
            renumbered.append(numbers.setdefault(entry[end : (end := end + 2 * size)], len(numbers)))
        if version != _VERSION or end != len(entry):
            raise ValueError("an entry is not whole")
        values.append(entry[_HEADER.size : t_at])
        times.append(entry[t_at:layout_at])
        layout += map(renumbered.__getitem__, struct.unpack_from(f"<{items}I", entry, layout_at))
    header = _HEADER.pack(_VERSION, len(layout), len(numbers), sum(map(len, values)) // 16)
    index = struct.pack(f"<{len(layout)}I{len(numbers)}H", *layout, *(len(channels) // 2 for channels in numbers))
    return b"".join([header, *values, *times, index, *numbers])


def with_small_ones_merged(entries: Sequence[bytes]) -> Iterator[bytes]:
    for small, neighbours in groupby(entries, lambda entry: len(entry) <= SMALL_ENTRY_BYTES):
        run = list(neighbours)
        # A damaged entry is left for `from_entry` to describe.
        with suppress(struct.error, ValueError, IndexError):
            run = [merged(run)] if small else run
        yield from run
