"""From evidence to an assessed model: fit, restart if that fails, and settle which lines belong in it."""

from collections.abc import Sequence

import numpy as np

from estimator.ml import blind
from estimator.ml.assessment import Assessment
from estimator.ml.evidence import Evidence
from estimator.ml.fit import Fit, optimise
from estimator.ml.model import Layout, Model
from estimator.ml.noise import ChannelNoise
from estimator.ml.start import first_fits, flat_model
from estimator.ml.wiring import wiring_problems

_REVISIONS = 3


def refit(model: Model, noise: ChannelNoise, evidence: Sequence[Evidence], topology: int) -> Assessment:
    """Carry on from an earlier model. The heaviest evidence comes first."""
    return _revised(Assessment(optimise(Fit(model, noise, evidence), 15), topology))


def learn(layout: Layout, evidence: Sequence[Evidence], *, thorough: bool = True) -> Assessment:
    """Start from nothing. All the evidence is of topology 0. A blind search for loops is made only if `thorough`."""
    noise = ChannelNoise.declared(layout.network)
    hopeless = bool(wiring_problems(layout, evidence[0]))
    if layout.network.blind:
        return blind.learn(layout, noise, evidence, thorough=thorough and not hopeless)
    tried = []
    for fit in first_fits(flat_model(layout, list(layout.declared), evidence[0]), noise, evidence):
        assessment = _revised(Assessment(fit, 0))
        if hopeless or assessment.passes:
            return assessment
        tried.append((fit.cost, assessment))
    return min(tried, key=lambda entry: entry[0])[1]


def reconsider(assessment: Assessment) -> Assessment:
    """Look further for a model that is in doubt: from other starts and, in a blind feeder, with other lines."""
    model, evidence = assessment.model, assessment.fit.evidence
    if model.layout.network.blind and not wiring_problems(model.layout, evidence[0]):
        assessment = Assessment(blind.improve(assessment.fit, assessment.topology), assessment.topology)
    if is_sound(assessment) or len(model.closed) > 1:
        return assessment
    rival = learn(model.layout, evidence)
    if rival.consistent != assessment.consistent:
        return rival if rival.consistent else assessment
    return rival if blind.score(assessment.fit.of(rival.model)) < blind.score(assessment.fit) else assessment


def is_sound(assessment: Assessment) -> bool:
    """Whether the model explains the samples, and no other set of lines would."""
    if not assessment.passes:
        return False
    return not assessment.model.layout.network.blind or blind.is_unique(assessment)


def _revised(assessment: Assessment) -> Assessment:
    """The model holds the declared lines that are not proved open, so that their doubt widens every interval."""
    if assessment.model.layout.network.blind:
        return assessment
    for _ in range(_REVISIONS):
        model, states = assessment.model, assessment.states
        fitted, absent = len(model.branches), assessment.absent
        excluded = states.faint & ~states.needed
        unwanted = excluded[:fitted] & model.never_switched
        wanted = [pair for pair, stays_out in zip(absent, excluded[fitted:], strict=False) if not stays_out]
        if not wanted and not np.any(unwanted):
            break
        revised = model.trying(wanted) if wanted else model.without(unwanted)
        assessment = Assessment(optimise(assessment.fit.of(revised), 15), assessment.topology)
    return assessment
