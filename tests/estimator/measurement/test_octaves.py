"""The Haar transform and the memory that it fills, against the plain sums of the same samples."""

import numpy as np
import pytest

from estimator.measurement.frames import Frames
from estimator.measurement.memory import Segment


def absorbed(t, readings, batch):
    frames = Frames.of(t, readings)
    segment = Segment.empty(0, frames.usual_availability())
    for first in range(0, len(t), batch):
        some = frames[first : first + batch]
        segment = segment.absorbing(some, np.ones(len(some)), 1.0)
    return segment.closed(1.0).statistics()


def moments(rows):
    return rows.view(float).T @ rows.view(float)


def variances(statistics):
    return np.array([np.square(np.abs(band.rows)).sum() / band.count for band in statistics.details])


def test_the_bands_hold_the_samples_moments_however_they_are_spaced_or_batched():
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.choice([1, 1, 1, 2, 7, 9000], 500)).astype(float)
    readings = 1 + rng.normal(size=(500, 6)).view(complex)
    whole, pieces = absorbed(t, readings, 500), absorbed(t, readings, 7)
    assert whole.count == pytest.approx(500)
    assert moments(whole.pooled.rows) == pytest.approx(moments(readings))
    for one, other in zip(whole.bands, pieces.bands, strict=True):
        assert moments(one.rows) == pytest.approx(moments(other.rows))


def test_white_noise_is_flat_and_a_random_walk_grows_sixteenfold_in_two_octaves():
    t, steps = np.arange(4096.0), np.random.default_rng(1).normal(size=(4096, 16)).view(complex)
    assert variances(absorbed(t, steps, 128))[:4] == pytest.approx(16, rel=0.15)
    walk = variances(absorbed(t, steps.cumsum(axis=0), 128))
    assert walk[2:4] / walk[1:3] == pytest.approx(16, rel=0.25)


def test_samples_are_neighbours_by_their_times():
    statistics = absorbed(np.array([0.0, 1, 256, 257]), np.arange(4)[:, None] + 0j, 4)
    assert [(band.index, band.count) for band in statistics.details] == [(0, 2), (4, 1)]
