"""The paper's two benchmarks, which see all samples at once. Both take Y to be symmetric, and no more."""

import numpy as np
from scipy.linalg import solve_triangular

from estimator.arrays import ComplexArray, RealArray
from estimator.rls.literal import PublishedRls

# Penalties to try, in units of the noise's variance.
_PENALTIES = np.logspace(-1, 3, 13)
_MOST_REWEIGHTINGS = 200
# An entry that has shrunk to this share of its least-squares value is on its way to zero.
_VANISHED = 1e-3


class BatchFit:
    """The least-squares problem for x = vech(Y), reduced to the triangular system R x = c."""

    def __init__(self, v: ComplexArray, i: ComplexArray) -> None:
        self._nodes = v.shape[1]
        shape = PublishedRls(self._nodes, laplacian=False, forgetting=1)
        self._expansion = shape.expansion
        regressors = np.vstack([shape.regressor(sample) for sample in v])
        triangle = np.asarray(np.linalg.qr(np.column_stack([regressors, i.ravel()]), mode="r"))
        self._r = triangle[:-1, :-1]
        self._x: ComplexArray = solve_triangular(self._r, triangle[:-1, -1])
        self._equations = i.size
        self._variance = abs(triangle[-1, -1]) ** 2 / (i.size - len(self._x))

    def least_squares(self) -> ComplexArray:
        return self._matrix(self._x)

    def adaptive_lasso(self) -> ComplexArray:
        """Minimises the squared residual plus γ Σ |x| / |x_OLS|, with the γ that has the least BIC."""
        fits = [self._lasso(penalty * self._variance) for penalty in _PENALTIES]
        return self._matrix(min(fits, key=self._bic))

    def _lasso(self, penalty: float) -> ComplexArray:
        """By reweighted ridge regression, since collinear voltages all but stop coordinate descent."""
        information, size, x = self._r.conj().T @ self._r, np.abs(self._x), self._x
        for _ in range(_MOST_REWEIGHTINGS):
            ridge: RealArray = penalty / (2 * size * np.maximum(np.abs(x), _VANISHED**2 * size))
            # Solving for the difference from least squares keeps the digits that the normal equations would lose.
            last, x = x, self._x - np.linalg.solve(information + np.diag(ridge), ridge * self._x)
            if (np.abs(x - last) < 0.1 * _VANISHED * size).all():
                break
        return np.where(np.abs(x) < _VANISHED * size, 0, x)

    def _bic(self, x: ComplexArray) -> float:
        # Each complex number, whether equation or parameter, is two real ones.
        misfit = 2 * np.linalg.norm(self._r @ (x - self._x)) ** 2 / self._variance
        return float(misfit + 2 * np.count_nonzero(x) * np.log(2 * self._equations))

    def _matrix(self, x: ComplexArray) -> ComplexArray:
        return np.asarray(self._expansion @ x).reshape(self._nodes, self._nodes)
