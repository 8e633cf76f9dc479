"""Whether the residuals look like noise.

Size alone cannot say, since the declared noise may be wrong. But whatever the model gets wrong about the grid is a
function of the phasors, and noise is not. So each residual is split into the part that follows the signals and the
rest. The rest measures the noise, and the first part is tested against it.
"""

import numpy as np
from scipy.linalg import lapack

from estimator.arrays import RealArray
from estimator.ml.noise import ChannelNoise
from estimator.ml.quantiles import chi_square
from estimator.ml.residuals import Residuals
from estimator.network import Network

# A direction counts as a signal when it stands this far above the noise, in variance.
_SIGNAL_TO_NOISE = 100
# Current noise grows with the load, which the averaged covariance does not describe.
_HETEROSCEDASTIC_ALLOWANCE = 1.15
# No model of a real grid is exact. A misfit below this, in χ² for each sample, is not worth a verdict.
NEGLIGIBLE = 0.02


class Split:
    """`along` are the whitened residuals along the signals, strongest first. `rest` stands for `rest_count` samples."""

    def __init__(self, residuals: Residuals, network: Network) -> None:
        self.residuals = residuals
        count = residuals.evidence.count
        basis, self.complete = _signal_basis(residuals, ChannelNoise.declared(network), int(count / 3))
        self.along: RealArray = basis.T @ residuals.errors
        self.rest: RealArray = residuals.errors - basis @ self.along
        self.rest_count = count - len(self.along)
        equations = self.rest_count * residuals.dimension
        self.noise_factor = float(np.vdot(self.rest, self.rest) / equations) if equations >= 20 else None

    @property
    def excess(self) -> float:
        """The χ² for each sample that the model's errors add."""
        scale = max(self.noise_factor or 1, 1e-12)
        return float((np.vdot(self.along, self.along) / scale - self.along.size) / self.residuals.evidence.count)

    @property
    def misfit(self) -> bool:
        if self.noise_factor is None or not len(self.along):
            return False
        energy = np.cumsum((self.along**2).sum(axis=1)) / max(self.noise_factor, 1)
        allowance = _HETEROSCEDASTIC_ALLOWANCE + 4 * np.sqrt(2 / (self.rest_count * self.residuals.dimension))
        return any(
            energy[signals - 1]
            > allowance * chi_square(signals * self.residuals.dimension) + NEGLIGIBLE * self.residuals.evidence.count
            for signals in {1, min(4, len(energy)), len(energy)}
        )


def _signal_basis(residuals: Residuals, declared: ChannelNoise, limit: int) -> tuple[RealArray, bool]:
    """At most `limit` orthonormal columns that span the signals, and whether they are all there are.

    They come from the corrected channels, whose noise is independent of the residuals.
    """
    known = residuals.evidence.known
    # Noise that was wrongly learnt to be large must not hide the signals that would correct it.
    noise = np.minimum(np.abs(residuals.roots), np.abs(declared.roots(residuals.evidence))).max(axis=0)
    scaled = np.ascontiguousarray(residuals.corrected[:, known] / noise[known]).view(float)
    gram = scaled.T @ scaled
    threshold = max(_SIGNAL_TO_NOISE * residuals.evidence.count, 1e-12 * gram.diagonal().max(initial=0))
    if gram.diagonal().max(initial=0) <= threshold:
        return scaled[:, :0], True
    factor, order, rank, _ = lapack.dpstrf(gram, tol=threshold)
    used = min(rank, limit)
    if not used:
        return scaled[:, :0], False
    return lapack.dtrtrs(factor[:used, :used], scaled[:, order[:used] - 1].T, trans=1)[0].T, used == rank
