"""One round's optimisation, in numbers."""

from itertools import product

import numpy as np
from scipy.optimize import linprog

from estimator.arrays import IntArray, RealArray
from estimator.design.envelope import Envelope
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
    """The offsets x = (u − baseline) / `width` must keep low ≤ x ≤ high and rows + doubt × max |x| ≤ ceiling."""

    def __init__(self, envelope: Envelope, response: Response, objective: Objective, error: float) -> None:
        self._envelope, self._response, self._objective = envelope, response, objective
        watch, baseline = envelope.watch, envelope.baseline
        self._unprobed = response.at(baseline)
        self._values = watch.values(self._unprobed.v, self._unprobed.i)
        self._slopes = watch.slopes(self._unprobed.v, self._unprobed.i, self._unprobed.dv, self._unprobed.di)

        low, high = self._reach(error)
        self.width = np.maximum(np.maximum(high - baseline, baseline - low), np.finfo(float).eps)
        self.low, self.high = (low - baseline) / self.width, (high - baseline) / self.width
        self._home = (envelope.home - baseline) / self.width

        relative, steps = max(_DOUBT_FACTOR * error, _LEAST_DOUBT), watch.kinds == "voltage step"
        self.doubt = np.where(steps, 0, relative * np.abs(self._slopes) @ self.width)
        measured = watch.values(response.measured.v, response.measured.i)
        ceiling = envelope.ceiling(self._values if envelope.probing else measured)
        if envelope.probing and self._home.any():
            # The way back stays open, however the margins have moved and however little v_step allows.
            ceiling = np.maximum(ceiling, self._guarded(self._home, self.evaluate(self._home)[0]))
        self.ceiling = np.where(steps, measured + (watch.limit - measured) / (1 + relative), ceiling + _INTERIOR)

    def controls(self, x: RealArray) -> RealArray:
        return self._envelope.baseline + self.width * x

    def evaluate(self, x: RealArray) -> tuple[RealArray, RealArray]:
        """The gain and then the rows, with their Jacobian."""
        state, watch = self._response.at(self.controls(x)), self._envelope.watch
        gain, gradient = self._objective(state.v)
        slopes = np.vstack([(gradient.conj() @ state.dv).real, watch.slopes(state.v, state.i, state.dv, state.di)])
        return np.concatenate([[gain], watch.values(state.v, state.i)]), slopes * self.width

    def reachable_rows(self) -> IntArray:
        """The rows that could bind, which are few on a large feeder. `excess` still checks them all.

        Their number is rounded up to a power of two, so that a few built models serve every round.
        """
        slopes = self._slopes * self.width
        rise = np.maximum(slopes * self.low, slopes * self.high).clip(min=0).sum(axis=1) + self.doubt
        spare = self.ceiling - self._values - _CURVATURE_ALLOWED * rise - 1
        # A current can pass through zero and grow again, which its slope does not show.
        spare[self._envelope.watch.kinds == "current"] = -np.inf
        return np.argsort(spare)[: 1 << int((spare < 0).sum() - 1).bit_length()]

    def excess(self, x: RealArray, outputs: RealArray) -> float:
        """By how many allowances the worst row is over its ceiling, where `evaluate(x)` gave `outputs`."""
        return float((self._guarded(x, outputs) - self.ceiling).max(initial=-np.inf))

    def starts(self, round: int) -> tuple[RealArray, float]:
        """Starting points, a row each with the best first, and the gain's typical range.

        The gain is convex along most directions, so its maxima lie on the limits, and there are several. Each
        start goes towards a corner of the box for as long as the linearised rows allow, and then slides along them.
        """
        free = np.flatnonzero(self.low < self.high)
        rng = np.random.default_rng(abs(round))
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
        lasting = watch.kinds != "voltage step"
        room = np.where(lasting, watch.limit - self._values, np.inf)
        if room.min(initial=0) >= 0:
            return
        ranges = np.where(controls.fixed, 0, [controls.low - baseline, controls.high - baseline]).T
        if not linprog(np.zeros(len(baseline)), self._slopes[lasting], room[lasting], bounds=ranges).success:
            worst = watch.rows[room.argmin()]
            raise Hold("infeasible", f"{worst.name} is broken, and no setpoints would keep every limit")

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
        return np.clip(low, envelope.low, envelope.high), np.clip(high, envelope.low, envelope.high)

    def _advance(self, points: RealArray, moves: RealArray) -> RealArray:
        """Each point, after as much of its move as the linearised rows allow."""

        def rows(x: RealArray) -> RealArray:
            doubt = np.outer(np.abs(x).max(axis=1), self.doubt)
            return np.asarray(self._values + (x * self.width) @ self._slopes.T + doubt)

        now = rows(points)
        room, rise = np.maximum(self.ceiling - now, 0), rows(points + moves) - now
        share = np.divide(room, rise, out=np.ones_like(rise), where=rise > room).min(axis=1, initial=1)
        return np.asarray(points + share[:, None] * moves)

    def _guarded(self, x: RealArray, outputs: RealArray) -> RealArray:
        return np.asarray(outputs[1:] + self.doubt * np.abs(x).max())
