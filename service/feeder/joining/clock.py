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
# A step of the feeder's time is a leap if it is longer than so many usual steps, and than so many seconds.
_LEAP_STEPS, _LEAP_SECONDS = 8, 2.0
# The clock's state follows from this many of its last steps.
STEPS_REMEMBERED = 4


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
    """A meter's own clock is the stamp it sent last, not its highest, so that one wild stamp is not a lasting vote.

    A majority may share one wild stamp, too. So after a leap the time is `confirmed` only up to where it was. The next
    step confirms the leap, unless the meters carry on from before it, and then it is retracted.
    """

    def __init__(self, meters: int, live: Mask, wait: float, horizon: float) -> None:
        self.now = self.confirmed = self._retracted = -inf
        self._steps = [0.0, 0.0, 0.0]
        self.stamps = np.full(meters, -inf)
        self.earliest = self.latest = self.oldest = -inf
        self.fast: Mask = 0
        self._beyond: Mask = 0
        self._stall = _Stall()
        self.wait, self.horizon = wait, horizon
        self.configure(live)

    def configure(self, live: Mask) -> None:
        self.live = live
        self._live_indices = members(live)
        self._quorum = live.bit_count() // 2 + 1
        self._everyone_is_live = len(self._live_indices) == len(self.stamps)
        self._move_to(self._majority())

    def renumber(self, meters: Renumbering, live: Mask, wait: float, horizon: float) -> None:
        self.stamps, self.wait, self.horizon = meters.array(self.stamps, -inf), wait, horizon
        self.configure(live)

    def report(self, t: float, meters: Mask, indices: IntArray | int) -> bool:
        """Notes that these meters have sent `t`. True if the feeder's time moved, or a minority may now take over."""
        self.stamps[indices] = t
        if t <= self.now:
            self._beyond &= ~meters
            return self.confirmed + TOLERANCE < t < self.now - TOLERANCE and self._retract()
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
        state = {"now": self.now, "stamps": self.stamps.tolist(), "stall": astuple(self._stall), "fast": self.fast}
        return state | {"leap": [self.confirmed, self._retracted, *self._steps]}

    def restore(self, state: dict[str, Any]) -> None:
        self.stamps[:] = state["stamps"]
        self.now = state["now"]
        self.confirmed, self._retracted, *self._steps = state.get("leap", [self.now, -inf, *self._steps])
        self._move_to(self.now)
        self._stall, self.fast = _Stall(*state["stall"]), state["fast"]

    def _majority(self) -> float:
        return float(np.sort(self.stamps[self._live_indices])[-self._quorum])

    def _retract(self) -> bool:
        """Goes back if the majority carries on from before the leap, or would otherwise be lost behind it."""
        t = self._majority()
        if not self.confirmed + TOLERANCE < t < self.now - TOLERANCE:
            return False
        is_first = self.confirmed == self._retracted == -inf and t < self.now - max(self.wait, _LEAP_SECONDS)
        if not (is_first or t - self.confirmed <= _longest(self._steps[:2]) or t < self.now - self.horizon):
            return False
        self._retracted, self.now, self._steps = self.now, self.confirmed, [0.0, *self._steps[:2]]
        self._move_to(t)
        return True

    def _step_to(self, t: float) -> None:
        step, longest = t - self.now, _longest(self._steps[1:])
        if step > TOLERANCE:
            # A second leap to the same place is the live stream, and what came between is a backlog.
            is_repeated = TOLERANCE < t - self._retracted <= longest and step <= self.horizon
            self.confirmed = self.now if step > longest and not is_repeated else t
            self._steps = [*self._steps[1:], step if step < inf else 0.0]
        elif self.confirmed == self.now:
            self.confirmed = t
        self.now, self._stall = t, _Stall()

    def _move_to(self, t: float) -> None:
        if t > self.now:
            self._step_to(t)
        self.earliest, self.latest = self.confirmed - self.wait - TOLERANCE, self.now + self.wait + TOLERANCE
        self.oldest = min(self.confirmed - self.horizon, self.earliest)
        self._beyond = mask_of(self.stamps > self.now)
        # A live meter that is far ahead is merely early, since it has delivered the present too. A silent one has not.
        self.fast = 0
        if self._beyond and not self._everyone_is_live and self.now > -inf:
            self.fast = mask_of(self.stamps > self.latest) & ~self.live


def _longest(steps: list[float]) -> float:
    """The longest step that is no leap after these two. The shorter counts, since one may have been a gap."""
    return max(_LEAP_STEPS * min(steps), _LEAP_SECONDS)
