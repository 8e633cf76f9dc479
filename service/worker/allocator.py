"""Keeps a worker that holds a large model from growing by fragmentation.

glibc raises its threshold for mapping a block, up to 32 MiB, each time that it frees a larger one. A large model's
arrays then land on the heap between small objects, and the gaps that they leave are never given back. See mallopt(3).
"""

import ctypes
import platform
from functools import cache

from service.limits import MIB

_M_MMAP_THRESHOLD = -3


@cache
def map_large_arrays() -> None:
    """It costs page faults, and holds for the whole process, so it is called for only where it is needed."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, MIB)
