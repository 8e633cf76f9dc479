"""Where a fit starts when there is no earlier one: a flat start, a tree, or instrumental variables.

The tree is the minimum spanning tree of the drops (Kruskal, 1956), mended by branch exchange (Baran and Wu, 1989).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.fit.solver import Fit, optimise
from estimator.measurement.nodal import Nodal
from estimator.measurement.noise import Spectrum
from estimator.measurement.statistics import Statistics
from estimator.network.branches import series_branches, shunt_branches, size
from estimator.network.layout import Layout, Link
from estimator.network.model import Model

# Between a cable's angle and an overhead line's.
_TYPICAL_ANGLE = np.exp(-1j * np.radians(45))
# A line's share of a circulating current is of order one, or else rounding.
_ON_A_LOOP = 1e-6


def typical_admittance(layout: Layout, statistics: Statistics) -> complex:
    """Right to an order of magnitude: the feeder's current over its voltage drop, spread along √buses lines."""
    impedance, channels = layout.network.z_max / 10, layout.channels
    live = channels.is_voltage & (statistics.level.power > 0)
    turned = statistics.pooled.rows[:, live] / layout.nominal_reading[live]
    # Injections count each current twice, as it enters and as it leaves.
    currents = np.sqrt(statistics.level.power) * ~channels.is_voltage
    current = max(currents[channels.is_injection].sum() / 2 / len(layout.phases), currents.max())
    if live.sum() > 1 and current > 0:
        drop = np.linalg.norm(turned - turned.mean(axis=1, keepdims=True)) / np.sqrt(statistics.count * live.sum())
        impedance = float(np.clip(4 * drop / current / np.sqrt(len(layout.network.buses)), 1e-6, layout.network.z_max))
    return complex(_TYPICAL_ANGLE / impedance)


def flat_model(layout: Layout, links: Sequence[Link], statistics: Statistics, gain_class: RealArray) -> Model:
    """Every line at its record, or at a typical admittance."""
    typical = typical_admittance(layout, statistics)
    branches = series_branches(layout, links, typical) + shunt_branches(layout, typical)
    return Model.of(layout, branches, typical).with_gain_class(gain_class)


def first_fits(model: Model, noise: Spectrum, statistics: Sequence[Statistics]) -> Iterator[Fit]:
    """Fits from different starts, the most promising first. The heaviest statistics come first.

    A tree is linear in its impedances, so it has no false minimum. Loops do, and need a start nearer the truth.
    """
    nodal = Nodal(model.layout, statistics[0])
    ties = _likely_ties(model, nodal)
    tree = optimise(Fit(model.without(ties), noise, statistics), 8, tolerance=1)
    if not ties.any():
        yield optimise(tree)
        return
    if not np.array_equal(others := _exchanged_ties(model, nodal, ties), ties):
        rival = optimise(Fit(model.without(others), noise, statistics), 8, tolerance=1)
        if rival.cost < tree.cost:
            ties, tree = others, rival
    released = tree.model.trying([model.branches.links[tie] for tie in np.flatnonzero(ties)])
    meshed = [by_instruments(model, nodal), model] if (nodal.has_voltage & nodal.has_injection).all() else [model]
    for start in [released, *meshed] if tree.variance_factor < 1.2 else [*meshed, released]:
        yield optimise(tree.of(start), 25)


def _likely_ties(model: Model, nodal: Nodal) -> BoolArray:
    """The lines left over when the buses are joined by those with the least voltage across them.

    A line whose current is metered shows for itself whether it is closed, and so stays in.
    """
    branches, v, known = model.branches, nodal.v.T.copy(), nodal.has_voltage
    if not known.all():
        smooth = model.stamp(np.eye(branches.phases.shape[1], dtype=complex) * branches.is_line[:, None, None])
        v[~known] = -np.linalg.lstsq(smooth[~known][:, ~known], smooth[~known][:, known] @ v[known])[0]
    drop = size(model.across(v), branches.phases)
    order = np.lexsort((drop, -branches.phases.sum(axis=1)))
    closers = model.loop_closers(order[branches.is_line[order]].tolist())
    unmetered = [branch for branch in closers if branches.links[branch] not in model.layout.through_channels]
    return np.isin(np.arange(len(branches)), unmetered)


