"""One round's optimisation, in numbers."""

from collections.abc import Iterable
from itertools import product

import numpy as np
from scipy.optimize import linprog

from estimator.arrays import IntArray, RealArray
from estimator.design.controls import SMALL_MOVE
from estimator.design.envelope import TRIP_ROOM, Envelope
from estimator.design.objective import Objective
from estimator.design.plan import Hold
from estimator.design.response import Response

# A step, in per unit of voltage, may be twice one that the grid has been seen to take, and so large that the expected
# error of its prediction is this much.
_GROWTH = 2
_EXPECTED_MISS = 0.001
# The relative error allowed for in a prediction: this many times that of Ŷ, and no less than the least.
_DOUBT_FACTOR = 3
_LEAST_DOUBT = 0.02
# In allowances: IPOPT needs some interior, even where limits that are already broken leave none.
_INTERIOR = 0.003
_RAYS = 16
_SLIDES = 3
# A row is left out of the model if this many times its linearised movement would not bring it to its ceiling.
_CURVATURE_ALLOWED = 1.5


class Problem:
    """The offsets x = (u − baseline) / `width` must keep low ≤ x ≤ high, and two families of limits.

    The power flow at x must keep its rows under `ceiling`. And since controllers act at different times, or drop out,
    the linearised rows must hold however the DERs combine x, their baselines and the orders that are still in force:

        rising × max(x, highest) + falling × min(x, lowest) ≤ room

    `rising` and `falling` are the positive and the negative slopes. `trips` are the rows' values and slopes on grids
    that lack a line or whose equipment has stepped, which join the second family.
    """

    def __init__(
        self,
        envelope: Envelope,
        response: Response,
        objective: Objective,
        error: float,
        round: int,
        trips: Iterable[tuple[RealArray, RealArray]] = (),
    ) -> None:
        self._envelope, self._response, self._objective, self._round = envelope, response, objective, abs(round)
        watch, baseline, measured = envelope.watch, envelope.baseline, response.measured
        self._unprobed = response.at(baseline)
        self._values = watch.values(self._unprobed.v, self._unprobed.i)
        self._slopes = watch.slopes(self._unprobed.v, self._unprobed.i, self._unprobed.dv, self._unprobed.di)
        self._lasting = watch.kinds != "voltage step"
        doubt = max(_DOUBT_FACTOR * error, _LEAST_DOUBT)
        slopes, room = self._linear_rows(trips, doubt)
        rising, falling = slopes.clip(min=0), slopes.clip(max=0)

        low, high = self._reach(error)
        low, high = self._retreat(low, high, rising, falling, room)
        low, high, home = self._limit_steps(low, high, doubt)
        extents = [high - baseline, baseline - low, envelope.highest - baseline, baseline - envelope.lowest]
        self.width: RealArray = np.max(extents, axis=0).clip(min=np.finfo(float).eps)
        self.low, self.high, self._home, self.lowest, self.highest = (
            (u - baseline) / self.width for u in (low, high, home, envelope.lowest, envelope.highest)
        )

        self.rising, self.falling = rising * self.width, falling * self.width
        # What is in force cannot be taken back, and the way home stays open however little v_step allows.
        room = np.maximum(room, self._worst(self._home[None])[0]) + _INTERIOR
        binding = _undominated(np.hstack([self.rising, -self.falling]) / room[:, None])
        self.rising, self.falling, self.room = self.rising[binding], self.falling[binding], room[binding]

        # Under local control a DER's phases may differ, which the reading shows and the baseline does not.
        as_read = watch.values(measured.v, measured.i) + self._slopes @ (baseline - envelope.controls.measured)
        ceiling = envelope.ceiling(as_read if envelope.quiet else self._values)
        ceiling = np.minimum(ceiling, self._values + (ceiling - self._values) / (1 + doubt))
        if not envelope.quiet and self._home.any():
            ceiling = np.maximum(ceiling, self.evaluate(self._home)[0][1:])
        self.ceiling = np.where(self._lasting, ceiling + _INTERIOR, np.inf)

    def controls(self, x: RealArray) -> RealArray:
        return self._envelope.baseline + self.width * x

    def evaluate(self, x: RealArray) -> tuple[RealArray, RealArray]:
        """The gain and then the rows, with their Jacobian."""
        state, watch = self._response.at(self.controls(x)), self._envelope.watch
        gain, gradient = self._objective(state.v)
        slopes = np.vstack([(gradient.conj() @ state.dv).real, watch.slopes(state.v, state.i, state.dv, state.di)])
        return np.concatenate([[gain], watch.values(state.v, state.i)]), slopes * self.width

    def reachable_rows(self) -> IntArray:
        """The rows of the power flow that could bind, which are few on a large feeder. `excess` still checks all."""
        slopes = self._slopes * self.width
        rise = np.maximum(slopes * self.low, slopes * self.high).clip(min=0).sum(axis=1)
        spare = self.ceiling - self._values - _CURVATURE_ALLOWED * rise - 1
        # A current can pass through zero and grow again, which its slope does not show.
        return np.flatnonzero((spare < 0) | (self._envelope.watch.kinds == "current"))

    def excess(self, x: RealArray, outputs: RealArray) -> float:
        """By how many allowances the worst row of either family is broken, where `evaluate(x)` gave `outputs`."""
        over = np.concatenate([outputs[1:] - self.ceiling, self._worst(x[None])[0] - self.room])
        return float(over.max(initial=-np.inf))

    def starts(self) -> tuple[RealArray, float]:
        """Starting points, a row each with the best first, and the gain's typical range.

        The gain is convex along most directions, so its maxima lie on the limits, and there are several. Each
        start goes towards a corner of the box for as long as the linearised rows allow, and then slides along them.
        """
        free = np.flatnonzero(self.low < self.high)
        rng = np.random.default_rng(self._round)
        if 2 ** len(free) <= _RAYS:
            signs = np.resize(list(product((False, True), repeat=len(free))), (_RAYS, len(free)))
        else:
            half = rng.random((_RAYS // 2, len(free))) < 0.5
            signs = np.vstack([half, ~half])
        origin = np.clip(self._home, self.low, self.high)
        starts, corners = np.tile(origin, (2, len(signs), 1))
        corners[:, free] = np.where(signs, self.high[free], self.low[free])
        # Uneven first moves, so that rays towards one corner meet different rows.
        uneven = rng.random(starts.shape)
        starts = self._advance(starts, (corners - starts) * uneven / uneven.max(axis=1, keepdims=True))
        for axis in np.eye(len(origin))[np.tile(free, _SLIDES)]:
            starts = self._advance(starts, axis * (corners - starts))
        starts = starts[np.unique(starts.round(3), axis=0, return_index=True)[1]]

        dv = self._unprobed.dv * self.width
        gains, gradients = zip(*(self._objective(self._unprobed.v + dv @ start) for start in starts), strict=True)
        spread = np.abs((np.conj(gradients) @ dv).real * (self.high - self.low)).sum(axis=1).max()
        return starts[np.argsort(gains)[::-1]], float(spread)

    def require_curable(self) -> None:
        """Hold if the grid is beyond a limit, and to first order no setpoints at all could bring it within."""
        controls, watch, baseline = self._envelope.controls, self._envelope.watch, self._envelope.baseline
        lasting = self._lasting
        room = np.where(lasting, watch.limit - self._values, np.inf)
        if room.min(initial=0) >= 0:
            return
        ranges = np.where(controls.fixed, 0, [controls.low - baseline, controls.high - baseline]).T
        if not linprog(np.zeros(len(baseline)), self._slopes[lasting], room[lasting], bounds=ranges).success:
            worst = watch.rows[room.argmin()]
            raise Hold("infeasible", f"{worst.name} is broken, and no setpoints would keep every limit")

    def _linear_rows(self, trips: Iterable[tuple[RealArray, RealArray]], doubt: float) -> tuple[RealArray, RealArray]:
        """The slopes, made steeper by the `doubt` in them, and the room of each row."""
        ceiling, lasting = self._envelope.ceiling, self._lasting
        slopes, rooms = [self._slopes[lasting]], [(ceiling(self._values) - self._values)[lasting]]
        for values, slopes_after in trips:
            worst = values + doubt * np.abs(values - self._values)
            slopes.append(slopes_after[lasting])
            rooms.append(np.maximum(ceiling(worst) - worst, TRIP_ROOM)[lasting])
        return (1 + doubt) * np.vstack(slopes), np.concatenate(rooms)

    def _reach(self, error: float) -> tuple[RealArray, RealArray]:
        """The box for u. It grows with the steps that the grid has taken as predicted, and with confidence in Ŷ."""
        envelope, controls = self._envelope, self._envelope.controls
        harmless = 1 / np.maximum(len(controls.each) * np.abs(self._slopes).max(axis=0, initial=0), 1 / controls.unit)
        tried = np.maximum(_GROWTH * envelope.experience.positions.largest_step, harmless)
        reach = np.minimum(tried, controls.unit * _EXPECTED_MISS / max(error, _EXPECTED_MISS))
        # A DER outside its range has to jump, and the others may have to move as far to make that safe.
        forced = np.abs(np.clip(envelope.here, envelope.low, envelope.high) - envelope.here) / controls.unit
        reach += forced.max() * controls.unit
        low, high = np.minimum(envelope.here - reach, envelope.home), np.maximum(envelope.here + reach, envelope.home)
        if envelope.on_trial.any():
            # Left to itself, the optimiser might repeat one order, or two in turn, which tells no delay from another.
            chance = np.random.default_rng([self._round, 1]).uniform(-1, 1, len(low))
            extent = envelope.baseline + np.copysign(1 + np.abs(chance), chance) / 2 * SMALL_MOVE * controls.unit
            trial = np.minimum(envelope.baseline, extent), np.maximum(envelope.baseline, extent)
            low, high = np.where(envelope.on_trial, np.clip(trial, low, high), (low, high))
        return np.clip(low, envelope.low, envelope.high), np.clip(high, envelope.low, envelope.high)

    def _retreat(
        self, low: RealArray, high: RealArray, rising: RealArray, falling: RealArray, room: RealArray
    ) -> tuple[RealArray, RealArray]:
        """Where the orders in force take more than a row's room, as after a change of load, the next take less."""
        baseline = self._envelope.baseline
        above, below = self._envelope.highest - baseline, self._envelope.lowest - baseline
        taken = rising @ above + falling @ below
        over = taken > room + 2 * _INTERIOR
        share = (room[over] / taken[over])[:, None]
        # A slope that is a rounding error must not stop its control.
        matters = np.abs(rising + falling)[over] * np.maximum(high - baseline, baseline - low) > _INTERIOR
        most = np.where(matters & (rising[over] > 0), share * above, np.inf).min(axis=0, initial=np.inf)
        least = np.where(matters & (falling[over] < 0), share * below, -np.inf).max(axis=0, initial=-np.inf)
        return np.clip(baseline + least, low, high), np.clip(baseline + most, low, high)

    def _limit_steps(self, low: RealArray, high: RealArray, doubt: float) -> tuple[RealArray, RealArray, RealArray]:
        """The box and the way home, shrunk until every v_step holds even if all the DERs step the same way."""
        envelope, measured, steps = self._envelope, self._response.measured, ~self._lasting
        if not steps.any():
            return low, high, envelope.home
        watch, last = envelope.watch, envelope.last
        slopes = (1 + doubt) * np.abs(watch.slopes(measured.v, measured.i, measured.dv, measured.di)[steps])
        allowed = (watch.limit - watch.values(measured.v, measured.i))[steps]
        # The shares of a row are the same in every round, since a late DER's step falls into another than its own.
        shares = slopes * np.where(envelope.controls.fixed, 0, envelope.controls.unit)
        reach = envelope.controls.unit * (allowed / shares.sum(axis=1).clip(min=np.finfo(float).eps)).min()
        low, high, home = (np.clip(u, last - reach, last + reach) for u in (low, high, envelope.home))
        controls = envelope.controls
        for stuck in np.flatnonzero(~controls.fixed & ((low > controls.high) | (high < controls.low))):
            bus = controls.each[stuck].bus
            raise Hold("infeasible", f'the DER at bus "{bus}" cannot be brought into its range within v_step')
        return low, high, home

    def _advance(self, points: RealArray, moves: RealArray) -> RealArray:
        """Each point, after as much of its move as the linearised rows allow."""
        now = self._worst(points)
        room, rise = np.maximum(self.room - now, 0), self._worst(points + moves) - now
        share = np.divide(room, rise, out=np.ones_like(rise), where=rise > room).min(axis=1, initial=1)
        return np.asarray(points + share[:, None] * moves)

    def _worst(self, points: RealArray) -> RealArray:
        """For each point, the most that probing could add to each linearised row."""
        above, below = np.maximum(points, self.highest), np.minimum(points, self.lowest)
        return np.asarray(above @ self.rising.T + below @ self.falling.T)


def _undominated(rows: RealArray) -> IntArray:
    """Of the limits rows × y ≤ 1 on 0 ≤ y ≤ 1, those that can bind and that no other implies."""
    left, kept = np.flatnonzero(rows.sum(axis=1) > 1), []
    while len(left):
        kept.append(left[rows[left].sum(axis=1).argmax()])
        left = left[(rows[left] > rows[kept[-1]]).any(axis=1)]
    return np.array(kept, np.intp)
