"""The residual r = i − Y v, whitened by its covariance S = Σᵢ + Y Σᵥ Yᵀ.

Angle and magnitude noise differ, so S is real, of twice the size. A whitened residual is therefore a real row
e = Re(r L), where the complex matrix L is the `whitener`.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from estimator.arrays import ComplexArray, RealArray
from estimator.ml.evidence import Evidence
from estimator.ml.model import Model
from estimator.ml.noise import ChannelNoise

_RANK_TOLERANCE = 1e-10


def real_form(operator: ComplexArray) -> RealArray:
    """M such that `z.view(float) @ M` is Re(z @ operator)."""
    real = np.empty((2 * len(operator), operator.shape[1]))
    real[::2], real[1::2] = operator.real, -operator.imag
    return real


class Residuals:
    """One piece of evidence under one model."""

    def __init__(self, model: Model, noise: ChannelNoise, evidence: Evidence) -> None:
        n = model.layout.n
        self.admittance = model.admittance(evidence.topology, evidence.dead)
        if (boundary := evidence.dead & (self.admittance.diagonal() != 0)).any():
            # A dead node injects nothing. That says something only where a line leads to one not known to be dead.
            evidence = replace(evidence, known=evidence.known | np.concatenate([np.zeros(n, bool), boundary]))
        self.evidence = evidence
        self.gains = model.gains if len(model.gains) else np.ones(2 * n, complex)
        self.roots = noise.roots(evidence)
        # r = z @ kirchhoff, for a row z of channels.
        self._kirchhoff = self.gains[:, None] * np.vstack([-self.admittance, np.eye(n)])
        visible, self._inference, self._hidden = _eliminate(self._kirchhoff[~evidence.known])
        seen = self._kirchhoff if visible is None else (self._kirchhoff @ visible) * evidence.known[:, None]
        whitener = _inverse_root((self.roots[:, :, None] * seen).reshape(4 * n, -1).view(float))
        self.whitener = whitener if visible is None else visible @ whitener
        self.operator = seen @ whitener
        self._real_operator = real_form(self.operator)
        self.errors = self.whiten(evidence.rows)
        self.cost = float(np.vdot(self.errors, self.errors))

    @property
    def dimension(self) -> int:
        """The number of real equations that one sample gives."""
        return int(self.whitener.shape[1])

    @cached_property
    def noise_response(self) -> RealArray:
        """Shape (2, 2n, dimension): the whitened residual of each noise root. Its columns are orthonormal."""
        return np.asarray((self.roots[:, :, None] * self.operator).real)

    @cached_property
    def corrected(self) -> ComplexArray:
        return self.correct(self.evidence.rows, self.errors)

    @cached_property
    def voltages(self) -> ComplexArray:
        """The grid's own voltages, shape (n, rows)."""
        n = len(self.admittance)
        return (self.corrected[:, :n] * self.gains[:n]).T

    @cached_property
    def hidden_voltages(self) -> ComplexArray:
        """Shape (n, h): voltage patterns that the unknown channels could add with no meter noticing."""
        patterns = np.zeros((len(self.gains), self._hidden.shape[1]), complex)
        patterns[~self.evidence.known] = self._hidden
        return patterns[: len(self.admittance)]

    @cached_property
    def remaining_noise(self) -> ComplexArray:
        """Shape (4n, 2n): the noise that remains in one corrected sample, for each noise root."""
        rows = np.vstack([np.diag(root) for root in self.roots])
        return self.correct(rows, self.noise_response.reshape(len(rows), -1))

    def whiten(self, rows: ComplexArray) -> RealArray:
        return np.asarray(np.ascontiguousarray(rows).view(float) @ self._real_operator)

    def correct(self, rows: ComplexArray, errors: RealArray) -> ComplexArray:
        """The likeliest channels that obey i = Y v, with the unknown ones inferred."""
        known = self.evidence.known
        corrected = np.where(known, rows, 0) - (errors @ self._correction).view(complex)
        if not known.all():
            corrected[:, ~known] = -corrected @ (self._kirchhoff @ self._inference)
        return np.asarray(corrected)

    def voltage_response(self, change: ComplexArray, gain_change: ComplexArray) -> ComplexArray:
        """To first order, how `voltages` move when Y and the gains change."""
        n, known = len(change), self.evidence.known
        residual, rescaled = -self.voltages.T @ change, np.zeros(n, complex)
        if len(gain_change):
            residual += (self.corrected * (gain_change / self.gains)) @ self._kirchhoff
            rescaled = self.corrected[:, :n] * gain_change[:n]
        shift = -((residual.view(float) @ real_form(self.whitener)) @ self._correction).view(complex)
        if not known.all():
            shift *= known
            shift[:, ~known] = -(shift @ self._kirchhoff + residual) @ self._inference
        return np.asarray((shift[:, :n] * self.gains[:n] + rescaled).T)

    @cached_property
    def _correction(self) -> RealArray:
        return np.asarray(np.einsum("ac,ack->kc", self.roots, self.noise_response, order="C").view(float))


def _eliminate(unknown: ComplexArray) -> tuple[ComplexArray | None, ComplexArray, ComplexArray]:
    """Given the unknown channels' rows of the equations: the combinations of equations that none of them enters,
    the pseudo-inverse that infers them, and the combinations of them that cannot be inferred."""
    if not len(unknown):
        return None, unknown.T, np.zeros((0, 0), complex)
    scale = np.maximum(np.linalg.norm(unknown, axis=1, keepdims=True), 1e-30)
    left, values, right = np.linalg.svd(unknown / scale)
    rank = int((values > _RANK_TOLERANCE).sum())
    inverse = (right[:rank].conj().T / values[:rank]) @ left[:, :rank].conj().T / scale.T
    hidden = left[:, rank:].conj() / scale
    return right[rank:].conj().T, inverse, hidden / np.linalg.norm(hidden, axis=0)


def _inverse_root(noise_rows: RealArray) -> ComplexArray:
    """L for the covariance BᵀB of these rows. By QR, since very short lines make BᵀB singular to rounding."""
    columns = noise_rows.shape[1]
    if not columns:
        return np.zeros((0, 0), complex)
    factored = lapack.dgeqrt(min(32, columns), noise_rows)[0]
    inverse = np.triu(lapack.dtrtri(factored[:columns])[0])
    return np.ascontiguousarray(inverse[::2] - 1j * inverse[1::2])
