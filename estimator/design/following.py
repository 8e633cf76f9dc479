"""Learns how a controller follows its orders: how late, how far off, or not at all. It uses no model of the grid.

The delay is the lag at which the readings equal the orders but for a constant, and the offset is that constant.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from estimator.arrays import RealArray
from estimator.design.controls import Control
from estimator.design.ledger import LONGEST_DELAY, Entry, between

_WINDOW = 16
_FEWEST_READINGS = 5
# A lag fits if the variance that it leaves is this share of the orders' for each reading, and at most the largest.
# Five readings of a load as lively as the orders then fit by chance about once in 500 times.
_MISFIT_PER_READING = 1 / 60
_LARGEST_MISFIT = 0.25
# A trial fails after this many rounds of moves that a meter would show: enough to fit the longest delay.
_TRIAL_ROUNDS = LONGEST_DELAY + _FEWEST_READINGS + 1
# For a controller that follows, but at no one lag: the correlation, or the share of readings that equal some order.
_LOOSE_CORRELATION = 0.75
_LOOSE_SHARE = 0.8
# How closely an order must be met, and how much of it counts as an answer, as shares of the move.
_TRACKING = 0.25
_MOST_UNANSWERED = 4
# In `Control.unit`: 2 % of voltage, or a fifth of a range of power. A sensor that is further off is broken.
_LARGEST_OFFSET = 0.02
# A DER that is left out is tried again after this many rounds, and twice as many after each further failure.
_FIRST_REST = 50
_MOST_DOUBLINGS = 3


@dataclass
class Follower:
    """What is known of the controller behind one control.

    `delay` is its usual lateness in rounds, and `longest_delay` the most that cannot be ruled out. Its meter reads
    `offset` above an order that it has met, give or take `scatter`. Each row of `window` is a reading and then
    `Entry.published` of that time. `doubts` counts the visible moves that it has not answered, and `rounds` those spent
    in this state. `floats` says that its readings move by themselves.
    """

    state: Literal["learning", "following", "left_out"] = "learning"
    delay: int | None = None
    longest_delay: int = LONGEST_DELAY
    offset: float = 0.0
    scatter: float = 0.0
    window: list[list[float | None]] = field(default_factory=list)
    doubts: int = 0
    rounds: int = 0
    failures: int = 0
    floats: bool = False
    offset_guessed: bool = False

    @property
    def rest(self) -> int:
        """The rounds that are left until it is tried again."""
        return int(_FIRST_REST * 2 ** min(self.failures - 1, _MOST_DOUBLINGS)) - self.rounds

    def observe(self, control: Control, entry: Entry) -> str | None:
        """Take in a reading that `entry` has not seen yet. Returns what happened, if it calls for a new baseline."""
        if self.state == "left_out":
            return self._wait(control)
        if not entry.engaged or entry.baseline is None or entry.reading is None:
            self.offset_guessed = False
            return None
        if all(order is None for order in entry.published):
            return None
        self.rounds += 1
        self.window = [*self.window[1 - _WINDOW :], [control.measured, *entry.published]]
        if self.state == "learning":
            return self._learn(control, entry, entry.baseline)
        return self._check(control, entry, entry.baseline, entry.reading)

    def end_rest(self) -> None:
        if self.state == "left_out":
            self.rounds += self.rest

    def _wait(self, control: Control) -> str | None:
        self.rounds += 1
        self.window = [*self.window[1 - _WINDOW :], [control.measured]]
        self.floats = bool(np.ptp(np.array(self.window, float)) > control.tolerance)
        if self.rest > 0:
            return None
        self._enter("learning")
        return "is to be tried again"

    def _learn(self, control: Control, entry: Entry, baseline: float) -> str | None:
        orders = [order + self.offset for order in entry.published if order is not None]
        if not self.offset_guessed and not between(control.measured, [baseline, *orders], control.tolerance):
            # Its first order has moved it by far more than was asked. Waiting for a fit would leave it there.
            guess = control.measured - (orders[-1] - self.offset)
            self.offset, self.offset_guessed = guess if _plausible(guess, control) else 0.0, True
        if fits := self._fitting_delays():
            errors = self._errors(fits[0])
            offset = float(errors.mean())
            if not _plausible(offset, control):
                return self._leave_out(f"misses its setpoints by {offset:+.3g} per unit")
            self.offset, self.scatter = offset * (abs(offset) > control.resolution), float(errors.std())
            self._trust(fits[0], max(fits))
            return None
        # An order that never changes tells a deaf controller from an offset one no better than none.
        self.doubts += bool(np.ptp(orders) > control.tolerance)
        if self.doubts < _TRIAL_ROUNDS:
            return None
        if (delay := self._loose_delay(control)) is None:
            return self._leave_out("does not follow its setpoints")
        self._trust(delay, LONGEST_DELAY)
        return None

    def _check(self, control: Control, entry: Entry, baseline: float, before: float) -> str | None:
        now, tolerance = control.measured, control.tolerance + 4 * self.scatter
        orders = [order + self.offset for order in entry.published if order is not None]
        places = [baseline, before, *orders]
        commanded = None not in entry.published[: self.longest_delay + 1]
        if commanded and not between(now, places, tolerance + _TRACKING * (max(places) - min(places))):
            self._enter("learning")
            self.floats = True
            return "has gone where no setpoint sent it"

        self._follow_delay(control)
        due = entry.published[self.delay or 0]
        if due is None:
            return None
        target = due + self.offset
        if abs(now - target) <= tolerance + _TRACKING * abs(target - before):
            self.doubts = max(self.doubts - (abs(target - baseline) > 2 * tolerance), 0)
            return None
        self.longest_delay = LONGEST_DELAY
        slow = (now - before) * (target - before) > _TRACKING * (target - before) ** 2 > 0
        saturated = (now - baseline) * (target - baseline) > _TRACKING * (target - baseline) ** 2 > 0
        later = abs(now - baseline) > tolerance and any(abs(now - order) <= tolerance for order in orders)
        self.doubts += not (slow or saturated or later)
        if self.doubts >= _MOST_UNANSWERED:
            self._enter("learning")
        return None

    def _follow_delay(self, control: Control) -> None:
        """Orders that repeat themselves fit several lags, which is no reason to doubt the one that is known."""
        fits = self._fitting_delays()
        if self.delay in fits:
            self.longest_delay = min(self.longest_delay, max(fits))
        elif fits:
            self.delay, self.longest_delay = fits[0], max(fits)
        elif len(errors := self._errors(self.delay or 0)) and errors.std() > control.tolerance + self.scatter:
            self.longest_delay = LONGEST_DELAY

    def _pairs(self, delay: int) -> tuple[RealArray, RealArray]:
        """The readings for which a controller that late had an order, and those orders."""
        window = np.array(self.window, float)
        readings, orders = window[:, 0], window[:, 1 + delay]
        return readings[~np.isnan(orders)], orders[~np.isnan(orders)]

    def _errors(self, delay: int) -> RealArray:
        readings, orders = self._pairs(delay)
        return readings - orders

    def _fitting_delays(self) -> list[int]:
        """The best first, and among equals the shortest."""
        misfits = {}
        for delay in range(LONGEST_DELAY + 1):
            readings, orders = self._pairs(delay)
            if len(orders) >= _FEWEST_READINGS and np.ptp(orders) > 0:
                misfit = float((readings - orders).var() / orders.var())
                if misfit <= min(_MISFIT_PER_READING * len(orders), _LARGEST_MISFIT):
                    misfits[delay] = round(misfit, 2)
        return sorted(misfits, key=misfits.__getitem__)

    def _loose_delay(self, control: Control) -> int | None:
        """The usual delay of a controller that is slow, saturates, or polls out of step with the rounds."""
        window = np.array(self.window, float)
        if np.ptp(window[:, 0]) <= control.tolerance:
            return None
        distances = np.nan_to_num(np.abs(window[:, :1] - window[:, 1:] - self.offset), nan=np.inf)
        met = distances <= min(control.tolerance, window[:, 0].std() / 4)
        if met.any(axis=1).mean() >= _LOOSE_SHARE:
            return int(np.median(met.argmax(axis=1)[met.any(axis=1)]))
        correlations = np.zeros(LONGEST_DELAY + 1)
        for delay in range(LONGEST_DELAY + 1):
            readings, orders = self._pairs(delay)
            if len(orders) >= 2 * _FEWEST_READINGS and np.ptp(orders) > 0 and np.ptp(readings) > 0:
                correlations[delay] = np.corrcoef(readings, orders)[0, 1]
        return int(correlations.argmax()) if correlations.max() >= _LOOSE_CORRELATION else None

    def _trust(self, delay: int, longest_delay: int) -> None:
        self.state, self.delay, self.longest_delay = "following", delay, longest_delay
        self.doubts, self.rounds, self.failures, self.floats = 0, 0, 0, False

    def _leave_out(self, fault: str) -> str:
        self._enter("left_out")
        self.failures, self.offset = self.failures + 1, 0.0
        return f"{fault}, and is left out"

    def _enter(self, state: Literal["learning", "left_out"]) -> None:
        self.state, self.delay, self.longest_delay = state, None, LONGEST_DELAY
        self.window, self.doubts, self.rounds = [], 0, 0


def _plausible(offset: float, control: Control) -> bool:
    return abs(offset) <= _LARGEST_OFFSET * control.unit
