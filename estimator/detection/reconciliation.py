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
from estimator.measurement.dropouts import LARGEST_STEP, LONGEST_HOLD
from estimator.measurement.frames import Frames

# A voltage follows from the currents, so its prior only keeps it bounded where no equation holds it. In per unit.
_STEP_OF_A_VOLTAGE, _SMALLEST_STEP = 0.005, 1e-9
# A machine that starts moves its load by about this share. In a given gap, that has this chance.
_STEP_OF_A_MACHINE, _CHANCE_OF_A_MACHINE = 0.3, 1e-3
# A fit is too poor for want of a machine if it is worse than this share of good ones.
_GOOD_FITS = 0.95


def reconciled(test: ResidualTest, before: Frames, frames: Frames, usual_steps: RealArray) -> Frames:
    """`test` is that of single samples, and the frames follow those `before`. A prior widens with its reading's age.

    A sample with no equation to spare is then all the model's own making, and no longer `fresh`.
    """
    channels, whole = test.reference.model.layout.channels, before.last(LONGEST_HOLD) + frames
    sizes = np.abs(whole.values) * ~channels.is_voltage
    of_currents = np.minimum(usual_steps, LARGEST_STEP * sizes) + _SMALLEST_STEP
    wander = whole.ages() * np.where(channels.is_voltage, _STEP_OF_A_VOLTAGE, of_currents) ** 2
    # Each has a real and an imaginary part.
    variances, machines = (np.repeat(x / 2, 2, axis=1) for x in (wander, (_STEP_OF_A_MACHINE * sizes) ** 2))
    meters = np.repeat(channels.meter, 2)
    values, errors, first = whole.values.copy(), test.errors(whole.values), len(whole) - len(frames)
    fresh = whole.fresh.copy()
    for row in range(max(first, 1), len(whole)):
        if len(held := variances[row].nonzero()[0]):
            # The difference of two whitened residuals has a variance of 2.
            response, jump = test.real_operator[held] / np.sqrt(2), (errors[row - 1] - errors[row]) / np.sqrt(2)
            change = _likeliest_change(response, jump, variances[row, held], machines[row, held], meters[held])
            values.view(float)[row, held] += change
            errors[row] += change @ test.real_operator[held]
            fresh[row] &= len(held) < test.residuals.dimension
    return replace(frames, values=values[first:], fresh=fresh[first:])


def _likeliest_change(
    response: RealArray, jump: RealArray, variances: RealArray, machines: RealArray, meters: IntArray
) -> RealArray:
    """Under the priors' `variances`, or with those of the `machines` added at one meter, if one seems to have run."""
    information, pull = response @ response.T, response @ jump

    def solved(prior: RealArray) -> RealArray:
        _, change, failed = lapack.dposv(information + np.diag(1 / prior), pull)
        return np.zeros_like(pull) if failed else np.asarray(change)

    change, threshold = solved(variances), chi_square(2, _CHANCE_OF_A_MACHINE)
    fits = jump @ jump - change @ pull < chi_square(len(jump), 1 - _GOOD_FITS)
    if fits and change @ (change / variances) < threshold:
        return change
    best = max((solved(variances + machines * (meters == meter)) for meter in np.unique(meters)), key=pull.dot)
    return best if (best - change) @ pull > threshold else change
