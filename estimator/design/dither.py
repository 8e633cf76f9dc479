"""Setpoints for when Ŷ is too poor to plan on. They rest on what was measured, and on signs that physics gives."""

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.design.envelope import Envelope
from estimator.design.plan import Hold
from estimator.design.watch import VOLTAGE_ALLOWANCE

# Sizes are in per unit of voltage, or in `Control.unit` of power. The first costs a DER under 5 % of its rating
# unless the grid's short-circuit power is over 1,500 times that rating.
FIRST_SIZE = 3e-5
LARGEST_SIZE = 0.005
_GROWTH = 3
# High, since only steps teach; below 1, so that the DERs do not move in step.
_CROSSING_CHANCE = 0.75
# On the measured swing, which rests on only a few rounds.
_CAUTION = 2
# Constant-power loads make a voltage move slightly more than the sources around it.
_VOLTAGE_GAIN = 1.2
# In allowances, for a line's current, which is only roughly known without admittances.
_UNSEEN_ROOM = 1 / 3


def dither(envelope: Envelope, v: ComplexArray, values: RealArray, round: int) -> RealArray:
    """Each control a little above or below its baseline, at random, given the measured `v` and watched `values`."""
    controls, watch, positions = envelope.controls, envelope.watch, envelope.experience.positions
    gain, room = _gain(envelope), envelope.ceiling(values) - values
    room = np.where(watch.kinds == "current", np.minimum(room, _UNSEEN_ROOM), room)
    # The dither goes from one side of the baseline to the other, and the last reading may be from either.
    room = np.where(watch.kinds == "voltage step", watch.limit - values, room) / 2
    size = np.where(room > 0, np.maximum(room / gain, FIRST_SIZE), 0)[:, None]
    effect = _effects(envelope)
    up, down = (np.where(direction * effect >= 0, size, np.inf).min(axis=0, initial=np.inf) for direction in (1, -1))
    up, down = up * controls.unit, down * controls.unit

    centre = np.clip(envelope.baseline, controls.low, controls.high)
    _check_forced_moves(envelope, v, centre, up, down)
    reach = np.clip(_GROWTH * positions.largest_step, FIRST_SIZE * controls.unit, LARGEST_SIZE * controls.unit)
    above = np.minimum(centre + reach, np.maximum(envelope.baseline + up, centre))
    below = np.maximum(centre - reach, np.minimum(envelope.baseline - down, centre))
    was_below = positions.ordered < (above + below) / 2
    crosses = np.random.default_rng(abs(round)).random(len(centre)) < _CROSSING_CHANCE
    return np.asarray(np.where(was_below == crosses, above, below).clip(envelope.low, envelope.high))


def _gain(envelope: Envelope) -> RealArray:
    """A bound on how far each row moves when every control moves by one unit.

    It blames the DERs for all that a row was seen to do. With d independent signs, the mean square of a swing is
    ‖S‖² times that of a step, and the worst case Σ |S| is at most √d ‖S‖.
    """
    controls, surprises = envelope.controls, envelope.experience.surprises
    gain = np.full(len(surprises.swing_sum), np.inf)
    if surprises.step_sum > 0:
        gain = _CAUTION * (~controls.fixed).sum() * np.sqrt(surprises.swing_sum / surprises.step_sum)
    if all(control.kind == "v" for control in controls.each):
        voltages = np.isin(envelope.watch.kinds, ("voltage", "voltage step"))
        gain = np.where(voltages, _VOLTAGE_GAIN / VOLTAGE_ALLOWANCE, gain)
    return gain.clip(min=np.finfo(float).eps)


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
    if envelope.probing:
        return
    controls = envelope.controls
    for k, control in enumerate(controls.each):
        now = np.abs(v[controls.to_magnitude[:, k] > 0]) if control.kind == "v" else np.array([control.measured])
        rise, fall = centre[k] - now.min(), now.max() - centre[k]
        if not control.fixed and max(rise - up[k], fall - down[k]) > 2 * control.resolution:
            raise Hold(
                "infeasible",
                f'a setpoint within its limits would move {control.kind} at bus "{control.bus}" by '
                f"{max(rise, fall):.4f} per unit, and the estimate is too poor to show that this is safe",
            )
