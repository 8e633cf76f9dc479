"""Positive definite systems whose parameters differ in scale by many orders: Cholesky after Jacobi scaling.

That scaling is nearly the best of all diagonal ones (van der Sluis, 1969).
"""

import numpy as np
from scipy.linalg import lapack

from estimator.arrays import RealArray


class Definite:
    """The Cholesky factor of a matrix scaled to a unit diagonal, plus `damping` on that diagonal."""

    def __init__(self, matrix: RealArray, damping: float = 0.0) -> None:
        if not np.isfinite(matrix).all():
            raise FloatingPointError("the information matrix is not finite")
        self._scale = 1 / np.sqrt(np.maximum(np.diag(matrix), 1e-200))
        scaled = matrix * self._scale * self._scale[:, None]
        while True:
            np.fill_diagonal(scaled, 1 + damping)
            self._factor, failed = lapack.dpotrf(scaled.T)
            if not failed:
                return
            damping = max(100 * damping, 1e-14)

    def solve(self, right: RealArray) -> RealArray:
        if not right.size:
            return right
        scale = self._scale if right.ndim == 1 else self._scale[:, None]
        return np.asarray(scale * lapack.dpotrs(self._factor, scale * right)[0])

    def whiten(self, right: RealArray) -> RealArray:
        """W with WᵀW = rightᵀ matrix⁻¹ right."""
        if not right.size:
            return right
        return np.asarray(lapack.dtrtrs(self._factor, self._scale[:, None] * right, trans=1)[0])

    def unwhiten(self, right: RealArray) -> RealArray:
        """The parameters of directions given in the coordinates in which the matrix is the identity."""
        return np.asarray(self._scale[:, None] * lapack.dtrtrs(self._factor, right)[0])

    def inverse(self) -> RealArray:
        if not len(self._scale):
            return np.zeros((0, 0))
        upper = lapack.dpotri(self._factor)[0]
        return np.asarray((upper + np.triu(upper, 1).T) * self._scale * self._scale[:, None])

    def upper(self) -> RealArray:
        """The triangular R with RᵀR the matrix."""
        return np.asarray(self._factor / self._scale)

    def log_det(self) -> float:
        return float(2 * np.log(np.diag(self._factor) / self._scale).sum())
