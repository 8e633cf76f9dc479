"""The paper's recursive least squares, in a square-root form whose state has size n², not n⁴.

The estimate minimises Σ λ^age ‖i − Y v‖² + w ‖Y − Y₀‖² over symmetric or Laplacian Y. That sum depends on the
samples only through the triangular factor R of the weighted rows [vᴴ iᴴ], so R is all that is kept.
`estimator.rls.literal` has the recursion as published, and gives the same estimate once the prior has faded.

The recursion is that of Fabbiani et al. (2021), and the square-root form that of Bierman (1977).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import null_space, svd
from scipy.linalg.lapack import ztpqrt

from estimator.arrays import ComplexArray, IntArray, RealArray

PRIOR_WEIGHT = 1e-4
"""The weight w before the first sample: the paper's Z₀ = 10⁴ I. It fades with λ like any sample."""

LEAST_PRIOR_WEIGHT = 1e-19
"""Where the prior stops fading, so that a direction which no sample excites returns to Y₀ and cannot wind up.

Its square root, 3e-10 per unit, is far above the rounding error of a voltage and far below any meter's resolution.
"""

_LAPACK_BLOCK = 12


def free_directions(nodes: int, *, laplacian: bool, groups: IntArray | None = None) -> RealArray:
    """An orthonormal basis of the voltages that can drive a current.

    Without shunts, raising every node of one phase alike drives none. `groups` labels each node's phase.
    """
    if not laplacian:
        return np.eye(nodes)
    labels = np.zeros(nodes, np.intp) if groups is None else groups
    return np.asarray(null_space((np.unique(labels)[:, None] == labels).astype(float)))


