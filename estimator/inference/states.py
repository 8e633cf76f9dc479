"""Which lines the samples prove closed, and which open. Both proofs are Wald tests on a line's current.

Closed means that a current of zero is rejected, and open that every line within `z_max` is (Wald, 1943).
"""

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.fit.covariance import current_covariance, own_current_variance
from estimator.fit.quantiles import chi_square
from estimator.fit.solver import Fit
from estimator.inference.score_tests import Trials
from estimator.network.branches import size, upper_triangle
from estimator.network.model import ISLAND_IMPEDANCE, Model

# For a complex quantity, in units of its whole variance, re and im together.
_PROOF = chi_square(2) / 2
# Only a line right at `z_max` could be called open with this chance. One twice as strong is as safe as `_PROOF`.
_BOUND = chi_square(1, 1e-3) / 2
_COUPLED = 1e-3


class LineStates:
    """Verdicts on the branches of `trials.model`: the fitted ones, then those on trial.

    `closed`: it carries a current that neither noise nor another path can explain.
    `below_least`: its current is proved smaller than any line of at most `z_max` would carry.
    `idle`: its current is lost in the noise.
    `unobservable`: the meters do not determine its current.
    `largest_share`: for a line on trial, the most that it could take of the current between its ends.
    """

    def __init__(self, fit: Fit, trials: Trials, topology: int) -> None:
        model, fitted = trials.model, len(fit.model.branches)
        branches, width = model.branches, model.branches.phases.shape[1]
        gram = np.zeros_like(branches.y)
        energy, noise, noise_of_one = np.zeros((3, *branches.phases.shape))
        observed = np.zeros(len(branches), bool)
        for residuals in fit.residuals:
            equations = residuals.equations
            conducting = model.conducting(equations.topology, equations.deenergised)
            unseen_drop = size(model.across(equations.unobservable_voltages), branches.phases)
            seen = conducting.any(axis=1) & (unseen_drop < 1e-6)
            drops = model.across(residuals.voltages) * (conducting & seen[:, None])[:, :, None]
            y = model.effective(conducting) * seen[:, None, None]
            unsteady = (np.abs(y @ model.across(residuals.voltages_of(residuals.remaining_noise))) ** 2).sum(axis=2)
            gram += drops @ drops.conj().mT
            energy += (np.abs(y @ drops) ** 2).sum(axis=2)
            noise += residuals.count * unsteady
            noise_of_one = np.maximum(noise_of_one, unsteady)
            observed |= seen
        voltages = np.hstack([residuals.voltages for residuals in fit.residuals_of(topology)])
        self.unobservable: BoolArray = ~observed
        self.idle: BoolArray = energy.sum(axis=1) <= (2 * noise + _PROOF * noise_of_one).sum(axis=1)

        transfer = model.transfer_impedance(topology)
        own = np.einsum("bjbk->bjk", transfer.reshape(len(branches), width, len(branches), width))
        # A line to a dead island would have the whole voltage across it, whatever lies behind.
        own = np.where(np.abs(own) < ISLAND_IMPEDANCE, own, 0)
        y = np.concatenate([fit.model.branches.y, trials.y])
        covariance = fit.sceptical.inverse() * max(fit.variance_factor, 1)
        blocks = np.concatenate([fit.model.blocks(covariance), trials.covariance])
        current, variance = np.abs(np.einsum("bjk,bkl,bjl->b", y, gram, y.conj())), own_current_variance(blocks, gram)
        least = np.einsum("bjj->b", gram).real / (model.layout.network.z_max + size(own, branches.phases)) ** 2
        self.below_least: BoolArray = branches.is_line & (
            np.sqrt(current) + np.sqrt(_BOUND * variance) < np.sqrt(least)
        )
        if width > 1:
            strongest = 1 / (model.layout.network.z_max + size(own, branches.phases))
            self.below_least |= branches.is_line & (_largest_uncoupled(y, blocks) < strongest)
        whole = np.einsum("bjj->b", gram).real / (size(own, branches.phases) ** 2 + 1e-100)
        self.largest_share: RealArray = (np.sqrt(current) + np.sqrt(_BOUND * variance)) / np.sqrt(whole + 1e-100)
        self.needed: BoolArray = current > _PROOF * variance
        self.needed[:fitted] |= _carries_a_known_current(
            fit.model, covariance, voltages, transfer[: fitted * width], topology
        )
        self.needed &= ~self.idle
        # A line that might be anything from open to a short circuit voids the linear proof of others on its loops.
        wild = np.flatnonzero((branches.is_line & ~(self.needed | self.idle) & (variance > whole / 4))[:fitted])
        coupling = np.linalg.norm(transfer.reshape(len(branches), width, -1, width)[:, :, wild], axis=(1, 3))
        impedance = np.linalg.norm(own, axis=(1, 2))
        provable = ~(coupling > _COUPLED * np.sqrt(np.outer(impedance, impedance[wild])) + 1e-30).any(axis=1)
        self.closed: BoolArray = self.needed & (current >= least) & branches.is_line & provable
        self.significance: RealArray = current / (variance + 1e-100)


def _largest_uncoupled(y: ComplexArray, blocks: RealArray) -> RealArray:
    """The strongest line with equal and uncoupled phases that each estimate allows, if it allows no line at all.

    The drops on a line's phases are nearly proportional, so some combinations of its entries are never well known.
    Bounding them all would leave a tie unknown long after every real line had been excluded.
    """
    row, column = upper_triangle(y.shape[1])
    variances = np.diagonal(blocks, axis1=1, axis2=2)
    used = variances > 0
    precision = np.linalg.inv(blocks + (1e-12 * variances + ~used)[:, :, None] * np.eye(used.shape[1]))
    values = np.ascontiguousarray(y[:, row, column]).view(float)[:, :, None]
    shape = np.kron((row == column)[:, None], np.eye(2)) * used[:, :, None]
    covariance = np.linalg.pinv(shape.mT @ precision @ shape, hermitian=True)
    estimate = np.linalg.norm(covariance @ shape.mT @ precision @ values, axis=(1, 2))
    bound = estimate + np.sqrt(_BOUND * np.abs(np.einsum("bjj->b", covariance)))
    return np.where((values.mT @ precision @ values).ravel() < chi_square(used.shape[1], 1e-3), bound, np.inf)


def _carries_a_known_current(
    model: Model, covariance: RealArray, voltages: ComplexArray, transfer: ComplexArray, topology: int
) -> BoolArray:
    """A very short line's admittance may be anything large, yet its current is known: no other path could take it."""
    count, width = model.branches.phases.shape
    if not count:
        return np.zeros(0, bool)
    y = model.effective(model.closed[topology])
    drops = model.across(voltages) * model.closed[topology][:, :, None]
    returned = (y @ transfer[:, : count * width].reshape(count, width, -1)).reshape(count * width, -1)
    response = np.eye(count * width) - returned
    variance = ((response @ current_covariance(model, covariance, drops)) * response.conj()).sum(axis=1)
    return np.asarray(
        (np.abs(y @ drops) ** 2).sum(axis=(1, 2)) > _PROOF * np.abs(variance).reshape(count, width).sum(axis=1)
    )
