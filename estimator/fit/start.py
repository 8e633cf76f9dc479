"""Where a fit starts when there is no earlier one: a flat start, a tree, or instrumental variables."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from estimator.arrays import BoolArray, RealArray
from estimator.fit.solver import Fit, optimise
from estimator.measurement.nodal import Nodal
from estimator.measurement.noise import Spectrum
from estimator.measurement.statistics import Statistics
from estimator.network.branches import series_branches, shunt_branches, size
from estimator.network.layout import Layout, Link
from estimator.network.model import Model

# Between a cable's angle and an overhead line's.
_TYPICAL_ANGLE = np.exp(-1j * np.radians(45))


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
