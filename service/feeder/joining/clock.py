"""The feeder's time: the latest that a majority of its live meters have reached."""

from dataclasses import astuple, dataclass
from math import inf
from typing import Any

import numpy as np

from estimator.arrays import IntArray
from service.feeder.joining.masks import Mask, mask_of, members
from service.feeder.joining.renumbering import Renumbering

# Times agree within 1 ms. The extra microsecond covers the rounding of epoch seconds.
TOLERANCE = 1.001e-3

# When most meters die at once, no majority can move time on, and the rest must take over. That looks like a wrong
# clock sending a burst, so they first run alone for this many times `wait`: briefly if there are several and they
# carry on from the feeder's time, long if only one of those holds, and for ever if neither does.
_BRIEF_PATIENCE, _LONG_PATIENCE = 2, 30
_LEAST_STEPS = 3


@dataclass
class _Stall:
    """How far a minority has run since the feeder's time last moved."""

    newest: float = -inf
    step: float = 0.0
    steps: int = 0
    elapsed: float = 0.0

    def extend(self, t: float) -> None:
        step = t - self.newest if self.newest > -inf else 0.0
        # The shorter of two steps, so that a jump of the clock is not taken for time spent running.
        self.elapsed += min(step, self.step)
        self.newest, self.step, self.steps = t, step, self.steps + 1


class FeederClock:
    """A meter's own clock is the stamp it sent last, not its highest, so that one wild stamp is not a lasting vote."""

    def __init__(self, meters: int, live: Mask, wait: float) -> None:
        self.now = -inf
        self.stamps = np.full(meters, -inf)
        self.earliest = self.latest = -inf
        self.fast: Mask = 0
        self._beyond: Mask = 0
        self._stall = _Stall()
        self.configure(live, wait)

    def configure(self, live: Mask, wait: float) -> None:
        self.live, self.wait = live, wait
        self._live_indices = members(live)
        self._quorum = live.bit_count() // 2 + 1
        self._everyone_is_live = len(self._live_indices) == len(self.stamps)
        self._move_to(self._majority())

    def renumber(self, meters: Renumbering, live: Mask, wait: float) -> None:
        self.stamps = meters.array(self.stamps, -inf)
        self.configure(live, wait)

    def report(self, t: float, meters: Mask, indices: IntArray | int) -> bool:
        """Notes that these meters have sent `t`. True if the feeder's time moved, or a minority may now take over."""
        self.stamps[indices] = t
        if t <= self.now:
            self._beyond &= ~meters
            return False
        self._beyond |= meters
        if (self._beyond & self.live).bit_count() >= self._quorum:
            self._move_to(t if not self.live & ~meters else self._majority())
            return True
        if t > self._stall.newest + TOLERANCE and meters & ~self.fast:
            self._stall.extend(t)
            return self.stalled
        return False

    def reach(self, t: float) -> None:
        """A sample stamped `t` has been taken."""
        if t > self.now:
            self._move_to(t)

    @property
    def running(self) -> Mask:
        """The meters that have passed the feeder's time, apart from those known to be fast."""
        return self._beyond & ~self.fast

    @property
    def stalled(self) -> bool:
        return self._stall.steps > _LEAST_STEPS and self._stall.elapsed > self.wait

    def minority_may_take_over(self) -> bool:
        if not self.stalled or not self.running:
            return False
        elapsed, alone = self._stall.elapsed, self.running.bit_count() == 1
        if alone and not self.running & self.live:
            return False
        several = not alone or self.live.bit_count() == 2
        carries_on = self._stall.newest - self.now <= 2 * elapsed + self.wait if self.now > -inf else several
        patience = {2: _BRIEF_PATIENCE, 1: _LONG_PATIENCE, 0: inf}[several + carries_on]
        return elapsed > patience * max(self.wait, TOLERANCE)

    def to_state(self) -> dict[str, Any]:
        return {"now": self.now, "stamps": self.stamps.tolist(), "stall": astuple(self._stall), "fast": self.fast}

    def restore(self, state: dict[str, Any]) -> None:
        self.stamps[:] = state["stamps"]
        self._move_to(state["now"])
        self._stall, self.fast = _Stall(*state["stall"]), state["fast"]

    def _majority(self) -> float:
        return float(np.sort(self.stamps[self._live_indices])[-self._quorum])

    def _move_to(self, t: float) -> None:
        if t > self.now:
            self.now, self._stall = t, _Stall()
        self.earliest, self.latest = self.now - self.wait - TOLERANCE, self.now + self.wait + TOLERANCE
        self._beyond = mask_of(self.stamps > self.now)
        # A live meter that is far ahead is merely early, since it has delivered the present too. A silent one has not.
        self.fast = 0
        if self._beyond and not self._everyone_is_live and self.now > -inf:
            self.fast = mask_of(self.stamps > self.latest) & ~self.live
