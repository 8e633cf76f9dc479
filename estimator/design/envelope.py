"""How far one round may go. This is the safety rule; the dither and the optimiser both stay inside it."""

from dataclasses import dataclass

import numpy as np

from estimator.arrays import RealArray
from estimator.design.controls import Controls
from estimator.design.experience import Experience
from estimator.design.plan import Hold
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


@dataclass(frozen=True)
class Envelope:
    """`low ≤ u ≤ high` are the DERs' ranges and `v_step`. `here` is where they are, and `home` the way back."""

    controls: Controls
    watch: Watch
    experience: Experience
    probing: bool
    here: RealArray
    low: RealArray
    high: RealArray
    home: RealArray

    @property
    def baseline(self) -> RealArray:
        return self.experience.positions.baseline

    def ceiling(self, unprobed: RealArray) -> RealArray:
        """The most that each row may be predicted to reach, given its value with the DERs at their baselines.

        A row may come within a margin of its limit. Nearer than that, where the next change of load could break
        it, probing may add a part of the allowance. Beyond the limit it may add nothing.
        """
        watch = self.watch
        seen = self.experience.surprises.margin() + _LEAST_MARGIN
        margin = np.maximum(seen, _RESERVE * (watch.limit - unprobed)) + _INFERRED_MARGIN * watch.inferred
        spendable = np.clip(watch.limit - unprobed, 0, np.where(watch.inferred, 0, _SPENDABLE))
        return np.asarray(np.maximum(watch.limit - margin, unprobed + spendable))


def envelope(controls: Controls, watch: Watch, experience: Experience, *, probing: bool) -> Envelope:
    """`probing` says that the last round gave setpoints. Raises a hold if a DER cannot be given any now."""
    positions = experience.positions
    last = positions.ordered if probing else positions.baseline
    # An order that was followed is known better than its noisy reading.
    here = np.where(np.abs(controls.measured - last) <= 2 * controls.resolution, last, controls.measured)
    last = last if probing else here
    nearest, farthest = np.maximum(here, last) - controls.step, np.minimum(here, last) + controls.step
    low = np.where(controls.fixed, positions.baseline, np.maximum(controls.low, nearest))
    high = np.where(controls.fixed, positions.baseline, np.minimum(controls.high, farthest))
    for stuck in np.flatnonzero(low > high):
        control = controls.each[stuck]
        raise Hold(
            "infeasible",
            f'the DER at bus "{control.bus}" is at {control.measured:.4f} per unit, more than its v_step from '
            "its limits or from its last setpoint",
        )
    home = np.clip(positions.baseline, nearest, farthest)
    return Envelope(controls, watch, experience, probing, here, low, high, home)
