"""Finding the lines of a feeder that declares none.

The search minimises the cost plus a price for each line. It starts from a tree, which suits a radial feeder. If that
fails it starts from far too many lines and removes them, since loops cannot be added to a tree one at a time: the tree
has bent itself around all of them.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from estimator.arrays import RealArray
from estimator.ml.assessment import Assessment
from estimator.ml.candidates import chords, promising_pairs, try_lines
from estimator.ml.evidence import Evidence
from estimator.ml.fit import Fit, optimise
from estimator.ml.model import GROUND, Layout, Model, Pair
from estimator.ml.nearness import Nearness
from estimator.ml.noise import ChannelNoise
from estimator.ml.quantiles import FALSE_CLAIM, chi_square
from estimator.ml.slides import Slide, activity_costs, slides
from estimator.ml.start import by_instruments, flat_model
from estimator.ml.states import LineStates

# A rival network is excluded when it is this much less likely, as −2 log of the ratio.
_EXCLUDED = chi_square(1, 1e-6)
# A slide's cost is exact only in a tree, so among loops one that comes this close is refitted.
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


def learn(layout: Layout, noise: ChannelNoise, evidence: Sequence[Evidence], *, thorough: bool) -> Assessment:
    nearness = Nearness(layout, evidence[0])
    trees = (optimise(Fit(flat_model(layout, tree, evidence[0]), noise, evidence), 10) for tree in nearness.trees())
    tree = _slide(min(trees, key=score))
    assessment = Assessment(tree, 0)
    small = layout.n <= _MOST_NODES_FULLY_TRIED
    if (assessment.consistent and (assessment.conclusive or not small)) or not (thorough and _may_have_loops(tree)):
        return assessment
    best = tree
    for neighbours in (layout.n,) if small else _NEIGHBOURS:
        crowd = by_instruments(
            flat_model(layout, sorted(nearness.neighbours(neighbours) | set(tree.model.active(0))), evidence[0]),
            evidence[0],
        )
        best = min(best, improve(optimise(tree.of(crowd), 20, tolerance=0.3), 0), key=score)
        assessment = Assessment(best, 0)
        if assessment.consistent:
            break
    return assessment


def improve(fit: Fit, topology: int) -> Fit:
    """Slide, add and remove lines for as long as that lowers the score."""
    fit = _slide(_thinned(fit, topology))
    for _ in range(_ROUNDS if _may_have_loops(fit) else 0):
        for pair in _additions(fit):
            grown = _thinned(optimise(fit.of(fit.model.trying([pair])), 12, tolerance=0.3), topology)
            if score(grown) < score(fit) - 1:
                fit = _thinned(_slide(grown), topology)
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
    close = [slide for slide in slides(fit) if slide.cost < _CLOSE_RIVAL]
    if is_tree:
        return all(slide.cost > _EXCLUDED for slide in close)
    return len(close) <= _MOST_REFITTED_RIVALS and all(score(_after(fit, [s])) - score(fit) > _EXCLUDED for s in close)


def _excludes_chords(assessment: Assessment) -> bool:
    """Whether no triangle can be hiding. A feeder that has loops at all must show this, where a tree is believed.

    No samples can reveal a line that bypasses a bus with two lines and no current of its own.
    """
    model, residuals = assessment.model, assessment.split.residuals
    n, degree = model.layout.n, Counter(bus for pair in model.active(assessment.topology) for bus in pair)
    injecting = residuals.evidence.power[n:] > 10 * (np.abs(residuals.roots[:, n:]) ** 2).sum(axis=0)
    loaded = set(model.layout.network.node_bus[injecting].tolist())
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
    """−2 log of the likelihood, with the noise's size free if the residuals are larger, plus the lines' price."""
    ratio = fit.cost / max(fit.equations, 1)
    return float(
        fit.equations * (ratio if ratio < 1 else 1 + np.log(ratio)) + (_price(fit.model) + activity_costs(fit)).sum()
    )


def _price(model: Model) -> RealArray:
    """What each line must explain: more than the luckiest of all pairs of buses would."""
    chance = FALSE_CLAIM / len(model.layout.network.buses) ** 2
    prices = [chi_square(int(freedom), chance) for freedom in (model.parameter_blocks >= 0).sum(axis=1)]
    return np.where(model.branches.is_line, prices, 0.0)


def _additions(fit: Fit) -> list[Pair]:
    """The few further lines that would explain most."""
    count = _TRIED_CONDUCTORS // len(fit.model.layout.slots) ** 2
    lines = [pair for pair in fit.model.branches.pairs if pair[1] > GROUND]
    near = [pair for pair in chords(fit.model, fit.evidence[0].topology) if pair not in lines]
    trials = try_lines(fit, near + promising_pairs(fit, count, lines + near))
    significant = trials.significant()
    return [trials.pairs[index] for index in np.argsort(-trials.gain)[:3] if significant[index]]


def _after(fit: Fit, chosen: Sequence[Slide]) -> Fit:
    model = fit.model
    for slide in chosen:
        model = slide.applied(model)
    gone = np.isin(np.arange(len(model.branches)), [branch for slide in chosen for branch in slide.moved])
    return optimise(fit.of(model.without(gone)), 6, tolerance=0.3)


def _slide(fit: Fit) -> Fit:
    """Take the slides that pay, several at a time where they share no bus."""
    for _ in range(_ROUNDS):
        paying, busy = [], set[int]()
        for slide in slides(fit):
            buses = {bus for pair in (*slide.pairs, fit.model.branches.pairs[slide.rail]) for bus in pair}
            if slide.cost < -3 and not buses & busy:
                paying.append(slide)
                busy |= buses
        attempts = ([paying] if len(paying) > 1 else []) + [[slide] for slide in paying[:2]]
        better = next(
            (slid for slid in (_after(fit, chosen) for chosen in attempts) if score(slid) < score(fit) - 1), None
        )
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
    strength = np.linalg.norm(model.branches.y, axis=(1, 2))
    strongest_first = sorted(model.active(topology).values(), key=lambda b: -strength[b])
    spare = [branch for branch in model.loop_closers(strongest_first) if model.never_switched[branch]]
    price = _price(model)
    return sorted((b for b in spare if states.significance[b] < 2 * price[b]), key=lambda b: states.significance[b])
