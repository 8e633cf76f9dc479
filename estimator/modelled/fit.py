"""The fit of a model's parameters: generalised least squares, band by band, on a circuit that is linear in them.

Samples of states that are no longer in force are kept only as their normal equations, as in an information filter. So
an operation loses nothing that was learnt, and adds nothing to what is stored.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimator.arrays import ComplexArray, IntArray, RealArray
from estimator.fit.definite import Definite
from estimator.fit.gains import USUAL_CLASS, GainFit, best_classes, declared_classes
from estimator.fit.jacobian import real_products
from estimator.fit.lack_of_fit import LackOfFit
from estimator.fit.residuals import BandResiduals
from estimator.measurement.statistics import Band, Statistics
from estimator.modelled.equations import LoadedEquations
from estimator.modelled.feeder import Feeder, Response, real_places
from estimator.modelled.noise import LearntNoise

_LINEARISATIONS = 5
# The circuit is solved again once an impedance or a shunt in it has moved by this share.
_STALE = 0.08
_BEST_CLASS = 1e-3


@dataclass(frozen=True, eq=False)
class NormalSums:
    """Normal equations: the `information` Λ of some samples, and the `vector` Λ θ̂."""

    information: RealArray
    vector: RealArray

    @classmethod
    def none(cls, feeder: Feeder) -> "NormalSums":
        size = 2 * feeder.parameters.count
        return cls(np.zeros((size, size)), np.zeros(size))

    def __add__(self, other: "NormalSums") -> "NormalSums":
        return NormalSums(self.information + other.information, self.vector + other.vector)

    def __mul__(self, weight: float) -> "NormalSums":
        return NormalSums(self.information * weight, self.vector * weight)

    def without(self, parameters: IntArray) -> "NormalSums":
        """What is left if these complex parameters may have been anything when the samples were taken."""
        own = real_places(parameters)
        coupling = self.information[own]
        adapting = Definite(coupling[:, own] + 1e-100 * np.eye(len(own)), 1e-9).solve(coupling).T
        information, vector = self.information - adapting @ coupling, self.vector - adapting @ self.vector[own]
        information[own] = information[:, own] = vector[own] = 0
        return NormalSums(information, vector)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The parameters' `values`, the `information` about the physical ones, and the channels' accuracy `classes`."""

    values: ComplexArray
    information: RealArray
    classes: RealArray

    @classmethod
    def prior(cls, feeder: Feeder, classes: RealArray | None = None) -> "Posterior":
        if classes is None:
            classes = np.maximum(np.nan_to_num(declared_classes(feeder.network), nan=USUAL_CLASS), _BEST_CLASS)
        parameters = feeder.parameters
        physical = slice(2 * parameters.physical)
        information = parameters.prior_information(classes)[physical, physical]
        return cls(np.zeros(parameters.count, complex), information, classes)

    @property
    def gains(self) -> ComplexArray:
        return 1 + self.values[: len(self.classes)]

    @cached_property
    def factor(self) -> Definite:
        return Definite(self.information)

    @cached_property
    def covariance(self) -> RealArray:
        return self.factor.inverse()


class BandFit:
    """One band's residuals, linear in the parameters. Its Jacobian is formed only where it has few rows."""

    def __init__(self, test: LackOfFit[BandResiduals[LoadedEquations]]) -> None:
        self.test, residuals = test, test.residuals
        equations, corrected, self._errors = residuals.equations, residuals.corrected, residuals.errors
        if residuals.band.index is not None:
            # Elsewhere the signals are the meters' noise, which would pull every impedance towards zero.
            corrected, self._errors = test.basis.T @ corrected, test.along
        self._parameters = parameters = equations.response.feeder.parameters
        self._signals = np.hstack([corrected, (corrected * equations.gains) @ equations.port_signals]).T
        if residuals.band.index is None:
            # In the mean level, the loads' sizes are the noise.
            groups = parameters.terms[:, parameters.physical :].nonzero()[0]
            self._signals[parameters.signal_port[groups]] = 0
        self._signatures = equations.response.signatures @ residuals.channel_weights
        self._at = equations.response.values.copy()
        self._at[: parameters.channels] = equations.gains - 1

    def sums(self) -> NormalSums:
        parameters = self._parameters
        signals, signatures = self._signals[parameters.signal_port], self._signatures[parameters.signature_port]
        if self._errors.size < parameters.count:
            rows = parameters.terms.T @ (signals[:, :, None] * signatures[:, None]).reshape(len(signals), -1)
            jacobian = np.ascontiguousarray(rows.conj().T).view(float)
            information = jacobian.T @ jacobian
        else:
            information = real_products(self._products(conjugate=True), self._products(conjugate=False))
        along = np.einsum("tk,tk->t", signals @ self._errors, signatures)
        gradient = np.ascontiguousarray((parameters.terms.T @ along).conj()).view(float)
        return NormalSums(information, gradient + information @ self._at.view(float))

    def _products(self, *, conjugate: bool) -> ComplexArray:
        """Of the Jacobian's columns, from those of the signals and of the signatures alone."""
        first, second, terms = self._parameters.signal_port, self._parameters.signature_port, self._parameters.terms
        of_signals, of_signatures = (
            (part.conj() if conjugate else part) @ part.T for part in (self._signals, self._signatures)
        )
        of_terms = of_signals.take(first, 0).take(first, 1)
        of_terms *= of_signatures.take(second, 0).take(second, 1)
        return np.asarray(terms.T @ ((terms.conj() if conjugate else terms).T @ of_terms).T).T

    def excess(self, values: ComplexArray) -> float:
        """How much larger than the noise, in variance, the residuals along the signals are at these values.

        That part is what the model gets wrong. It does not average out, so it is the error term for the parameters.
        """
        parameters, test = self._parameters, self.test
        if not test.along.size:
            return 1.0
        amounts = (parameters.terms @ (values - self._at))[:, None] * self._signatures[parameters.signature_port]
        left = self._errors - (self._signals[parameters.signal_port].T @ amounts).real
        return max(float(np.mean(left**2)), test.noise_factor or 1, 1)


