"""Telling a lost frame from a silent meter.

A silent meter's channels are left out of the likelihood, which costs a factor for each set of silent meters. A lost
frame's are drawn from the model, which costs nothing but counts a little information that is not there. So a channel
may be filled in for one sample in five, and seven in a row. A silent meter is used again after ten samples.
"""

import numpy as np

from estimator.arrays import BoolArray, IntArray

_COST_OF_A_GAP = 4
_SILENT_AT = 8 * _COST_OF_A_GAP
_BACK_AT = _SILENT_AT - 10


def fresh_debt(heard: BoolArray) -> IntArray:
    return np.where(heard, 0, _SILENT_AT)


def after_samples(debt: IntArray, present: BoolArray, count: int = 1) -> IntArray:
    """Each channel's debt after `count` samples that have the `present` channels."""
    return np.where(present, np.maximum(debt - count, 0), np.minimum(debt + count * _COST_OF_A_GAP, _SILENT_AT))


def still_heard(debt: IntArray, heard: BoolArray) -> BoolArray:
    return np.asarray(np.where(heard, debt < _SILENT_AT, debt <= _BACK_AT))
