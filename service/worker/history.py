"""The expected error over time, in bounded space: the recent points, and older ones at geometric spacing."""

import time
from typing import Any

import orjson

POINTS_KEPT = 360
RECENT_POINTS = 120
SECONDS_APART = 2.0
# A replay covers hours in a second, so growth in the count of samples earns a point too.
GROWTH_APART = 1.05


class History:
    def __init__(self, stored: bytes | None) -> None:
        self._points: list[dict[str, Any]] = orjson.loads(stored)["points"] if stored else []
        self._due = 0.0

    def note(self, t: float | None, samples: int, expected_error: float | None) -> bool:
        """Offer a point. True if it was kept."""
        last = self._points[-1]["samples"] if self._points else 0
        if t is None or samples <= last or (time.monotonic() < self._due and samples < GROWTH_APART * last):
            return False
        self._due = time.monotonic() + SECONDS_APART
        self._points.append({"t": t, "samples": samples, "expected_error": expected_error})
        if len(self._points) > POINTS_KEPT:
            del self._points[min(range(1, POINTS_KEPT - RECENT_POINTS), key=self._crowding)]
        return True

    def _crowding(self, index: int) -> float:
        """The gap that dropping this point would leave, relative to the count of samples at that time."""
        return float(self._points[index + 1]["samples"] / self._points[index - 1]["samples"])

    def encode(self) -> bytes:
        return orjson.dumps({"points": self._points})