def _exchanged_ties(model: Model, nodal: Nodal, ties: BoolArray) -> BoolArray:
    """With each line of a loop tried as the open one, since a tie may have less voltage across it than a closed line.

    In a tree the injections give every line's current, and the right tree is the one whose currents explain the drops.
    """
    layout, branches = model.layout, model.branches
    loaded = np.delete(np.arange(layout.n), layout.network.slack_nodes)
    if not (nodal.has_voltage.all() and nodal.has_injection[loaded].all()):
        return ties
    incidence, drops = model.across(np.eye(layout.n, dtype=complex))[:, :, loaded].conj(), model.across(nodal.v.T)
    # The slack's voltage takes up what is steady, such as charging currents and ratio errors.
    steady = np.linalg.qr(nodal.v[:, layout.network.slack_nodes[:1]])[0]
    drops, injections = (x - x @ steady.conj() @ steady.T for x in (drops, nodal.i.T[loaded]))
    movable = np.array([link not in layout.through_channels for link in branches.links])
    ties = ties.copy()
    for tie in np.flatnonzero(ties):
        conducting, own = branches.phases & (branches.is_line & ~ties)[:, None], branches.phases[tie]
        from_injections = np.zeros_like(incidence)
        from_injections[conducting] = np.linalg.pinv(incidence[conducting].T)
        currents, circulation = from_injections @ injections, -from_injections @ incidence[tie, own].T
        circulation[tie, own] = np.eye(own.sum())
        loop = np.flatnonzero(np.abs(circulation).max(axis=(1, 2)) > _ON_A_LOOP)
        misfits = {}
        for line in loop[movable[loop] & (branches.phases[loop] == own).all(axis=1)]:
            circulating = -np.linalg.pinv(circulation[line, own]) @ currents[line, own]
            closed = loop[loop != line]
            misfits[line] = _unexplained(drops[closed], currents[closed] + circulation[closed] @ circulating)
        ties[tie] = False
        ties[min(misfits, key=misfits.__getitem__)] = True
    return ties


def _unexplained(drops: ComplexArray, currents: ComplexArray) -> float:
    """The squares that are left when each line's drops are regressed on its currents."""
    impedances = drops @ currents.conj().mT @ np.linalg.pinv(currents @ currents.conj().mT, hermitian=True)
    return float(np.square(np.abs(drops - impedances @ currents)).sum())


def by_instruments(model: Model, nodal: Nodal) -> Model:
    """Least squares on the part of the voltages that the currents explain, which is nearly free of voltage noise."""
    branches, slack = model.branches, model.layout.network.slack_nodes
    instruments = np.hstack([np.delete(nodal.i, slack, axis=1), nodal.v[:, slack]])
    explained = instruments @ np.linalg.lstsq(instruments, nodal.v, rcond=1e-7)[0]
    drops, incidence = model.across(explained.T), model.across(np.eye(model.layout.n, dtype=complex))
    # Each conductor is fitted by itself, with no coupling, which is near enough for a start.
    used = branches.phases & branches.is_line[:, None]
    drops, incidence = drops[used], incidence[used]
    gram = (drops.conj() @ drops.T) * (incidence @ incidence.conj().T)
    values = np.linalg.lstsq(gram, ((drops.conj() @ nodal.i) * incidence).sum(axis=1), rcond=1e-12)[0]
    y = np.zeros_like(branches.y)
    branch, phase = np.nonzero(used)
    y[branch, phase, phase] = np.where(np.abs(values) > 0, values, model.typical)
    return replace(model, branches=replace(branches, y=y))
