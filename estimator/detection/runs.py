"""The test that every sample passes through: χ² tests on aligned runs of 1, 2, 4 … samples, all linearised once.

Under white noise a run's sum is tested. Where noise lingers, the sum of the run before it is subtracted first, which
makes it a Haar detail with the noise of its octave.

Runs of doubling length make this a window-limited generalised likelihood ratio test (Lai, 1995).
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

import numpy as np
from scipy.sparse import csr_array

from estimator.arrays import IntArray
from estimator.detection.residual_test import ReferenceModel, ResidualTest
from estimator.measurement.frames import Frames
from estimator.measurement.octaves import OCTAVES_IN_A_BAND, band_of
from estimator.measurement.statistics import Statistics

WINDOW = 128
# Jumps are tested over runs up to this long, and only once so many runs of a length have shown its noise.
LONGEST_JUMP, _RUNS_TO_LEARN_FROM = 32, 16


@dataclass(frozen=True)
class Alarm:
    """The runs of these `lengths` that end with the window's sample number `end` have failed."""

    end: int
    lengths: tuple[int, ...]


class RunTests:
    """The tests at a linearisation point, which holds samples like those to come."""

    def __init__(self, reference: ReferenceModel, point: Statistics, rate: float) -> None:
        self._reference, self._point, self._rate = reference, point, rate
        self._tests: dict[int, ResidualTest] = {}
        self._longest = WINDOW if reference.trusted else 1
        if not reference.noise.white:
            self._longest = min(self._longest, LONGEST_JUMP, max(int(reference.count / _RUNS_TO_LEARN_FROM), 1))

    def of_length(self, length: int) -> ResidualTest:
        octave = 0 if self._reference.noise.white else length.bit_length() - 1
        band = band_of(octave + OCTAVES_IN_A_BAND - 1)
        if band not in self._tests:
            reference = self._reference.under(self._reference.noise.bound(octave))
            self._tests[band] = ResidualTest(reference, self._point, self._rate, one_sample=True)
        return self._tests[band]

    def first_alarm(self, earlier: Frames, window: Frames, tested: int) -> Alarm | None:
        """Among the runs that end after the first `tested` samples of the window, which follows `earlier`."""
        white = self._reference.noise.white
        earlier = earlier[:0] if white else earlier.last(LONGEST_JUMP)
        ends, lengths, members = _runs(tested, len(window), self._longest, len(earlier), white)
        values = np.vstack([earlier.values, window.values])
        values = values[len(values) - members.shape[1] :]
        if white:
            test = self.of_length(1)
            # The reference model's own error does not average out over a run, as noise does.
            failed = ~(test.severity(members @ test.errors(values)) <= 1 + (lengths - 1) / self._reference.count)
        else:
            details, failed = (members @ values.view(float)).view(complex), np.zeros(len(ends), bool)
            for test, same in groupby(np.unique(lengths).tolist(), key=self.of_length):
                shortest, *longer = same
                chosen = slice(*np.searchsorted(lengths, [shortest, max([shortest, *longer]) + 1]))
                failed[chosen] = ~(test.severity(test.errors(details[chosen])) <= 1)
        if not failed.any():
            return None
        end = int(ends[failed].min())
        return Alarm(end, tuple(lengths[failed & (ends == end)].tolist()))

    def onset(self, earlier: Frames, window: Frames, length: int) -> int:
        """Where in the window the change began that its last `length` samples show: the likeliest change point."""
        test = self.of_length(length)
        errors = test.errors(window.values[::-1].copy())
        if not self._reference.noise.white:
            before = (earlier + window[: len(window) - length]).last(length)
            errors = errors[: length + length // 2] - test.errors(before.values[: (length + 1) // 2]).mean(axis=0)
        sums = np.cumsum(errors, axis=0) / np.sqrt(np.arange(1, len(errors) + 1))[:, None]
        return len(window) - 1 - int(test.severity(sums).argmax())


@lru_cache(maxsize=1024)
def _runs(first: int, last: int, longest: int, earlier: int, white: bool) -> tuple[IntArray, IntArray, csr_array]:
    """The aligned runs that end after `first`, the shortest first: their ends, their lengths, and the matrix of unit
    rows that forms each from the last samples."""
    lengths, ends = 2 ** np.arange(longest.bit_length())[:, None], np.arange(first + 1, last + 1)
    reach = lengths if white else 2 * lengths
    rows, columns = np.nonzero((ends % lengths == 0) & (ends - reach >= -earlier))
    ends, lengths, reach = ends[columns, None], lengths[rows], reach[rows]
    samples = np.arange((ends - reach).min(initial=last), last)
    signs = np.where(samples < ends - lengths, -1, 1) * ((ends - reach <= samples) & (samples < ends))
    return ends.ravel(), lengths.ravel(), csr_array(signs / np.sqrt(reach))
