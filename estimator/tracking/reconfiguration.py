"""Carrying what was learnt over to a changed declaration.

The stored statistics keep every channel whose equation still holds. A line that has gone took a current from its ends,
so the injections there become unknown. A new bus or meter is unknown in them as it is. What the lines nearby lose by
this is given back as a prior, as a square-root information filter does when it drops a state (Bierman, 1977).
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator.arrays import BoolArray, RealArray
from estimator.detection.classification import Quarantine
from estimator.fit.covariance import congruent
from estimator.fit.gains import declared_classes, learnt_class
from estimator.fit.priors import class_deviations
from estimator.fit.solver import Fit, optimise
from estimator.inference.assessment import Assessment
from estimator.inference.lines import DETERMINED, uninformed
from estimator.measurement.dropouts import first_gap_scores, gap_scores_after
from estimator.measurement.frames import Availability, Frames
from estimator.measurement.memory import Memory, Segment
from estimator.measurement.noise import Spectrum
from estimator.measurement.statistics import Level, compressed
from estimator.network.branches import WEAK_TOLERANCE, Kind, invert, series_branches, shunt_branches, size
from estimator.network.correspondence import Correspondence
from estimator.network.layout import Layout, Link
from estimator.network.model import Model
from estimator.results import Event
from estimator.topology.selection import is_sound, reconsider, refit
from estimator.tracking.learnt import Learnt, reference_of
from estimator.tracking.stream import Stream

# A line gets a prior if its variance has grown by this factor. The widths are found in so many damped steps.
_LOSS, _ROUNDS, _STEP = 1.3, 6, 0.5
# Later samples share the ratio errors of the earlier ones, so a prior is this many times wider than those.
_SHARED_ERROR = 2
# The tests take next to nothing for granted of a line that no sample has shown yet.
_UNSEEN_SHARE = 1e-4
# A silent channel is one sample short of being used after this many, and a new one is treated so.
_NEARLY_BACK = 9
_FIRST_REFIT = 16


def redeclare(stream: Stream, layout: Layout) -> None:
    stream.flush()
    edit, old = _Edit(stream.layout, layout), stream.learnt
    before = None
    with suppress(FloatingPointError, np.linalg.LinAlgError):
        before = stream.assess() if old and not edit.changes_nothing_learnt else None
    # Samples that contradicted the old declaration may well be what the new one puts right.
    edit.allow_for(before.model if before and before.consistent else None)
    if not edit.changes_nothing_learnt:
        stream.outliers += len(stream.take_quarantined())
    valid = edit.valid(old.topology if old else 0)
    for name in ("window", "flushed", "arrived", "newest", "linearisation_point"):
        setattr(stream, name, edit.frames(getattr(stream, name), valid))
    stream.quarantine = replace(stream.quarantine, frames=edit.frames(stream.quarantine.frames, valid))
    stream.layout, stream.health = layout, stream.health.rearranged(layout.channels, edit.same.channels)
    awaited = gap_scores_after(first_gap_scores(valid & False), layout.informative, _NEARLY_BACK)
    stream.gap_scores = np.where(valid, edit.columns(stream.gap_scores), awaited)
    if old is None:
        return
    try:
        stream.adopt(_carried_over(old, before, edit))
    except (FloatingPointError, np.linalg.LinAlgError):
        stream.adopt(None)
        stream.events += [Event("change_unlocated", t, t) for t in stream.newest.t.tolist()]
    if stream.learnt is None:
        stream.quarantine = Quarantine(stream.window)
    elif not edit.changes_nothing_learnt:
        stream.age, stream.due, stream.doubted_since = 0, _FIRST_REFIT, None


class _Edit:
    """Moves everything that is kept by channel, bus or line from one layout to the other."""

    def __init__(self, old: Layout, new: Layout) -> None:
        self.old, self.new = old, new
        self.same = same = Correspondence(old.network, new.network)
        self._from, self._to = np.array(list(same.channels.items()), np.intp).reshape(-1, 2).T
        self.buses = {old.network.bus_index[was]: new.network.bus_index[now] for was, now in same.buses.items()}
        self._kept: BoolArray = self.columns(old.informative) & new.informative
        self._disturbed: list[set[int]] = []
        same_channels = old.informative.sum() == self._kept.sum() == new.informative.sum()
        self.changes_nothing_learnt = bool(same.keeps_the_circuit and same_channels and not self.new_junctions)

    @cached_property
    def new_junctions(self) -> set[int]:
        """The buses that were free to inject, and are now said not to."""
        was, now = self.old.network.buses, self.new.network.buses
        return {new for old, new in self.buses.items() if was[old].kind != "junction" == now[new].kind}

    def allow_for(self, model: Model | None) -> None:
        """The currents that the lines which have gone took from their ends, in each of the model's topologies."""
        if model is not None:
            links = model.branches.links
            gone = model.branches.is_line & np.array([self.link(link) is None for link in links], bool)
            ends = [
                {bus for b in np.flatnonzero(gone & on.any(axis=1)) for bus in links[b].buses} for on in model.closed
            ]
            self._disturbed = [{self.buses[bus] for bus in own & self.buses.keys()} for own in ends]

    def distrust_new_junctions(self) -> None:
        self._disturbed = [buses | self.new_junctions for buses in self._disturbed]

    def valid(self, topology: int) -> BoolArray:
        """The new channels whose stored readings obey the new network.

        A junction's zero injection cannot be made unknown. So the voltage there is left free to meet it, and the
        neighbours, whose currents would then be wrong, are disturbed in their turn.
        """
        network, channels = self.new.network, self.new.channels
        disturbed, freed = set(self._disturbed[topology]) if self._disturbed else set(), set[int]()
        while reached := {bus for bus in disturbed - freed if network.buses[bus].kind == "junction"}:
            freed |= reached
            disturbed |= {
                bus for link in self._possible_links if reached.intersection(link.buses) for bus in link.buses
            }
        bus = network.node_bus[channels.node]
        wrong = np.isin(bus, list(freed)) | (channels.is_injection & np.isin(bus, list(disturbed)))
        for link, columns in self.new.through_channels.items():
            wrong[columns] |= bool(freed.intersection(link.buses))
        return self._kept & ~wrong

    @cached_property
    def _possible_links(self) -> list[Link]:
        every_pair = (Link(a, b) for b in range(self.new.ground) for a in range(b))
        return list(self.new.declared or every_pair)

    def link(self, link: Link) -> Link | None:
        """Where a line, or a bus's own shunt, now is."""
        old, new = self.old, self.new
        if not self.buses.keys() >= set(link.buses):
            return None
        moved = Link.between(self.buses[link.first], self.buses[link.second])
        if link.first == link.second:
            return moved
        if link in old.declared and not new.network.blind:
            return new.links.get(self.same.lines.get(old.line_id(link), ""))
        allowed = not link.circuit if new.network.blind else moved in new.declared
        alike = set(old.phase_indices(link)) == set(new.phase_indices(moved))
        return moved if allowed and alike and link not in old.windings and moved not in new.windings else None

    def columns(self, values: NDArray[Any], blank: complex = 0) -> NDArray[Any]:
        moved = np.full((*values.shape[:-1], len(self.new.channels)), blank, values.dtype)
        moved[..., self._to] = values[..., self._from]
        return moved

    def frames(self, frames: Frames, valid: BoolArray) -> Frames:
        parts = (self.columns(part) for part in (frames.values, frames.measured, frames.filled, frames.deenergised))
        return Frames(frames.t, *parts, fresh=frames.fresh).without(~valid)  # type: ignore[misc]

    def memory(self, old: Memory) -> Memory:
        """Segments that no longer differ become one."""
        old = old.committed()
        memory = Memory(self._segment(old.recent), old.interval)
        present = memory.recent
        for segment in map(self._segment, old.segments):
            if segment.availability.known[self.new.channels.is_voltage].any():
                memory = replace(memory, recent=segment).committed()
        return replace(memory, recent=present)

    def _segment(self, old: Segment) -> Segment:
        valid = self.valid(old.topology)

        def moved(values: NDArray[Any]) -> NDArray[Any]:
            return np.asarray(self.columns(values) * valid)

        return replace(
            old,
            availability=Availability(moved(old.availability.known), moved(old.availability.deenergised)),
            bands=tuple(replace(band, rows=compressed(moved(band.rows))) for band in old.bands),
            blocks=replace(old.blocks, mean=moved(old.blocks.mean)),
            level=Level(moved(old.level.mean), moved(old.level.power), moved(old.level.pseudo_power)),
        )

    def model(self, old: Model) -> Model:
        """The lines that stay keep their values and their history. Shunts and gains follow the declaration."""
        layout = self.new
        wanted = old.branches.is_line | (layout.network.structure == "symmetric")
        model = old.without(~wanted | np.array([self.link(link) is None for link in old.branches.links], bool))
        branches = model.branches
        links = [moved for link in branches.links if (moved := self.link(link))]
        declared = series_branches(layout, links, model.typical)
        bus, far_bus = (
            np.array([self.buses[k] for k in end.tolist()], np.intp) for end in (branches.bus, branches.far_bus)
        )
        branches = replace(
            branches,
            bus=np.where(branches.is_line, declared.bus, bus),
            far_bus=np.where(branches.is_line, declared.far_bus, far_bus),
            circuit=declared.circuit,
            centre=np.where(_is_weak(model)[:, None, None], declared.centre, branches.centre),
        )
        classes = np.nan_to_num(declared_classes(layout.network), nan=learnt_class(old) or 0)
        gains = self.columns(old.gains, 1) if len(old.gains) else old.gains
        model = replace(model, layout=layout, branches=branches, gains=gains).with_gain_class(classes)
        shunts, present = shunt_branches(layout, model.typical), set(zip(links, branches.kind, strict=True))
        absent = np.array([key not in present for key in zip(shunts.links, shunts.kind, strict=True)], bool)
        old_buses = set(self.buses.values())
        to_new_buses = [link for link in layout.declared if not old_buses.issuperset(link.buses)]
        return model.adding(shunts[absent]).adding(series_branches(layout, to_new_buses, model.typical))


