"""Testing samples against the reference model and, where noise lingers, against the samples just before them.

Under white noise the model itself is the best baseline. Real meters wander, so there the jump between neighbouring
stretches is tested instead, against the noise of that timescale: a two-window change detector (Basseville and
Nikiforov, 1993). The earlier stretch's residual is taken for the meters' present error, and subtracted.
"""

from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.detection.hypotheses import Hypothesis
from estimator.detection.residual_test import ReferenceModel, ResidualTest, orthonormal
from estimator.detection.runs import LONGEST_JUMP
from estimator.fit.quantiles import chi_square
from estimator.fit.residuals import Residuals
from estimator.measurement.dropouts import LONGEST_DROPOUT, LONGEST_HOLD
from estimator.measurement.frames import Frames
from estimator.measurement.noise import BandNoise, absolute_errors, step_errors, transient_errors
from estimator.measurement.statistics import Statistics

_CHANCE_OF_A_REAL_STEP = 1e-4
# A voltage that moves by this much at every meter has sagged or swollen, whatever else has happened.
_SAG = 0.015
_COLLAPSED = 0.25
# The baseline's gaps have been reconciled, which finds any larger step of a current than this share of it.
_UNSEEN_STEP = 0.05
# After a gap of this many seconds, even meters that seemed to have white noise may have wandered.
_LONG_GAP_SECONDS = 3600


@dataclass(frozen=True, eq=False)
class Monitor:
    """`baseline` holds the last samples that passed, `interval` seconds apart. `rate` is the false-alarm rate."""

    reference: ReferenceModel
    topology: int
    baseline: Frames
    interval: float
    slow_loads: bool
    rate: float

    @property
    def noise_is_white(self) -> bool:
        return self.reference.noise.white

    @property
    def may_wander_unseen(self) -> bool:
        """Noise seems white until its wander has had time to show. While the loads hardly move, wander looks just like
        a faint change of the lines, so such a change is left for the next refit to learn as noise."""
        return self.noise_is_white and self.slow_loads

    def test(self, frames: Frames, *, as_filled: bool = False) -> ResidualTest:
        """Of the sum of these samples, in the channels that were measured, or with those that were filled in too."""
        noise, statistics = self.compared(frames, as_filled=as_filled)
        return ResidualTest(self.reference.under(noise), statistics, self.rate)

    def test_under(self, hypothesis: Hypothesis, frames: Frames) -> ResidualTest:
        noise, statistics = self.compared(frames)
        return ResidualTest(hypothesis.reference.under(noise), statistics.under(hypothesis.topology), self.rate)

    def compared(self, frames: Frames, *, as_filled: bool = False) -> tuple[BandNoise, Statistics]:
        """The noise of the comparison, and the samples less the error that the baseline shows."""
        frames = frames if as_filled else self._alike(frames.only_measured())
        before = self.baseline.last(0 if self.noise_is_white else len(frames))
        noise, compared = self.reference.noise.bands[0], frames
        if len(before):
            # A meter's errors are relative, so a reading that has collapsed has lost them too.
            kept = np.abs(frames.values) > _COLLAPSED * np.abs(before.mean())
            compared = replace(frames, values=frames.values - self._error_of(before) * kept)
            noise = self.reference.noise.of_jump(before.t, frames.t, self.interval)
        if self.slow_loads and not as_filled and (frames.filled.any() or before.filled.any()):
            noise += self._noise_of_gaps(before, frames)
        return noise, Statistics.of(compared, self.topology)

    def tolerates(self, frames: Frames) -> bool:
        """Whether real meters could do this unaided: no channel and no line stands out beyond their usual steps."""
        if not len(self.baseline) or (self.noise_is_white and frames.t[0] - self.baseline.t[-1] < _LONG_GAP_SECONDS):
            return False
        noise, statistics = self.compared(frames)
        channels, before = self.reference.model.layout.channels, self.baseline.last(len(frames)).mean()
        moved = np.abs(statistics.level.mean - before) * (before != 0) * ~statistics.availability.deenergised
        steps = step_errors(channels) + transient_errors(channels, moved)
        reference = replace(self.reference.under(noise + steps * statistics.count), trusted=True)
        test = ResidualTest(reference, statistics, _CHANCE_OF_A_REAL_STEP)
        of_channels = orthonormal(np.stack([test.operator.real, test.operator.imag], axis=1)) @ test.error
        limit = chi_square(2, _CHANCE_OF_A_REAL_STEP / len(channels))
        return not test.alarmed and bool(np.square(of_channels).sum(axis=1).max() < limit)

    def follows_a_gap(self, frames: Frames) -> bool:
        return not len(self.baseline) or bool(frames.t[0] - self.baseline.t[-1] > LONGEST_JUMP * self.interval)

    def in_a_sag(self, frames: Frames) -> bool:
        """Whether the last of these samples has a voltage far from the baseline's at every meter."""
        channels, sample = self.reference.model.layout.channels, frames.last(1)
        before, now = np.abs(self.baseline.last(LONGEST_DROPOUT).mean()), np.abs(sample.values[0])
        compared = channels.is_voltage & sample.measured[0] & (before > 0)
        moved = compared & (np.abs(now - before) > _SAG * before)
        return len(set(channels.meter[moved])) == len(set(channels.meter[compared])) > 1

    def _alike(self, frames: Frames) -> Frames:
        """Samples that have lost different frames, made comparable."""
        if self.slow_loads:
            return frames.padded()
        return frames if len(frames) <= 4 or (frames.known == frames.known[0]).all() else frames.grouped()[0]

    def _noise_of_gaps(self, before: Frames, frames: Frames) -> BandNoise:
        """What the gaps in two stretches may add to the difference of their means, times len(`frames`).

        Loads move in steps, so one gap can be far worse than the usual one, whose error is part of the noise.
        """
        channels = self.reference.model.layout.channels
        stretch = self.baseline.last(len(before) + LONGEST_HOLD) + frames
        errors = (stretch.padding_errors() * stretch.filled)[-len(before) - len(frames) :]
        unseen = np.minimum(errors[: len(before)], _UNSEEN_STEP * np.abs(before.values)) * ~channels.is_voltage
        of_before = _variance_of_a_sum(unseen) * len(frames) / max(len(before), 1) ** 2
        return absolute_errors(channels, of_before + _variance_of_a_sum(errors[len(before) :]) / len(frames))

    def _error_of(self, frames: Frames) -> ComplexArray:
        statistics = Statistics.of(frames, self.topology)
        residuals = Residuals.pooled(self.reference.model, statistics, self.reference.noise.of_mean(0))
        return residuals.likeliest_error(residuals.errors.mean(axis=0))


def _variance_of_a_sum(errors: RealArray) -> RealArray:
    """Of each column. The errors within one gap add up, and those of different gaps do not."""
    in_gap = np.cumsum(errors, axis=0)
    in_gap -= np.maximum.accumulate(in_gap * (errors == 0))
    return np.asarray((errors * (2 * in_gap - errors)).sum(axis=0))
