"""Finding the lines of a feeder that declares none.

The search minimises the cost plus a price for each line. It starts from a tree, which suits a radial feeder. If that
fails it starts from far too many lines and removes them, since loops cannot be added to a tree one at a time: the tree
has bent itself around all of them.
"""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from estimator.arrays import RealArray
from estimator.ml.assessment import Assessment
from estimator.ml.candidates import best_pairs, pair_differences, promising_pairs, try_lines
from estimator.ml.evidence import Evidence
from estimator.ml.fit import Fit, optimise
from estimator.ml.model import Layout, Model, Pair
from estimator.ml.noise import ChannelNoise
from estimator.ml.quantiles import FALSE_CLAIM, chi_square
from estimator.ml.slides import Slide, slides
from estimator.ml.start import by_instruments, flat_model
from estimator.ml.states import LineStates

# A rival network is excluded when it is this much less likely, as −2 log of the ratio.
_EXCLUDED = chi_square(1, 1e-5)
# A slide's cost is exact only in a tree, so one that comes this close is refitted.
_CLOSE_RIVAL = 3 * _EXCLUDED
_MOST_REFITTED_RIVALS = 12
_ROUNDS = 25
# The search for loops is cubic in the nodes at each of hundreds of steps.
_MOST_NODES_WITH_LOOPS = 130


def learn(layout: Layout, noise: ChannelNoise, evidence: Sequence[Evidence], *, thorough: bool) -> Assessment:
    distance = _distances(layout, evidence[0])
    tree = _spanning_tree(layout, distance)
    fit = optimise(Fit(flat_model(layout, tree, evidence[0]), noise, evidence), 10)
    fit = _slide(fit)
    assessment = Assessment(fit, 0)
    searchable = layout.n <= _MOST_NODES_WITH_LOOPS and (fit.count > 4 * layout.n or layout.n <= 16)
    if (assessment.consistent and assessment.conclusive) or not (thorough and searchable):
        return assessment
    fits = [fit]
    for crowd in _crowds(assessment.fit, distance):
        fits.append(improve(_thinned(crowd, 0), 0))
        assessment = Assessment(fits[-1], 0)
        if assessment.consistent:
            return assessment
    return Assessment(min((fit.of(rival.model) for rival in fits), key=score), 0)


def improve(fit: Fit, topology: int) -> Fit:
    """Slide, add and remove lines for as long as that lowers the score."""
    fit = _slide(_thinned(fit, topology))
    for _ in range(_ROUNDS if fit.model.layout.n <= _MOST_NODES_WITH_LOOPS else 1):
        for pairs in _additions(fit, topology):
            grown = _slide(_thinned(optimise(fit.of(fit.model.trying(pairs)), 12, tolerance=0.3), topology))
            if score(grown) < score(fit) - 1:
                fit = grown
                break
        else:
            break
    return optimise(fit)


def is_unique(assessment: Assessment) -> bool:
    """Whether every line is proved, and the nearest rival networks are excluded."""
    fit = assessment.fit
    lines = list(fit.model.active(assessment.topology).values())
    if not (assessment.states.closed[lines] | ~fit.model.never_switched[lines]).all():
        return False
    close = [slide for slide in slides(fit) if slide.cost < _CLOSE_RIVAL]
    if len(close) > _MOST_REFITTED_RIVALS:
        return False
    return all(_after(fit, [slide]).cost - fit.cost > _EXCLUDED * max(fit.variance_factor, 1) for slide in close)


def score(fit: Fit) -> float:
    """−2 log of the likelihood, with the noise's size free if the residuals are larger, plus the lines' price."""
    ratio = fit.cost / max(fit.equations, 1)
    return float(fit.equations * (ratio if ratio < 1 else 1 + np.log(ratio)) + _price(fit.model).sum())


def _price(model: Model) -> RealArray:
    """What each line must explain: more than the luckiest of all pairs of buses would."""
    chance = FALSE_CLAIM / len(model.layout.network.buses) ** 2
    return (
        np.array([chi_square(int(f), chance) for f in (model.parameter_blocks >= 0).sum(axis=1)])
        * model.branches.is_line
    )


def _distances(layout: Layout, evidence: Evidence) -> RealArray:
    """For each pair of nodes, how differently their voltages answer the currents. It grows along every path."""
    n, slack = layout.n, layout.network.slack_nodes
    v, i = evidence.rows[:, :n], np.delete(evidence.rows[:, n:], slack, axis=1)
    steady = v[:, slack]
    v, i = (x - steady @ np.linalg.lstsq(steady, x, rcond=1e-3)[0] for x in (v, i))
    left, values, _ = np.linalg.svd(i, full_matrices=False)
    # Loads that move together would swamp the rest, so no direction weighs more than a typical one.
    typical = max(np.median(values), 1e-3 * values[0], 1e-100)
    response = (left.conj().T @ v) * (np.minimum(values / typical, typical / (values + 1e-100)))[:, None]
    return np.abs(pair_differences(response.conj().T @ response))


