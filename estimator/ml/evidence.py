"""Samples as the likelihood sees them.

A sample is a row of 2n complex channels: the voltages, then the currents. The likelihood needs only their second
moments, so any rows with the same moments serve as well, and a triangular factor stands for a million samples.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.network import Network

DEAD_VOLTAGE = 0.05
# A dead bus's current, as a share of the largest in the sample or in per unit, whichever allows more.
_DEAD_CURRENT_SHARE, _DEAD_CURRENT = 1e-3, 1e-3


@dataclass(frozen=True, eq=False)
class Evidence:
    """Rows that stand for `count` samples of one topology. Channels that are not `known` hold zero."""

    rows: ComplexArray
    count: float
    known: BoolArray
    topology: int

    @cached_property
    def power(self) -> RealArray:
        """The mean of |z|² on each channel."""
        squares = np.einsum("ij,ij->j", self.rows.view(float), self.rows.view(float))
        return np.asarray((squares[::2] + squares[1::2]) / self.count)

    @cached_property
    def pseudo_power(self) -> ComplexArray:
        """The mean of z² on each channel, which says where its phasor points."""
        return np.asarray(np.einsum("ij,ij->j", self.rows, self.rows) / self.count)

    @cached_property
    def dead(self) -> BoolArray:
        nodes = len(self.known) // 2
        return np.asarray(self.known[:nodes] & (self.power[:nodes] == 0))

    @cached_property
    def steady_weights(self) -> RealArray:
        """Unit weights that sum the rows as if they were the samples: a live voltage is nearly constant."""
        strongest = int(np.argmax(self.power[: len(self.known) // 2]))
        weights = (self.rows[:, strongest] * np.exp(-0.5j * np.angle(self.pseudo_power[strongest]))).real
        return np.asarray(weights / max(np.linalg.norm(weights), 1e-100))

    @classmethod
    def of(cls, samples: ComplexArray, topology: int) -> "Evidence":
        """Evidence from the channels that all of these samples have."""
        known = np.asarray(~np.isnan(samples).any(axis=0))
        return cls(np.ascontiguousarray(np.where(known, samples, 0)), len(samples), known, topology)


def prepare(network: Network, v: ComplexArray, i: ComplexArray) -> ComplexArray:
    """Rows in the slack's frame, with NaN where nothing is known.

    An off-nominal frequency turns each sample by an angle of its own. Turning it back keeps magnitude noise and
    angle noise apart. A dead node gets exactly zero volts, and no current equation.
    """
    n = len(network.nodes)
    samples = np.hstack([v, i])
    samples[:, ~network.metered] = np.nan
    samples[:, n:][:, network.junction] = 0
    live = v.real**2 + v.imag**2 >= DEAD_VOLTAGE**2
    live &= network.metered[:n]
    slack = network.slack_nodes[0]
    reference = np.where(live[:, slack], slack, live.argmax(axis=1))
    phasor = samples[np.arange(len(samples)), reference] / network.flat_voltage[reference]
    samples *= np.exp(-1j * np.angle(np.where(np.isnan(phasor), 1, phasor)))[:, None]
    if not live.all():
        current = np.nan_to_num(np.abs(samples[:, n:]))
        idle = current <= np.maximum(_DEAD_CURRENT_SHARE * current.max(axis=1, keepdims=True), _DEAD_CURRENT)
        dead = ~live & ~np.isnan(samples[:, :n]) & idle
        samples[:, :n][dead] = 0
        samples[:, n:][dead] = np.nan
    return samples


def patterns(samples: ComplexArray) -> BoolArray:
    """For each sample, which of its channels are known, followed by which of its nodes are dead."""
    return np.hstack([~np.isnan(samples), samples[:, : samples.shape[1] // 2] == 0])


def grouped(samples: ComplexArray) -> list[ComplexArray]:
    """The samples split by their pattern, the largest group first."""
    _, group, sizes = np.unique(np.packbits(patterns(samples), axis=1), axis=0, return_inverse=True, return_counts=True)
    return [samples[group.ravel() == index] for index in np.argsort(-sizes, kind="stable")]
