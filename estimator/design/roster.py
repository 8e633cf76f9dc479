"""The DERs' controllers together: who takes part, where each may yet go, and when a baseline can be taken."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from estimator.arrays import BoolArray, RealArray
from estimator.design.controls import Control, Controls
from estimator.design.following import Follower
from estimator.design.ledger import LONGEST_DELAY, Entry
from estimator.design.plan import Der
from estimator.design.situation import Situation

BASELINE_LIFE = 300
"""The rounds after which the DERs are let go for a moment, since their own controllers move with the day."""


@dataclass
class Roster:
    """An `Entry` and a `Follower` for each control, by its name. Nothing here depends on Ŷ.

    `elapsed` rounds lie between the last two plans, and `baseline_age` counts the plans since a baseline was taken.
    `awaited` is the reason and detail of a hold that lasts until the next is. `unaccounted` says that
    setpoints of which there is no record may be in force.
    """

    entries: dict[str, Entry] = field(default_factory=dict)
    followers: dict[str, Follower] = field(default_factory=dict)
    round: int | None = None
    elapsed: int = 0
    t: float | None = None
    baseline_age: int = 0
    awaited: list[str] | None = None
    unaccounted: bool = False

    @property
    def quiet(self) -> bool:
        """No setpoint can still be in force."""
        return not any(entry.engaged for entry in self.entries.values())

    def begin(self, situation: Situation) -> None:
        """Account for the rounds since the last plan. After a pause, as for a repair, every DER gets a new trial."""
        withdrawn = situation.previous is not None and not situation.previous.setpoints
        self.elapsed = 1 if self.round is None else situation.round - self.round
        if self.elapsed > 1:
            for entry in self.entries.values():
                entry.pass_rounds(self.elapsed - 1, withdrawn=withdrawn)
        for follower in self.followers.values():
            if not self.elapsed:
                # A round that is planned twice takes two places in the ledger, so earlier orders seem older.
                follower.longest_delay = min(follower.longest_delay + 1, LONGEST_DELAY)
            if situation.previous is not None and situation.previous.reason == "paused":
                follower.end_rest()
        self.round, self.baseline_age = situation.round, self.baseline_age + 1

    def observe(self, situation: Situation, controls: Controls, t: float) -> None:
        """Take in the DERs' readings of time `t`."""
        self._match(controls)
        fresh, self.t, valid_for = t != self.t, t, situation.limits.valid_for
        for control in controls.each:
            entry, follower = self.entries[control.name], self.followers[control.name]
            if situation.ideal_controllers:
                follower.state, follower.delay, follower.longest_delay = "following", 0, 0
            elif fresh and control.metered and not control.fixed:
                self._judge(control, entry, follower)
            if fresh and control.metered:
                entry.read(control, follower.longest_delay, valid_for)
            elif fresh or self.elapsed:
                entry.miss(follower.longest_delay, valid_for)
        if fresh and self.quiet:
            self.awaited, self.baseline_age = None, 0
            for control in controls.each:
                if control.metered:
                    self.entries[control.name].rebase(control)

    def await_baseline(self, reason: str, detail: str) -> None:
        self.awaited = self.awaited or [reason, detail]

    def taking_part(self, controls: Controls) -> Controls:
        """The controls with their offsets, and with those of a DER that is left out or unmetered fixed."""
        absent = {control.bus for control in controls.each if self.absence(control)}
        floating = {control.bus for control in controls.each if self.followers[control.name].floats}
        offsets = np.array([self.followers[control.name].offset for control in controls.each])
        return controls.amended(offsets, absent, floating & absent)

    def baseline(self, controls: Controls) -> RealArray:
        """A fixed control's is where it is. One that regulates to the edge of its range is not taken to be beyond."""
        known = np.array([self.entries[control.name].baseline for control in controls.each], float)
        inside = np.clip(known, controls.low, controls.high)
        known = np.where(np.abs(inside - known) <= controls.resolution, inside, known)
        return np.where(controls.fixed, controls.measured, known)

    def reach(self, controls: Controls) -> list[list[float]]:
        """For each control, everywhere that the setpoints published so far may yet put it."""
        followers = [self.followers[control.name] for control in controls.each]
        return [
            self.entries[control.name].reach(control, follower.longest_delay, follower.offset)
            for control, follower in zip(controls.each, followers, strict=True)
        ]

    def trial_rounds(self, controls: Controls) -> RealArray:
        return np.array([self.followers[control.name].rounds for control in controls.each], float)

    def on_trial(self, controls: Controls) -> BoolArray:
        """The controls that may make only small moves. That is all of them while one may not hold its voltage."""
        followers = [self.followers[control.name] for control in controls.each]
        learning = ~controls.fixed & np.array([follower.state == "learning" for follower in followers])
        floats = np.array([follower.floats for follower in followers]) & controls.to_magnitude.any(axis=0)
        return np.asarray(~controls.fixed if (learning & floats).any() else learning)

    def publish(self, orders: Mapping[str, float]) -> None:
        """Record this round's orders by the control's name, as they were published."""
        for name, entry in self.entries.items():
            entry.publish(orders.get(name), self.followers[name].offset)

    def ders(self, controls: Controls) -> tuple[Der, ...]:
        """What is known of each DER's controller, for people."""
        ders = []
        for bus in dict.fromkeys(control.bus for control in controls.each):
            own = [control for control in controls.each if control.bus == bus]
            followers = [self.followers[control.name] for control in own]
            delays = [follower.delay for follower in followers if follower.delay is not None]
            absence = next(filter(None, map(self.absence, own)), None)
            state = "fixed" if own[0].fixed else "left_out" if absence else "following" if delays else "learning"
            ders.append(
                Der(
                    bus,
                    state,  # type: ignore[arg-type]
                    None if own[0].fixed else absence,
                    max(delays) if state == "following" else None,
                    {control.kind: follower.offset for control, follower in zip(own, followers, strict=True)},
                    {control.kind: control.measured for control in own if control.metered},
                    {control.kind: control.tolerance for control in own},
                )
            )
        return tuple(ders)

    def absence(self, control: Control) -> str | None:
        """Why a control cannot be given orders, if it cannot."""
        if not self.entries[control.name].metered:
            return f"is left out, since no meter shows its {'voltage' if control.kind == 'v' else 'power'}"
        if (follower := self.followers[control.name]).state == "left_out":
            return f"does not follow its setpoints, and is left out for {follower.rest} more rounds"
        return None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def of(cls, situation: Situation) -> Self:
        """The roster as the previous plan left it."""
        previous = situation.previous
        if previous is None:
            return cls()
        if stored := previous.memory.get("roster"):
            entries = {name: Entry(**entry) for name, entry in stored["entries"].items()}
            followers = {name: Follower(**follower) for name, follower in stored["followers"].items()}
            return cls(**{**stored, "entries": entries, "followers": followers})
        if "baseline" in (positions := previous.memory.get("positions", {})):
            return cls._of_first_release(positions)
        return cls(unaccounted=bool(previous.setpoints or previous.memory.get("unaccounted")))

    @classmethod
    def _of_first_release(cls, positions: Mapping[str, Any]) -> Self:
        """Its memory held each control's baseline and last order."""
        roster = cls()
        for name, baseline, order in zip(positions["names"], positions["baseline"], positions["ordered"], strict=True):
            roster.entries[name], roster.followers[name] = Entry(baseline=baseline), Follower()
            roster.entries[name].publish(order)
        return roster

    def _match(self, controls: Controls) -> None:
        """Follow a changed definition. A new control's DER may still be acting on orders of another kind."""
        engaged = self.unaccounted or not self.quiet
        self.entries = {each.name: self.entries.get(each.name) or Entry(engaged=engaged) for each in controls.each}
        self.followers = {each.name: self.followers.get(each.name) or Follower() for each in controls.each}
        self.unaccounted = False

    def _judge(self, control: Control, entry: Entry, follower: Follower) -> None:
        if news := follower.observe(control, entry):
            self.await_baseline("der_not_following", f'the DER at bus "{control.bus}" {news}')
        elif self.elapsed > LONGEST_DELAY + 1 and entry.engaged and entry.baseline is not None:
            places = [entry.baseline, *(order + follower.offset for order in entry.published if order is not None)]
            if all(abs(control.measured - place) > control.tolerance + 4 * follower.scatter for place in places):
                self.await_baseline("baseline", f'the DER at bus "{control.bus}" has moved since the last round')
