"""Statistics by node, for the checks and first guesses that work on voltages and injections with no model."""

import numpy as np

from estimator.arrays import BoolArray, ComplexArray
from estimator.measurement.statistics import Band, Statistics
from estimator.network.layout import Layout


class Nodal:
    """Rows `v` and `i` over the nodes, from the first meter on each. A junction's injection is known to be zero."""

    def __init__(self, layout: Layout, statistics: Statistics, band: Band | None = None) -> None:
        channels, band = layout.channels, band or statistics.pooled
        self.count = band.count
        self.v, self.has_voltage = _by_node(layout, band.rows, statistics.known & channels.is_node_voltage)
        self.i, metered = _by_node(layout, band.rows, statistics.known & channels.is_injection)
        dead = channels.at_nodes(statistics.availability.deenergised)
        self.has_injection: BoolArray = metered | layout.network.junction | dead
        mean = statistics.level.mean[None]
        self.mean_voltage: ComplexArray = _by_node(layout, mean, statistics.known & channels.is_node_voltage)[0][0]


def _by_node(layout: Layout, rows: ComplexArray, chosen: BoolArray) -> tuple[ComplexArray, BoolArray]:
    nodes, columns = layout.channels.first_at_nodes(chosen)
    values = np.zeros((len(rows), layout.n), complex)
    values[:, nodes] = rows[:, columns]
    return values, layout.channels.at_nodes(chosen)


def by_node(layout: Layout, readings: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Each node's voltage and injection, with NaN where no meter gave one. A junction's injection defaults to zero."""
    channels = layout.channels
    v, has_voltage = _by_node(layout, readings, channels.metered & channels.is_node_voltage)
    i, has_injection = _by_node(layout, readings, channels.metered & channels.is_injection)
    v[:, ~has_voltage], i[:, ~has_injection] = np.nan, np.nan
    return v, np.where(np.isnan(i) & layout.network.junction, 0, i)
