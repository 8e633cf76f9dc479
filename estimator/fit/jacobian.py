"""The Jacobian J of the whitened residuals, kept as a Khatri-Rao product and never formed.

Moving one complex parameter by δ changes a sample's residual by −Re(δ d a): a signal d, such as the voltage across a
line, times a signature a, such as the whitened current dipole between its ends. Sums over samples of products of two
derivatives are then elementwise products of the Gram matrices of the signals and of the signatures.

See Khatri and Rao (1968).
"""

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.fit.residuals import Residuals
from estimator.network.model import Model


class Jacobian:
    """The signals are the corrected ones, which makes this the exact gradient of the cost although S depends on Y."""

    def __init__(self, model: Model, residuals: Residuals, rows: ComplexArray | None = None) -> None:
        """Other `rows` of corrected readings may stand in for the band's own."""
        equations, used = residuals.equations, model.branches.phases
        voltages = residuals.voltages if rows is None else residuals.voltages_of(rows)
        signatures = model.signatures(residuals.injection_weights, residuals.channel_weights)
        signals, conducting = model.across(voltages), model.conducting(equations.topology, equations.deenergised)
        if not np.array_equal(conducting, used):
            reduction = model.reduction(conducting).mT
            signatures, signals = reduction @ signatures, reduction @ signals
        self.signatures, self.signals = signatures[used], signals[used]
        gains = len(model.gains)
        if gains:
            self.signatures = np.vstack([-residuals.channel_weights, self.signatures])
            self.signals = np.vstack([(residuals.corrected if rows is None else rows).T, self.signals])
        conductor = np.cumsum(used).reshape(used.shape) - 1 + gains
        branch, row, column = model.branches.entries
        self._first = np.concatenate([np.arange(gains), conductor[branch, row]])
        self._second = np.concatenate([np.arange(gains), conductor[branch, column]])
        # An entry off the diagonal stands twice in its symmetric matrix.
        self._mutual = np.flatnonzero(self._first != self._second)
        self._errors = residuals.errors

    def gradient(self) -> RealArray:
        """−½ of the cost's gradient."""
        projected = self.signals @ self._errors
        first, second, mutual = self._first, self._second, self._mutual
        values = np.einsum("pk,pk->p", projected[first], self.signatures[second])
        values[mutual] += np.einsum("pk,pk->p", projected[second[mutual]], self.signatures[first[mutual]])
        return np.asarray(values.conj().view(float))

    def information(self) -> RealArray:
        """JᵀJ."""
        hermitian = self._fold(self.signals.conj() @ self.signals.T, self.signatures.conj() @ self.signatures.T)
        pseudo = self._fold(self.signals @ self.signals.T, self.signatures @ self.signatures.T)
        return real_products(hermitian, pseudo)

    def coupling(self, signals: ComplexArray, signatures: ComplexArray) -> RealArray:
        """The block of JᵀJ between the parameters and further ones, each with one of these signals and signatures."""
        first, second, mutual = self._first, self._second, self._mutual

        def products(by_signal: ComplexArray, by_signature: ComplexArray) -> ComplexArray:
            values = by_signal[first] * by_signature[second]
            values[mutual] += by_signal[second[mutual]] * by_signature[first[mutual]]
            return np.asarray(values)

        hermitian = products(self.signals @ signals.conj().T, self.signatures @ signatures.conj().T).conj()
        return real_products(hermitian, products(self.signals @ signals.T, self.signatures @ signatures.T))

    def of_sample(self, signals: ComplexArray) -> RealArray:
        """−J, shape (parameters, dimension), for one sample with these signals."""
        first, second, mutual = self._first, self._second, self._mutual
        values = signals[first, None] * self.signatures[second]
        values[mutual] += signals[second[mutual], None] * self.signatures[first[mutual]]
        return np.stack([values.real, -values.imag], axis=1).reshape(2 * len(values), values.shape[1])

    def signal_gradient(self, weights: RealArray) -> ComplexArray:
        """The gradient of ⟨weights, of_sample(signals)⟩ with respect to the signals, as ∂/∂re + j ∂/∂im."""
        first, second, mutual = self._first, self._second, self._mutual
        weight = weights[::2] + 1j * weights[1::2]
        gradient = np.zeros(len(self.signals), complex)
        np.add.at(gradient, first, np.einsum("pk,pk->p", weight, self.signatures[second]))
        np.add.at(gradient, second[mutual], np.einsum("pk,pk->p", weight[mutual], self.signatures[first[mutual]]))
        return gradient.conj()

    def _fold(self, signals: ComplexArray, signatures: ComplexArray) -> ComplexArray:
        first, second, mutual = self._first, self._second, self._mutual
        if not len(mutual):
            return signals * signatures
        left, right = np.concatenate([first, second[mutual]]), np.concatenate([second, first[mutual]])
        terms = signals[left][:, left] * signatures[right][:, right]
        count = len(first)
        terms[mutual] += terms[count:]
        terms[:count, mutual] += terms[:count, count:]
        return np.asarray(terms[:count, :count])


def real_products(hermitian: ComplexArray, pseudo: ComplexArray) -> RealArray:
    """The inner products of Re(δ J), by the real and imaginary parts of δ, from Σ conj(J) J′ and Σ J J′."""
    plus, minus = (hermitian + pseudo) / 2, (hermitian - pseudo) / 2
    products = np.empty((*plus.shape[:-2], 2 * plus.shape[-2], 2 * plus.shape[-1]))
    products[..., ::2, ::2], products[..., ::2, 1::2] = plus.real, -plus.imag
    products[..., 1::2, ::2], products[..., 1::2, 1::2] = minus.imag, minus.real
    return products
