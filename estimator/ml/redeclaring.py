"""Carrying what was learnt over to a changed declaration of the same nodes."""

from dataclasses import replace

import numpy as np

from estimator.ml.knowledge import Knowledge
from estimator.ml.learning import reconsider, refit
from estimator.ml.model import GROUND, WEAK_TOLERANCE, Layout, Model
from estimator.ml.noise import ChannelNoise
from estimator.ml.stream import Stream


def redeclare(stream: Stream, layout: Layout) -> None:
    stream.flush()
    stream.layout, old = layout, stream.knowledge
    if old is None:
        return
    memory = old.memory.committed()
    if not memory.segments:
        stream.adopt(None)
        return
    assessment = refit(
        _carried_over(old.model, layout), ChannelNoise.declared(layout.network), memory.evidence(), old.topology
    )
    knowledge = Knowledge.of(memory, assessment if assessment.consistent else reconsider(assessment))
    stream.adopt(replace(knowledge, doubtful=old.doubtful & set(knowledge.model.branches.pairs)))


def _carried_over(model: Model, layout: Layout) -> Model:
    """The lines that are still allowed keep their values and their history. Shunts and gains follow the declaration."""
    branches, symmetric = model.branches, layout.network.structure == "symmetric"
    allowed = (
        np.array([layout.network.blind or pair in layout.declared for pair in branches.pairs], bool) & branches.is_line
    )
    declared = layout.lines([pair for pair, kept in zip(branches.pairs, allowed, strict=True) if kept], model.typical)
    centre = branches.centre.copy()
    centre[allowed] = np.where(
        (branches.tolerance[allowed] == WEAK_TOLERANCE)[:, None, None], declared.centre, centre[allowed]
    )
    allowed[allowed] = (declared.phases == branches.phases[allowed]).all(axis=1)
    gains = np.ones(2 * layout.n if layout.network.transformer_class else 0, complex)
    model = replace(
        model,
        layout=layout,
        branches=replace(branches, centre=centre),
        gains=model.gains if len(model.gains) == len(gains) else gains,
    )
    model = model.without(~np.where(branches.is_line, allowed, symmetric))
    return model.adding(layout.shunts(abs(model.typical))) if GROUND not in branches.ends[:, 1] else model
