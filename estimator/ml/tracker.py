"""Method `ml` as a stream: judge each sample, absorb it, and refit on a schedule.

Everything here is scheduled by sample count, so the outcome does not depend on how the samples were batched.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from estimator.arrays import ComplexArray, IntArray, RealArray
from estimator.ml import gaps
from estimator.ml.knowledge import Knowledge
from estimator.ml.memory import Memory, Segment
from estimator.ml.stream import ANCHOR, WINDOW, Stream, heard
from estimator.ml.suspects import deliberate, review_recent, suspect
from estimator.ml.warmup import WARMUP, first_assessment
from estimator.ml.window import Window
from estimator.results import Event


def track(stream: Stream, t: RealArray, samples: ComplexArray) -> list[Event]:
    arrived = Window.of(t, samples)
    live = np.asarray(arrived.values[:, : stream.layout.n].view(float).any(axis=1))
    stream.blackout = not live[-1]
    _take(stream, arrived if live.all() else arrived[live])
    events, stream.events = stream.events, []
    return events


def _take(stream: Stream, arrived: Window) -> None:
    while len(arrived):
        if stream.knowledge is None:
            taken = _warm_up(stream, arrived)
        elif len(stream.suspects):
            taken = deliberate(stream, arrived[:1])
        else:
            taken = _watch(stream, arrived[: max(min(WINDOW - len(stream.window), stream.due - stream.age), 1)])
        arrived = arrived[taken:]
        _keep_schedule(stream)


def _warm_up(stream: Stream, arrived: Window) -> int:
    taken = arrived[: WARMUP - len(stream.window)]
    stream.window, stream.newest = stream.window + taken, taken[-1:]
    if len(stream.window) >= WARMUP:
        samples, stream.window = stream.window, stream.window[:0]
        assessment, kept = first_assessment(stream.layout, samples.samples, stream.false_alarm_rate)
        end = int(np.flatnonzero(kept)[-1]) + 1
        stream.outliers += int((~kept[:end]).sum())
        pattern = samples[kept].usual_pattern()
        stream.adopt(Knowledge.of(Memory(Segment.empty(0, pattern)), assessment))
        stream.restart(samples[kept], pattern)
        # Odd samples at the end may be the first of a change.
        _take(stream, samples[end:])
    return len(taken)


def _watch(stream: Stream, arrived: Window) -> int:
    """Pass samples into the window up to the first alarm, and return how many were dealt with."""
    regular = arrived.follows(stream.pattern)
    if regular[0]:
        arrived = arrived[: len(arrived) if regular.all() else int(regular.argmin())]
    else:
        conformed = _irregular(stream, arrived[:1])
        if conformed is None:
            return 1
        arrived = conformed
    before, window = len(stream.window), stream.window + arrived
    judge, screen = stream.known.judge, stream.screen
    ends, lengths, members = _runs(before, len(window), WINDOW if judge.trusted else 1)
    singles = screen.errors(window.values[len(window) - members.shape[1] :])
    # The judge's own error does not average out over a run, as noise does.
    passed = screen.severity(members @ singles) <= lengths * (1 + (lengths - 1) / judge.count)
    end = len(window) if passed.all() else int(ends[passed.argmin()])
    stream.window, stream.age = window[:end], stream.age + end - before
    if regular[0] and stream.debt.any():
        stream.debt = gaps.after_samples(stream.debt, heard(stream.pattern), end - before)
    for length in lengths[~passed & (ends == end)]:
        if suspect(stream, int(length)):
            return end - before
    stream.newest = stream.window[-1:]
    return end - before


def _irregular(stream: Stream, sample: Window) -> Window | None:
    """A sample with other channels or other dead nodes than usual, made regular, or None if it was set aside."""
    n, usual = stream.layout.n, stream.pattern
    dead = sample.patterns[0, 2 * n :] | (usual[2 * n :] & ~sample.measured[0, :n])
    if not np.array_equal(dead, usual[2 * n :]) and stream.screen_on(sample).alarmed:
        stream.suspects, stream.sudden = sample, True
        return None
    stream.debt = gaps.after_samples(stream.debt, heard(sample.patterns[0]))
    known = gaps.still_heard(stream.debt, heard(usual))
    pattern = np.concatenate([known[:n] | dead, known[n:] & ~dead, dead])
    if not np.array_equal(pattern, usual):
        stream.flush()
        stream.adopt(replace(stream.known, memory=stream.known.memory.committed(pattern=pattern)))
        # The sample may be wild, so it gives the anchor only the channels that the old one lacks.
        stale = (stream.anchor.values == 0) & ~stream.anchor.measured | np.tile(dead != usual[2 * n :], 2)
        values = np.where(stale, sample.values, stream.anchor.values)
        stream.anchor_at(Window(stream.anchor.t, values, stream.anchor.measured | stale & sample.measured))
    return stream.conformed(sample)


def _keep_schedule(stream: Stream) -> None:
    if stream.knowledge is None or len(stream.suspects):
        return
    if stream.age >= stream.due:
        if len(stream.window):
            stream.anchor_at(stream.window if len(stream.window) >= ANCHOR else stream.anchor + stream.window)
        stream.flush()
        review_recent(stream)
        stream.refit()
    elif len(stream.window) >= WINDOW:
        stream.flush()


@lru_cache(maxsize=512)
def _runs(first: int, last: int, longest: int) -> tuple[IntArray, IntArray, csr_array]:
    """The aligned runs of 1, 2, 4 … samples that end after `first`, in order of time: their ends, their lengths, and
    the matrix that sums each from the last samples of the window."""
    ends, lengths = np.arange(first + 1, last + 1)[:, None], 2 ** np.arange(longest.bit_length())
    rows, columns = np.nonzero(ends % lengths == 0)
    ends, lengths = ends[rows], lengths[columns, None]
    samples = np.arange((ends - lengths).min(), last)
    return ends.ravel(), lengths.ravel(), csr_array((ends - lengths <= samples) & (samples < ends), dtype=float)
