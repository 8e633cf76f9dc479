"""A feeder's 2n channels: the voltage of every node, and then the current of every node."""

from collections.abc import Collection

import numpy as np

from estimator.arrays import ComplexArray, IntArray, RealArray
from estimator.network import Network
from service.feeder.entries import Batch
from service.feeder.units import Bases


class Channels:
    """Which channels have a meter, whose they are, and the factor that makes a reading a per-unit injection."""

    def __init__(self, network: Network, si: Bases | None, counting_load: Collection[str]) -> None:
        self.nodes = len(network.nodes)
        self.count = 2 * self.nodes
        self.metered = network.metered
        self.buses = [bus.id for bus in network.buses]
        self.bus_of: IntArray = np.tile(network.node_bus, 2)
        self.nodes_of: dict[str, list[int]] = {bus: network.bus_nodes(bus).tolist() for bus in self.buses}
        self._network = network
        volts = [1 / si.volts(bus) if si else 1.0 for bus, _ in network.nodes]
        amps = [(-1 if bus in counting_load else 1) / (si.amps(bus) if si else 1) for bus, _ in network.nodes]
        self.scale: RealArray = np.array(volts + amps)

    def whole_samples(self, t: RealArray, rows: ComplexArray) -> Batch:
        """Rows with a column for every channel. What stands in an unmetered column is only a placeholder."""
        columns = np.flatnonzero(self.metered)
        values = rows if len(columns) == self.count else rows[:, columns]
        return Batch(t, np.zeros(len(t), np.intp), [columns], values.ravel())

    def quantity(self, channel: int) -> str:
        """Such as `voltage`, or `phase b current`."""
        phase = self._network.nodes[channel % self.nodes][1]
        return (f"phase {phase} " if phase else "") + ("voltage" if channel < self.nodes else "current")

    def bus(self, channel: int) -> str:
        return self.buses[int(self.bus_of[channel])]
