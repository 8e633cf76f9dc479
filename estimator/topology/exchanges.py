"""The nearest rivals of a network, by branch exchange (Baran and Wu, 1989): lines move one end to a neighbouring bus.

Call the line between the old end and the new one the rail. An exchange changes the rail's current and no other, and
in a tree the voltages are linear in the impedances. So a rival's cost follows from the present fit by one linear step,
with the rail's impedance free.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np

from estimator.arrays import ComplexArray, IntArray, RealArray
from estimator.fit.covariance import congruent
from estimator.fit.jacobian import Jacobian, real_products
from estimator.fit.residuals import Residuals
from estimator.fit.solver import Fit
from estimator.network.branches import invert, series_branches, upper_triangle
from estimator.network.layout import Link
from estimator.network.model import Model

# A line has r + x ≥ 0. Two buses in the wrong order fit well, but with a negative impedance between them.
_PASSIVE = np.array([1, 1]) / np.sqrt(2)
_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Exchange:
    """The `moved` branches would join `links` instead and the `rail` have the impedance `z`, at an extra `cost`."""

    cost: float
    rail: int
    z: ComplexArray
    moved: tuple[int, ...]
    links: tuple[Link, ...]

    def applied(self, model: Model) -> Model:
        """The moved lines are added last, and the old ones left in, so that other exchanges' indices stay valid."""
        lines, old = series_branches(model.layout, self.links, model.typical), model.branches[np.array(self.moved)]
        y = np.where(lines.phases[:, :, None] & lines.phases[:, None, :], old.y, 0)
        y += lines.centre * (lines.phases & ~old.phases)[:, :, None]
        present = model.branches.y.copy()
        present[self.rail] = invert(self.z[None], model.branches.phases[[self.rail]])[0]
        return model.with_y(present).adding(replace(lines, y=y))


@dataclass(frozen=True)
class _Neighbour:
    """A line at one end of the rail. `side` is +1 at its first bus. `outward` is +1 if the line starts there."""

    branch: int
    side: int
    outward: int
    moved_to: Link


def activity_costs(fit: Fit) -> RealArray:
    """For each branch, the χ² by which its mean self impedance falls short of being passive."""
    branches = fit.model.branches
    z = invert(branches.y, branches.phases)
    row, column = upper_triangle(branches.phases.shape[1])
    direction = np.kron(row == column, _PASSIVE)
    variance = np.abs(congruent(fit.model.blocks(fit.covariance), z) @ direction @ direction)
    trace = np.einsum("bjj->b", z)
    return np.asarray(np.minimum(trace.real + trace.imag, 0) ** 2 / 2 / (variance + 1e-100) * branches.is_line)


def exchanges(fit: Fit) -> list[Exchange]:
    """The exchanges of lines that have never switched, costed on the heaviest statistics, the cheapest first."""
    model = fit.model
    active = model.active(fit.statistics[0].topology)
    at_bus = defaultdict(list)
    for (a, b, _), branch in active.items():
        if model.never_switched[branch]:
            at_bus[a].append((branch, b, 1))
            at_bus[b].append((branch, a, -1))
    moves: list[tuple[int, tuple[_Neighbour, ...]]] = []
    for ends, rail in active.items():
        neighbours = [
            _Neighbour(branch, side, outward, Link.between(far, other))
            for end, other, side in ((ends.first, ends.second, 1), (ends.second, ends.first, -1))
            for branch, far, outward in at_bus[end]
            if branch != rail and (model.branches.phases[branch] <= model.branches.phases[rail]).all()
        ]
        neighbours = [neighbour for neighbour in neighbours if neighbour.moved_to not in active]
        if neighbours and model.never_switched[rail]:
            groups = dict.fromkeys([*combinations(neighbours, 1), *combinations(neighbours, 2), tuple(neighbours)])
            moves += [(rail, group) for group in groups]
    rails = _Rails(fit)
    found = [
        exchange
        for first in range(0, len(moves), _AT_ONCE)
        for exchange in rails.exchanges(moves[first : first + _AT_ONCE])
    ]
    return sorted(found, key=lambda exchange: exchange.cost)


