"""An external sort: readings go to a temporary file in sorted runs, and come back merged by time."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ybus.refusal import Refusal

READING = np.dtype([("t", "f8"), ("value", "c16"), ("line", "u4"), ("series", "u2"), ("file", "u2")])
Readings = NDArray[np.void]

MERGED_AT_ONCE = 2**16
_SMALLEST_READ = 64


@dataclass
class _Run:
    """Readings `start` to `stop` of the file, whose times rise from `first` to `last`."""

    start: int
    stop: int
    first: float
    last: float


class Spool:
    def __init__(self) -> None:
        self.count = 0
        self._file = tempfile.TemporaryFile(prefix="ybus-")  # noqa: SIM115 (closed by close)
        self._runs: list[_Run] = []

    def close(self) -> None:
        # On a full disk it fails again to write what `add` has already reported.
        with suppress(OSError):
            self._file.close()

    def add(self, readings: Readings) -> None:
        if not len(readings):
            return
        readings = readings[np.argsort(readings["t"], kind="stable")]
        try:
            self._file.write(readings.tobytes())
            self._file.flush()
        except OSError as error:
            where = tempfile.gettempdir()
            raise Refusal(f"cannot sort the readings in {where}: {error.strerror}; set TMPDIR to another") from None
        first, last = readings["t"][[0, -1]]
        if not self._runs or first < self._runs[-1].last:
            self._runs.append(_Run(self.count, self.count, first, last))
        self.count += len(readings)
        self._runs[-1].stop, self._runs[-1].last = self.count, last

    def merged(self) -> Iterator[Readings]:
        """Every reading, in pieces whose times never fall."""
        waiting = sorted((replace(run) for run in self._runs), key=lambda run: -run.first)
        active: list[_Run] = []
        while waiting or active:
            # No reading up to the horizon lies beyond the window of any run, so all of them can be handed on.
            size = self._window(len(active))
            horizon = min((self._horizon(run, size) for run in active), default=np.inf)
            while waiting and waiting[-1].first <= horizon:
                active.append(waiting.pop())
                size = self._window(len(active))
                horizon = min(horizon, self._horizon(active[-1], size))
            horizon = min(self._horizon(run, size) for run in active)
            pieces = []
            for run in active:
                window = self._read(run.start, min(run.start + size, run.stop))
                pieces.append(window[: np.searchsorted(window["t"], horizon, side="right")])
                run.start += len(pieces[-1])
            active = [run for run in active if run.start < run.stop]
            piece = np.concatenate(pieces)
            yield piece[np.argsort(piece["t"], kind="stable")]

    def _window(self, runs: int) -> int:
        return max(_SMALLEST_READ, MERGED_AT_ONCE // max(runs, 1))

    def _horizon(self, run: _Run, size: int) -> float:
        last = min(run.start + size, run.stop) - 1
        return float(self._read(last, last + 1)["t"][0])

    def _read(self, start: int, stop: int) -> Readings:
        size = READING.itemsize
        return np.frombuffer(os.pread(self._file.fileno(), (stop - start) * size, start * size), READING)
