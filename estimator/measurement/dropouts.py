"""Lost frames, clock glitches and silent meters: missing data (Little and Rubin, 2002).

A silent meter's channels are left out of the likelihood, which costs a set of statistics for each set of silent
meters. A lost frame's are imputed instead. Where loads move slowly from sample to sample the last reading is carried
forward, for `detection.reconciliation` to correct. A frame whose clock has glitched then counts as lost. Elsewhere
they are drawn from the model, which counts a little information that is not there, and so is allowed for one sample
in five.
"""

from dataclasses import replace

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, IntArray, RealArray
from estimator.measurement.frames import Frames
from estimator.network.channels import Channels
from estimator.network.layout import Layout

LONGEST_DROPOUT = 7
# A channel's gap score rises by this for each sample that lacks it, and falls by one for each that has it.
_SCORE_OF_A_GAP = 4
_SILENT_AT = (LONGEST_DROPOUT + 1) * _SCORE_OF_A_GAP
_BACK_AT = _SILENT_AT - 10
# Cheap meters that report every ten seconds have gaps of up to four minutes.
LONGEST_HOLD = 31
# A held reading is a good guess if the typical current moves less than this between samples, and its variance
# over one step is below this share of that over the longest dropout. Independent loads have a share of 1.
LARGEST_STEP, _STEP_SHARE = 0.05, 0.7
# With a smaller share of whole samples, there is too little to make the model from which gaps could be drawn.
_FEWEST_WHOLE = 0.25
# One frame in a hundred of a cheap meter is off by 1° to 22°, while its clock jitters by under 0.1°. A change of the
# grid moves a voltage's size by more than this share of its turn. It takes three clocks to tell which one is off.
_SMALLEST_GLITCH, _SIZE_WITH_A_TURN, _FEWEST_CLOCKS = np.radians(0.5), 0.1, 3


def loads_move_slowly(channels: Channels, frames: Frames, *, so_far: bool = False) -> bool:
    """Whether neighbouring samples are alike, by the variogram of the currents' magnitudes, which no clock moves.

    A few dozen samples tell that only roughly, so loads that were slow `so_far` get the benefit of the doubt.
    """
    if len(frames) < 2 * LONGEST_DROPOUT:
        return False
    currents = ~channels.is_voltage
    magnitude, measured = np.abs(frames.values[:, currents]), frames.measured[:, currents]

    def variogram(lag: int) -> RealArray:
        paired = measured[lag:] & measured[:-lag]
        changes = np.square(magnitude[lag:] - magnitude[:-lag]) * paired
        return np.asarray(changes.sum(axis=0) / np.maximum(paired.sum(axis=0), 1))

    step, far, power = variogram(1), variogram(LONGEST_DROPOUT), np.abs(frames.mean()[currents]) ** 2
    seen = (far > 0) & (power > 0)
    if not seen.any() or np.median(step[seen] / power[seen]) > LARGEST_STEP**2:
        return False
    whole = measured[:, seen].all(axis=1).mean()
    return bool(whole < _FEWEST_WHOLE or np.median(step[seen] / far[seen]) < (1 if so_far else _STEP_SHARE))


def with_held_readings(
    layout: Layout, before: Frames, frames: Frames, interval: float, longest: int = LONGEST_DROPOUT
) -> Frames:
    """Each lost value replaced by its channel's last reading, moved as the voltages that did report have moved.

    A reading is held for at most `longest` samples, and `before` must reach back as far.
    """
    lacking = ~frames.known & ~frames.deenergised & layout.informative
    if not lacking.any():
        return frames
    whole = before + frames
    rows, columns, _, expected = _carried_forward(layout, whole, whole.measured, lacking, interval, longest)
    values, filled = frames.values.copy(), frames.filled.copy()
    values[rows, columns], filled[rows, columns] = expected, True
    return replace(frames, values=values, filled=filled)


