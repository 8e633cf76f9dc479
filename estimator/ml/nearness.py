"""How near each bus is to each other, electrically, with no model of the lines."""

import numpy as np

from estimator.arrays import RealArray
from estimator.ml.candidates import pair_differences
from estimator.ml.evidence import Evidence
from estimator.ml.model import Layout, Pair


class Nearness:
    """Two distances between buses, from regressing the voltages on the currents, which are nearly free of noise.

    One is the impedance between two buses. The other is how differently their voltages answer the currents, which is
    cruder among loops but needs no current at the buses themselves. In a tree both grow along every path.
    """

    def __init__(self, layout: Layout, evidence: Evidence) -> None:
        self._layout = layout
        n, slack = layout.n, layout.network.slack_nodes
        loads = np.setdiff1d(np.arange(n), slack)
        steady = evidence.rows[:, slack]
        varying = evidence.rows - steady @ np.linalg.lstsq(steady, evidence.rows, rcond=1e-3)[0]
        left, values, right = np.linalg.svd(varying[:, n + loads], full_matrices=False)
        response = left.conj().T @ varying[:, :n]
        typical = max(np.median(values), 1e-3 * values[0], 1e-100)
        impedance = np.zeros((n, n), complex)
        impedance[loads] = (right.conj().T * values / (values**2 + (typical / 30) ** 2)) @ response
        # Loads that move together would swamp the rest, so no direction weighs more than a typical one.
        response *= np.minimum(values / typical, typical / (values + 1e-100))[:, None]
        self._by_impedance = self._by_bus(np.abs(pair_differences(impedance)))
        self._by_response = self._by_bus(np.abs(pair_differences(response.conj().T @ response)))

    def trees(self) -> list[list[Pair]]:
        """The minimum spanning tree under each distance."""
        first, second = self._tree(self._by_impedance), self._tree(self._by_response)
        return [first] if first == second else [first, second]

    def neighbours(self, count: int) -> set[Pair]:
        """Each bus with its `count` nearest by impedance, and half as many by response."""
        return {
            (min(a, b), max(a, b))
            for distance, wanted in ((self._by_impedance, count), (self._by_response, count // 2))
            for a, row in enumerate(np.argsort(distance, axis=1)[:, : wanted + 1].tolist())
            for b in row
            if a != b and distance[a, b] < np.inf
        }

    def _by_bus(self, distance: RealArray) -> RealArray:
        """The mean over the phases that two buses have in common."""
        nodes, present = self._layout.nodes[:-1].T, self._layout.present[:-1].T
        common = (present[:, :, None] & present[:, None, :]).sum(axis=0)
        total = np.pad(distance, (0, 1))[nodes[:, :, None], nodes[:, None, :]].sum(axis=0)
        return np.where(common > 0, total / np.maximum(common, 1), np.inf)

    def _tree(self, distance: RealArray) -> list[Pair]:
        """Prim's tree from the slack, in which each bus hangs from one that has all of its phases."""
        present = self._layout.present[:-1]
        feeds = ~(present[None] & ~present[:, None]).any(axis=2)
        cost = np.where(feeds, distance, np.inf)
        joined, tree = np.arange(len(present)) == self._layout.slack, []
        for _ in range(len(present) - 1):
            offers = np.where(joined[:, None] & ~joined, cost, np.inf)
            parent, child = (int(index) for index in np.unravel_index(offers.argmin(), offers.shape))
            joined[child] = True
            tree.append((min(parent, child), max(parent, child)))
        return sorted(tree)
