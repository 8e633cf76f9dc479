"""The Cramér-Rao bound of a balanced grid with no shunts, from the simulator's truth and none of the estimator's code.

The unknowns are each closed line's admittance y and each sample's true voltages. Eliminating the voltages leaves the
residual i − Y v, whose covariance is S = Cᵢ + Y Cᵥ Yᵀ. With B the incidence matrix, Y v = B diag(Bᵀv) y, so a sample
adds Aᵀ S⁻¹ A to the information on y, where A = B diag(Bᵀv). Complex vectors are stacked as real and imaginary parts.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from simulator import Grid, Noise, Samples
from simulator.grid import ComplexArray, RealArray

# The information is a sum over samples, so evenly spaced ones stand for the others.
_SAMPLES_SUMMED = 250


def least_error(grid: Grid, noise: Noise, samples: Samples) -> float:
    """The least RMS of ‖Ŷ − Y‖ / ‖Y‖ for an unbiased estimator that is told which lines are closed."""
    if grid.three_phase or grid.has_shunts:
        raise ValueError("this bound is for balanced grids with no shunts")
    incidence, admittance = _incidence(grid), _as_real(sparse.csr_array(grid.admittance))
    chosen = range(0, len(samples), max(1, len(samples) // _SAMPLES_SUMMED))
    information = np.zeros((2 * incidence.shape[1],) * 2)
    for v, i in zip(samples.true_v[chosen], samples.true_i[chosen], strict=True):
        of_voltages = admittance @ _covariance(v, noise.v_mag, noise.v_deg, noise.v_abs) @ admittance.T
        residual = (of_voltages + _covariance(i, noise.i_mag, noise.i_deg, noise.i_abs)).toarray()
        slopes = _as_real(sparse.csr_array(incidence * (v @ incidence))).toarray()
        whitened = solve_triangular(cholesky(residual, lower=True), slopes, lower=True)
        information += whitened.T @ whitened
    covariance = np.linalg.inv(information * len(samples) / len(chosen))
    # ‖B diag(δy) Bᵀ‖² = δyᴴ (BᵀB)∘(BᵀB) δy
    weights = np.kron(np.eye(2), (incidence.T @ incidence) ** 2)
    return float(np.sqrt(np.sum(weights * covariance)) / np.linalg.norm(grid.admittance))


def _incidence(grid: Grid) -> RealArray:
    unit = np.eye(len(grid.nodes))
    ends = ([grid.bus_nodes(end)[0] for end in line.ends] for line in grid.lines if line.closed)
    return np.column_stack([unit[a] - unit[b] for a, b in ends])


def _as_real(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr")


def _covariance(phasors: ComplexArray, magnitude: float, degrees: float, floor: float) -> sparse.csr_array:
    """Errors along each phasor and across it, in proportion to its size, and a floor in every direction."""
    turn, n = _as_real(sparse.diags_array(phasors, format="csr")), len(phasors)
    relative = sparse.diags_array(np.repeat([magnitude, np.radians(degrees)], n) ** 2)
    return turn @ relative @ turn.T + floor**2 * sparse.eye_array(2 * n)
