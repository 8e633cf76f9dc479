"""Samples that are still held one by one."""

from dataclasses import dataclass

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.ml.evidence import Evidence, grouped


@dataclass(frozen=True, eq=False)
class Window:
    """Finite `values`, of which only the `measured` ones came from a meter."""

    t: RealArray
    values: ComplexArray
    measured: BoolArray

    @classmethod
    def of(cls, t: RealArray, samples: ComplexArray) -> "Window":
        measured = ~np.isnan(samples)
        return cls(t, samples if measured.all() else np.where(measured, samples, 0), measured)

    @classmethod
    def empty(cls, nodes: int) -> "Window":
        return cls.of(np.zeros(0), np.zeros((0, 2 * nodes), complex))

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, chosen: slice | BoolArray) -> "Window":
        return Window(self.t[chosen], self.values[chosen], self.measured[chosen])

    def __add__(self, other: "Window") -> "Window":
        if not len(self):
            return other
        parts = zip((self.t, self.values, self.measured), (other.t, other.values, other.measured), strict=True)
        return Window(*(np.concatenate(pair) for pair in parts))

    @property
    def samples(self) -> ComplexArray:
        """With NaN for what was not measured."""
        return np.where(self.measured, self.values, np.nan)

    @property
    def patterns(self) -> BoolArray:
        """For each sample, which of its channels are known, followed by which of its nodes are dead."""
        nodes = self.values.shape[1] // 2
        return np.hstack([self.measured, self.measured[:, :nodes] & (self.values[:, :nodes] == 0)])

    def follows(self, pattern: BoolArray) -> BoolArray:
        """Which samples have this pattern."""
        nodes = len(pattern) // 3
        if pattern[: 2 * nodes].all() and self.measured.all() and self.values[:, :nodes].real.all():
            return np.ones(len(self), bool)
        return np.asarray((self.patterns == pattern).all(axis=1))

    def usual_pattern(self) -> BoolArray:
        """The channels that most samples have, and the nodes that are dead in most."""
        nodes, usual = self.values.shape[1] // 2, self.patterns.mean(axis=0) >= 0.5
        usual[nodes : 2 * nodes] &= ~usual[2 * nodes :]
        return np.asarray(usual)

    def padded(self) -> "Window":
        """With each gap at its channel's mean."""
        means = (self.values * self.measured).sum(axis=0) / np.maximum(self.measured.sum(axis=0), 1)
        return Window(self.t, np.where(self.measured, self.values, means), self.measured)

    def evidence(self, topology: int) -> Evidence:
        """Of a few samples, the channels that all have. Of many, the samples with the commonest channels."""
        alike = len(self) <= 4 or (self.measured == self.measured[0]).all()
        return Evidence.of(self.samples if alike else grouped(self.samples)[0], topology)
