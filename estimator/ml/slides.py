"""The nearest rivals of a network: those in which lines have slid from one end of a neighbouring line to the other.

Call that neighbour the rail. Sliding changes the rail's current and no other, and in a tree the voltages are linear in
the impedances. So a rival's cost follows from the present fit by one linear step, with the rail's impedance free.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.ml.fit import Fit
from estimator.ml.model import Model, Pair, invert
from estimator.ml.slopes import Slopes, real_products
from estimator.ml.uncertainty import congruent

# A line has r + x ≥ 0. Two buses in the wrong order fit well, but with a negative impedance between them.
_PASSIVE = np.array([1, 1]) / np.sqrt(2)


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
    row, column = np.triu_indices(branches.phases.shape[1])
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
    rails, found = _Rails(fit), list[Slide]()
    for ends, rail in active.items():
        neighbours = [
            _Neighbour(branch, side, outward, (min(far, other), max(far, other)))
            for end, other, side in ((*ends, 1), (*ends[::-1], -1))
            for branch, far, outward in at_bus[end]
            if branch != rail and (model.branches.phases[branch] <= model.branches.phases[rail]).all()
        ]
        neighbours = [neighbour for neighbour in neighbours if neighbour.slid not in active]
        if neighbours and model.never_switched[rail]:
            found += rails.slides(rail, neighbours)
    return sorted(found, key=lambda slide: slide.cost)


class _Rails:
    def __init__(self, fit: Fit) -> None:
        model, residuals = fit.model, fit.residuals[0]
        self._model, self._errors, self._slopes = model, residuals.errors, Slopes(model, residuals)
        self._currents = model.branches.y @ model.across(residuals.voltages)
        self._dipoles = model.across(residuals.whitener)
        self._scale = max(fit.variance_factor, 1)
        self._covariance, self._activity = fit.covariance / self._scale, activity_costs(fit)

    def slides(self, rail: int, neighbours: list[_Neighbour]) -> Iterator[Slide]:
        y, slots = self._model.branches.y, np.flatnonzero(self._model.branches.phases[rail])
        # The other parameters adapt, but the rail's old ones are gone.
        own = np.flatnonzero(self._model.parameter_branch == rail)
        held = np.linalg.pinv(self._covariance[np.ix_(own, own)], hermitian=True)
        groups = {*combinations(neighbours, 1), *combinations(neighbours, 2), tuple(neighbours)}
        for group in sorted(groups, key=lambda group: [neighbour.branch for neighbour in group]):
            current = self._currents[rail] + sum(n.side * n.outward * self._currents[n.branch] for n in group)
            signature = y[rail] @ self._dipoles[rail]
            signature = signature + sum(n.side * n.outward * y[n.branch] @ self._dipoles[n.branch] for n in group)
            # The first terms take the rail's old drop out of the prediction. The rest put a new one in.
            signals = np.vstack([self._currents[rail][slots], np.tile(current[slots], (len(slots), 1))])
            signatures = np.vstack([self._dipoles[rail][slots], np.repeat(signature[slots], len(slots), axis=0)])
            terms = _combinations(len(slots))
            coupling = self._slopes.coupling(signals, signatures) @ terms
            adapted = self._covariance @ coupling
            gram = real_products(
                (signals.conj() @ signals.T) * (signatures.conj() @ signatures.T),
                (signals @ signals.T) * (signatures @ signatures.T),
            )
            gram = terms.T @ gram @ terms - coupling.T @ adapted + adapted[own].T @ held @ adapted[own]
            pull = -terms.T @ ((signals @ self._errors) * signatures).sum(axis=1).conj().view(float)
            covariance = np.linalg.pinv(gram[1:, 1:], rcond=1e-13, hermitian=True)
            values = covariance @ (pull[1:] + gram[1:, 0])
            cost = gram[0, 0] + 2 * pull[0] - values @ (pull[1:] + gram[1:, 0])
            row, column = np.triu_indices(len(slots))
            direction = np.kron(row == column, _PASSIVE)
            cost += min(direction @ values, 0) ** 2 / (abs(direction @ covariance @ direction) + 1e-100)
            z = np.zeros_like(y[rail])
            z[slots[row], slots[column]] = z[slots[column], slots[row]] = values.view(complex)
            moved, pairs = zip(*((neighbour.branch, neighbour.slid) for neighbour in group), strict=True)
            yield Slide(float(cost / self._scale - self._activity[rail]), rail, z, moved, pairs)


def _combinations(phases: int) -> RealArray:
    """From the terms' real and imaginary coefficients to the old drop, and then the symmetric impedance's parts."""
    row, column = np.triu_indices(phases)
    terms = np.zeros((phases + phases**2, 1 + len(row)))
    terms[:phases, 0] = 1
    terms[phases + row * phases + column, 1 + np.arange(len(row))] = 1
    terms[phases + column * phases + row, 1 + np.arange(len(row))] = 1
    return np.delete(np.kron(terms, np.eye(2)), 1, axis=1)
