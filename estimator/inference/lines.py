"""Each line's state, admittance and impedance, as they are reported."""

from dataclasses import replace

import numpy as np
from scipy.special import erfcx

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.fit.covariance import congruent, deviations
from estimator.fit.quantiles import chi_square
from estimator.fit.solver import Fit
from estimator.inference.assessment import Assessment
from estimator.network.branches import WEAK_TOLERANCE, Kind, invert, size
from estimator.network.layout import Layout, Link
from estimator.results import LineEstimate, LineState, Measured, RecordCheck

# A line is determined when the samples give its impedance to within a third.
DETERMINED = 1 / 3
# If the samples leave more than this share of the weak prior's variance, they have said next to nothing.
_UNINFORMED = 0.2
_NEGATIVE_BEYOND_DOUBT = chi_square(1, 1e-4)


def line_states(assessment: Assessment, deenergised: BoolArray) -> dict[Link, LineState]:
    """For every declared line, and every line that has been found. They hold only if the model does."""
    model, states, topology = assessment.model, assessment.states, assessment.topology
    at_zero = np.append(deenergised, True)
    lifeless = (at_zero[model.terminals[0]] & at_zero[model.terminals[1]]).all(axis=1)
    found: dict[Link, LineState] = dict.fromkeys(model.branches.line_links, "open")
    for link, branch in model.active(topology).items():
        proved = states.closed[branch] or not (
            model.never_switched[branch]
            or states.needed[branch]
            or states.unobservable[branch]
            or states.idle[branch]
            or states.below_least[branch]
        )
        found[link] = (
            "closed" if proved else "open" if states.below_least[branch] and not states.needed[branch] else "unknown"
        )
    for offset, link in enumerate(assessment.absent):
        found[link] = "open" if states.below_least[len(model.branches) + offset] else "unknown"
    nodes = model.layout.nodes
    lifeless_links = {link for link in found if at_zero[nodes[list(link.buses)]].all()}
    lifeless_links |= {link for link, branch in model.active(topology).items() if lifeless[branch]}
    return {
        link: "unknown" if link in lifeless_links else found[link] for link in model.layout.declared or sorted(found)
    }


def relative_spread(fit: Fit) -> RealArray:
    """The standard deviation of each branch's impedance, over that impedance."""
    branches = fit.model.branches
    impedance = invert(branches.y, branches.phases)
    spread = deviations(congruent(fit.model.blocks(fit.reported_covariance), impedance))
    return np.asarray(size(spread, branches.phases) / size(impedance, branches.phases).clip(1e-100))


def uninformed(fit: Fit) -> BoolArray:
    """Which branches are known little better than their weak prior has them."""
    model, prior = fit.model, fit.prior.normal_equations(restrained=False)[0]
    left = np.einsum("bjk,bkj->b", model.blocks(fit.reported_covariance), model.blocks(prior))
    return np.asarray(left > _UNINFORMED * (model.parameter_blocks >= 0).sum(axis=1))


