"""Each line's state, admittance and impedance, as they are reported."""

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.ml.assessment import Assessment
from estimator.ml.fit import Fit
from estimator.ml.model import WEAK_TOLERANCE, Layout, Pair, invert, size
from estimator.ml.uncertainty import congruent, deviations
from estimator.results import LineEstimate, LineState, Measured, RecordCheck

# A line is determined when the samples give its impedance to within a third.
DETERMINED = 1 / 3
# If the samples leave more than this share of the weak prior's variance, they have said next to nothing.
_UNINFORMED = 0.2


def line_states(assessment: Assessment, dead: BoolArray) -> dict[Pair, LineState]:
    """For every declared line, and every line that has been found. They hold only if the model does."""
    model, states, topology = assessment.model, assessment.states, assessment.topology
    at_zero = np.append(dead, True)
    lifeless = (at_zero[model.terminals[0]] & at_zero[model.terminals[1]]).all(axis=1)
    found: dict[Pair, LineState] = {
        pair: "open" for pair, is_line in zip(model.branches.pairs, model.branches.is_line, strict=True) if is_line
    }
    for pair, branch in model.active(topology).items():
        proved = states.closed[branch] or not (
            model.never_switched[branch]
            or states.needed[branch]
            or states.hidden[branch]
            or states.idle[branch]
            or states.faint[branch]
        )
        found[pair] = (
            "closed" if proved else "open" if states.faint[branch] and not states.needed[branch] else "unknown"
        )
    for offset, pair in enumerate(assessment.absent):
        found[pair] = "open" if states.faint[len(model.branches) + offset] else "unknown"
    nodes = model.layout.nodes
    lifeless_pairs = {pair for pair in found if (at_zero[nodes[pair[0]]] & at_zero[nodes[pair[1]]]).all()}
    lifeless_pairs |= {pair for pair, branch in model.active(topology).items() if lifeless[branch]}
    return {
        pair: "unknown" if pair in lifeless_pairs else found[pair] for pair in model.layout.declared or sorted(found)
    }


def relative_spread(fit: Fit) -> RealArray:
    """The standard deviation of each branch's impedance, over that impedance."""
    branches = fit.model.branches
    impedance = invert(branches.y, branches.phases)
    spread = deviations(congruent(fit.model.blocks(fit.honest_covariance), impedance))
    return np.asarray(size(spread, branches.phases) / size(impedance, branches.phases).clip(1e-100))


def uninformed(fit: Fit) -> BoolArray:
    """Which branches are known little better than their weak prior has them."""
    model, prior = fit.model, fit.prior.normal_equations(restrained=False)[0]
    left = np.einsum("bjk,bkj->b", model.blocks(fit.honest_covariance), model.blocks(prior))
    return np.asarray(left > _UNINFORMED * (model.parameter_blocks >= 0).sum(axis=1))


class LineValues:
    """Admittances and impedances from `fit`, which may have used the records. `assessment` has not."""

    def __init__(self, assessment: Assessment, fit: Fit) -> None:
        model, topology = fit.model, assessment.topology
        branches, conducting = model.branches, model.closed[topology]
        self._layout, self._active = model.layout, model.active(topology)
        blocks = model.blocks(fit.honest_covariance)
        self._y = model.effective(conducting)
        impedance = invert(branches.y, branches.phases)
        self._z = impedance * conducting[:, :, None] * conducting[:, None, :]
        self._z_spread = deviations(congruent(blocks, impedance))
        relative = relative_spread(fit)
        # As the impedance's interval nears zero, the admittance's grows without bound.
        curvature = 1 / np.maximum(1 - 2 * relative[:, None, None] ** 2, 0.1)
        is_closed = assessment.states.closed[: len(branches), None, None]
        self._y_spread = deviations(congruent(blocks, model.reduction(conducting))) * np.where(is_closed, curvature, 1)

        plain, states = assessment.fit, assessment.states
        self._uninformed = uninformed(plain) | (states.idle | states.hidden)[: len(branches)]
        # A line that is remembered from earlier samples has them in its prior.
        self._uninformed &= plain.model.branches.tolerance == WEAK_TOLERANCE
        self.determined: BoolArray = ~self._uninformed & (relative < DETERMINED)
        self._recorded = branches.tolerance != plain.model.branches.tolerance

    def line(self, pair: Pair, state: LineState, record: RecordCheck | None) -> LineEstimate:
        layout, branch = self._layout, self._active.get(pair)
        slots = layout.line_slots(pair)
        inside, names, phases = (
            ... if len(layout.slots) == 1 else np.ix_(slots, slots),
            layout.names(pair),
            "".join(layout.slots[s] for s in slots),
        )
        if branch is None or state == "open":
            zero = np.zeros((len(slots),) * 2)
            return LineEstimate(
                *names, phases, state, Measured(zero.astype(complex), zero, zero), None, state == "open"
            )
        if self._uninformed[branch] and not self._recorded[branch]:
            return unmeasured(layout, pair, state)

        def measured(values: ComplexArray, spread: ComplexArray) -> Measured:
            return Measured(values[branch][inside], spread[branch].real[inside], spread[branch].imag[inside])

        y, z = measured(self._y, self._y_spread), measured(self._z, self._z_spread)
        informed = record if not self._uninformed[branch] else None
        return LineEstimate(*names, phases, state, y, z, bool(self.determined[branch]), informed)


def unmeasured(layout: Layout, pair: Pair, state: LineState) -> LineEstimate:
    """A line of which the samples say nothing: its record with the record's tolerance, or no value."""
    names, phases = layout.names(pair), "".join(layout.slots[slot] for slot in layout.line_slots(pair))
    line = layout.declared.get(pair)
    z = None if line is None else layout.network.recorded_impedance(line)
    if line is None or z is None:
        return LineEstimate(*names, phases, state, None, None, False)

    def within_tolerance(value: ComplexArray) -> Measured:
        spread = np.full(value.shape, line.tolerance * np.linalg.norm(value) / np.sqrt(len(value)))
        return Measured(value, spread, spread)

    return LineEstimate(
        *names, phases, state, within_tolerance(np.linalg.inv(z).astype(complex)), within_tolerance(z), False
    )
