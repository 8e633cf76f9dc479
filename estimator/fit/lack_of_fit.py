"""Whether the residuals look like noise: a lack-of-fit test (Draper and Smith, Applied Regression Analysis).

Size alone cannot say, since the declared noise may be wrong. But whatever the model gets wrong about the grid is a
function of the phasors, and noise is not. So each residual is split into the part that follows the signals and the
rest. The rest measures the noise, and the first part is tested against it.
"""

from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np
from scipy.linalg import lapack

from estimator.arrays import RealArray
from estimator.fit.quantiles import chi_square
from estimator.fit.residuals import BandResiduals
from estimator.measurement.noise import BandNoise

# A direction counts as a signal when it stands this far above the noise, in variance.
_SIGNAL_TO_NOISE = 100
# Fewer equations than this give a variance to no better than a third.
FEWEST_EQUATIONS = 20
# Current noise grows with the load, which the averaged covariance does not describe.
_HETEROSCEDASTIC_ALLOWANCE = 1.15
# No model of a real grid is exact. A misfit below this, in χ² for each sample, is not worth a verdict.
NEGLIGIBLE = 0.02

_Residuals = TypeVar("_Residuals", bound=BandResiduals[Any])


class LackOfFit(Generic[_Residuals]):
    """`along` are the whitened residuals along the signals, strongest first. `rest` stands for `rest_count` rows.

    `complete` says whether there were rows enough for all the signals.
    """

    def __init__(self, residuals: _Residuals, signals: tuple[RealArray, bool] | None = None) -> None:
        self.residuals = residuals
        self._signals = signals or _signal_basis(residuals, int(residuals.count / 3))
        basis, self.complete = self._signals
        self.along: RealArray = basis.T @ residuals.errors
        self.rest: RealArray = residuals.errors - basis @ self.along
        self.rest_count = residuals.count - len(self.along)
        equations = self.rest_count * residuals.dimension
        self.noise_factor = float(np.vdot(self.rest, self.rest) / equations) if equations >= FEWEST_EQUATIONS else None

    @property
    def basis(self) -> RealArray:
        """The combinations of the rows that `along` is made of."""
        return self._signals[0]

    def under(self, noise: BandNoise) -> Self:
        return self if noise == self.residuals.noise else type(self)(self.residuals.under(noise), self._signals)

    @property
    def excess(self) -> float:
        """The χ² for each row that the model's errors add."""
        scale = max(self.noise_factor or 1, 1e-12)
        return float((np.vdot(self.along, self.along) / scale - self.along.size) / self.residuals.count)

    @cached_property
    def significant(self) -> bool:
        if self.noise_factor is None or not len(self.along):
            return False
        dimension = self.residuals.dimension
        energy = np.cumsum((self.along**2).sum(axis=1)) / max(self.noise_factor, 1)
        allowance = _HETEROSCEDASTIC_ALLOWANCE + 4 * np.sqrt(2 / (self.rest_count * dimension))
        return any(
            energy[signals - 1] > allowance * chi_square(signals * dimension) + NEGLIGIBLE * self.residuals.count
            for signals in {1, min(4, len(energy)), len(energy)}
        )


def _signal_basis(residuals: BandResiduals[Any], limit: int) -> tuple[RealArray, bool]:
    """At most `limit` orthonormal columns that span the signals, and whether they are all there are.

    They come from the corrected channels, whose noise is independent of the residuals.
    """
    known, sources = residuals.statistics.known, residuals.sources
    # Noise that was wrongly learnt to be large must not hide the signals that would correct it.
    declared = BandNoise.declared(residuals.equations.layout.network)
    variances = np.minimum(sources.channel_variances(residuals.noise), sources.channel_variances(declared))
    scaled = np.ascontiguousarray((residuals.corrected / np.sqrt(variances.max(axis=0)))[:, known]).view(float)
    gram = scaled.T @ scaled
    threshold = max(_SIGNAL_TO_NOISE * residuals.count, 1e-12 * gram.diagonal().max(initial=0))
    if gram.diagonal().max(initial=0) <= threshold:
        return scaled[:, :0], True
    factor, order, rank, _ = lapack.dpstrf(gram, tol=threshold)
    used = min(rank, limit)
    if not used:
        return scaled[:, :0], False
    return lapack.dtrtrs(factor[:used, :used], scaled[:, order[:used] - 1].T, trans=1)[0].T, used == rank