class LineValues:
    """Admittances and impedances from `fit`, which may have used the records. `assessment` has not.

    `model` is the fit's, with no resistance or reactance that only noise has made negative. `negative` are the lines
    in which one is negative by more than that.
    """

    def __init__(self, assessment: Assessment, fit: Fit) -> None:
        model, topology = fit.model, assessment.topology
        branches, conducting = model.branches, model.closed[topology]
        self._fit, self._topology = fit, topology
        self._layout, self._active = model.layout, model.active(topology)
        blocks = model.blocks(fit.reported_covariance)
        impedance = invert(branches.y, branches.phases)
        self._z_spread = deviations(congruent(blocks, impedance))
        # A line that is not proved to conduct may be nearly open, and then its impedance has no meaningful sign.
        conducts = branches.is_line & assessment.states.needed[: len(branches)]
        impedance, moved, negative = _passive(impedance, self._z_spread, conducts)
        self.negative = [link for link, branch in self._active.items() if negative[branch]]
        self.model = model.with_y(np.where(moved[:, None, None], invert(impedance, branches.phases), branches.y))
        self._y = self.model.effective(conducting)
        self._z = impedance * conducting[:, :, None] * conducting[:, None, :]
        relative = relative_spread(fit)
        # As the impedance's interval nears zero, the admittance's grows without bound.
        curvature = 1 / np.maximum(1 - 2 * relative[:, None, None] ** 2, 0.1)
        is_closed = assessment.states.closed[: len(branches), None, None]
        self._y_spread = deviations(congruent(blocks, model.reduction(conducting))) * np.where(is_closed, curvature, 1)

        plain, states = assessment.fit, assessment.states
        self._uninformed = uninformed(plain) | (states.idle | states.unobservable)[: len(branches)]
        # A line that is remembered from earlier samples has them in its prior.
        self._uninformed &= plain.model.branches.tolerance == WEAK_TOLERANCE
        self.determined: BoolArray = ~self._uninformed & (relative < DETERMINED)
        self._recorded = branches.tolerance != plain.model.branches.tolerance

    def line(self, link: Link, state: LineState, record: RecordCheck | None) -> LineEstimate:
        layout, branch = self._layout, self._active.get(link)
        phases, blank = layout.phase_indices(link), _blank(layout, link, state)
        if branch is None or state == "open":
            zero = np.zeros((len(phases),) * 2)
            return replace(blank, y=Measured(zero.astype(complex), zero, zero), determined=state == "open")
        if self._uninformed[branch] and not self._recorded[branch]:
            return unmeasured(layout, link, state)
        return replace(
            blank,
            y=_measured(self._y[branch], self._y_spread[branch], phases),
            z=_measured(self._z[branch], self._z_spread[branch], phases),
            determined=bool(self.determined[branch]),
            record=None if self._uninformed[branch] else record,
            charging=self._charging(link) if link in layout.through_channels else None,
        )

    def _charging(self, link: Link) -> Measured | None:
        model = self._fit.model
        ends = [end for end in model.branches.at(link, Kind.CHARGING) if model.closed[self._topology, end].any()]
        if not ends:
            return None
        index = model.parameter_blocks[ends]
        used = index[0] >= 0
        covariance = self._fit.reported_covariance[index[:, :, None, None], index].sum(axis=(0, 2))
        spread = deviations((covariance * np.outer(used, used))[None])[0]
        return _measured(model.branches.y[ends].sum(axis=0), spread, self._layout.phase_indices(link))


def _passive(z: ComplexArray, spread: ComplexArray, chosen: BoolArray) -> tuple[ComplexArray, BoolArray, BoolArray]:
    """With each self resistance or reactance that is negative within its noise at the mean of its posterior, which is
    a normal distribution cut off at zero. Also which branches were moved so, and which are negative beyond doubt."""
    own = np.arange(z.shape[1])
    parts, deviation = (np.ascontiguousarray(matrix[:, own, own]).view(float) for matrix in (z, spread))
    below = np.maximum(-parts / (deviation + 1e-100), 0) * chosen[:, None]
    negative = (below**2 > _NEGATIVE_BEYOND_DOUBT).any(axis=1)
    below *= ~negative[:, None]
    truncated_mean = deviation * (np.sqrt(2 / np.pi) / erfcx(below / np.sqrt(2)) - below)
    passive = z.copy()
    passive[:, own, own] = np.where(below > 0, truncated_mean, parts).view(complex)
    return passive, np.asarray(below.any(axis=1)), np.asarray(negative)


def unmeasured(layout: Layout, link: Link, state: LineState) -> LineEstimate:
    """A line of which the samples say nothing: its record with the record's tolerance, or no value."""
    line, blank = layout.declared.get(link), _blank(layout, link, state)
    z = None if line is None else layout.network.recorded_impedance(line)
    if line is None or z is None:
        return blank

    def within_tolerance(value: ComplexArray) -> Measured:
        spread = np.full(value.shape, line.tolerance * np.linalg.norm(value) / np.sqrt(len(value)))
        return Measured(value, spread, spread)

    return replace(blank, y=within_tolerance(np.linalg.inv(z).astype(complex)), z=within_tolerance(z))


def _blank(layout: Layout, link: Link, state: LineState) -> LineEstimate:
    phases = "".join(layout.phases[phase] for phase in layout.phase_indices(link))
    return LineEstimate(*layout.names(link), phases, state, None, None, False, id=layout.line_id(link))


def _measured(value: ComplexArray, spread: ComplexArray, phases: list[int]) -> Measured:
    inside = np.ix_(phases, phases)
    return Measured(value[inside], spread.real[inside], spread.imag[inside])


def is_negative(line: LineEstimate) -> bool:
    """Whether a conductor is reported with a negative resistance or reactance."""
    return line.z is not None and bool((np.ascontiguousarray(line.z.value.diagonal()).view(float) < 0).any())
