"""Sets of channels, or of meters, as the bits of an integer. A share then costs a few operations at any size."""

import numpy as np

from estimator.arrays import BoolArray, IntArray

Mask = int


def mask_of(flags: BoolArray) -> Mask:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def members(mask: Mask) -> IntArray:
    packed = np.frombuffer(mask.to_bytes((mask.bit_length() + 7) // 8, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little"))
