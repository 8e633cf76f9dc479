"""From statistics to an assessed model: fit, restart if that fails, and settle which lines and gains belong in it.

Lines leave and join the model one test at a time, as in stepwise regression (Efroymson, 1960).
"""

from collections.abc import Sequence

import numpy as np

from estimator.arrays import RealArray
from estimator.fit.gains import USUAL_CLASS, declared_classes, likeliest_classes
from estimator.fit.solver import Fit, optimise
from estimator.fit.start import first_fits, flat_model
from estimator.inference.assessment import Assessment
from estimator.inference.wiring import currents_are_unbalanced, wiring_problems
from estimator.measurement.noise import Spectrum
from estimator.measurement.statistics import Statistics
from estimator.network.layout import Layout
from estimator.network.model import Model
from estimator.topology.search import improve, is_unique, score, search

_REVISIONS = 3
# With more samples than this, ratio errors that matter cannot hide in a model that fits.
_SAMPLES_THAT_SHOW_GAINS = 256


def refit(
    model: Model, noise: Spectrum, statistics: Sequence[Statistics], topology: int, *, drifting: bool = False
) -> Assessment:
    """Carry on from an earlier model. The heaviest statistics come first."""
    fit = optimise(Fit(model, noise, statistics), 15)
    return _with_likeliest_gains(_revised(Assessment(fit, topology, drifting=drifting)))


def learn(
    layout: Layout, statistics: Sequence[Statistics], *, like: Fit | None = None, thorough: bool = True
) -> Assessment:
    """Start from no lines' values, and from the noise and the accuracy classes of a fit that it is `like`, if any.

    All the statistics are of topology 0. A blind search for loops is made only if `thorough`.
    """
    hopeless = bool(wiring_problems(layout, statistics[0]))
    noise = like.noise if like else Spectrum.declared(layout.network)
    gain_class = like.model.gain_class if like else _first_classes(layout, statistics[0], hopeless)
    if layout.network.blind:
        return _with_likeliest_gains(search(layout, noise, gain_class, statistics, thorough=thorough and not hopeless))
    tried = []
    for fit in first_fits(flat_model(layout, list(layout.declared), statistics[0], gain_class), noise, statistics):
        assessment = _with_likeliest_gains(_revised(Assessment(fit, 0)))
        if hopeless or assessment.passes:
            return assessment
        tried.append((fit.cost, assessment))
    return min(tried, key=lambda entry: entry[0])[1]


def reconsider(assessment: Assessment) -> Assessment:
    """Look further for a model that is in doubt: from other starts and, in a blind feeder, with other lines."""
    model, statistics = assessment.model, assessment.fit.statistics
    if model.layout.network.blind and not wiring_problems(model.layout, statistics[0]):
        assessment = Assessment(improve(assessment.fit, assessment.topology), assessment.topology)
    if is_sound(assessment) or len(model.closed) > 1:
        return assessment
    # Under white noise, what a wrong model has made of the noise and the gains would only mislead a new start.
    rival = learn(model.layout, statistics, like=None if assessment.fit.noise.white else assessment.fit)
    if rival.consistent != assessment.consistent:
        return rival if rival.consistent else assessment
    return rival if score(assessment.fit.of(rival.model)) < score(assessment.fit) else assessment


def is_sound(assessment: Assessment) -> bool:
    """Whether the model explains the samples, and no other set of lines would."""
    if not assessment.passes:
        return False
    return not assessment.model.layout.network.blind or is_unique(assessment)


def _first_classes(layout: Layout, statistics: Statistics, miswired: bool) -> RealArray:
    needed = not miswired and currents_are_unbalanced(layout, statistics)
    return np.nan_to_num(declared_classes(layout.network), nan=USUAL_CLASS if needed else 0)


def _revised(assessment: Assessment) -> Assessment:
    """The model holds the declared lines that are not proved open, so that their doubt widens every interval."""
    if assessment.model.layout.network.blind:
        return assessment
    for _ in range(_REVISIONS):
        model, states = assessment.model, assessment.states
        fitted, absent = len(model.branches), assessment.absent
        excluded = states.below_least & ~states.needed
        unwanted = excluded[:fitted] & model.never_switched
        wanted = [link for link, stays_out in zip(absent, excluded[fitted:], strict=False) if not stays_out]
        if not wanted and not np.any(unwanted):
            break
        assessment = assessment.of(model.trying(wanted) if wanted else model.without(unwanted))
    return assessment


def _with_likeliest_gains(assessment: Assessment) -> Assessment:
    """Gains join a model under white noise only if they make it fit, since they could hide part of any other fault."""
    model, fit = assessment.model, assessment.fit
    ideal = not len(model.gains)
    if ideal and fit.noise.white:
        shown_ideal = assessment.consistent and fit.count > _SAMPLES_THAT_SHOW_GAINS
        if shown_ideal or assessment.drifting:
            return assessment
    resized = model.with_gain_class(likeliest_classes(fit))
    if np.array_equal(resized.gain_class, model.gain_class) or (
        ideal and wiring_problems(model.layout, fit.statistics[0])
    ):
        return assessment
    rival = _revised(assessment.of(resized))
    return rival if not ideal or rival.consistent or not fit.noise.white else assessment