@dataclass(frozen=True, eq=False)
class Fit:
    """`present` is what the samples of the state in force add to the earlier sums, and `excess` is their fastest
    band's. `bands` are theirs at the last linearisation, which is `response`."""

    response: Response
    posterior: Posterior
    noise: LearntNoise
    present: NormalSums
    excess: float
    bands: tuple[BandFit, ...]


def fitted(
    response: Response,
    posterior: Posterior,
    noise: LearntNoise,
    earlier: NormalSums,
    statistics: Sequence[Statistics],
    *,
    revise_classes: bool = False,
) -> Fit:
    """Carry on from a posterior, with the statistics of the response's own state. The heaviest come first."""
    feeder, fit = response.feeder, None
    for _ in range(_LINEARISATIONS):
        bands: list[BandFit] = []
        for segment in statistics:
            details, level = (LoadedEquations(response, segment.known, posterior.gains, mean=x) for x in (False, True))
            if not details.conditions.size:
                continue
            noise = noise if bands else noise.learnt(details, segment)
            tests = (_tested(details, level, segment, band, noise) for band in segment.bands)
            bands += [BandFit(test) for test in tests if len(test.along) or test.residuals.band.index is None]
        fit = _solved(response, posterior, noise, earlier, bands, revise_classes=revise_classes and fit is None)
        posterior = fit.posterior
        if not _is_stale(response, posterior.values):
            break
        response = Response(feeder, response.switching, posterior.values)
    assert fit is not None
    return fit


def _tested(
    details: LoadedEquations, level: LoadedEquations, segment: Statistics, band: Band, noise: LearntNoise
) -> LackOfFit[BandResiduals[LoadedEquations]]:
    if band.index is None:
        return LackOfFit(BandResiduals(level, segment, band, noise.of_level(level.layout.channels, segment)))
    return LackOfFit(BandResiduals(details, segment, band, noise.spectrum.of_band(band.index)))


def _solved(
    response: Response,
    posterior: Posterior,
    noise: LearntNoise,
    earlier: NormalSums,
    bands: list[BandFit],
    *,
    revise_classes: bool,
) -> Fit:
    """Solved twice, the second time with each band weighed by the excess that the first leaves in it."""
    feeder, classes = response.feeder, posterior.classes
    parameters, none = feeder.parameters, NormalSums.none(feeder)
    of_bands = [band.sums() for band in bands]
    prior, total = parameters.prior_information(classes), sum(of_bands, earlier)
    values = Definite(prior + total.information).solve(total.vector).view(complex)
    excess = [band.excess(values) for band in bands]
    present = sum((of_bands.pop(0) * (1 / factor) for factor in excess), none)
    total = earlier + present
    if revise_classes:

        def linearised(tried: RealArray) -> GainFit:
            of_prior = parameters.prior_information(np.maximum(tried, _BEST_CLASS)), none.vector
            return GainFit(np.ones(len(tried), complex), (total.information, total.vector), of_prior)

        classes = best_classes(feeder.network, classes, linearised, may_be_ideal=False, judged_by=parameters.checkable)
        classes = np.maximum(classes, _BEST_CLASS)
        prior = parameters.prior_information(classes)
    information, physical = prior + total.information, 2 * parameters.physical
    values = Definite(information).solve(total.vector).view(complex)
    through_shares = Definite(information[physical:, physical:]).whiten(information[physical:, :physical])
    marginal = information[:physical, :physical] - through_shares.T @ through_shares
    return Fit(response, Posterior(values, marginal, classes), noise, present, next(iter(excess), 1), tuple(bands))


def _is_stale(response: Response, values: ComplexArray) -> bool:
    parameters = response.feeder.parameters
    moved = values - response.values
    in_circuit = (*parameters.stretches, *parameters.shunts)
    return any(np.linalg.norm(moved[parameters.places[block]]) > _STALE * block.size for block in in_circuit)
