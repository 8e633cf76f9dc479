"""Tells when a data directory that ran out of room has some again."""

import errno
import os
import shutil
import tempfile
import time
from pathlib import Path

from service.limits import MIB

NO_ROOM_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_LEAST_ROOM, _AMPLE_ROOM = MIB, 64 * MIB
_TRY_ANYWAY_AFTER = 20.0


def can_grow(directory: Path) -> bool:
    """Whether the largest file could be made longer. Only a write meets every quota and limit."""
    try:
        end = max((file.stat().st_size for file in directory.glob("appendonlydir/*")), default=0)
        with tempfile.TemporaryFile(dir=directory) as probe:
            # The hole before it takes no room.
            probe.seek(end)
            probe.write(bytes(_LEAST_ROOM))
            probe.flush()
            os.fsync(probe.fileno())
    except OSError as error:
        return error.errno not in NO_ROOM_ERRORS
    return True


class Shortage:
    """Begins when a write has failed. What is free then was too little for it, and would only let it fail again."""

    def __init__(self, directory: Path) -> None:
        self._directory, self._began = directory, time.monotonic()
        self._needed = min(shutil.disk_usage(directory).free + _LEAST_ROOM, _AMPLE_ROOM)

    @property
    def over(self) -> bool:
        # The room may have come back before it was first measured.
        waited = time.monotonic() - self._began > _TRY_ANYWAY_AFTER
        return (waited or shutil.disk_usage(self._directory).free >= self._needed) and can_grow(self._directory)
