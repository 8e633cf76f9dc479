"""What earlier rounds showed of the real grid. It checks the estimate, and stands in for it while it is poor."""

import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
from scipy.special import stdtrit

from estimator.arrays import RealArray
from estimator.design.controls import Controls
from estimator.design.response import NoPowerFlow, Response
from estimator.design.watch import Watch

MISS_RATE = 1e-3
"""The chance that a round's surprise exceeds its margin, were surprises Gaussian."""

# Surprises are remembered for about 50 rounds, and the DERs' own moves for about 10.
_SURPRISE_FADING = 0.98
_MOVE_FADING = 0.9
# How closely a DER is expected to follow an order, as a share of the move.
_TRACKING = 0.25


def _empty() -> RealArray:
    return np.zeros(0)


@dataclass
class Positions:
    """Where each control has been. Offsets and steps are the largest of the last few rounds.

    `baseline` is where the DER's own controller had it. Probing answers for the difference from there.
    `steady` counts the readings in a row, of those without setpoints, that found it there.
    """

    names: list[str] = field(default_factory=list)
    baseline: RealArray = field(default_factory=_empty)
    ordered: RealArray = field(default_factory=_empty)
    measured: RealArray = field(default_factory=_empty)
    largest_offset: RealArray = field(default_factory=_empty)
    largest_step: RealArray = field(default_factory=_empty)
    steady: RealArray = field(default_factory=_empty)

    def match(self, controls: Controls) -> None:
        """Follow a changed definition. A control that stays keeps its baseline, as it may be far from it now."""
        names = [control.name for control in controls.each]
        if names == self.names:
            return
        none = np.zeros(len(names))
        fresh = dict.fromkeys(("baseline", "ordered", "measured"), controls.measured)
        for attribute, defaults in (fresh | dict.fromkeys(("largest_offset", "largest_step", "steady"), none)).items():
            known = dict(zip(self.names, getattr(self, attribute), strict=True))
            setattr(self, attribute, np.array([known.get(*pair) for pair in zip(names, defaults, strict=True)]))
        self.names = names

    def observe(self, controls: Controls, *, probing: bool) -> RealArray:
        """Take in a new measurement. Returns the size of each control's move, as far as orders explain it."""
        moved, offset = controls.measured - self.measured, np.abs(controls.measured - self.baseline)
        if not probing:
            self.steady = np.where(offset <= 2 * controls.resolution, self.steady + 1, 0)
        # A DER that is further out than it was ever sent is under its own control, and that has moved.
        strayed = offset > (1 + _TRACKING) * self.largest_offset + 2 * controls.resolution
        obeyed = np.where(strayed | (not probing), 0, np.minimum(np.abs(moved), 2 * self.largest_offset))
        self.baseline = np.where(strayed, controls.measured, self.baseline)
        self.largest_step = np.where(strayed, 0, np.maximum(_MOVE_FADING * self.largest_step, obeyed))
        self.largest_offset = np.where(strayed, 0, _MOVE_FADING * self.largest_offset)
        self.measured = controls.measured
        return obeyed

    def snap(self, controls: Controls) -> None:
        """A DER that regulates to the very edge of its range is read outside it half of the time."""
        inside = np.clip(self.baseline, controls.low, controls.high)
        self.baseline = np.where(np.abs(inside - self.baseline) <= controls.resolution, inside, self.baseline)

    def order(self, u: RealArray) -> None:
        self.ordered = u
        self.largest_offset = np.maximum(self.largest_offset, np.abs(u - self.baseline))


