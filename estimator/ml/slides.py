"""The nearest rivals of a network: those in which one end of a line has slid along a neighbouring line.

In a tree the voltages are linear in the impedances, so a rival's cost follows from the present fit with no refit.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from estimator.ml.fit import Fit
from estimator.ml.model import Model, Pair, invert
from estimator.ml.slopes import Slopes


@dataclass(frozen=True)
class Slide:
    """Branch `moved` would join `pair` instead, at an extra `cost`. `buses` are the three that it involves."""

    cost: float
    moved: int
    pair: Pair
    buses: frozenset[int]

    def applied(self, model: Model) -> Model:
        """The slid line is added last, so that the indices of other slides stay valid."""
        line = model.layout.lines([self.pair], model.typical)
        y = model.branches.y[self.moved] * line.phases[:, :, None] * line.phases[:, None, :]
        unused = line.phases & ~model.branches.phases[self.moved]
        grown = model.adding(line)
        return grown.with_y(np.concatenate([model.branches.y, y + line.centre * unused[:, :, None]]))


def slides(fit: Fit) -> list[Slide]:
    """Every slide of a line that has never switched, judged on the heaviest evidence, the cheapest first."""
    model, residuals = fit.model, fit.residuals[0]
    branches, slopes = model.branches, Slopes(fit.model, fit.residuals[0])
    active = model.active(residuals.evidence.topology)
    at_bus = defaultdict(list)
    for (a, b), branch in active.items():
        at_bus[a].append((branch, b, 1))
        at_bus[b].append((branch, a, -1))
    currents, dipoles = branches.y @ model.across(residuals.voltages), model.across(residuals.whitener)
    impedance = invert(branches.y, branches.phases)
    moves, costs, gradients = [], [], []
    for middle, lines in at_bus.items():
        for (rail, target, rail_sign), (moved, far, sign) in permutations(lines, 2):
            pair = (min(target, far), max(target, far))
            if (
                pair in active
                or not model.never_switched[moved]
                or (branches.phases[moved] > branches.phases[rail]).any()
            ):
                continue
            # The rail no longer carries the moved line's current, and the moved line no longer sees the rail's drop.
            outward = sign * currents[moved]
            bypassed = branches.y[moved] @ impedance[rail] @ (-rail_sign * currents[rail] - outward)
            signals = np.vstack([outward, bypassed])
            signatures = np.vstack([rail_sign * dipoles[rail], -sign * dipoles[moved]])
            both_signals, both_signatures = (
                np.vstack([signals, signals.conj()]),
                np.vstack([signatures, signatures.conj()]) / 2,
            )
            energy = ((both_signals @ both_signals.T) * (both_signatures @ both_signatures.T)).sum().real
            costs.append(energy + 2 * ((signals @ residuals.errors) * signatures).sum().real)
            gradients.append(slopes.gradient_from((slopes.signals @ both_signals.T) @ both_signatures))
            moves.append((moved, pair, frozenset((middle, target, far))))
    if not moves:
        return []
    pull = np.array(gradients).T + slopes.gradient()[:, None]
    extra = (np.array(costs) - (fit.factor.whiten(pull) ** 2).sum(axis=0)) / max(fit.variance_factor, 1)
    return sorted((Slide(float(cost), *move) for cost, move in zip(extra, moves, strict=True)), key=lambda s: s.cost)
