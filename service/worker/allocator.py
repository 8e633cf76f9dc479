"""Keeps a worker that holds a large model from growing by fragmentation.

A large model's arrays land on glibc's heap between small objects, and the gaps that they leave are not given back by
themselves. Mapping each array apart would avoid the gaps, but its page faults double the time of a refit.
"""

import ctypes
import platform


def release_free_memory() -> None:
    """See malloc_trim(3)."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
