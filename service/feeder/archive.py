"""The stored form of a feeder's state: facts as JSON and arrays as raw bytes, under a version and a checksum.

    "YBUSSTAT" | format (u32) | CRC-32 of the rest (u32) | length of the index (u64) | index | arrays

The first twelve bytes keep their meaning in every format, so that any release can name a newer one.
"""

import json
import struct
import zlib
from collections.abc import Mapping
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from service.errors import UnreadableState

# Format 2 may hold a definition with meters. Its framing is that of format 1.
FORMAT = 2
_MAGIC = b"YBUSSTAT"
_HEADER = struct.Struct("<8sII")
_LENGTH = struct.Struct("<Q")
_SMALLEST_PIECE, _LARGEST_PIECE = 2**11, 2**19


def pack(facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> bytes:
    for name, array in arrays.items():
        if array.dtype.kind not in "biufc":
            raise TypeError(f"array {name} holds {array.dtype}, but only numbers can be stored")
    shapes = [(name, array.dtype.str, array.shape) for name, array in arrays.items()]
    index = json.dumps({"facts": facts, "arrays": shapes}, separators=(",", ":")).encode()
    parts = [_LENGTH.pack(len(index)), index, *(array.tobytes() for array in arrays.values())]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([_HEADER.pack(_MAGIC, FORMAT, checksum), *parts])


def unpack(stored: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    if len(stored) < _HEADER.size + _LENGTH.size or not stored.startswith(_MAGIC):
        raise damaged("it does not begin as a feeder's state does")
    _, version, checksum = _HEADER.unpack_from(stored)
    if version > FORMAT:
        raise UnreadableState(
            "state_too_new",
            f"the stored state has format {version}, but this release reads up to format {FORMAT}; upgrade ybus",
        )
    if version < 1 or zlib.crc32(memoryview(stored)[_HEADER.size :]) != checksum:
        raise damaged("its checksum is wrong")
    start = _HEADER.size + _LENGTH.size
    offset = start + _LENGTH.unpack_from(stored, _HEADER.size)[0]
    try:
        index, arrays = json.loads(stored[start:offset]), {}
        for name, dtype, shape in index["arrays"]:
            arrays[name] = np.frombuffer(stored, dtype, prod(shape), offset).reshape(shape).copy()
            offset += arrays[name].nbytes
        return index["facts"], arrays
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(f"its index is wrong ({error})") from None


def pieces(packed: bytes) -> list[memoryview]:
    """What `pack` gave, cut so that each large array stands alone, and so compares equal until it changes."""
    start = _HEADER.size + _LENGTH.size
    offset = start + _LENGTH.unpack_from(packed, _HEADER.size)[0]
    cuts = {0, offset, len(packed)}
    for _, dtype, shape in json.loads(packed[start:offset])["arrays"]:
        end = offset + np.dtype(dtype).itemsize * prod(shape)
        if end - offset >= _SMALLEST_PIECE:
            cuts |= {*range(offset, end, _LARGEST_PIECE), end}
        offset = end
    return [memoryview(packed)[first:last] for first, last in pairwise(sorted(cuts))]


def damaged(cause: str) -> UnreadableState:
    return UnreadableState("state_damaged", f"the stored state is damaged: {cause}")
