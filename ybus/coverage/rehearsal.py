"""The estimator itself, run on made-up samples. What it then says of its deviations is the forecast.

There are up to 108,000, with the declared noise. Each load wanders by `--spread`, and moves by 1 % from one sample to
the next.
"""

import numpy as np
from scipy.signal import lfilter

from estimator import Estimate, Estimator
from estimator.arrays import ComplexArray
from estimator.modelled.gaussian import meter_covariance
from ybus.coverage.typical import LOAD_STEP, Typical

_RATE, _BATCH = 30, 512
_SLACK_SPREAD, _SLACK_STEP = 2e-3, 1e-4


def rehearsed(typical: Typical, samples: int, spread: float) -> Estimate:
    """Each load wanders on its own, with the relative standard deviation `spread`."""
    random, response, channels = np.random.default_rng(0), typical.response, typical.network.channels
    loads = _Wander(random, len(typical.loads), spread, LOAD_STEP)
    slack = _Wander(random, 1, _SLACK_SPREAD, _SLACK_STEP)
    noise = np.linalg.cholesky(meter_covariance(response.feeder, typical.noise, typical.readings)).T
    estimator = Estimator(typical.network)
    for first in range(0, samples, _BATCH):
        count = min(_BATCH, samples - first)
        readings = typical.readings + loads.next(count) @ response.to_loads
        readings += slack.next(count).real * (typical.source @ response.to_source)
        readings += (random.standard_normal((count, len(noise))) @ noise).view(complex)
        v, i = np.hsplit(np.where(channels.metered, readings * typical.polarity, np.nan), [channels.voltage_count])
        estimator.update(v, i, (first + np.arange(count)) / _RATE)
    return estimator.estimate()


class _Wander:
    """Complex first-order autoregressions of this `spread`, which move by `step` from one sample to the next."""

    def __init__(self, random: np.random.Generator, width: int, spread: float, step: float) -> None:
        self._random, self._width = random, width
        self._memory = 1 - (step / max(spread, step)) ** 2 / 2
        self._kick = spread * np.sqrt(1 - self._memory**2)
        self._state = spread * self._memory * self._draws(1)

    def next(self, count: int) -> ComplexArray:
        values, self._state = lfilter([self._kick], [1, -self._memory], self._draws(count), axis=0, zi=self._state)
        return np.asarray(values)

    def _draws(self, count: int) -> ComplexArray:
        return np.asarray(self._random.standard_normal((count, 2 * self._width)).view(complex) / np.sqrt(2))
