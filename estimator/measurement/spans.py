"""The stretches of time that a set of statistics covers, as rows of first and last time, in order and apart."""

import numpy as np

from estimator.arrays import RealArray

_MOST_SPANS = 256
# Samples further apart than this many intervals have lost one between them.
_NEIGHBOURS = 1.5


def spans_of(t: RealArray) -> RealArray:
    return np.column_stack([t, t])


def united(first: RealArray, second: RealArray, interval: float) -> RealArray:
    """Beyond a fixed number of spans, the gaps between the oldest are forgotten."""
    spans = np.vstack([first, second])
    if not len(spans):
        return spans
    starts, ends = spans[np.argsort(spans[:, 0], kind="stable")].T
    ends = np.maximum.accumulate(ends)
    breaks = np.flatnonzero(starts[1:] - ends[:-1] > _NEIGHBOURS * interval)[1 - _MOST_SPANS :]
    return np.column_stack([starts[np.append(0, breaks + 1)], ends[np.append(breaks, -1)]])


def distance(spans: RealArray, t: RealArray) -> RealArray:
    """How far each time lies from the nearest span. Within one, that is zero."""
    following = np.searchsorted(spans[:, 0], t, "right")
    since, until = t - np.append(-np.inf, spans[:, 1])[following], np.append(spans[:, 0], np.inf)[following] - t
    return np.asarray(np.maximum(np.minimum(since, until), 0))
