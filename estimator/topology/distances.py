"""How far each bus is from each other, electrically, with no model of the lines.

In a tree such distances add up along every path, so the tree is their minimum spanning tree (Deka et al., 2018).
"""

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.inference.score_tests import pair_differences
from estimator.measurement.nodal import Nodal
from estimator.measurement.noise import Spectrum
from estimator.measurement.statistics import Band, Statistics
from estimator.network.layout import Layout, Link


class Distances:
    """Distances between buses, from regressing the voltages on the currents, which are nearly free of noise.

    One is the impedance between two buses. Another is how differently their voltages answer the currents, which is
    cruder among loops but needs no current at the buses themselves. Where noise lingers, clocks spoil the angles and
    ratio errors the mean level, so both are taken from the changes of the voltages' magnitudes.
    """

    def __init__(self, layout: Layout, statistics: Statistics, noise: Spectrum) -> None:
        self._layout = layout
        impedance, response = _from_phasors(layout, statistics) if noise.white else _from_magnitudes(layout, statistics)
        self._by_impedance = self._by_bus(np.abs(pair_differences(impedance)))
        self._by_response = self._by_bus(np.abs(pair_differences(response.conj().T @ response)))

    def trees(self) -> list[list[Link]]:
        """The minimum spanning tree under each distance."""
        first, second = self._tree(self._by_impedance), self._tree(self._by_response)
        return [first] if first == second else [first, second]

    def neighbours(self, count: int) -> set[Link]:
        """Each bus with its `count` nearest by impedance, and half as many by response."""
        return {
            Link.between(a, b)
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

    def _tree(self, distance: RealArray) -> list[Link]:
        """Prim's tree from the slack, in which each bus hangs from one that has all of its phases."""
        present = self._layout.present[:-1]
        feeds = ~(present[None] & ~present[:, None]).any(axis=2)
        cost = np.where(feeds, distance, np.inf)
        joined, tree = np.arange(len(present)) == self._layout.slack, []
        for _ in range(len(present) - 1):
            offers = np.where(joined[:, None] & ~joined, cost, np.inf)
            parent, child = (int(index) for index in np.unravel_index(offers.argmin(), offers.shape))
            joined[child] = True
            tree.append(Link.between(parent, child))
        return sorted(tree)


def _from_phasors(layout: Layout, statistics: Statistics) -> tuple[ComplexArray, ComplexArray]:
    nodal, slack = Nodal(layout, statistics), layout.network.slack_nodes
    loads = np.setdiff1d(np.arange(layout.n), slack)
    impedance = np.zeros((layout.n,) * 2, complex)
    impedance[loads], response = _regress(nodal.v, nodal.i[:, loads], nodal.v[:, slack])
    return impedance, response


def _from_magnitudes(layout: Layout, statistics: Statistics) -> tuple[ComplexArray, ComplexArray]:
    """A change of magnitude is Re(Z i), with each current taken against its own node's nominal voltage."""
    slack, flat = layout.network.slack_nodes, layout.network.flat_voltage
    loads = np.setdiff1d(np.arange(layout.n), slack)
    nodal = Nodal(layout, statistics, Band(np.vstack([band.rows for band in statistics.details]), statistics.count))
    magnitudes = (nodal.v * np.exp(-1j * np.angle(nodal.mean_voltage))).real.astype(complex)
    currents = (nodal.i / flat)[:, loads]
    parts, response = _regress(
        magnitudes, np.hstack([currents.real, -currents.imag], dtype=complex), magnitudes[:, slack]
    )
    impedance = np.zeros((layout.n,) * 2, complex)
    impedance[loads] = parts[: len(loads)] + 1j * parts[len(loads) :]
    return impedance, response


def _regress(voltages: ComplexArray, currents: ComplexArray, source: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Ridge regression, without what follows the `source`: its coefficients, and the response to each pattern."""
    voltages, currents = (x - source @ np.linalg.lstsq(source, x, rcond=1e-3)[0] for x in (voltages, currents))
    left, values, right = np.linalg.svd(currents, full_matrices=False)
    response = left.conj().T @ voltages
    typical = max(np.median(values), 1e-3 * values[0], 1e-100)
    coefficients = (right.conj().T * values / (values**2 + (typical / 30) ** 2)) @ response
    # Loads that move together would swamp the rest, so no direction weighs more than a typical one.
    return coefficients, response * np.minimum(values / typical, typical / (values + 1e-100))[:, None]
