"""The recursion of Fabbiani, Nahata, De Nicolao and Ferrari-Trecate (2021), as they state it.

A step costs O(n⁵), so the service runs `recursion` instead. This one is for reading, for the tests to compare
with, and for the study.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, solve

from estimator.arrays import ComplexArray

INITIAL_PARAMETER = 1e-4
INITIAL_VARIANCE = 1e4


def vech(y: ComplexArray) -> ComplexArray:
    """The entries on and below the diagonal, column by column."""
    return y.T[np.triu_indices(len(y))]


def ve(y: ComplexArray) -> ComplexArray:
    """The entries below the diagonal, column by column and negated: a Laplacian's line admittances."""
    return -y.T[np.triu_indices(len(y), 1)]


def duplication_matrix(n: int) -> Any:
    """The sparse D with vec(Y) = D vech(Y) for every symmetric Y."""
    d = sparse.lil_array((n * n, n * (n + 1) // 2))
    for k, (column, row) in enumerate(zip(*np.triu_indices(n), strict=True)):
        d[column * n + row, k] = d[row * n + column, k] = 1
    return d.tocsr()


def transformation_matrix(n: int) -> Any:
    """The sparse T with vech(Y) = T ve(Y) for every Laplacian Y.

    Built from that identity, since the index formulas in the paper's appendix disagree with its own example.
    """
    place = {pair: k for k, pair in enumerate(zip(*np.triu_indices(n), strict=True))}
    t = sparse.lil_array((len(place), n * (n - 1) // 2))
    for line, (a, b) in enumerate(zip(*np.triu_indices(n, 1), strict=True)):
        t[place[a, a], line] = t[place[b, b], line] = 1
        t[place[a, b], line] = -1
    return t.tocsr()


class PublishedRls:
    """RLS1, with x = vech(Y), or RLS2 (`laplacian`), with x = ve(Y). `x0` and `z0` default to the paper's."""

    def __init__(
        self,
        nodes: int,
        *,
        laplacian: bool,
        forgetting: float,
        x0: ComplexArray | None = None,
        z0: ComplexArray | None = None,
    ) -> None:
        self.nodes = nodes
        self.forgetting = forgetting
        self.expansion = duplication_matrix(nodes)
        if laplacian:
            self.expansion = self.expansion @ transformation_matrix(nodes)
        size = self.expansion.shape[1]
        self.x: ComplexArray = np.array(np.full(size, INITIAL_PARAMETER) if x0 is None else x0, complex)
        self.z: ComplexArray = np.array(INITIAL_VARIANCE * np.eye(size) if z0 is None else z0, complex)
        if self.x.shape != (size,) or self.z.shape != (size, size):
            raise ValueError(f"with {nodes} nodes, x0 must have {size} entries and z0 must be {size} × {size}")

    def regressor(self, v: ComplexArray) -> ComplexArray:
        """A = (vᵀ ⊗ I) D T, so that i = A x."""
        return np.asarray(np.kron(v, np.eye(self.nodes)) @ self.expansion)

    def update(self, v: ComplexArray, i: ComplexArray) -> None:
        """Z ← (Z − Z Aᴴ (λ I + A Z Aᴴ)⁻¹ A Z) / λ, then x ← x + Z Aᴴ (i − A x)."""
        a = self.regressor(v)
        az = a @ self.z
        # This gain is the new Z times Aᴴ, without the product.
        gain = solve(self.forgetting * np.eye(self.nodes) + az @ a.conj().T, az).conj().T
        self.z -= gain @ az
        # Rounding leaves a skew part, which each division by λ would enlarge.
        self.z += self.z.conj().T
        self.z *= 0.5 / self.forgetting
        self.x = self.x + gain @ (i - a @ self.x)

    def admittance(self) -> ComplexArray:
        return np.asarray(self.expansion @ self.x).reshape(self.nodes, self.nodes)

    def log_det(self, information: ComplexArray, v: ComplexArray) -> tuple[float, ComplexArray]:
        """The design objective log det(λ Z⁻¹ + AᴴA) for `information` = Z⁻¹, with its gradient ∂/∂re + j ∂/∂im.

        The paper's statement of it omits the plus sign.
        """
        a, n = self.regressor(v), self.nodes
        root = cho_factor(self.forgetting * information + a.conj().T @ a, overwrite_a=True, check_finite=False)
        jacobian = self.expansion @ cho_solve(root, a.conj().T, check_finite=False)
        gradient = 2 * np.trace(jacobian.reshape(n, n, n), axis1=1, axis2=2).conj()
        return float(2 * np.log(np.diagonal(root[0]).real).sum()), gradient
