"""Carrying the parameters' covariance over to currents, impedances and the whole matrix."""

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.ml.model import Model, upper_triangle


def congruence_slopes(factor: ComplexArray) -> ComplexArray:
    """Shape (B, q, q): how the q entries of the upper triangle of K δ Kᵀ depend on those of δ."""
    row, column = upper_triangle(factor.shape[1])
    straight = factor[:, row[:, None], row] * factor[:, column[:, None], column]
    crossed = factor[:, row[:, None], column] * factor[:, column[:, None], row]
    return np.asarray(straight + crossed * (row != column))


def real_slopes(slopes: ComplexArray) -> RealArray:
    """Complex-linear maps as real ones, on interleaved real and imaginary parts."""
    real = np.empty((len(slopes), 2 * slopes.shape[1], 2 * slopes.shape[2]))
    real[:, ::2, ::2] = real[:, 1::2, 1::2] = slopes.real
    real[:, ::2, 1::2], real[:, 1::2, ::2] = -slopes.imag, slopes.imag
    return real


def congruent(blocks: RealArray, factor: ComplexArray) -> RealArray:
    """The covariance blocks of K δ Kᵀ, from those of δ."""
    slopes = real_slopes(congruence_slopes(factor))
    return np.asarray(slopes @ blocks @ slopes.mT)


def deviations(blocks: RealArray) -> ComplexArray:
    """Symmetric matrices whose real and imaginary parts are the standard deviations of those parts."""
    slots = int(np.sqrt(blocks.shape[1]))
    row, column = upper_triangle(slots)
    matrices = np.zeros((len(blocks), slots, slots), complex)
    spread = np.ascontiguousarray(np.sqrt(np.abs(np.diagonal(blocks, axis1=1, axis2=2))))
    matrices[:, row, column] = matrices[:, column, row] = spread.view(complex)
    return matrices


def hermitian(covariance: RealArray) -> ComplexArray:
    """E[δ δᴴ] of the complex parameters."""
    c = covariance
    return np.asarray(c[..., ::2, ::2] + c[..., 1::2, 1::2] + 1j * (c[..., 1::2, ::2] - c[..., ::2, 1::2]))


def own_current_variance(blocks: RealArray, drop_gram: ComplexArray) -> RealArray:
    """E Σ|δ d|² for each branch, where `drop_gram` is Σ d dᴴ, shape (B, m, m)."""
    slots = drop_gram.shape[1]
    row, column = upper_triangle(slots)
    entry = np.zeros((slots, slots), np.intp)
    entry[row, column] = entry[column, row] = np.arange(len(row))
    by_row = hermitian(blocks)[:, entry[:, :, None], entry[:, None, :]]
    return np.asarray(np.abs(np.einsum("bjkl,bkl->b", by_row, drop_gram)))


def current_covariance(model: Model, covariance: RealArray, drops: ComplexArray) -> ComplexArray:
    """Shape (B m, B m): E Σ x xᴴ of the currents x = δ d that the parameters' errors put on the slots.

    `drops` has shape (B, m, rows).
    """
    count, slots = drops.shape[:2]
    branch, row, column = model.branches.entries
    parameter, mutual = np.arange(len(branch)) + len(model.gains), row != column
    parameter = np.concatenate([parameter, parameter[mutual]])
    carrier = np.concatenate([branch * slots + row, (branch * slots + column)[mutual]])
    driver = np.concatenate([branch * slots + column, (branch * slots + row)[mutual]])
    flat = drops.reshape(count * slots, drops.shape[2])
    terms = hermitian(covariance)[parameter][:, parameter] * (flat @ flat.conj().T)[driver][:, driver]
    if slots == 1:
        return np.asarray(terms)
    gather = (np.arange(count * slots)[:, None] == carrier).astype(complex)
    return np.asarray(gather @ terms @ gather.T)


def matrix_variance(model: Model, covariance: RealArray, conducting: BoolArray) -> float:
    """E ‖Ŷ − Y‖²."""
    incidence = model.reduction(conducting).mT @ model.across(np.eye(model.layout.n, dtype=complex))
    flat = incidence.reshape(-1, model.layout.n)
    return float(abs((current_covariance(model, covariance, incidence) * (flat @ flat.conj().T)).sum()))