def _by_bus(layout: Layout, distance: RealArray) -> RealArray:
    nodes, present = layout.nodes[:-1].T, layout.present[:-1].T
    common = (present[:, :, None] & present[:, None, :]).sum(axis=0)
    total = np.pad(distance, (0, 1))[nodes[:, :, None], nodes[:, None, :]].sum(axis=0)
    return np.where(common > 0, total / np.maximum(common, 1), np.inf)


def _spanning_tree(layout: Layout, distance: RealArray) -> list[Pair]:
    """Prim's tree from the slack, in which each bus hangs from one that has all of its phases."""
    present = layout.present[:-1]
    feeds = ~(present[None] & ~present[:, None]).any(axis=2)
    cost = np.where(feeds, _by_bus(layout, distance), np.inf)
    joined, tree = np.arange(len(present)) == layout.slack, []
    for _ in range(len(present) - 1):
        offers = np.where(joined[:, None] & ~joined, cost, np.inf)
        parent, child = (int(index) for index in np.unravel_index(offers.argmin(), offers.shape))
        joined[child] = True
        tree.append((min(parent, child), max(parent, child)))
    return tree


def _crowds(tree: Fit, distance: RealArray):
    layout, evidence = tree.model.layout, tree.evidence[0]
    buses = len(layout.network.buses)
    pairs = list(tree.model.active(0))
    by_bus = _by_bus(layout, distance)
    for neighbours in (3, 5):
        near = {
            (min(a, int(b)), max(a, int(b)))
            for a in range(buses)
            for b in np.argsort(by_bus[a])[1 : neighbours + 1]
            if np.isfinite(by_bus[a, b])
        }
        everything = best_pairs(layout, distance, 10**6, ())
        crowd = everything if len(everything) * len(layout.slots) ** 2 <= 140 else sorted(near | set(pairs))
        model = by_instruments(flat_model(layout, crowd, evidence), evidence)
        yield optimise(tree.of(model), 20, tolerance=0.3)


def _additions(fit: Fit, topology: int) -> list[list[Pair]]:
    """Sets of lines worth trying, the most promising first."""
    active = fit.model.active(topology)
    count = max(600 // len(fit.model.layout.slots) ** 2, 1)
    trials = try_lines(fit, promising_pairs(fit, count, [*active, *(p for p in fit.model.branches.pairs if p[1] >= 0)]))
    significant = trials.significant()
    return [[trials.pairs[index]] for index in np.argsort(-trials.gain)[:3] if significant[index]]


def _after(fit: Fit, chosen: Sequence[Slide]) -> Fit:
    model = fit.model
    for slide in chosen:
        model = slide.applied(model)
    gone = np.isin(np.arange(len(model.branches)), [slide.moved for slide in chosen])
    return optimise(fit.of(model.without(gone)), 6, tolerance=0.3)


def _slide(fit: Fit) -> Fit:
    """Take the slides that pay, several at a time where they share no bus."""
    for _ in range(_ROUNDS):
        paying, busy = [], set[int]()
        for slide in slides(fit):
            if slide.cost < -1 and not slide.buses & busy:
                paying.append(slide)
                busy |= slide.buses
        attempts = ([paying] if len(paying) > 1 else []) + [[slide] for slide in paying[:2]]
        better = next((slid for slid in (_after(fit, chosen) for chosen in attempts) if slid.cost < fit.cost - 1), None)
        if better is None:
            break
        fit = better
    return fit


def _thinned(fit: Fit, topology: int) -> Fit:
    """Remove the lines that do not earn their price, the weakest first and ever fewer at a time."""
    share = 0.5
    while True:
        spare = _spare_lines(fit, topology)
        if not spare:
            return fit
        chosen = spare[: max(int(share * len(spare)), 1)]
        thinner = optimise(
            fit.of(fit.model.without(np.isin(np.arange(len(fit.model.branches)), chosen))), 8, tolerance=0.3
        )
        if score(thinner) < score(fit):
            fit = thinner
        elif len(chosen) == 1:
            return fit
        else:
            share /= 3


def _spare_lines(fit: Fit, topology: int) -> list[int]:
    """The lines outside the strongest spanning tree that may not earn their price, the weakest first."""
    model = fit.model
    states = LineStates(fit, try_lines(fit, []), topology)
    joined, spare = DisjointSet(range(model.layout.n + 1)), []
    strength = np.linalg.norm(model.branches.y, axis=(1, 2))
    for branch in sorted(model.active(topology).values(), key=lambda b: -strength[b]):
        ends = zip(model.terminals[0][branch].tolist(), model.terminals[1][branch].tolist(), strict=True)
        if not any([joined.merge(tail, head) for tail, head in ends]) and model.never_switched[branch]:  # noqa: C419
            spare.append(branch)
    price = _price(model)
    return sorted((b for b in spare if states.significance[b] < 2 * price[b]), key=lambda b: states.significance[b])
