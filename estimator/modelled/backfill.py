"""Samples that come after later ones. Each adds its normal equations, under the state that was in force at its time.

Where part of an instant has counted already, what that part alone would add is taken off again. Late samples never meet
the screen, so they prove no event.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.fit.residuals import BandResiduals
from estimator.measurement.conditioning import frames_of, in_slack_frame, with_dead_nodes
from estimator.measurement.frames import Frames
from estimator.measurement.memory import Memory, Segment
from estimator.measurement.statistics import Statistics
from estimator.modelled.equations import LoadedEquations
from estimator.modelled.feeder import Response
from estimator.modelled.fit import Fit, fitted
from estimator.modelled.learnt import availability, is_consistent
from estimator.modelled.stream import Stream

_MOST_GATHERED_PHASORS = 2**17
# Fewer samples with the same channels are not worth a fit.
_FEWEST_ALIKE = 8
# A sample is wild if its residual is this many times further from its neighbours' than is usual.
_WILD, _NEIGHBOURS = 8, 5


def gather(stream: Stream, t: RealArray, readings: ComplexArray, given: BoolArray) -> None:
    stream.health.offered += int((~given.any(axis=1)).sum())
    stream.health.received += (~np.isnan(readings) & ~given).sum(axis=0)
    for time, row, earlier in zip(t.tolist(), readings, given, strict=True):
        if time in stream.late:
            before, earlier = stream.late[time]
            row = np.where(np.isnan(row), before, row)
        stream.late[time] = row, earlier
        if len(stream.late) * len(row) >= _MOST_GATHERED_PHASORS:
            absorb_late(stream)
            # Before the first fit, nothing can be made of them.
            stream.incomplete, stream.late = stream.incomplete + len(stream.late), {}


def absorb_late(stream: Stream) -> None:
    if stream.learnt is None or not stream.late:
        return
    layout, t = stream.feeder.layout, np.array(sorted(stream.late))
    readings, given = (np.array(part) for part in zip(*(stream.late[time] for time in t.tolist()), strict=True))
    frames = in_slack_frame(layout, stream.health.applied(with_dead_nodes(layout, frames_of(layout, t, readings))))
    stream.late = {}
    ends = np.array([end for end, _ in stream.past])
    epoch = np.searchsorted(ends, t, side="right")
    in_a_step = (np.abs(t[:, None] - ends) < (stream.settling + 0.5) * stream.interval).any(axis=1)
    kinds = np.column_stack([epoch, np.packbits(np.hstack([frames.measured, given]), axis=1)])
    kind = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
    stream.outliers += int((in_a_step & ~given.any(axis=1)).sum())
    for chosen in ((kind == own) & ~in_a_step for own in np.unique(kind[~in_a_step])):
        first = int(chosen.argmax())
        new = not given[first].any()
        if chosen.sum() < _FEWEST_ALIKE:
            stream.incomplete += int(chosen.sum()) * new
            continue
        response = stream.known.response
        response = response.under(stream.past[epoch[first]][1]) if epoch[first] < len(ends) else response
        try:
            used = _absorb(stream, response, frames[chosen], given[first])
        except (FloatingPointError, np.linalg.LinAlgError):
            used = 0
        stream.outliers += (int(chosen.sum()) - used) * new


def _absorb(stream: Stream, response: Response, frames: Frames, given: BoolArray) -> int:
    """Samples of one state with the same channels. Returns how many were of use."""
    known = response.live(frames.measured[0])
    frames = frames[~_wild(stream, response, frames.without(~known))]
    whole = _fit(stream, response, frames, known)
    if not is_consistent(whole):
        return 0
    sums = whole.present + _fit(stream, response, frames, known & given).present * -1 if given.any() else whole.present
    age = (stream.baseline.t[-1] - frames.t.mean()) / stream.interval
    stream.learnt = replace(stream.known, earlier=stream.known.earlier + sums * stream.forgetting ** max(age, 0))
    return len(frames)


def _fit(stream: Stream, response: Response, frames: Frames, known: BoolArray) -> Fit:
    learnt = stream.known
    memory = Memory(Segment.empty(0, availability(response, known)), stream.interval).absorbing(frames, 1).committed()
    statistics = memory.statistics() if known[stream.feeder.layout.channels.is_voltage].any() else []
    return fitted(response, learnt.posterior, learnt.noise, learnt.earlier, statistics)


def _wild(stream: Stream, response: Response, frames: Frames) -> BoolArray:
    learnt, statistics = stream.known, Statistics.of(frames, 0)
    equations = LoadedEquations(response, statistics.known, learnt.posterior.gains, mean=False)
    errors = BandResiduals(equations, statistics, statistics.pooled, learnt.noise.bands[0]).errors
    distance = np.linalg.norm(errors - median_filter(errors, (_NEIGHBOURS, 1), mode="mirror"), axis=1)
    return np.asarray(distance > _WILD * np.median(distance))
