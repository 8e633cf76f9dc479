"""Lost frames and silent meters.

A silent meter's channels are left out of the likelihood, which costs a set of statistics for each set of silent
meters. A lost frame's are filled in instead. Where loads move slowly from sample to sample the last reading is held,
and what that gets wrong is learnt as noise. Elsewhere they are drawn from the model, which counts a little
information that is not there, and so is allowed for one sample in five.
"""

from dataclasses import replace

import numpy as np

from estimator.arrays import BoolArray, IntArray
from estimator.measurement.frames import Frames
from estimator.network.channels import Channels
from estimator.network.layout import Layout

LONGEST_DROPOUT = 7
# A channel's gap score rises by this for each sample that lacks it, and falls by one for each that has it.
_SCORE_OF_A_GAP = 4
_SILENT_AT = (LONGEST_DROPOUT + 1) * _SCORE_OF_A_GAP
_BACK_AT = _SILENT_AT - 10
# A held reading is a good guess if the typical current moves less than this between samples, and its variance
# over one step is below this share of that over the longest dropout.
_LARGEST_STEP, _STEP_SHARE = 0.03, 0.7


def loads_move_slowly(channels: Channels, frames: Frames) -> bool:
    """Whether neighbouring samples are alike, by the variogram of the currents."""
    values, measured = frames.values[:, ~channels.is_voltage], frames.measured[:, ~channels.is_voltage]

    def variogram(lag: int) -> np.ma.MaskedArray:
        changes = np.abs(values[lag:] - values[:-lag]) ** 2
        return np.ma.asarray(np.ma.masked_array(changes, ~(measured[lag:] & measured[:-lag])).mean(axis=0))

    if len(frames) < 2 * LONGEST_DROPOUT:
        return False
    step, power = variogram(1), np.abs(frames.mean()[~channels.is_voltage]) ** 2
    relative, share = (step / power).compressed(), (step / variogram(LONGEST_DROPOUT)).compressed()
    return bool(len(share) and np.median(relative) < _LARGEST_STEP**2 and np.median(share) < _STEP_SHARE)


def with_held_readings(layout: Layout, before: Frames, frames: Frames, interval: float) -> Frames:
    """Each lost value replaced by its channel's last reading, moved as the voltages that did report have moved."""
    lacking = ~frames.known & ~frames.deenergised & layout.informative
    if not lacking.any():
        return frames
    whole, values, filled = before + frames, frames.values.copy(), frames.filled.copy()
    voltages = (whole.values * whole.measured)[:, : layout.channels.voltage_count]
    for lag in range(1, LONGEST_DROPOUT + 1):
        rows = np.flatnonzero(lacking.any(axis=1))
        rows = rows[rows + len(before) >= lag]
        now, then = rows + len(before), rows + len(before) - lag
        weight = (np.abs(voltages[then]) ** 2 * (voltages[now] != 0)).sum(axis=1)
        movement = (voltages[now] * voltages[then].conj()).sum(axis=1) / np.maximum(weight, 1e-100)
        recent = (weight > 0) & (whole.t[now] - whole.t[then] < (LONGEST_DROPOUT + 1) * interval)
        held = lacking[rows] & whole.measured[then] & recent[:, None]
        values[rows] = np.where(held, whole.values[then] * movement[:, None], values[rows])
        filled[rows] |= held
        lacking[rows] &= ~held
    return replace(frames, values=values, filled=filled)


def first_gap_scores(reporting: BoolArray) -> IntArray:
    return np.where(reporting, 0, _SILENT_AT)


def gap_scores_after(scores: IntArray, present: BoolArray, count: int = 1) -> IntArray:
    """After `count` samples that have the `present` channels."""
    return np.where(present, np.maximum(scores - count, 0), np.minimum(scores + count * _SCORE_OF_A_GAP, _SILENT_AT))


def still_reporting(scores: IntArray, reporting: BoolArray) -> BoolArray:
    """A silent meter is used again after ten samples."""
    return np.asarray(np.where(reporting, scores < _SILENT_AT, scores <= _BACK_AT))
