"""Finding the lines of a feeder that declares none, by local search on a penalised likelihood.

The search minimises the cost plus a penalty for each line. It starts from a tree, which suits a radial feeder. If that
fails it starts from far too many lines and removes them, since loops cannot be added to a tree one at a time: the tree
has bent itself around all of them.

The penalty is that of the risk inflation criterion (Foster and George, 1994).
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from estimator.arrays import RealArray
from estimator.fit.quantiles import FALSE_CLAIM, chi_square
from estimator.fit.solver import Fit, optimise
from estimator.fit.start import by_instruments, flat_model
from estimator.inference.assessment import Assessment
from estimator.inference.score_tests import chords, promising_links, try_lines
from estimator.inference.states import LineStates
from estimator.measurement.nodal import Nodal
from estimator.measurement.noise import Spectrum
from estimator.measurement.statistics import Statistics
from estimator.network.layout import Layout, Link
from estimator.network.model import Model
from estimator.topology.distances import Distances
from estimator.topology.exchanges import Exchange, activity_costs, exchanges

# A rival network is excluded when it is this much less likely, as −2 log of the ratio.
_EXCLUDED = chi_square(1, 1e-6)
# An exchange's cost is exact only in a tree, so among loops one that comes this close is refitted.
_CLOSE_RIVAL = 4 * _EXCLUDED
_MOST_REFITTED_RIVALS = 12
# A line that would carry half of the current cannot pass this bound without being found.
_CHORD_SHARE = 0.75
_ROUNDS = 12
# Up to this many nodes every pair of buses is tried at once. Larger feeders need samples enough to tell neighbours.
_MOST_NODES_FULLY_TRIED = 16
SAMPLES_A_NODE = 10
# The search for loops is cubic in the nodes at each of hundreds of steps.
_MOST_NODES_WITH_LOOPS = 130
_NEIGHBOURS = (4, 6)
_TRIED_CONDUCTORS = 160


def search(
    layout: Layout, noise: Spectrum, gain_class: RealArray, statistics: Sequence[Statistics], *, thorough: bool
) -> Assessment:
    def flat(links: Sequence[Link]) -> Model:
        return flat_model(layout, links, statistics[0], gain_class)

    distances = Distances(layout, statistics[0], noise)
    trees = (optimise(Fit(flat(tree), noise, statistics), 10) for tree in distances.trees())
    tree = _exchanged(min(trees, key=score))
    assessment = Assessment(tree, 0)
    small = layout.n <= _MOST_NODES_FULLY_TRIED
    if (assessment.consistent and (assessment.conclusive or not small)) or not (thorough and _may_have_loops(tree)):
        return assessment
    best = tree
    for neighbours in (layout.n,) if small else _NEIGHBOURS:
        links = sorted(distances.neighbours(neighbours) | set(tree.model.active(0)))
        crowd = by_instruments(flat(links), Nodal(layout, statistics[0]))
        best = min(best, improve(optimise(tree.of(crowd), 20, tolerance=0.3), 0), key=score)
        assessment = Assessment(best, 0)
        if assessment.consistent:
            break
    return assessment


def improve(fit: Fit, topology: int) -> Fit:
    """Exchange, add and remove lines for as long as that lowers the score."""
    fit = _exchanged(_thinned(fit, topology))
    for _ in range(_ROUNDS if _may_have_loops(fit) else 0):
        for link in _additions(fit):
            grown = _thinned(optimise(fit.of(fit.model.trying([link])), 12, tolerance=0.3), topology)
            if score(grown) < score(fit) - 1:
                fit = _thinned(_exchanged(grown), topology)
                break
        else:
            break
    return optimise(fit)


def is_unique(assessment: Assessment) -> bool:
    """Whether every line is proved, and the nearest rival networks are excluded."""
    fit = assessment.fit
    lines = list(fit.model.active(assessment.topology).values())
    proved = assessment.states.closed[lines] | ~fit.model.never_switched[lines]
    if not proved.all() or activity_costs(fit).max() > _EXCLUDED:
        return False
    is_tree = len(lines) < len(fit.model.layout.network.buses)
    if not (is_tree or _excludes_chords(assessment)):
        return False
    close = [exchange for exchange in exchanges(fit) if exchange.cost < _CLOSE_RIVAL]
    if is_tree:
        return all(exchange.cost > _EXCLUDED for exchange in close)
    return len(close) <= _MOST_REFITTED_RIVALS and all(score(_after(fit, [s])) - score(fit) > _EXCLUDED for s in close)


def _excludes_chords(assessment: Assessment) -> bool:
    """Whether no triangle can be hiding. A feeder that has loops at all must show this, where a tree is believed.

    No samples can reveal a line that bypasses a bus with two lines and no current of its own.
    """
    model, fastest = assessment.model, assessment.fit.residuals[0]
    channels, degree = model.layout.channels, Counter(bus for x in model.active(assessment.topology) for bus in x.buses)
    noise = fastest.sources.channel_variances(fastest.noise).sum(axis=0)
    injecting = channels.is_injection & (fastest.statistics.level.power > 10 * noise)
    loaded = set(model.layout.network.node_bus[channels.node[injecting]].tolist())
    shares = assessment.states.largest_share[len(model.branches) :]
    return all(
        share < _CHORD_SHARE or (degree[bus] == 2 and bus not in loaded)
        for bus, share in zip(assessment.chords.values(), shares, strict=False)
    )


def _may_have_loops(fit: Fit) -> bool:
    n = fit.model.layout.n
    return (
        fit.count >= 4
        if n <= _MOST_NODES_FULLY_TRIED
        else n <= _MOST_NODES_WITH_LOOPS and fit.count >= SAMPLES_A_NODE * n
    )


def score(fit: Fit) -> float:
    """−2 log of the likelihood, with the noise's size free if the residuals are larger, plus the lines' penalty."""
    ratio = fit.cost / max(fit.equation_count, 1)
    return float(
        fit.equation_count * (ratio if ratio < 1 else 1 + np.log(ratio))
        + (_penalty(fit.model) + activity_costs(fit)).sum()
    )


def _penalty(model: Model) -> RealArray:
    """What each line must explain: more than the luckiest of all pairs of buses would."""
    chance = FALSE_CLAIM / len(model.layout.network.buses) ** 2
    penalties = [chi_square(int(freedom), chance) for freedom in (model.parameter_blocks >= 0).sum(axis=1)]
    return np.where(model.branches.is_line, penalties, 0.0)


def _additions(fit: Fit) -> list[Link]:
    """The few further lines that would explain most."""
    count = _TRIED_CONDUCTORS // len(fit.model.layout.phases) ** 2
    lines = fit.model.branches.line_links
    near = [link for link in chords(fit.model, fit.statistics[0].topology) if link not in lines]
    trials = try_lines(fit, near + promising_links(fit, count, lines + near))
    significant = trials.significant()
    return [trials.links[index] for index in np.argsort(-trials.gain)[:3] if significant[index]]


def _after(fit: Fit, chosen: Sequence[Exchange]) -> Fit:
    model = fit.model
    for exchange in chosen:
        model = exchange.applied(model)
    gone = np.isin(np.arange(len(model.branches)), [branch for exchange in chosen for branch in exchange.moved])
    return optimise(fit.of(model.without(gone)), 6, tolerance=0.3)


def _exchanged(fit: Fit) -> Fit:
    """Take the exchanges that pay, several at a time where they share no bus."""
    for _ in range(_ROUNDS):
        paying, busy = [], set[int]()
        for exchange in exchanges(fit):
            buses = {bus for link in (*exchange.links, fit.model.branches.links[exchange.rail]) for bus in link.buses}
            if exchange.cost < -3 and not buses & busy:
                paying.append(exchange)
                busy |= buses
        attempts = ([paying] if len(paying) > 1 else []) + [[exchange] for exchange in paying[:2]]
        better = next(
            (rival for rival in (_after(fit, chosen) for chosen in attempts) if score(rival) < score(fit) - 1), None
        )
        if better is None:
            break
        fit = better
    return fit


def _thinned(fit: Fit, topology: int) -> Fit:
    """Remove the lines that do not earn their penalty, the weakest first and ever fewer at a time."""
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
    """The lines outside the strongest spanning tree that may not earn their penalty, the weakest first."""
    model = fit.model
    states = LineStates(fit, try_lines(fit, []), topology)
    strength = np.linalg.norm(model.branches.y, axis=(1, 2))
    strongest_first = sorted(model.active(topology).values(), key=lambda b: -strength[b])
    spare = [branch for branch in model.loop_closers(strongest_first) if model.never_switched[branch]]
    penalty = _penalty(model)
    return sorted((b for b in spare if states.significance[b] < 2 * penalty[b]), key=lambda b: states.significance[b])
