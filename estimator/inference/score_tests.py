"""What a line that is not in the model would explain: score tests (Rao, 1948), with the rest free to adapt."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.fit.priors import Prior
from estimator.fit.quantiles import FALSE_CLAIM, chi_square
from estimator.fit.solver import Fit
from estimator.network.layout import Layout, Link
from estimator.network.model import Model


@dataclass(frozen=True, eq=False)
class Trials:
    """Each line tried by itself. `model` has them all at zero admittance, after the fitted branches.

    `gain` is the fall in cost that a line would bring, `y` its admittance to first order, and `covariance` that of
    its parameters, as `Model.blocks` lays them out.
    """

    model: Model
    links: Sequence[Link]
    gain: RealArray
    y: ComplexArray
    covariance: RealArray

    def significant(self, allowance: float = 0.0) -> BoolArray:
        """Which lines are needed, given that the best of all pairs of buses may have been picked."""
        freedom = (self.model.parameter_blocks[len(self.model.branches) - len(self.links) :] >= 0).sum(axis=1)
        chance = FALSE_CLAIM / len(self.model.layout.network.buses) ** 2
        return np.asarray(self.gain > np.array([1.15 * chi_square(int(f), chance) for f in freedom]) + allowance)


def try_lines(fit: Fit, links: Sequence[Link]) -> Trials:
    model, fitted = fit.model.trying(links), fit.model.parameter_count
    phases = model.branches.phases.shape[1]
    width = phases * (phases + 1)
    if not links:
        return Trials(model, links, np.zeros(0), np.zeros((0, phases, phases), complex), np.zeros((0, width, width)))
    (information, gradient), prior = fit.sample_equations(model), Prior(model).normal_equations()
    information += prior[0]
    gradient += prior[1]
    coupling = fit.sceptical.whiten(information[:fitted, fitted:])
    index = model.parameter_blocks[len(fit.model.branches) :]
    used = index >= 0
    columns = coupling.T[np.where(used, index - fitted, 0)] * used[:, :, None]
    own = model.blocks(information)[len(fit.model.branches) :]
    # The last term is for unused phases, and for lines so like a fitted one that rounding leaves nothing of them.
    left = own - columns @ columns.mT + np.eye(width) * (1e-11 * own + ~used[:, :, None])
    pull = np.where(used, gradient[index] - (fit.factor.solve(gradient[:fitted]) @ information[:fitted])[index], 0)
    covariance = np.linalg.inv(left) * (used[:, :, None] & used[:, None, :])
    step = (covariance @ pull[:, :, None])[:, :, 0]
    scale = max(fit.variance_factor, 1)
    y = model.branches[np.arange(len(fit.model.branches), len(model.branches))].matrices(step[used].view(complex))
    return Trials(model, links, (step * pull).sum(axis=1) / scale, y, covariance * scale)


def promising_links(fit: Fit, count: int, excluded: Collection[Link]) -> list[Link]:
    """The pairs of buses whose line would explain most if nothing else adapted, which costs O(n²) for all of them."""
    scores = np.zeros((fit.model.layout.n,) * 2)
    for residuals in fit.residuals:
        voltages, whitener = residuals.voltages, residuals.injection_weights
        pull = pair_differences((voltages @ residuals.errors) @ whitener.T)
        spread = pair_differences(voltages @ voltages.conj().T) * pair_differences(whitener @ whitener.conj().T)
        scores += np.abs(pull) ** 2 / (np.abs(spread) + 1e-30)
    return best_links(fit.model.layout, scores, count, excluded)


def chords(model: Model, topology: int) -> dict[Link, int]:
    """The pairs of buses two lines apart, each with the bus between.

    A line there is so like the two that it bypasses that `promising_links` overlooks it.
    """
    active, neighbours, present = model.active(topology), defaultdict(list), model.layout.present
    for a, b, _ in active:
        neighbours[a].append(b)
        neighbours[b].append(a)
    found = {Link(*ends): bus for bus, around in neighbours.items() for ends in combinations(sorted(around), 2)}
    return {x: bus for x, bus in found.items() if x not in active and (present[x.first] & present[x.second]).any()}


def pair_differences(matrix: ComplexArray) -> ComplexArray:
    """(eₐ − e_b)ᵀ M (eₐ − e_b) for every pair of nodes."""
    diagonal = matrix.diagonal()
    return np.asarray(diagonal[:, None] + diagonal - matrix - matrix.T)


def best_links(layout: Layout, scores: RealArray, count: int, excluded: Collection[Link]) -> list[Link]:
    """The pairs of buses with the highest sum of their common phases' scores, given for pairs of nodes."""
    nodes, present = layout.nodes[:-1].T, layout.present[:-1].T
    by_bus = np.pad(scores, (0, 1))[nodes[:, :, None], nodes[:, None, :]].sum(axis=0)
    allowed = np.triu((present[:, :, None] & present[:, None, :]).any(axis=0), 1)
    # No plain line can join buses that a transformer has turned against each other.
    shift = layout.network.phase_shift[layout.nodes[:-1].min(axis=1)]
    allowed &= np.isclose(shift[:, None], shift)
    for a, b, _ in excluded:
        allowed[a, b] = False
    first, second = np.nonzero(allowed)
    best = np.argsort(-by_bus[first, second], kind="stable")[:count]
    return list(map(Link, first[best].tolist(), second[best].tolist()))
