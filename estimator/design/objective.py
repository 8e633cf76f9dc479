"""The paper's D-optimality criterion, without the matrix Z⁻¹.

Under `rls` it is log det(λ Z⁻¹ + AᴴA), computed from an n × n matrix. Under `ml` the planner takes the log det of that
method's own information matrix instead, which knows the lines, the meters and their noise.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import svd
from scipy.linalg.lapack import dpotrf, dpotri

from estimator.arrays import ComplexArray, RealArray

Objective = Callable[[ComplexArray], tuple[float, ComplexArray]]
"""From the voltages of one more sample to the gain in log det, and its gradient as ∂/∂re + j ∂/∂im."""


class LeastSquaresGain:
    """log det(λ Z⁻¹ + AᴴA) − log det(λ Z⁻¹), for the voltages v that A is made of.

    `factor` is F with FᴴF = G = Σ λ^age v vᴴ, and `directions` is `estimator.rls.free_directions`. Where λG is
    diagonal, with entries g, so is Z, and the determinant lemma leaves a real n × n matrix:

        gain = log det(I + diag(K r²) + diag(r) K diag(r)),   Kₐᵦ = 1 / (gₐ + gᵦ),

    with r the magnitudes of v in that basis. One SVD serves a whole round, and each value costs a Cholesky factor.
    """

    def __init__(self, factor: ComplexArray, directions: RealArray, forgetting: float) -> None:
        self._factor = factor
        self._directions = directions
        self._forgetting = forgetting

    @cached_property
    def _spectrum(self) -> tuple[ComplexArray, RealArray]:
        _, s, right = svd(self._factor @ self._directions, full_matrices=False)
        # Below the rounding error of the largest, a singular value only says that it is small.
        g = self._forgetting * np.maximum(s, 1e-12 * s[0] + 1e-15) ** 2
        return right @ self._directions.T, 1 / (g[:, None] + g)

    def __call__(self, v: ComplexArray) -> tuple[float, ComplexArray]:
        to_basis, k = self._spectrum
        w = to_basis @ v
        r = np.abs(w)
        root, _ = dpotrf(np.diag(1 + k @ r**2) + r[:, None] * k * r)
        upper, _ = dpotri(root)
        weighted = upper * k
        own = np.diagonal(upper)
        by_r = 2 * (r * (k @ own) + weighted @ r + r @ weighted - np.diagonal(weighted) * r)
        gradient = (by_r * np.exp(-1j * np.angle(w))) @ to_basis
        return float(2 * np.log(np.diagonal(root)).sum()), gradient.conj()
