"""Carrying the parameters' covariance by linear propagation to currents, impedances and the whole matrix.

This is the delta method, or the law of propagation of uncertainty (JCGM 100, 2008).
"""

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.network.branches import upper_triangle
from estimator.network.model import Model


def congruence_jacobian(factor: ComplexArray) -> ComplexArray:
    """Shape (B, q, q): how the q entries of the upper triangle of K δ Kᵀ depend on those of δ."""
    row, column = upper_triangle(factor.shape[1])
    straight = factor[:, row[:, None], row] * factor[:, column[:, None], column]
    crossed = factor[:, row[:, None], column] * factor[:, column[:, None], row]
    return np.asarray(straight + crossed * (row != column))


def real_jacobian(jacobian: ComplexArray) -> RealArray:
    """Complex-linear maps as real ones, on interleaved real and imaginary parts."""
    real = np.empty((len(jacobian), 2 * jacobian.shape[1], 2 * jacobian.shape[2]))
    real[:, ::2, ::2] = real[:, 1::2, 1::2] = jacobian.real
    real[:, ::2, 1::2], real[:, 1::2, ::2] = -jacobian.imag, jacobian.imag
    return real


def congruent(blocks: RealArray, factor: ComplexArray) -> RealArray:
    """The covariance blocks of K δ Kᵀ, from those of δ."""
    jacobian = real_jacobian(congruence_jacobian(factor))
    return np.asarray(jacobian @ blocks @ jacobian.mT)


def deviations(blocks: RealArray) -> ComplexArray:
    """Symmetric matrices whose real and imaginary parts are the standard deviations of those parts."""
    width = int(np.sqrt(blocks.shape[1]))
    row, column = upper_triangle(width)
    matrices = np.zeros((len(blocks), width, width), complex)
    spread = np.ascontiguousarray(np.sqrt(np.abs(np.diagonal(blocks, axis1=1, axis2=2))))
    matrices[:, row, column] = matrices[:, column, row] = spread.view(complex)
    return matrices


def hermitian(covariance: RealArray) -> ComplexArray:
    """E[δ δᴴ] of the complex parameters."""
    c = covariance
    return np.asarray(c[..., ::2, ::2] + c[..., 1::2, 1::2] + 1j * (c[..., 1::2, ::2] - c[..., ::2, 1::2]))


def own_current_variance(blocks: RealArray, drop_gram: ComplexArray) -> RealArray:
    """E Σ|δ d|² for each branch, where `drop_gram` is Σ d dᴴ, shape (B, m, m)."""
    width = drop_gram.shape[1]
    row, column = upper_triangle(width)
    entry = np.zeros((width, width), np.intp)
    entry[row, column] = entry[column, row] = np.arange(len(row))
    by_row = hermitian(blocks)[:, entry[:, :, None], entry[:, None, :]]
    return np.asarray(np.abs(np.einsum("bjkl,bkl->b", by_row, drop_gram)))


def current_covariance(model: Model, covariance: RealArray, drops: ComplexArray) -> ComplexArray:
    """Shape (B m, B m): E Σ x xᴴ of the currents x = δ d that the parameters' errors put on the conductors.

    `drops` has shape (B, m, rows).
    """
    count, width = drops.shape[:2]
    branch, row, column = model.branches.entries
    parameter, mutual = np.arange(len(branch)) + len(model.gains), row != column
    parameter = np.concatenate([parameter, parameter[mutual]])
    carrier = np.concatenate([branch * width + row, (branch * width + column)[mutual]])
    driver = np.concatenate([branch * width + column, (branch * width + row)[mutual]])
    flat = drops.reshape(count * width, drops.shape[2])
    terms = hermitian(covariance)[parameter][:, parameter] * (flat @ flat.conj().T)[driver][:, driver]
    if width == 1:
        return np.asarray(terms)
    gather = (np.arange(count * width)[:, None] == carrier).astype(complex)
    return np.asarray(gather @ terms @ gather.T)


def matrix_variance(model: Model, covariance: RealArray, conducting: BoolArray) -> float:
    """E ‖Ŷ − Y‖²."""
    incidence = model.reduction(conducting).mT @ model.across(np.eye(model.layout.n, dtype=complex))
    flat = incidence.reshape(-1, model.layout.n)
    return float(abs((current_covariance(model, covariance, incidence) * (flat @ flat.conj().T)).sum()))