@dataclass
class Surprises:
    """How the watched rows moved from round to round, in allowances.

    A swing is a row's whole move. A surprise is the part that Ŷ does not explain by the DERs' moves: the loads, the
    meters' noise and the error of Ŷ, all together. The sums are of squares, and fade.
    """

    layout: int = 0
    last: RealArray = field(default_factory=_empty)
    rounds: float = 0.0
    surprise_sum: RealArray = field(default_factory=_empty)
    largest: RealArray = field(default_factory=_empty)
    swing_sum: RealArray = field(default_factory=_empty)
    step_sum: float = 0.0

    @classmethod
    def none(cls, layout: int, size: int) -> Self:
        return cls(layout, surprise_sum=np.zeros(size), largest=np.zeros(size), swing_sum=np.zeros(size))

    def observe(self, values: RealArray, unmoved: RealArray, step: RealArray) -> None:
        """`unmoved` is what Ŷ says the `values` would be, had the DERs not taken their last `step`."""
        if len(self.last):
            swing, surprise = values - self.last, np.abs(unmoved - self.last)
            self.rounds = _SURPRISE_FADING * self.rounds + 1
            self.surprise_sum = _SURPRISE_FADING * self.surprise_sum + surprise**2
            self.largest = np.maximum(_SURPRISE_FADING * self.largest, surprise)
            self.swing_sum = _MOVE_FADING * self.swing_sum + swing**2
            self.step_sum = _MOVE_FADING * self.step_sum + float(step @ step)
        self.last = values

    def margin(self) -> RealArray:
        """Student's t allows for having seen few rounds, and the largest surprise for loads with heavy tails."""
        if not self.rounds:
            return np.full(len(self.largest), np.inf)
        quantile = stdtrit(self.rounds, 1 - MISS_RATE)
        return np.asarray(np.maximum(quantile * np.sqrt(self.surprise_sum / self.rounds), self.largest))


@dataclass
class Experience:
    """The planner's memory. `settling` and `resting` count down the rounds of two kinds of hold.

    `strikes` counts how often holding a voltage has lately cost a DER more reactive power than it may give, and
    `excused` lists the DERs that were beyond that limit, or held their voltage, under their own control as well.
    """

    positions: Positions = field(default_factory=Positions)
    surprises: Surprises = field(default_factory=Surprises)
    t: float | None = None
    settling: int = 0
    resting: int = 0
    strikes: float = 0.0
    excused: list[str] = field(default_factory=list)

    def observe(
        self, t: float, controls: Controls, watch: Watch, values: RealArray, response: Response | None, *, probing: bool
    ) -> None:
        """Take in the operating point of time `t`. `probing` says that setpoints were in force."""
        self.positions.match(controls)
        layout = zlib.crc32(repr([(row.kind, row.index, row.sign, row.allowance) for row in watch.rows]).encode())
        if layout != self.surprises.layout:
            self.surprises = Surprises.none(layout, len(values))
        if t != self.t:
            unmoved = values
            if response is not None:
                with suppress(NoPowerFlow):
                    state = response.at(self.positions.measured)
                    unmoved = watch.values(state.v, state.i)
            obeyed = self.positions.observe(controls, probing=probing)
            self.surprises.observe(values, unmoved, obeyed / controls.unit)
            self.t = t
        self.positions.snap(controls)

    def forget_response(self) -> None:
        """After a switch the grid answers differently, and the jump itself is no measure of the loads."""
        self.positions.largest_step = np.zeros_like(self.positions.largest_step)
        self.surprises.last = _empty()

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "positions": _plain(self.positions), "surprises": _plain(self.surprises)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        if not stored:
            return cls()
        positions = Positions(**_arrays(Positions, stored["positions"]))
        surprises = Surprises(**_arrays(Surprises, stored["surprises"]))
        return cls(**{**stored, "positions": positions, "surprises": surprises})


def _plain(record: Positions | Surprises) -> dict[str, Any]:
    return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in vars(record).items()}


def _arrays(kind: type[Positions | Surprises], stored: Mapping[str, Any]) -> dict[str, Any]:
    arrays = {each.name: np.array(stored[each.name], float) for each in fields(kind) if each.default_factory is _empty}
    return {**stored, **arrays}
