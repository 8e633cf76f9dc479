"""How the watched rows were seen to follow the DERs, by least squares on their changes from round to round.

This stands in for Ŷ while that is too poor to plan on. Rows are in allowances, and controls in `Control.unit`.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.special import stdtrit

from estimator.arrays import BoolArray, RealArray

MISS_RATE = 1e-3
"""The chance that a quantity exceeds the margin that is kept for it, were it Gaussian."""

MOVE_FADING = 0.9
"""The DERs' own moves are remembered for about 10 rounds."""

_LEAST_FREEDOM = 3
# Far below the square of any step that is ordered. It leaves a control that has not moved with a vast deviation.
_RIDGE = 1e-16
# On the size of a swing, which rests on only a few rounds.
_CAUTION = 2


def no_values() -> RealArray:
    return np.zeros(0)


@dataclass
class Swings:
    """With y a row's change and x the controls' steps, the fading sums of 1, y², y xᵀ and x xᵀ."""

    rounds: float = 0.0
    yy: RealArray = field(default_factory=no_values)
    yx: RealArray = field(default_factory=no_values)
    xx: RealArray = field(default_factory=no_values)

    @classmethod
    def none(cls, rows: int, controls: int) -> Self:
        return cls(0.0, np.zeros(rows), np.zeros((rows, controls)), np.zeros((controls, controls)))

    def observe(self, swing: RealArray, step: RealArray) -> None:
        self.rounds = MOVE_FADING * self.rounds + 1
        self.yy = MOVE_FADING * self.yy + swing**2
        self.yx = MOVE_FADING * self.yx + np.outer(swing, step)
        self.xx = MOVE_FADING * self.xx + np.outer(step, step)

    def coarse_gain(self, free: BoolArray) -> RealArray:
        """A bound on how far each row moves when every `free` control moves by one unit, from the first step on.

        It blames the DERs for all that a row was seen to do. With d independent signs, the mean square of a swing is
        ‖S‖² times that of a step, and the worst case Σ |S| is at most √d ‖S‖.
        """
        if not np.trace(self.xx):
            return np.full(len(self.yy), np.inf)
        return np.asarray(_CAUTION * free.sum() * np.sqrt(self.yy / np.trace(self.xx)))

    def fit(self, free: BoolArray) -> tuple[RealArray, RealArray] | None:
        """The slopes S, and the same bound as Σ |S| at the end of their confidence intervals, once there are any."""
        freedom = self.rounds - free.sum()
        if freedom < _LEAST_FREEDOM:
            return None
        inverse = np.linalg.inv(self.xx[np.ix_(free, free)] + _RIDGE * np.eye(free.sum()))
        slopes = np.zeros_like(self.yx)
        slopes[:, free] = self.yx[:, free] @ inverse
        variance = (self.yy - (slopes * self.yx).sum(axis=1)).clip(min=0) / freedom
        doubt = stdtrit(freedom, 1 - MISS_RATE) * np.sqrt(variance) * np.sqrt(np.abs(np.diagonal(inverse))).sum()
        return slopes, np.abs(slopes).sum(axis=1) + doubt