def clock_glitches(layout: Layout, before: Frames, frames: Frames, interval: float) -> BoolArray:
    """The readings of frames whose voltage has turned against the other devices', and kept its size.

    Only the first such frame is a glitch, since a turn that lasts is a step of the clock or a change of the grid.
    Earlier glitches are `filled` in `before`, with the values that they came with.
    """
    channels, glitches = layout.channels, np.zeros(frames.values.shape, bool)
    whole, voltages = before + frames, np.flatnonzero(channels.is_voltage & layout.informative)
    witnesses = voltages[np.unique(channels.device[voltages], return_index=True)[1]]
    if _all_move_together(whole.values[max(len(before) - 1, 0) :, witnesses]):
        return glitches
    watched, turned = np.zeros((2, *whole.values.shape), bool)
    watched[:, witnesses] = whole.values[:, witnesses] != 0
    watched &= watched.sum(axis=1, keepdims=True) >= _FEWEST_CLOCKS
    # Two readings back must still lie within `before`, or the batching would matter.
    rows, columns, sources, expected = _carried_forward(
        layout, whole, whole.known, watched, interval, LONGEST_HOLD // 2
    )
    change = whole.values[rows, columns] / expected
    turn = np.abs(np.angle(change))
    turned[rows, columns] = (turn > _SMALLEST_GLITCH) & (np.abs(np.abs(change) - 1) < _SIZE_WITH_A_TURN * turn)
    first = turned[rows, columns] & ~turned[sources, columns] & (rows >= len(before))
    for row, column in zip(rows[first] - len(before), columns[first], strict=True):
        glitches[row] |= (channels.device == channels.device[column]) & frames.measured[row]
    return glitches


def _all_move_together(voltages: ComplexArray) -> bool:
    """A quick way to rule out a glitch in samples that are whole."""
    steps = voltages[1:] * voltages[:-1].conj()
    steps *= steps[:, :1].conj()
    return bool((np.abs(steps.imag) < _SMALLEST_GLITCH / 4 * steps.real).all())


def _carried_forward(
    layout: Layout, whole: Frames, usable: BoolArray, wanted: BoolArray, interval: float, reach: int
) -> tuple[IntArray, IntArray, IntArray, ComplexArray]:
    """The `wanted` entries of the last samples that have a `usable` reading within `reach` samples before them.

    Gives their rows and columns, that reading's row in the `whole`, and its value moved as the voltages have moved.
    """
    first = len(whole) - len(wanted)
    latest = np.maximum.accumulate(np.where(usable, np.arange(len(whole))[:, None], -1))
    rows, columns = np.nonzero(wanted)
    now = rows + first
    then = np.where(now > 0, latest[now - 1, columns], -1)
    recent = (then >= 0) & (now - then <= reach) & (whole.t[now] - whole.t[then] < (reach + 1) * interval)
    rows, columns, now, then = rows[recent], columns[recent], now[recent], then[recent]
    voltages = (whole.values * usable)[:, : layout.channels.voltage_count]
    pairs, pair = np.unique(now * len(whole) + then, return_inverse=True)
    movement = _common_movement(voltages[pairs % len(whole)], voltages[pairs // len(whole)])[pair]
    expected = whole.values[then, columns] * movement
    moved = (movement != 0) & ((expected != 0) | ~layout.channels.is_voltage[columns])
    return rows[moved], columns[moved], then[moved], expected[moved]


def _common_movement(then: ComplexArray, now: ComplexArray) -> ComplexArray:
    """For each row, the factor by which the voltages have moved, or zero if none was there both times.

    Its angle is the median, since one clock may have jumped.
    """
    products = now * then.conj()
    both = products != 0
    scale = np.abs(products).sum(axis=1) / np.maximum((np.abs(then) ** 2 * both).sum(axis=1), 1e-100)
    mean_turn = np.exp(1j * np.angle(products.sum(axis=1)))
    further = np.sort(np.where(both, np.angle(products * mean_turn.conj()[:, None]), np.pi), axis=1)
    rows, count = np.arange(len(both)), both.sum(axis=1)
    median = (further[rows, (count - 1) // 2] + further[rows, count // 2]) / 2
    return np.asarray(scale * mean_turn * np.exp(1j * median))


def first_gap_scores(reporting: BoolArray) -> IntArray:
    return np.where(reporting, 0, _SILENT_AT)


def gap_scores_after(scores: IntArray, present: BoolArray, count: int = 1) -> IntArray:
    """After `count` samples that have the `present` channels."""
    return np.where(present, np.maximum(scores - count, 0), np.minimum(scores + count * _SCORE_OF_A_GAP, _SILENT_AT))


def still_reporting(scores: IntArray, reporting: BoolArray) -> BoolArray:
    """A silent meter is used again after ten samples."""
    return np.asarray(np.where(reporting, scores < _SILENT_AT, scores <= _BACK_AT))
