"""Which lines have switched or changed, if any: multiple-hypothesis testing (Willsky and Jones, 1976)."""

from dataclasses import dataclass
from enum import Enum, auto
from itertools import product

import numpy as np

from estimator.arrays import RealArray
from estimator.detection.hypotheses import Hypothesis, drifting, switching
from estimator.detection.operations import operations
from estimator.detection.residual_test import ResidualTest, orthonormal
from estimator.fit.quantiles import chi_square
from estimator.inference.score_tests import best_links, pair_differences
from estimator.network.branches import invert, size
from estimator.network.layout import Link

# A line is named when every explanation by other lines is a thousand times less likely.
MARGIN = float(2 * np.log(1000))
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
    changes_an_impedance: bool = False

    @property
    def is_switching(self) -> bool:
        """Whether the best explanation only opens or closes lines."""
        return self.best is not None and bool(self.best.operations) and not self.changes_an_impedance

    @property
    def inseparable(self) -> bool:
        """Whether the rivals predict the very same samples, so that waiting cannot help."""
        best = self.best
        return best is not None and bool(self.rivals) and all(abs(r.score - best.score) < 0.05 for r in self.rivals)


def explain(test: ResidualTest, *, sudden: bool) -> Finding:
    """Explain the statistics that this test was built on. `sudden` says that it stood out within a few samples."""
    reference, statistics = test.reference, test.statistics
    limit = cost_limit(test)
    drift = drifting(reference, statistics)
    drifted = _test_under(drift, test)
    may_drift = drift.cost < limit and not drifted.alarmed
    # Lines need not be tried whose free currents leave more than drift does.
    ceiling = float(drifted.error @ drifted.error) + drift.score - drift.cost + 3 * MARGIN if may_drift else np.inf
    fitting: list[Hypothesis] = []
    for together in (1, 2) if sudden or not may_drift else (1,):
        tried = [
            switching(reference, statistics, chosen)
            for links in _shortlist(test, together, min(test.limit, ceiling - together * MARGIN))
            for chosen in product(
                *(operations(reference.model, statistics.topology, p, every=together == 1) for p in links)
            )
        ]
        fitting = sorted((h for h in tried if h.cost < limit and _is_physical(h, test, sudden)), key=lambda h: h.score)
        if fitting and not _test_under(fitting[0], test).alarmed:
            break
        fitting = []
    if not fitting:
        return Finding(Verdict.DRIFT, drift) if may_drift else Finding(Verdict.UNEXPLAINED)
    best = fitting[0]
    changes = _changes(best, test)
    if may_drift and drift.score < best.score + MARGIN:
        if drift.score > best.score:
            return Finding(Verdict.UNCERTAIN, best, (drift,), bool(changes))
        return Finding(Verdict.DRIFT if drift.score < best.score - MARGIN else Verdict.UNCERTAIN, drift)
    rivals = tuple(h for h in fitting if h.links != best.links and h.score < best.score + MARGIN)
    prompt = all(1 / _LARGEST_PROMPT_RATIO < ratio < _LARGEST_PROMPT_RATIO for ratio, _ in changes)
    return Finding(Verdict.LOCATED if prompt and not rivals else Verdict.UNCERTAIN, best, rivals, bool(changes))


def cost_limit(test: ResidualTest) -> float:
    """The χ² over all of a test's samples beyond which an explanation does not fit them."""
    return 1.15 * chi_square(round(test.statistics.count * test.residuals.dimension), 1e-6)


def _test_under(hypothesis: Hypothesis, test: ResidualTest) -> ResidualTest:
    return ResidualTest(hypothesis.reference, test.statistics.under(hypothesis.topology), test.rate)


