"""Setpoints for when Ŷ is too poor to plan on. They rest on what was measured, and on signs that physics gives.

The dither starts at 0.00003 pu and at most triples each round, as far as a regression of each limited quantity on the
DERs' measured steps allows.
"""

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.design.controls import SMALL_MOVE
from estimator.design.envelope import TRIP_ROOM, Envelope
from estimator.design.limits import VOLTAGE_ALLOWANCE
from estimator.design.plan import Hold

# Sizes are in per unit of voltage, or in `Control.unit` of power. The first costs a DER under 5 % of its rating
# unless the grid's short-circuit power is over 1,500 times that rating.
FIRST_SIZE = 3e-5
_GROWTH = 3
# For a DER on trial that has not moved: it may have a dead band. This reaches a small move in 20 rounds.
_BLIND_GROWTH = 1.3
# High, since only steps teach; below 1, so that the DERs do not move in step.
_CROSSING_CHANCE = 0.75
# On fitted slopes, which noise in the readings of the steps makes too flat.
_FITTED_CAUTION = 1.25
# Constant-power loads make a voltage move slightly more than the sources around it.
_VOLTAGE_GAIN = 1.2
# In allowances, for a line's current, which is only roughly known without admittances.
_UNSEEN_ROOM = 1 / 3


def dither(envelope: Envelope, v: ComplexArray, values: RealArray, round: int, *, trip_safe: bool) -> RealArray:
    """Each control a little above or below its baseline, at random, given the measured `v` and watched `values`."""
    controls, positions = envelope.controls, envelope.experience.positions
    size = _sizes(envelope, values, trip_safe=trip_safe)[:, None]
    effect = _effects(envelope)
    up, down = (np.where(direction * effect >= 0, size, np.inf).min(axis=0, initial=np.inf) for direction in (1, -1))
    up, down = up * controls.unit, down * controls.unit

    centre = np.clip(envelope.baseline, controls.low, controls.high)
    _check_forced_moves(envelope, v, centre, up, down)
    least = FIRST_SIZE * _BLIND_GROWTH ** np.minimum(envelope.on_trial * envelope.trial_rounds, 100)
    reach = np.clip(_GROWTH * positions.largest_step, least * controls.unit, SMALL_MOVE * controls.unit)
    above = np.minimum(centre + reach, np.maximum(envelope.baseline + up, centre))
    below = np.maximum(centre - reach, np.minimum(envelope.baseline - down, centre))
    was_below = positions.ordered < (above + below) / 2
    crosses = np.random.default_rng(abs(round)).random(len(centre)) < _CROSSING_CHANCE
    return np.asarray(np.where(was_below == crosses, above, below).clip(envelope.low, envelope.high))


def _sizes(envelope: Envelope, values: RealArray, *, trip_safe: bool) -> RealArray:
    """For each row, how far every control may be from its baseline, by the better of two bounds on their effect."""
    controls, watch, swings = envelope.controls, envelope.watch, envelope.experience.swings
    steps, free = watch.kinds == "voltage step", ~controls.fixed

    def size(unprobed: RealArray, gain: RealArray, share: float) -> RealArray:
        room = envelope.ceiling(unprobed) - unprobed
        room = share * np.where(watch.kinds == "current", np.minimum(room, _UNSEEN_ROOM), room)
        # A step goes from one side of the baseline to the other.
        room = np.where(steps, (watch.limit - values) / 2, np.minimum(room, TRIP_ROOM if trip_safe else np.inf))
        return np.where(room > 0, np.maximum(room / gain.clip(min=np.finfo(float).eps), FIRST_SIZE), 0)

    known = np.isin(watch.kinds, ("voltage", "voltage step")) & all(each.kind == "v" for each in controls.each)
    coarse = np.where(known, _VOLTAGE_GAIN / VOLTAGE_ALLOWANCE, swings.coarse_gain(free))
    # The last reading may be from either side of the baseline, so only half of the room is sure.
    sizes = size(values, coarse, share=1 / 2)
    # A trip changes the slopes, and only the coarse bound has room for that.
    if trip_safe or not (fit := swings.fit(free)):
        return sizes
    slopes, gain = fit
    unprobed = values - slopes @ ((controls.measured - envelope.baseline) / controls.unit)
    fitted = size(unprobed, _FITTED_CAUTION * gain, share=1)
    return np.where((sizes > 0) & (gain < coarse) & ~steps, np.maximum(sizes, fitted), sizes)


def _effects(envelope: Envelope) -> RealArray:
    """The sign with which each row follows each control, or zero where it depends on the grid.

    More voltage or reactive power at one DER raises every voltage and its own q, and relieves the other DERs.
    """
    rows, controls, kinds = envelope.watch.rows, envelope.controls.each, envelope.watch.kinds
    own = np.array([row.place for row in rows], str)[:, None] == np.array([control.bus for control in controls])
    effect = np.where((kinds == "reactive power")[:, None], np.where(own, 1.0, -1.0), (kinds == "voltage")[:, None])
    return np.asarray(effect * np.outer([row.sign for row in rows], [control.kind != "p" for control in controls]))


def _check_forced_moves(envelope: Envelope, v: ComplexArray, centre: RealArray, up: RealArray, down: RealArray) -> None:
    """Any setpoint at all is a jump for a DER that is outside its range, or whose phases differ."""
    if not envelope.quiet:
        return
    controls = envelope.controls
    for k, control in enumerate(controls.each):
        if control.fixed:
            continue
        now = np.abs(v[controls.to_magnitude[:, k] > 0]) if control.kind == "v" else np.array([control.measured])
        rise, fall = centre[k] - now.min(), now.max() - centre[k]
        if max(rise - up[k], fall - down[k]) > 2 * control.resolution:
            raise Hold(
                "infeasible",
                f'a setpoint within its limits would move {control.kind} at bus "{control.bus}" by '
                f"{max(rise, fall):.4f} per unit, and the estimate is too poor to show that this is safe",
            )