class Rls:
    """RLS1 (symmetric Y) or RLS2 (`laplacian`) with forgetting factor λ, starting from Y₀ = `start`, or zero."""

    def __init__(
        self,
        nodes: int,
        *,
        laplacian: bool,
        forgetting: float,
        start: ComplexArray | None = None,
        groups: IntArray | None = None,
    ) -> None:
        if not 0 < forgetting <= 1:
            raise ValueError(f"the forgetting factor must be in (0, 1], not {forgetting}")
        self.nodes = nodes
        self.laplacian = laplacian
        self.forgetting = forgetting
        self.prior_weight = PRIOR_WEIGHT
        self.factor: ComplexArray = np.zeros((2 * nodes, 2 * nodes), complex, order="F")
        self._groups = np.zeros(nodes, np.intp) if groups is None else np.asarray(groups)
        self._directions = free_directions(nodes, laplacian=laplacian, groups=groups).astype(complex)
        self.set_start(start)

    def set_start(self, start: ComplexArray | None) -> None:
        """Replace Y₀. The prior is kept apart from the samples, so nothing learnt is lost."""
        if start is not None and np.shape(start) != (self.nodes, self.nodes):
            raise ValueError(f"the starting estimate must be {self.nodes} × {self.nodes}, not {np.shape(start)}")
        self._start = None if start is None else np.array(start, complex)

    def update(self, v: ComplexArray, i: ComplexArray) -> None:
        """Absorb one sample (n,), or a batch (m, n) with the oldest first."""
        v, i = np.atleast_2d(v, i)
        count, n = len(v), self.nodes
        if not v.shape == i.shape == (count, n):
            raise ValueError(
                f"v and i must both have {n} values a sample, but their shapes are {v.shape} and {i.shape}"
            )
        if not count:
            return
        rows = np.empty((count, 2 * n), complex, order="F")
        np.conjugate(v, out=rows[:, :n])
        np.conjugate(i, out=rows[:, n:])
        if not np.isfinite(rows).all():
            raise ValueError("least squares needs a finite voltage and current at every node")
        if self.forgetting < 1:
            fading = self.forgetting**count
            self.factor *= np.sqrt(fading)
            self.prior_weight = max(self.prior_weight * fading, LEAST_PRIOR_WEIGHT)
            if count > 1:
                rows *= self.forgetting ** (np.arange(count - 1, -1, -1)[:, None] / 2)
        self.factor = ztpqrt(0, min(_LAPACK_BLOCK, 2 * n), self.factor, rows, overwrite_a=True, overwrite_b=True)[0]

    def include(self, v: ComplexArray, i: ComplexArray, ages: RealArray) -> None:
        """Absorb samples (m, n) that came late, with the weight λ^age that they would have by now."""
        if len(v):
            rows = np.asfortranarray(np.hstack([v, i]).conj() * self.forgetting ** (ages[:, None] / 2))
            self.factor = ztpqrt(0, min(_LAPACK_BLOCK, 2 * self.nodes), self.factor, rows, overwrite_a=True)[0]

    def carry_on_from(self, old: "Rls", places: Mapping[int, int]) -> None:
        """Take over what another has learnt, whose nodes now have these `places`.

        Its samples say nothing of a network with other nodes. Then its estimate goes on as samples of prior weight.
        """
        was, now = np.array(list(places.items())).T
        rows = np.zeros((2 * old.nodes, 2, self.nodes), complex)
        if len(places) == old.nodes == self.nodes:
            rows[:, :, now], self.prior_weight = old.factor.reshape(-1, 2, old.nodes)[:, :, was], old.prior_weight
        else:
            estimate = old.admittance()
            kept, gone = estimate[np.ix_(was, was)], np.delete(estimate[was], was, axis=1)
            rows[: len(was), 0, now] = np.sqrt(PRIOR_WEIGHT) * np.eye(len(was))
            rows[: len(was), 1, now] = np.sqrt(PRIOR_WEIGHT) * (kept + np.diag(gone.sum(axis=1))).conj()
            self.prior_weight = LEAST_PRIOR_WEIGHT
        factor = np.linalg.qr(rows.reshape(len(rows), -1), mode="r")
        self.factor[: len(factor)] = factor

    def admittance(self) -> ComplexArray:
        """Ŷ, which solves Y G + Gᵀ Y = C + Cᵀ with G = Σ λ^age v vᴴ + w I and C = Σ λ^age i vᴴ + w Y₀.

        With G = U diag(g) Uᴴ, that is (Uᵀ Y U)ₐᵦ = (Uᵀ (C + Cᵀ) U)ₐᵦ / (gₐ + gᵦ).
        """
        n = self.nodes
        voltages, currents = self.factor[:n, :n], self.factor[:n, n:]
        # The SVD of R, because voltages are nearly collinear and forming G = RᴴR would halve the digits.
        left, s, right = svd(voltages @ self._directions, full_matrices=False, check_finite=False)
        u = self._directions @ right.conj().T
        c = u.T @ (currents.conj().T @ left) * s
        if self._start is not None:
            c += self.prior_weight * (u.T @ self._start @ u)
        g = s**2 + self.prior_weight
        # Half of Y, so that the sum with its transpose is symmetric to the last bit.
        half: ComplexArray = u.conj() @ (c / (g[:, None] + g)) @ u.conj().T
        return half + half.T

    def voltage_factor(self) -> ComplexArray:
        """The triangular F with FᴴF = G, prior included."""
        n = self.nodes
        prior = np.sqrt(self.prior_weight) * np.eye(n)
        return np.asarray(np.linalg.qr(np.vstack([self.factor[:n, :n], prior]), mode="r"))

    def parameters(self) -> tuple[IntArray, ComplexArray]:
        """The node pair (a, b) of each parameter, one to a row, and x̂.

        x̂ is the paper's vech(Y), the entries Y[a, b] with a ≤ b, or for a balanced Laplacian its ve(Y), the line
        admittances −Y[a, b] with a < b. For a three-phase Laplacian it is the entries Y[a, b] with a ≤ b, less the rows
        and columns of the first node of each phase, which follow from the rest.
        """
        a, b = self._pairs()
        entries = self.admittance()[a, b]
        return np.column_stack([a, b]), -entries if self._by_line else entries

    def information_matrix(self) -> ComplexArray:
        """The paper's Z⁻¹ = Σ λ^age AᴴA, prior included, in the order of `parameters`. It has about n⁴/4 entries."""
        factor, expansion = self.voltage_factor(), self._expansion()
        gram = sparse.kron((factor.conj().T @ factor).conj(), sparse.eye_array(self.nodes), format="csr")
        return np.asarray((expansion.T @ gram @ expansion).toarray())

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """What was learnt. The settings and Y₀ belong to the caller."""
        return {
            "factor": self.factor[np.triu_indices(2 * self.nodes)],
            "prior_weight": np.array([self.prior_weight]),
        }

    def load_arrays(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        upper = np.triu_indices(2 * self.nodes)
        if arrays["factor"].shape != upper[0].shape:
            raise ValueError(f"the stored factor is not that of a network of {self.nodes} nodes")
        self.factor[upper] = arrays["factor"]
        self.prior_weight = float(arrays["prior_weight"].item())

    @property
    def _by_line(self) -> bool:
        return self.laplacian and len(np.unique(self._groups)) == 1

    def _phase_leaders(self) -> IntArray:
        """For each node, the first node of its phase."""
        _, first, phase = np.unique(self._groups, return_index=True, return_inverse=True)
        return first[phase]

    def _pairs(self) -> tuple[IntArray, IntArray]:
        a, b = np.triu_indices(self.nodes, 1 if self._by_line else 0)
        if self.laplacian and not self._by_line:
            free = self._phase_leaders() != np.arange(self.nodes)
            return a[free[a] & free[b]], b[free[a] & free[b]]
        return a, b

    def _expansion(self) -> Any:
        """The sparse matrix that turns x into vec(Y)."""
        a, b = self._pairs()
        n, unit = self.nodes, sparse.eye_array(self.nodes, format="csc")
        pairs = sparse.eye_array(n * n, format="csc")
        entries = pairs[:, a * n + b] + pairs[:, b * n + a]
        if self._by_line:
            return pairs[:, a * n + a] + pairs[:, b * n + b] - entries
        entries = entries @ sparse.diags_array(np.where(a == b, 0.5, 1))
        if not self.laplacian:
            return entries
        against_leader = unit - unit[:, self._phase_leaders()]
        return sparse.kron(against_leader, against_leader) @ entries