def _shortlist(test: ResidualTest, together: int, ceiling: float) -> list[tuple[Link, ...]]:
    """The sets of lines that explain the summed residual when each may carry any current, to below the `ceiling`."""
    links = test.watched + _blind_candidates(test)
    signatures = test.signatures(links, charging=test.reference.model.layout.network.structure == "symmetric")
    left = _left_after(signatures, test.error)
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
                values = _left_after(rest, test.error - basis.T @ (basis @ test.error))
                found |= {frozenset([first, second]): value for second, value in enumerate(values) if second != first}
                seconds.add(int(values.argmin()))
            firsts = seconds - firsts
    ranked = sorted(found, key=lambda indices: found[indices])[: 2 * _SHORTLIST]
    # An exact hypothesis can only cost more than its free currents do, so the rest cannot come within the margin.
    close = [s for s in ranked if found[s] < min(ceiling, found[ranked[0]] + 4 * MARGIN)]
    equal = sum(found[s] < found[ranked[0]] + 1e-3 for s in close)
    return [tuple(links[index] for index in sorted(indices)) for indices in close[: max(_SHORTLIST, equal)]]


def _left_after(signatures: RealArray, error: RealArray) -> RealArray:
    basis = orthonormal(signatures)
    return np.asarray(((error - ((basis @ error)[:, None, :] @ basis)[:, 0]) ** 2).sum(axis=1))


def _blind_candidates(test: ResidualTest) -> list[Link]:
    """The pairs of buses whose signatures lean most towards the residual, before and after the best known line's."""
    layout = test.reference.model.layout
    if not layout.network.blind or not test.watched:
        return []
    found: list[Link] = []
    for best in [None, *np.argsort(-test.line_statistics(test.error[None])[0])[:3]]:
        basis = test.bases[0, :0] if best is None else test.bases[best]
        whitener = test.injection_weights - (test.injection_weights @ basis.T) @ basis
        pull = whitener @ test.error
        size_squared = np.abs(pair_differences(whitener @ whitener.conj().T))
        twist = pair_differences(whitener @ whitener.T)
        along = pull[:, None] - pull
        # The 2 × 2 real Gram matrix of a signature's two parts, inverted in complex form.
        scores = (size_squared * np.abs(along) ** 2 - (twist.conj() * along**2).real) / (
            size_squared**2 - np.abs(twist) ** 2 + 1e-30
        )
        found += best_links(layout, scores, _BLIND_CANDIDATES // 2, [*test.watched, *found])
    return found


def _changes(hypothesis: Hypothesis, test: ResidualTest) -> list[tuple[float, float]]:
    """For each closed line that gets a new admittance: the ratio of new to old, and the relative change of z."""
    model, before = hypothesis.reference.model, test.reference.model
    old, new = before.active(test.statistics.topology), model.active(hypothesis.topology)
    changes = []
    for link in (o.link for o in hypothesis.operations if o.new and o.link in old):
        both = np.array([old[link], new[link]])
        y, used = model.branches.y[both], model.branches.phases[both]
        if size(y, used)[0] > 1 / model.layout.network.z_max:
            z = invert(y, used)
            changes.append(
                (float(size(y, used)[1] / size(y, used)[0]), float(np.linalg.norm(z[1] - z[0]) / np.linalg.norm(z[0])))
            )
    return changes


def _is_physical(hypothesis: Hypothesis, test: ResidualTest, sudden: bool) -> bool:
    """A new admittance must be a line's: passive, within `z_max`, and further from the old one than drift goes."""
    model = hypothesis.reference.model
    new = model.branches[np.arange(len(test.reference.model.branches), len(model.branches))]
    new = new[new.is_line]
    z = np.einsum("bjj->b", invert(new.y, new.phases)) / new.phases.sum(axis=1)
    # A very short line's impedance is mostly noise, and may point anywhere.
    passive = (np.abs(np.angle(z * np.exp(-0.25j * np.pi), deg=True)) < 75) | (np.abs(z * model.typical) < 0.1)
    smallest = _SMALLEST_JUMP if sudden else _SMALLEST_CREEP
    sizeable = all(change > smallest for _, change in _changes(hypothesis, test))
    return bool(passive.all() and (np.abs(z) < 1.5 * model.layout.network.z_max).all() and sizeable)
