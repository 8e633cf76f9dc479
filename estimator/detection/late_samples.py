"""Bad-data tests for samples that have no live neighbours to be held against (Abur and Expósito).

Under white noise each sample and each aligned run is tested against the model, as in the live stream. Where noise
lingers the model is only as good as the meters' wander, so a sample must also agree with a neighbour among the others.
"""

from dataclasses import replace

import numpy as np

from estimator.arrays import BoolArray, IntArray
from estimator.detection.monitor import Monitor
from estimator.detection.reconciliation import reconciled
from estimator.detection.residual_test import ResidualTest
from estimator.detection.runs import WINDOW
from estimator.measurement.frames import Availability, Frames
from estimator.measurement.noise import BandNoise, step_errors
from estimator.measurement.statistics import Statistics

_LINEARISATION_SAMPLES = 16
# A failure is looked at again at its own operating point, until so many in a row have been confirmed.
_CONFIRMATIONS = 8
_NEIGHBOURS = 1.5


class LateScreen:
    """`frames` are the samples with just the channels of `availability`, their gaps drawn from the model.

    They are `testable` if that could be done and leaves an equation. Of those, some have `passed` under `topology`.
    """

    def __init__(self, monitor: Monitor, topology: int, availability: Availability, frames: Frames) -> None:
        self._monitor, self._topology, self._availability = monitor, topology, availability
        spectrum, channels = monitor.reference.noise, monitor.reference.model.layout.channels
        self._noise = spectrum.bands[0] if spectrum.white else spectrum.of_mean(0) + step_errors(channels)
        self.frames = frames.without(~availability.reporting)
        self._point = _typical(self.frames.padded())
        self._test = self._tested(self._point, self._noise, one_sample=True)
        self.testable = self._fill() & bool(self._test.residuals.dimension)
        if monitor.slow_loads and self.frames.filled.any():
            self._reconcile(spectrum.bound(0))
        self.passed = self.testable.copy()
        for octave in range(WINDOW.bit_length() if spectrum.white and monitor.reference.trusted else 1):
            self._test_runs(2**octave)
        if not spectrum.white:
            self._test_jumps(spectrum.bound(0))
        # It may be only what was filled in that is wrong, as when a load steps while its meter's frame is lost.
        self.testable &= self.passed | ~self.frames.filled.any(axis=1)

    def _tested(self, frames: Frames, noise: BandNoise, *, one_sample: bool = False) -> ResidualTest:
        known = np.broadcast_to(self._availability.known, frames.values.shape)
        statistics = Statistics.of(replace(frames, measured=known), self._topology)
        return ResidualTest(self._monitor.reference.under(noise), statistics, self._monitor.rate, one_sample=one_sample)

    def _fill(self) -> BoolArray:
        """Which samples are whole now."""
        frames = self.frames
        gaps = self._availability.known & ~self._availability.deenergised & ~frames.known
        values, whole = frames.values.copy(), np.asarray(~gaps.any(axis=1))
        for row in np.flatnonzero(~whole) if self._monitor.reference.trusted else ():
            if (drawn := self._test.filled(values[row], gaps[row], float(frames.t[row]))) is not None:
                values[row], whole[row] = drawn, True
        self.frames = replace(frames, values=values, filled=frames.filled | gaps)
        return whole

    def _reconcile(self, noise: BandNoise) -> None:
        rows, test = np.flatnonzero(self.testable), self._tested(self._point, noise, one_sample=True)
        held = self.frames[rows]
        moved = reconciled(test, held[:0], held, held.usual_steps())
        self.frames.values[rows], self.testable[rows] = moved.values, moved.fresh

    def _test_runs(self, length: int) -> None:
        rows = np.flatnonzero(self.passed)
        if len(rows) < length:
            return
        runs: IntArray = np.minimum(np.arange(0, len(rows), length), len(rows) - length)[:, None] + np.arange(length)
        sums = self._test.errors(self.frames.values[rows])[runs].sum(axis=1) / np.sqrt(length)
        # The reference model's own error does not average out over a run, as noise does.
        failed = ~(self._test.severity(sums) <= 1 + (length - 1) / self._monitor.reference.count)
        confirmed = 0
        for run in rows[runs[failed]]:
            if confirmed >= _CONFIRMATIONS or self._tested(self.frames[run], self._noise).alarmed:
                self.passed[run], confirmed = False, confirmed + 1
            else:
                confirmed = 0

    def _test_jumps(self, noise: BandNoise) -> None:
        """A sample is a spike if it has neighbours and agrees with neither."""
        rows = np.flatnonzero(self.passed)
        if len(rows) < 2:
            return
        frames, test = self.frames[rows], self._tested(self._point, noise, one_sample=True)
        neighbours = np.diff(frames.t) < _NEIGHBOURS * self._monitor.interval
        agree = neighbours & (test.severity(np.diff(test.errors(frames.values), axis=0) / np.sqrt(2)) <= 1)
        self.passed[rows[_on_either_side(neighbours) & ~_on_either_side(agree)]] = False


def _on_either_side(of_pairs: BoolArray) -> BoolArray:
    return np.asarray(np.append(of_pairs, False) | np.append(False, of_pairs))


def _typical(frames: Frames) -> Frames:
    """The samples nearest to the median of all, so that no wild one is among them."""
    centre = np.median(frames.values.real, axis=0) + 1j * np.median(frames.values.imag, axis=0)
    return frames[np.argsort(np.abs(frames.values - centre).sum(axis=1), kind="stable")[:_LINEARISATION_SAMPLES]]
