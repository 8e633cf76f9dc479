"""Deciding what suspect samples mean: a switched line, drift, or nothing that fits."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import product

import numpy as np

from estimator.arrays import RealArray
from estimator.ml.candidates import best_pairs, pair_differences
from estimator.ml.hypotheses import Hypothesis, drifting, switching
from estimator.ml.model import Pair, invert, size
from estimator.ml.operations import operations
from estimator.ml.quantiles import chi_square
from estimator.ml.screen import Screen, orthonormal

# A line is named when every explanation by other lines is a thousand times less likely.
MARGIN = 2 * np.log(1000)
# Smaller changes of impedance count as drift. A conductor 50 K warmer has 20 % more resistance.
_SMALLEST_JUMP, _SMALLEST_CREEP = 0.05, 0.25
# A larger change of impedance looks just like a faulty voltage reading, and must last before it counts.
_LARGEST_PROMPT_RATIO = 6
_SHORTLIST, _BEAM, _BLIND_CANDIDATES = 6, 8, 60


class Verdict(Enum):
    LOCATED = auto()
    UNCERTAIN = auto()  # Something fits, but more samples are needed to be sure of it.
    DRIFT = auto()
    UNEXPLAINED = auto()


@dataclass(frozen=True, eq=False)
class Finding:
    """`best` is the likeliest explanation that fits, and `rivals` those by other lines that come close to it."""

    verdict: Verdict
    best: Hypothesis | None = None
    rivals: tuple[Hypothesis, ...] = ()

    @property
    def inseparable(self) -> bool:
        """Whether the rivals predict the very same samples, so that waiting cannot help."""
        best = self.best
        return best is not None and bool(self.rivals) and all(abs(r.score - best.score) < 0.05 for r in self.rivals)


def explain(screen: Screen, *, sudden: bool) -> Finding:
    """Explain the evidence that this screen was built on. `sudden` says that it stood out within a few samples."""
    judge, evidence = screen.judge, screen.residuals.evidence
    limit = 1.15 * chi_square(round(evidence.count * screen.residuals.dimension), 1e-6)
    drift = drifting(judge, evidence)
    drifted = _screen_under(drift, screen)
    may_drift = drift.cost < limit and not drifted.alarmed
    # Lines need not be tried whose free currents leave more than drift does.
    ceiling = drifted.error @ drifted.error + drift.score - drift.cost + 3 * MARGIN if may_drift else np.inf
    fitting: list[Hypothesis] = []
    for together in (1, 2) if sudden or not may_drift else (1,):
        tried = [
            switching(judge, evidence, chosen)
            for pairs in _shortlist(screen, together, min(screen.limit, ceiling - together * MARGIN))
            for chosen in product(*(operations(judge.model, evidence.topology, p, every=together == 1) for p in pairs))
        ]
        fitting = sorted(
            (h for h in tried if h.cost < limit and _is_physical(h, screen, sudden)), key=lambda h: h.score
        )
        if fitting and not _screen_under(fitting[0], screen).alarmed:
            break
        fitting = []
    if not fitting:
        return Finding(Verdict.DRIFT, drift) if may_drift else Finding(Verdict.UNEXPLAINED)
    best = fitting[0]
    if may_drift and drift.score < best.score + MARGIN:
        if drift.score > best.score:
            return Finding(Verdict.UNCERTAIN, best, (drift,))
        return Finding(Verdict.DRIFT if drift.score < best.score - MARGIN else Verdict.UNCERTAIN, drift)
    rivals = tuple(h for h in fitting if h.pairs != best.pairs and h.score < best.score + MARGIN)
    prompt = all(1 / _LARGEST_PROMPT_RATIO < ratio < _LARGEST_PROMPT_RATIO for ratio, _ in _changes(best, screen))
    return Finding(Verdict.LOCATED if prompt and not rivals else Verdict.UNCERTAIN, best, rivals)


def _screen_under(hypothesis: Hypothesis, screen: Screen) -> Screen:
    return Screen(hypothesis.judge, replace(screen.residuals.evidence, topology=hypothesis.topology), screen.rate)


def _shortlist(screen: Screen, together: int, ceiling: float) -> list[tuple[Pair, ...]]:
    """The sets of lines that explain the summed residual when each may carry any current, to below the `ceiling`."""
    pairs = screen.watched + _blind_candidates(screen)
    signatures = screen.signatures(pairs, charging=screen.judge.model.layout.network.structure == "symmetric")
    left = _left_after(signatures, screen.error)
    found = {frozenset([index]): value for index, value in enumerate(left)}
    if together == 2:
        found, firsts = {}, set(np.argsort(left)[:_BEAM].tolist())
        for _ in range(2):
            seconds = set()
            for first in sorted(firsts):
                basis = orthonormal(signatures[[first]])[0]
                rest = signatures - (signatures @ basis.T) @ basis
                rest *= np.linalg.norm(rest, axis=2, keepdims=True) > 1e-7 * np.linalg.norm(
                    signatures, axis=2, keepdims=True
                )
                values = _left_after(rest, screen.error - basis.T @ (basis @ screen.error))
                found |= {frozenset([first, second]): value for second, value in enumerate(values) if second != first}
                seconds.add(int(values.argmin()))
            firsts = seconds - firsts
    ranked = sorted(found, key=lambda indices: found[indices])[: 2 * _SHORTLIST]
    # An exact hypothesis can only cost more than its free currents do, so the rest cannot come within the margin.
    close = [s for s in ranked if found[s] < min(ceiling, found[ranked[0]] + 4 * MARGIN)]
    equal = sum(found[s] < found[ranked[0]] + 1e-3 for s in close)
    return [tuple(pairs[index] for index in sorted(indices)) for indices in close[: max(_SHORTLIST, equal)]]


def _left_after(signatures: RealArray, error: RealArray) -> RealArray:
    basis = orthonormal(signatures)
    return np.asarray(((error - ((basis @ error)[:, None, :] @ basis)[:, 0]) ** 2).sum(axis=1))


def _blind_candidates(screen: Screen) -> list[Pair]:
    """The pairs of buses whose signatures lean most towards the residual, before and after the best known line's."""
    layout = screen.judge.model.layout
    if not layout.network.blind or not screen.watched:
        return []
    found: list[Pair] = []
    for best in [None, *np.argsort(-screen.line_statistics(screen.error[None])[0])[:3]]:
        basis = screen.bases[0, :0] if best is None else screen.bases[best]
        whitener = screen.whitener - (screen.whitener @ basis.T) @ basis
        pull = whitener @ screen.error
        size_squared = np.abs(pair_differences(whitener @ whitener.conj().T))
        twist = pair_differences(whitener @ whitener.T)
        along = pull[:, None] - pull
        # The 2 × 2 real Gram matrix of a signature's two parts, inverted in complex form.
        scores = (size_squared * np.abs(along) ** 2 - (twist.conj() * along**2).real) / (
            size_squared**2 - np.abs(twist) ** 2 + 1e-30
        )
        found += best_pairs(layout, scores, _BLIND_CANDIDATES // 2, [*screen.watched, *found])
    return found


def _changes(hypothesis: Hypothesis, screen: Screen) -> list[tuple[float, float]]:
    """For each closed line that gets a new admittance: the ratio of new to old, and the relative change of z."""
    model, before = hypothesis.judge.model, screen.judge.model
    old, new = before.active(screen.residuals.evidence.topology), model.active(hypothesis.topology)
    changes = []
    for pair in (o.pair for o in hypothesis.operations if o.new and o.pair in old):
        both = np.array([old[pair], new[pair]])
        y, used = model.branches.y[both], model.branches.phases[both]
        if size(y, used)[0] > 1 / model.layout.network.z_max:
            z = invert(y, used)
            changes.append(
                (float(size(y, used)[1] / size(y, used)[0]), float(np.linalg.norm(z[1] - z[0]) / np.linalg.norm(z[0])))
            )
    return changes


def _is_physical(hypothesis: Hypothesis, screen: Screen, sudden: bool) -> bool:
    """A new admittance must be a line's: passive, within `z_max`, and further from the old one than drift goes."""
    model = hypothesis.judge.model
    new = model.branches[np.arange(len(screen.judge.model.branches), len(model.branches))]
    new = new[new.is_line]
    z = np.einsum("bjj->b", invert(new.y, new.phases)) / new.phases.sum(axis=1)
    # A very short line's impedance is mostly noise, and may point anywhere.
    passive = (np.abs(np.angle(z * np.exp(-0.25j * np.pi), deg=True)) < 75) | (np.abs(z * model.typical) < 0.1)
    smallest = _SMALLEST_JUMP if sudden else _SMALLEST_CREEP
    sizeable = all(change > smallest for _, change in _changes(hypothesis, screen))
    return bool(passive.all() and (np.abs(z) < 1.5 * model.layout.network.z_max).all() and sizeable)
