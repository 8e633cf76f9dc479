"""The first samples, which no model is there to judge."""

import numpy as np

from estimator.arrays import BoolArray, ComplexArray
from estimator.ml.assessment import Assessment
from estimator.ml.evidence import Evidence, grouped
from estimator.ml.learning import is_sound, learn
from estimator.ml.model import Layout
from estimator.ml.screen import Judge, Screen

WARMUP = 32
# A sample this many median deviations from the others waits to be judged by them.
_UNUSUAL = 10


def first_assessment(layout: Layout, samples: ComplexArray, rate: float) -> tuple[Assessment, BoolArray]:
    """A model of the samples, and which of them it rests on.

    One wild reading would ruin a fit, so the unusual samples are first left out, and return if the rest predict them.
    If the fit fails all the same, a line may have switched, and then one half of the samples lies wholly on one side.
    """
    usual, early = _usual(samples), np.arange(len(samples)) < len(samples) // 2
    assessment, trusted = learn(layout, _evidence(samples[usual])), usual
    for half in (early, ~early) if len(samples) >= WARMUP and not assessment.passes else ():
        if (usual & half).any() and (rival := learn(layout, _evidence(samples[usual & half]), thorough=False)).passes:
            assessment, trusted = rival, usual & half
            break
    if trusted.all():
        return assessment, trusted
    judge, kept = judge_of(assessment, trusted=is_sound(assessment)), trusted.copy()
    kept[~trusted] = [not Screen(judge, Evidence.of(sample[None], 0), rate).alarmed for sample in samples[~trusted]]
    return (learn(layout, _evidence(samples[kept])) if kept.sum() > trusted.sum() else assessment), kept


def judge_of(assessment: Assessment, *, trusted: bool) -> Judge:
    fit = assessment.fit
    scale = max(fit.variance_factor, 1)
    return Judge(fit.model, fit.noise.scaled(scale), fit.normal_equations[0] / scale, fit.count, trusted)


def _evidence(samples: ComplexArray) -> list[Evidence]:
    return [Evidence.of(group, 0) for group in grouped(samples)]


def _usual(samples: ComplexArray) -> BoolArray:
    if len(samples) < 5:
        return np.ones(len(samples), bool)
    samples = samples[:, ~np.isnan(samples).all(axis=0)]
    centre = np.nanmedian(samples.real, axis=0) + 1j * np.nanmedian(samples.imag, axis=0)
    distance = np.abs(samples - centre)
    oddness = np.nanmax(distance / (np.nanmedian(distance, axis=0) + 1e-9), axis=1)
    return np.asarray(oddness <= max(_UNUSUAL, np.median(oddness)))
