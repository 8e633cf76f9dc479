"""Carrying what was learnt over to a changed declaration of the same nodes and channels."""

from dataclasses import replace

import numpy as np

from estimator.fit.gains import declared_classes, learnt_class
from estimator.measurement.noise import Spectrum
from estimator.network.branches import WEAK_TOLERANCE, Kind, series_branches, shunt_branches
from estimator.network.layout import Layout, Link
from estimator.network.model import Model
from estimator.topology.selection import reconsider, refit
from estimator.tracking.learnt import Learnt
from estimator.tracking.stream import Stream


def redeclare(stream: Stream, layout: Layout) -> None:
    stream.flush()
    old_layout, old = stream.layout, stream.learnt
    stream.layout, stream.health = layout, stream.health.for_channels(layout.channels)
    if old is None:
        return
    memory = old.memory.committed()
    if not memory.segments:
        stream.adopt(None)
        return
    places = _new_places(old_layout, layout, old.model.branches.line_links)
    model = _carried_over(old.model, layout, places)
    assessment = refit(model, Spectrum.declared(layout.network), memory.statistics(), old.topology)
    learnt = Learnt.of(memory, assessment if assessment.consistent else reconsider(assessment))
    doubtful = {places[link] for link in old.doubtful & set(places)} & set(learnt.model.branches.line_links)
    stream.adopt(replace(learnt, doubtful=frozenset(doubtful)))


def _new_places(old: Layout, new: Layout, links: list[Link]) -> dict[Link, Link]:
    """Where each line that is still allowed now is. Among parallel lines, its id says which it is."""
    places = {}
    for link in links:
        named = new.links.get(old.line_id(link))
        if named is not None and named.buses == link.buses:
            places[link] = named
    for link in links:
        allowed = not link.circuit if new.network.blind else link in new.declared
        if link not in places and allowed and link not in places.values():
            places[link] = link
    return places


def _carried_over(model: Model, layout: Layout, places: dict[Link, Link]) -> Model:
    """The lines that are still allowed keep their values and their history. Shunts and gains follow the declaration."""
    branches, symmetric = model.branches, layout.network.structure == "symmetric"
    allowed = np.array([link in places for link in branches.links], bool)
    links = [places.get(link, link) for link in branches.links]
    declared = series_branches(layout, links, model.typical)
    weak = allowed & branches.is_line & (branches.tolerance == WEAK_TOLERANCE)
    centre = np.where(weak[:, None, None], declared.centre, branches.centre)
    allowed &= (declared.phases == branches.phases).all(axis=1)
    kept = np.where(branches.is_line, allowed, symmetric & (allowed | (branches.kind == Kind.BUS_SHUNT)))
    classes = np.nan_to_num(declared_classes(layout.network), nan=learnt_class(model) or 0)
    model = replace(model, layout=layout, branches=replace(branches, circuit=declared.circuit, centre=centre))
    model = model.without(~kept).with_gain_class(classes)
    shunts, present = (
        shunt_branches(layout, model.typical),
        set(zip(model.branches.links, model.branches.kind, strict=True)),
    )
    return model.adding(
        shunts[np.array([key not in present for key in zip(shunts.links, shunts.kind, strict=True)], bool)]
    )