def _carried_over(old: Learnt, before: Assessment | None, edit: _Edit) -> Learnt | None:
    """`before` is the old fit of all samples. It is None if the edit takes nothing away."""
    memory, model = edit.memory(old.memory), edit.model(before.model if before else old.model)
    if not any(segment.topology == old.topology for segment in memory.segments):
        return None
    noise = Spectrum.declared(edit.new.network)
    after = refit(model, noise, memory.statistics(), old.topology)
    if before and before.consistent and not after.consistent and edit.new_junctions:
        edit.distrust_new_junctions()
        memory = edit.memory(old.memory)
        after = refit(model, noise, memory.statistics(), old.topology)
    was_sound = before is not None and before.consistent and old.reference.trusted
    if before and was_sound and after.consistent:
        after = _with_what_was_lost(before, after, edit)
    after = after if after.consistent else reconsider(after)
    reference = reference_of(after, trusted=(was_sound and after.consistent) or is_sound(after))
    if before:
        fit = after.fit
        information = fit.own_equations[0] + fit.prior.normal_equations(weak_share=_UNSEEN_SHARE)[0]
        reference = replace(reference, information=information / max(fit.variance_factor, 1))
    doubtful = frozenset(link for link in after.model.branches.line_links if link in map(edit.link, old.doubtful))
    return Learnt(memory, after.model, after.fit.noise, reference, searched=after.fit.count, doubtful=doubtful)


