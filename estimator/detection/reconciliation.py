"""Moving held readings to where the other meters put them: data reconciliation (Crowe, 1996).

A reading that is held over a lost frame lags behind the loads, by far more than any meter's noise. So it is only the
prior, and is moved until the sample's residual is as near as it can be to that of the sample before. What is held is
then the residual. The model fills in only the change within a gap, and so cannot confirm itself over any longer time.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from estimator.arrays import IntArray, RealArray
from estimator.detection.residual_test import ResidualTest
from estimator.fit.quantiles import chi_square
from estimator.measurement.dropouts import LONGEST_HOLD
from estimator.measurement.frames import Frames

# A voltage follows from the currents, so its prior only keeps it bounded where no equation holds it. In per unit.
_STEP_OF_A_VOLTAGE, _SMALLEST_STEP = 0.005, 1e-9
# A machine that starts moves its load by up to this many usual steps. In a given gap, that has this chance.
_STEPS_OF_A_MACHINE, _CHANCE_OF_A_MACHINE = 100.0, 1e-3


def reconciled(test: ResidualTest, before: Frames, frames: Frames, usual_steps: RealArray) -> Frames:
    """`test` is that of single samples, and the frames follow those `before`. A prior widens with its reading's age."""
    channels, whole = test.reference.model.layout.channels, before.last(LONGEST_HOLD) + frames
    steps = np.where(channels.is_voltage, _STEP_OF_A_VOLTAGE, usual_steps + _SMALLEST_STEP)
    variances, meters = np.repeat(whole.ages() * steps**2 / 2, 2, axis=1), np.repeat(channels.meter, 2)
    values, errors, first = whole.values.copy(), test.errors(whole.values), len(whole) - len(frames)
    for row in range(max(first, 1), len(whole)):
        if len(held := variances[row].nonzero()[0]):
            response = test.real_operator[held]
            # The difference of two whitened residuals has a variance of 2.
            jump = (errors[row - 1] - errors[row]) / np.sqrt(2)
            change = _likeliest_change(response / np.sqrt(2), jump, variances[row, held], meters[held])
            values.view(float)[row, held] += change
            errors[row] += change @ response
    return replace(frames, values=values[first:])


def _likeliest_change(response: RealArray, jump: RealArray, variances: RealArray, meters: IntArray) -> RealArray:
    """Under the priors' `variances`, or with those of one meter widened, if a machine seems to have started there."""
    information, pull = response @ response.T, response @ jump

    def solved(prior: RealArray) -> RealArray:
        _, change, failed = lapack.dposv(information + np.diag(1 / prior), pull)
        return np.zeros_like(pull) if failed else np.asarray(change)

    change = solved(variances)
    # No wider prior could explain more than is left, or than this one has held back.
    threshold = chi_square(2, _CHANCE_OF_A_MACHINE)
    if jump @ jump - change @ pull < chi_square(len(jump), 0.05) and change @ (change / variances) < threshold:
        return change
    widened = (solved(np.where(meters == meter, _STEPS_OF_A_MACHINE**2, 1) * variances) for meter in np.unique(meters))
    best = max(widened, key=pull.__matmul__)
    return best if (best - change) @ pull > threshold else change
