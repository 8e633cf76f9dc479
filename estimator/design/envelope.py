"""How far one round may go. This is the safety rule; the dither and the optimiser both stay inside it.

- Predict the change: the power flow is i = i₀ + Ŷ (v − v₀) from the last sample, so the error of Ŷ counts only in
  proportion to the move. Each prediction is taken to be wrong by three times its expected error, and by at least 2 %.
- Any order of acting: limits must hold however the DERs combine their baselines, the new setpoints and all that they
  may still act on. No move counts on another DER's to offset it.
- Margins: each limited quantity keeps one for what Ŷ did not explain in the last 50 rounds or so, which is the 99.9 %
  quantile of those surprises or the largest, and at least a quarter of its room without probing. Inside the margin,
  probing may add a third of the allowance; beyond the limit, nothing. A voltage that is only inferred keeps a further
  0.006 pu, and gets no allowance.
- Steps grow: each is at most twice one that the grid has been seen to take, and small enough that the expected error of
  its prediction is 0.001 pu.
"""

from dataclasses import dataclass

import numpy as np

from estimator.arrays import BoolArray, RealArray
from estimator.design.controls import SMALL_MOVE, Controls
from estimator.design.experience import Experience
from estimator.design.guard import Guard
from estimator.design.limits import VOLTAGE_ALLOWANCE
from estimator.design.plan import Hold
from estimator.design.roster import BASELINE_LIFE, Roster
from estimator.design.watch import Watch

# The share of its distance to a limit that the unprobed grid keeps. After a quiet hour, households switch on together
# by far more than any recent surprise.
_RESERVE = 0.25
# The rest are in allowances. Kept from every limit, however quiet the grid has been.
_LEAST_MARGIN = 0.25
# Kept on top where the voltage is only inferred, whose error no later reading reveals: 0.006 per unit.
_INFERRED_MARGIN = 2.0
# What probing may add where the loads alone could reach the limit. The rest is left for the error of the prediction.
_SPENDABLE = 1 / 3
TRIP_ROOM = 0.5
"""In allowances: what probing may add to a row that a trip could leave at its limit, or beyond."""


@dataclass(frozen=True)
class Envelope:
    """`low ≤ u ≤ high` is what this round may order. `here` is where the DERs are, and `home` the way back.

    Setpoints that are published already may yet put each control anywhere from `lowest` to `highest`, whatever the
    others do. `last` is the order that this round's follows. A control that is `on_trial` has still to be seen to
    follow, and has been tried for `trial_rounds`.
    """

    controls: Controls
    watch: Watch
    experience: Experience
    quiet: bool
    baseline: RealArray
    here: RealArray
    last: RealArray
    low: RealArray
    high: RealArray
    home: RealArray
    lowest: RealArray
    highest: RealArray
    on_trial: BoolArray
    trial_rounds: RealArray

    def ceiling(self, unprobed: RealArray) -> RealArray:
        """The most that each row may be predicted to reach, given its value with the DERs at their baselines.

        A row may come within a margin of its limit. Nearer than that, where the next change of load could break
        it, probing may add a part of the allowance. Beyond the limit it may add nothing.
        """
        watch = self.watch
        seen = self.experience.surprises.margin() + _LEAST_MARGIN + watch.bias
        margin = np.maximum(seen, _RESERVE * (watch.limit - unprobed)) + _INFERRED_MARGIN * watch.inferred
        spendable = np.clip(watch.limit - unprobed, 0, np.where(watch.inferred, 0, _SPENDABLE))
        most = np.where(watch.kinds == "voltage", watch.largest_move / VOLTAGE_ALLOWANCE, np.inf)
        return np.asarray(np.minimum(np.maximum(watch.limit - margin, unprobed + spendable), unprobed + most))


def envelope(
    controls: Controls, watch: Watch, experience: Experience, roster: Roster, guard: Guard, *, probing: bool
) -> Envelope:
    """`probing` says that the last round gave setpoints. Raises a hold if a DER cannot be given any now."""
    baseline, on_trial = roster.baseline(controls), roster.on_trial(controls)
    last = np.where(controls.fixed | (not probing), baseline, experience.positions.ordered)
    # An order that was followed is known better than its noisy reading.
    here = np.where(np.abs(controls.measured - last) <= 2 * controls.resolution, last, controls.measured)
    nearest, farthest = last - controls.step, last + controls.step
    low = np.where(controls.fixed, baseline, np.maximum(controls.low, nearest))
    high = np.where(controls.fixed, baseline, np.minimum(controls.high, farthest))
    for stuck in np.flatnonzero(low > high):
        control = controls.each[stuck]
        raise Hold(
            "infeasible",
            f'the DER at bus "{control.bus}" is at {control.measured:.4f} per unit, more than its v_step from '
            "its limits or from its last setpoint",
        )

    centre = np.clip(baseline, controls.low, controls.high)
    size = np.where(on_trial, SMALL_MOVE * controls.unit, np.inf)
    size = np.minimum(size, [watch.largest_move if each.kind == "v" else np.inf for each in controls.each])
    if roster.baseline_age > BASELINE_LIFE:
        size = np.zeros(len(size))
    # The guard would refuse any move that may add to a breach, so none is planned.
    down, up = (np.where(guard.permits(direction), size, 0) for direction in (-1, 1))
    low, high = np.clip(centre - down, low, high), np.clip(centre + up, low, high)

    places = [[rest, *reach] for rest, reach in zip(baseline, roster.reach(controls), strict=True)]
    return Envelope(
        controls,
        watch,
        experience,
        roster.quiet,
        baseline,
        here,
        last,
        low,
        high,
        home=np.clip(baseline, nearest, farthest),
        lowest=np.array([min(each) for each in places]),
        highest=np.array([max(each) for each in places]),
        on_trial=on_trial,
        trial_rounds=roster.trial_rounds(controls),
    )