def _with_what_was_lost(before: Assessment, after: Assessment, edit: _Edit) -> Assessment:
    """With a prior on each line that is now known less well, at its old value and no narrower than the loss."""
    branches, was_known = after.model.branches, ~uninformed(before.fit) | ~_is_weak(before.model)
    pairs = [
        pair
        for link in before.model.branches.line_links
        if (moved := edit.link(link))
        for pair in zip(before.model.branches.at(link, Kind.SERIES), branches.at(moved, Kind.SERIES), strict=False)
        if was_known[pair[0]]
    ]
    old, new = np.array(pairs, np.intp).reshape(-1, 2).T
    values = before.model.branches.y[old]
    squared_size = size(invert(values, branches.phases[new]), branches.phases[new]) ** 2
    wanted, left = _largest_variance(before.fit)[old], _largest_variance(after.fit)[new]
    lost = (left > _LOSS * wanted) & (wanted < DETERMINED**2 * squared_size)
    if not lost.any():
        return after
    chosen, y, centre = new[lost], branches.y.copy(), branches.centre.copy()
    y[chosen] = centre[chosen] = values[lost]

    def with_priors(precision: RealArray) -> Fit:
        tolerance = branches.tolerance.copy()
        tolerance[chosen] = (tolerance[chosen] ** -2 + precision) ** -0.5
        return after.fit.of(replace(after.model, branches=replace(branches, y=y, centre=centre, tolerance=tolerance)))

    # Lines in series inform each other, so each prior makes up only what the others leave of its line's loss.
    precision, variance = np.zeros(len(chosen)), left
    for _ in range(_ROUNDS):
        precision = np.maximum(precision + _STEP * (squared_size / wanted - squared_size / variance)[lost], 0)
        variance = _largest_variance(with_priors(precision))[new]
    precision *= min((variance / np.minimum(wanted, left)).min(), 1)
    ratio_error = _SHARED_ERROR * class_deviations(before.model.gain_class).max(initial=0)
    return Assessment(optimise(with_priors(precision / (1 + precision * ratio_error**2)), 15), after.topology)


def _largest_variance(fit: Fit) -> RealArray:
    """Of each branch's impedance, in the direction in which it is known least."""
    branches = fit.model.branches
    blocks = congruent(fit.model.blocks(fit.reported_covariance), invert(branches.y, branches.phases))
    return np.asarray(np.linalg.eigvalsh(blocks)[:, -1])


def _is_weak(model: Model) -> BoolArray:
    return np.asarray(model.branches.is_line & (model.branches.tolerance == WEAK_TOLERANCE))
