"""The nearest rivals of a network: those in which lines have slid from one end of a neighbouring line to the other.

Call that neighbour the rail. Sliding changes the rail's current and no other, and in a tree the voltages are linear in
the impedances. So a rival's cost follows from the present fit by one linear step, with the rail's impedance free.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np

from estimator.arrays import ComplexArray, IntArray, RealArray
from estimator.ml.fit import Fit
from estimator.ml.model import Model, Pair, invert, upper_triangle
from estimator.ml.slopes import Slopes, real_products
from estimator.ml.uncertainty import congruent

# A line has r + x ≥ 0. Two buses in the wrong order fit well, but with a negative impedance between them.
_PASSIVE = np.array([1, 1]) / np.sqrt(2)
_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class Slide:
    """The `moved` branches would join `pairs` instead and the `rail` have the impedance `z`, at an extra `cost`."""

    cost: float
    rail: int
    z: ComplexArray
    moved: tuple[int, ...]
    pairs: tuple[Pair, ...]

    def applied(self, model: Model) -> Model:
        """The slid lines are added last, and the old ones left in, so that the indices of other slides stay valid."""
        lines, old = model.layout.lines(self.pairs, model.typical), model.branches[np.array(self.moved)]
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
    slid: Pair


def activity_costs(fit: Fit) -> RealArray:
    """For each branch, the χ² by which its mean self impedance falls short of being passive."""
    branches = fit.model.branches
    z = invert(branches.y, branches.phases)
    row, column = upper_triangle(branches.phases.shape[1])
    direction = np.kron(row == column, _PASSIVE)
    variance = np.abs(congruent(fit.model.blocks(fit.covariance), z) @ direction @ direction)
    trace = np.einsum("bjj->b", z)
    return np.asarray(np.minimum(trace.real + trace.imag, 0) ** 2 / 2 / (variance + 1e-100) * branches.is_line)


def slides(fit: Fit) -> list[Slide]:
    """The slides of lines that have never switched, judged on the heaviest evidence, the cheapest first."""
    model = fit.model
    active = model.active(fit.evidence[0].topology)
    at_bus = defaultdict(list)
    for (a, b), branch in active.items():
        if model.never_switched[branch]:
            at_bus[a].append((branch, b, 1))
            at_bus[b].append((branch, a, -1))
    moves: list[tuple[int, tuple[_Neighbour, ...]]] = []
    for ends, rail in active.items():
        neighbours = [
            _Neighbour(branch, side, outward, (min(far, other), max(far, other)))
            for end, other, side in ((*ends, 1), (*ends[::-1], -1))
            for branch, far, outward in at_bus[end]
            if branch != rail and (model.branches.phases[branch] <= model.branches.phases[rail]).all()
        ]
        neighbours = [neighbour for neighbour in neighbours if neighbour.slid not in active]
        if neighbours and model.never_switched[rail]:
            groups = dict.fromkeys([*combinations(neighbours, 1), *combinations(neighbours, 2), tuple(neighbours)])
            moves += [(rail, group) for group in groups]
    rails = _Rails(fit)
    found = [
        slide for first in range(0, len(moves), _AT_ONCE) for slide in rails.slides(moves[first : first + _AT_ONCE])
    ]
    return sorted(found, key=lambda slide: slide.cost)


class _Rails:
    def __init__(self, fit: Fit) -> None:
        model, residuals = fit.model, fit.residuals[0]
        self._model, self._errors, self._slopes = model, residuals.errors, Slopes(model, residuals)
        self._currents = model.branches.y @ model.across(residuals.voltages)
        self._dipoles = model.across(residuals.whitener)
        self._shifts = model.branches.y @ self._dipoles
        self._scale = max(fit.variance_factor, 1)
        self._covariance, self._activity = fit.covariance / self._scale, activity_costs(fit)
        self._held = _inverses(model.blocks(self._covariance))

    def slides(self, moves: Sequence[tuple[int, tuple[_Neighbour, ...]]]) -> Iterator[Slide]:
        rails, slots = np.array([rail for rail, _ in moves]), self._currents.shape[1]
        signs = np.zeros((len(moves), len(self._currents)))
        for index, (rail, group) in enumerate(moves):
            signs[index, [rail, *(n.branch for n in group)]] = [1, *(n.side * n.outward for n in group)]
        current, shift = np.tensordot(signs, self._currents, 1), np.tensordot(signs, self._shifts, 1)
        # The first terms take the rail's old drop out of the prediction. The rest put a new one in.
        signals = np.concatenate([self._currents[rails], np.tile(current, (1, slots, 1))], axis=1)
        signatures = np.concatenate([self._dipoles[rails], np.repeat(shift, slots, axis=1)], axis=1)
        gram, pull = self._normal_equations(rails, signals, signatures)
        covariance, right = _inverses(gram[:, 1:, 1:]), pull[:, 1:] + gram[:, 1:, 0]
        values = (covariance @ right[:, :, None])[:, :, 0]
        row, column = upper_triangle(slots)
        direction = np.kron(row == column, _PASSIVE)
        cost = gram[:, 0, 0] + 2 * pull[:, 0] - (values * right).sum(axis=1)
        cost += np.minimum(values @ direction, 0) ** 2 / (np.abs(covariance @ direction @ direction) + 1e-100)
        z = np.zeros((len(moves), slots, slots), complex)
        z[:, row, column] = z[:, column, row] = np.ascontiguousarray(values).view(complex)
        for (rail, group), extra, impedance in zip(moves, cost / self._scale - self._activity[rails], z, strict=True):
            yield Slide(float(extra), rail, impedance, tuple(n.branch for n in group), tuple(n.slid for n in group))

    def _normal_equations(
        self, rails: IntArray, signals: ComplexArray, signatures: ComplexArray
    ) -> tuple[RealArray, RealArray]:
        """For the old drop and the new impedance, when the other parameters adapt and the rail's old ones are gone."""
        count, terms = len(rails), _combinations(self._currents.shape[1])
        flat = self._slopes.coupling(signals.reshape(-1, signals.shape[2]), signatures.reshape(-1, signatures.shape[2]))
        coupling = flat.reshape(len(flat), count, -1) @ terms
        adapted = (self._covariance @ coupling.reshape(len(flat), -1)).reshape(coupling.shape)
        index = self._model.parameter_blocks[rails]
        own = adapted[index, np.arange(count)[:, None]] * (index >= 0)[:, :, None]
        gram = real_products(
            (signals.conj() @ signals.mT) * (signatures.conj() @ signatures.mT),
            (signals @ signals.mT) * (signatures @ signatures.mT),
        )
        gram = (
            terms.T @ gram @ terms
            - coupling.transpose(1, 2, 0) @ adapted.transpose(1, 0, 2)
            + own.mT @ self._held[rails] @ own
        )
        projected = (signals.reshape(-1, signals.shape[2]) @ self._errors).reshape(signatures.shape)
        return gram, -(projected * signatures).sum(axis=2).conj().view(float) @ terms


def _inverses(matrices: RealArray) -> RealArray:
    """Of positive semidefinite matrices, whose rows for unused slots are zero."""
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
