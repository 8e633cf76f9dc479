"""The impedances of a model's lines, transformers and sections, as linear functions of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimator.arrays import ComplexArray, IntArray, RealArray
from estimator.fit.quantiles import chi_square
from estimator.modelled.feeder import Feeder, real_places, real_rows
from estimator.modelled.fit import Posterior
from estimator.network.circuit import Circuit, Switching
from estimator.network.components import Line
from estimator.network.equipment import Transformer
from estimator.network.primitives import LEAST_IMPEDANCE
from estimator.results import Measured, RecordCheck

# The chance that a true record is called wrong.
_FALSE_ACCUSATION = 1e-4
# Bands are taken as independent, but where loads and clocks both wander their details are not. That hardly moves an
# interval's coverage, and does move so small a chance. This is the most that it was seen to add to a variance.
_CORRELATED_BANDS = 1.5
# An impedance is determined when the samples leave less than this share of its prior variance, and a third of its size.
_UNINFORMED, _DETERMINED = 0.25, 1 / 3


@dataclass(frozen=True, eq=False)
class Linear:
    """A matrix that is its `record` plus a multiple of each of its `slopes`, by the parameter in that place."""

    record: ComplexArray
    places: IntArray
    slopes: ComplexArray

    def at(self, values: ComplexArray) -> ComplexArray:
        return np.asarray(self.record + np.tensordot(values[self.places], self.slopes, 1))

    def covariance(self, of_parameters: RealArray) -> RealArray:
        """Of the entries' real and imaginary parts."""
        own = real_places(self.places)
        jacobian = real_rows(self.slopes.reshape(len(self.places), self.record.size))
        return np.asarray(jacobian.T @ of_parameters[np.ix_(own, own)] @ jacobian)


def phases_of(circuit: Circuit, element: int) -> str:
    """Those in which an element's impedance is given. A transformer has one for each coil."""
    declared, network = circuit.elements[element], circuit.network
    if isinstance(declared, Line):
        return network.line_phases(declared)
    assert isinstance(declared, Transformer)
    coils = network.coils(declared.windings[0].bus, declared.windings[0].coils)
    return "".join(coil.strip("ns")[:1] for coil in coils)


class Impedances:
    """With the parameters at these `values`."""

    def __init__(self, feeder: Feeder, values: ComplexArray) -> None:
        self._circuit, self._parameters, self._values = feeder.circuit, feeder.parameters, values

    def record(self, element: int) -> ComplexArray:
        """A transformer's is that between its first two windings."""
        declared = self._circuit.elements[element]
        if not isinstance(declared, Transformer):
            return self._circuit.primitives[element].impedance
        coils, (first, second) = len(phases_of(self._circuit, element)) or 1, declared.windings[:2]
        z = complex(first.r + second.r, declared.x[0]) or LEAST_IMPEDANCE
        return np.asarray(z * coils / declared.rating * np.eye(coils), complex)

    def of_element(self, element: int) -> Linear:
        record, block = self.record(element), self._parameters.stretch_of.get(element)
        if block is None or block.shares is None:
            return Linear(record, np.zeros(0, np.intp), np.zeros((0, *record.shape), complex))
        if isinstance(self._circuit.elements[element], Transformer):
            return Linear(record, self._parameters.places[block], record[None])
        order = np.argsort(np.argsort(list(phases_of(self._circuit, element)) or [""]))
        share = abs(block.shares[block.elements.index(element)])
        return Linear(record, self._parameters.places[block], share * block.basis[:, order[:, None], order])

    def of_section(self, elements: Sequence[int], phases: str) -> Linear:
        """The sum of these elements' impedances, in those of these phases that each has."""
        width = len(phases) or 1
        record, slopes = np.zeros((width, width), complex), dict[int, ComplexArray]()
        for element in elements:
            own, linear = phases_of(self._circuit, element), self.of_element(element)
            chosen = np.array([[float(a == b) for b in own or [""]] for a in phases or [""]])
            record += chosen @ linear.record @ chosen.T
            for place, slope in zip(linear.places.tolist(), chosen @ linear.slopes @ chosen.T, strict=True):
                slopes[place] = slopes.get(place, 0) + slope
        return Linear(
            record, np.array(list(slopes), np.intp), np.array(list(slopes.values())).reshape(-1, width, width)
        )

    def admittance(self, element: int, switching: Switching) -> ComplexArray:
        """The series admittance of its conductors that conduct."""
        z = self.of_element(element).at(self._values)
        conducting = switching.conducting[self._circuit.conductors(element)]
        closed = conducting if isinstance(self._circuit.elements[element], Line) else np.full(len(z), conducting.any())
        y = np.zeros_like(z)
        y[np.ix_(closed, closed)] = np.linalg.inv(z[np.ix_(closed, closed)])
        return y


class Measurement:
    """What the samples say of one impedance, beside what its `prior` covariance did."""

    def __init__(self, linear: Linear, posterior: Posterior, prior: RealArray) -> None:
        self._record, self._value = linear.record, linear.at(posterior.values)
        self._covariance, self._prior = linear.covariance(posterior.covariance), linear.covariance(prior)
        self._length = np.ascontiguousarray(self._record).view(float).ravel() / np.linalg.norm(self._record)

    @property
    def determined(self) -> bool:
        variance, before = (self._length @ covariance @ self._length for covariance in (self._covariance, self._prior))
        return bool(variance < _UNINFORMED * before and np.sqrt(variance) < _DETERMINED * np.linalg.norm(self._value))

    @property
    def z(self) -> Measured:
        return _measured(self._value, self._covariance)

    @property
    def y(self) -> Measured:
        y = np.linalg.inv(self._value)
        jacobian = real_rows(np.kron(y, y).T.astype(complex))
        return _measured(y.astype(complex), jacobian.T @ self._covariance @ jacobian)

    def check(self, tolerance: float, *, whole: bool) -> RecordCheck:
        """Wald tests of the length and of the matrix. A record that is not `whole` gives the positive sequence."""
        width = len(self._value)
        compared: RealArray = np.eye(2 * width**2)
        if not whole:
            weights = np.where(np.eye(width, dtype=bool), 1 / width, -1 / (width * (width - 1)))
            compared = np.kron(weights.ravel(), np.eye(2)).astype(float)
        record, value = (compared @ np.ascontiguousarray(z).view(float).ravel() for z in (self._record, self._value))
        covariance, scale = compared @ self._covariance @ compared.T, float(np.linalg.norm(record))
        difference, chance = value - record, _FALSE_ACCUSATION / 2
        precision = np.linalg.pinv(covariance, rtol=1e-10, hermitian=True)
        of_matrix = difference @ precision @ difference / chi_square(round(np.trace(precision @ covariance)), chance)
        of_length = (difference @ record) ** 2 / (chi_square(1, chance) * (record @ covariance @ record))
        significant = bool(max(of_matrix, of_length) > _CORRELATED_BANDS)
        deviation, spread = float(np.linalg.norm(difference)) / scale, float(np.sqrt(abs(np.trace(covariance)))) / scale
        return RecordCheck(deviation, spread, significant, significant and deviation - 2 * spread > tolerance)


def _measured(value: ComplexArray, covariance: RealArray) -> Measured:
    spread = np.sqrt(np.abs(covariance.diagonal())).reshape(*value.shape, 2)
    return Measured(value, spread[..., 0], spread[..., 1])