class _Band:
    """One band's currents in the lines, and what a change of each line's current or drop adds to its residuals."""

    def __init__(self, model: Model, residuals: Residuals) -> None:
        self._errors, self._jacobian = residuals.errors, Jacobian(model, residuals)
        self._currents = model.branches.y @ model.across(residuals.voltages)
        self._dipoles = model.across(residuals.injection_weights)
        self._shifts = model.branches.y @ self._dipoles

    def normal_equations(self, rails: IntArray, signs: RealArray) -> tuple[RealArray, RealArray, RealArray]:
        """For each rail's old drop and new impedance: their information, their gradient, and their coupling with the
        fitted parameters. `signs` say which lines' currents the rail would carry."""
        width = self._currents.shape[1]
        current, shift = np.tensordot(signs, self._currents, 1), np.tensordot(signs, self._shifts, 1)
        # The first terms take the rail's old drop out of the prediction. The rest put a new one in.
        signals = np.concatenate([self._currents[rails], np.tile(current, (1, width, 1))], axis=1)
        signatures = np.concatenate([self._dipoles[rails], np.repeat(shift, width, axis=1)], axis=1)
        flat_signals, terms = signals.reshape(-1, signals.shape[2]), _combinations(width)
        gram = real_products(
            (signals.conj() @ signals.mT) * (signatures.conj() @ signatures.mT),
            (signals @ signals.mT) * (signatures @ signatures.mT),
        )
        pull = -((flat_signals @ self._errors).reshape(signatures.shape) * signatures).sum(axis=2).conj().view(float)
        coupling = self._jacobian.coupling(flat_signals, signatures.reshape(-1, signatures.shape[2]))
        return terms.T @ gram @ terms, pull @ terms, coupling.reshape(len(coupling), len(rails), -1) @ terms


class _Rails:
    def __init__(self, fit: Fit) -> None:
        self._model, self._scale = fit.model, max(fit.variance_factor, 1)
        self._bands = [_Band(fit.model, residuals) for residuals in fit.residuals_of(fit.statistics[0].topology)]
        self._covariance, self._activity = fit.covariance / self._scale, activity_costs(fit)
        self._held = _inverses(fit.model.blocks(self._covariance))

    def exchanges(self, moves: Sequence[tuple[int, tuple[_Neighbour, ...]]]) -> Iterator[Exchange]:
        rails, width = np.array([rail for rail, _ in moves]), len(self._model.layout.phases)
        signs = np.zeros((len(moves), len(self._model.branches)))
        for index, (rail, group) in enumerate(moves):
            signs[index, [rail, *(n.branch for n in group)]] = [1, *(n.side * n.outward for n in group)]
        gram, pull = self._normal_equations(rails, signs)
        covariance, right = _inverses(gram[:, 1:, 1:]), pull[:, 1:] + gram[:, 1:, 0]
        values = (covariance @ right[:, :, None])[:, :, 0]
        row, column = upper_triangle(width)
        direction = np.kron(row == column, _PASSIVE)
        cost = gram[:, 0, 0] + 2 * pull[:, 0] - (values * right).sum(axis=1)
        cost += np.minimum(values @ direction, 0) ** 2 / (np.abs(covariance @ direction @ direction) + 1e-100)
        z = np.zeros((len(moves), width, width), complex)
        z[:, row, column] = z[:, column, row] = np.ascontiguousarray(values).view(complex)
        for (rail, group), extra, impedance in zip(moves, cost / self._scale - self._activity[rails], z, strict=True):
            yield Exchange(
                float(extra), rail, impedance, tuple(n.branch for n in group), tuple(n.moved_to for n in group)
            )

    def _normal_equations(self, rails: IntArray, signs: RealArray) -> tuple[RealArray, RealArray]:
        """For the old drop and the new impedance, when the other parameters adapt and the rail's old ones are gone."""
        by_band = [band.normal_equations(rails, signs) for band in self._bands]
        gram, pull, coupling = (np.sum(parts, axis=0) for parts in zip(*by_band, strict=True))
        adapted = (self._covariance @ coupling.reshape(len(coupling), -1)).reshape(coupling.shape)
        index = self._model.parameter_blocks[rails]
        own = adapted[index, np.arange(len(rails))[:, None]] * (index >= 0)[:, :, None]
        return gram - coupling.transpose(1, 2, 0) @ adapted.transpose(1, 0, 2) + own.mT @ self._held[rails] @ own, pull


def _inverses(matrices: RealArray) -> RealArray:
    """Of positive semidefinite matrices, whose rows for unused phases are zero."""
    diagonal = np.abs(np.diagonal(matrices, axis1=1, axis2=2))
    inverses = np.linalg.inv(matrices + (1e-12 * diagonal + (diagonal == 0))[:, :, None] * np.eye(diagonal.shape[1]))
    return np.asarray(inverses * (diagonal > 0)[:, :, None])


@cache
def _combinations(phases: int) -> RealArray:
    """From the terms' real and imaginary coefficients to the old drop, and then the symmetric impedance's parts."""
    row, column = upper_triangle(phases)
    terms = np.zeros((phases + phases**2, 1 + len(row)))
    terms[:phases, 0] = 1
    terms[phases + row * phases + column, 1 + np.arange(len(row))] = 1
    terms[phases + column * phases + row, 1 + np.arange(len(row))] = 1
    return np.delete(np.kron(terms, np.eye(2)), 1, axis=1)
