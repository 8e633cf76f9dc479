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
from estimator.design.swings import MISS_RATE, MOVE_FADING, Swings, no_values
from estimator.design.watch import Watch

# Surprises are remembered for about 50 rounds.
_SURPRISE_FADING = 0.98


@dataclass
class Positions:
    """Where each control has been. Offsets from the baseline, and steps, are the largest of the last few rounds."""

    names: list[str] = field(default_factory=list)
    ordered: RealArray = field(default_factory=no_values)
    measured: RealArray = field(default_factory=no_values)
    largest_offset: RealArray = field(default_factory=no_values)
    largest_step: RealArray = field(default_factory=no_values)

    def match(self, controls: Controls) -> None:
        """Follow a changed definition."""
        names = [control.name for control in controls.each]
        if names == self.names:
            return
        fresh = dict.fromkeys(("ordered", "measured"), controls.measured)
        fresh |= dict.fromkeys(("largest_offset", "largest_step"), np.zeros(len(names)))
        for attribute, defaults in fresh.items():
            known = dict(zip(self.names, getattr(self, attribute), strict=True))
            setattr(self, attribute, np.array([known.get(*pair) for pair in zip(names, defaults, strict=True)]))
        self.names = names

    def observe(self, controls: Controls, *, quiet: bool) -> RealArray:
        """Take in a new measurement. Returns each control's move, as far as orders explain it."""
        moved = controls.measured - self.measured
        obeyed = np.where(controls.fixed | quiet, 0, np.minimum(np.abs(moved), 2 * self.largest_offset))
        self.largest_step = np.maximum(MOVE_FADING * self.largest_step, obeyed)
        self.largest_offset = MOVE_FADING * self.largest_offset
        self.measured = controls.measured
        return np.asarray(np.copysign(obeyed, moved))

    def order(self, u: RealArray, baseline: RealArray) -> None:
        self.ordered = u
        self.largest_offset = np.maximum(self.largest_offset, np.abs(u - baseline))


@dataclass
class Surprises:
    """How the watched rows moved from round to round, in allowances.

    A surprise is the part of a row's move that the DERs' moves do not explain: the loads, the meters' noise and the
    error of the prediction, all together. The sum is of squares, and fades.
    """

    layout: int = 0
    last: RealArray = field(default_factory=no_values)
    rounds: float = 0.0
    surprise_sum: RealArray = field(default_factory=no_values)
    largest: RealArray = field(default_factory=no_values)

    @classmethod
    def none(cls, layout: int, size: int) -> Self:
        return cls(layout, surprise_sum=np.zeros(size), largest=np.zeros(size))

    def observe(self, values: RealArray, unmoved: RealArray) -> None:
        """`unmoved` is what the `values` would be, had the DERs not taken their last step."""
        if len(self.last):
            surprise = np.abs(unmoved - self.last)
            self.rounds = _SURPRISE_FADING * self.rounds + 1
            self.surprise_sum = _SURPRISE_FADING * self.surprise_sum + surprise**2
            self.largest = np.maximum(_SURPRISE_FADING * self.largest, surprise)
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

    `settling_for` is the reason and the detail of the first.
    `strikes` counts how often probing has lately been the likely cause of a breach. `excused` lists the DERs that were
    beyond their range of reactive power, or held their voltage, under their own control as well. `equipment` has
    the position of each tap and capacitor, and `outside` the time since which a regulator has been outside its band.
    Those in `doubted` did not step then.
    """

    positions: Positions = field(default_factory=Positions)
    surprises: Surprises = field(default_factory=Surprises)
    swings: Swings = field(default_factory=Swings)
    t: float | None = None
    settling: int = 0
    settling_for: list[str] = field(default_factory=list)
    resting: int = 0
    strikes: float = 0.0
    excused: list[str] = field(default_factory=list)
    equipment: dict[str, int] = field(default_factory=dict)
    outside: dict[str, float] = field(default_factory=dict)
    doubted: list[str] = field(default_factory=list)

    def observe(
        self, t: float, controls: Controls, watch: Watch, values: RealArray, response: Response | None, *, quiet: bool
    ) -> None:
        """Take in the operating point of time `t`. `quiet` says that no setpoint was in force."""
        renamed = self.positions.names != [control.name for control in controls.each]
        self.positions.match(controls)
        layout = zlib.crc32(repr([(row.kind, row.index, row.sign, row.allowance) for row in watch.rows]).encode())
        if renamed or layout != self.surprises.layout or self.swings.yy.shape != values.shape or not len(values):
            self.swings = Swings.none(len(values), len(controls.each))
        if layout != self.surprises.layout:
            self.surprises = Surprises.none(layout, len(values))
        if t == self.t:
            return
        before, unmoved = self.positions.measured, values
        step = self.positions.observe(controls, quiet=quiet) / controls.unit
        if response is not None:
            with suppress(NoPowerFlow):
                state = response.at(before)
                unmoved = watch.values(state.v, state.i)
        elif fit := self.swings.fit(~controls.fixed):
            # A slope that is still in doubt must not pass for a change of load.
            slopes, gain = fit
            unmoved = np.where(gain < self.swings.coarse_gain(~controls.fixed), values - slopes @ step, values)
        if len(self.surprises.last):
            self.swings.observe(values - self.surprises.last, step)
        self.surprises.observe(values, unmoved)
        self.t = t

    def forget_response(self) -> None:
        """After a switch the grid answers differently, and the jump itself is no measure of the loads."""
        self.positions.largest_step = np.zeros_like(self.positions.largest_step)
        self.surprises.last, self.swings = no_values(), Swings()

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {name: _plain(getattr(self, name)) for name in _PARTS}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        parts = {name: kind(**_restored(kind, stored.get(name, {}))) for name, kind in _PARTS.items()}
        return cls(**_restored(cls, stored) | parts)


_PARTS = {"positions": Positions, "surprises": Surprises, "swings": Swings}


def _plain(record: Positions | Surprises | Swings) -> dict[str, Any]:
    return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in vars(record).items()}


def _restored(kind: type[Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of `kind` that are stored. An earlier release stored others."""
    return {
        each.name: np.array(stored[each.name], float) if each.default_factory is no_values else stored[each.name]
        for each in fields(kind)
        if each.name in stored
    }
