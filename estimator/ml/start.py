"""Where a fit starts when there is no earlier one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from estimator.arrays import BoolArray
from estimator.ml.evidence import Evidence
from estimator.ml.fit import Fit, optimise
from estimator.ml.model import Layout, Model, Pair, size
from estimator.ml.noise import ChannelNoise

# Between a cable's angle and an overhead line's.
_TYPICAL_ANGLE = np.exp(-1j * np.radians(45))


def typical_admittance(layout: Layout, evidence: Evidence) -> complex:
    """Right to an order of magnitude: the feeder's current over its voltage drop, spread along √buses lines."""
    impedance = layout.network.z_max / 10
    n, live = layout.n, np.flatnonzero(evidence.power[: layout.n] > 0)
    turned = evidence.rows[:, live] / layout.network.flat_voltage[live]
    current = np.sqrt(evidence.power[n:]).sum() / 2 / len(layout.slots)
    if len(live) > 1 and current > 0:
        drop = np.linalg.norm(turned - turned.mean(axis=1, keepdims=True)) / np.sqrt(evidence.count * len(live))
        impedance = float(np.clip(4 * drop / current / np.sqrt(len(layout.network.buses)), 1e-6, layout.network.z_max))
    return complex(_TYPICAL_ANGLE / impedance)


def flat_model(layout: Layout, pairs: Sequence[Pair], evidence: Evidence) -> Model:
    """Every line at its record, or at a typical admittance."""
    typical = typical_admittance(layout, evidence)
    return Model.of(layout, layout.lines(pairs, typical) + layout.shunts(abs(typical)), typical)


def first_fits(model: Model, noise: ChannelNoise, evidence: Sequence[Evidence]) -> Iterator[Fit]:
    """Fits from different starts, the most promising first. The heaviest evidence comes first.

    A tree is linear in its impedances, so it has no false minimum. Loops do, and need a start nearer the truth.
    """
    ties = _likely_ties(model, evidence[0])
    tree = optimise(Fit(model.without(ties), noise, evidence), 8, tolerance=1)
    released = tree.model.trying([model.branches.pairs[tie] for tie in np.flatnonzero(ties)])
    if not ties.any():
        yield optimise(tree)
        return
    meshed = [by_instruments(model, evidence[0]), model] if evidence[0].known.all() else [model]
    for start in [released, *meshed] if tree.variance_factor < 1.2 else [*meshed, released]:
        yield optimise(tree.of(start), 25)


def _likely_ties(model: Model, evidence: Evidence) -> BoolArray:
    """The lines left over when the buses are joined by those with the least voltage across them."""
    branches, n = model.branches, model.layout.n
    v, known = evidence.rows[:, :n].T.copy(), evidence.known[:n]
    if not known.all():
        smooth = model.stamp(np.eye(branches.phases.shape[1], dtype=complex) * branches.is_line[:, None, None]).real
        v[~known] = -np.linalg.lstsq(smooth[~known][:, ~known], smooth[~known][:, known] @ v[known])[0]
    drop = size(model.across(v), branches.phases)
    order = np.lexsort((drop, -branches.phases.sum(axis=1)))
    return np.isin(np.arange(len(branches)), model.loop_closers(order[branches.is_line[order]].tolist()))


def by_instruments(model: Model, evidence: Evidence) -> Model:
    """Least squares on the part of the voltages that the currents explain, which is nearly free of voltage noise."""
    n, branches = model.layout.n, model.branches
    slack = model.layout.network.slack_nodes
    v, i = evidence.rows[:, :n], evidence.rows[:, n:]
    instruments = np.hstack([np.delete(i, slack, axis=1), v[:, slack]])
    explained = instruments @ np.linalg.lstsq(instruments, v, rcond=1e-7)[0]
    drops, dipoles = model.across(explained.T), model.across(np.eye(n, dtype=complex))
    # Each conductor is fitted by itself, with no coupling, which is near enough for a start.
    used = branches.phases & branches.is_line[:, None]
    drops, dipoles = drops[used], dipoles[used]
    gram = (drops.conj() @ drops.T) * (dipoles @ dipoles.T)
    values = np.linalg.lstsq(gram, ((drops.conj() @ i) * dipoles).sum(axis=1), rcond=1e-12)[0]
    y = np.zeros_like(branches.y)
    branch, slot = np.nonzero(used)
    y[branch, slot, slot] = np.where(np.abs(values) > 0, values, model.typical)
    return replace(model, branches=replace(branches, y=y))
