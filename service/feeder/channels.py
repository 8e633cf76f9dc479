"""The columns of a feeder's samples: the voltages of its meters in their order, and then the currents."""

from collections.abc import Collection
from dataclasses import replace
from itertools import compress
from math import sqrt

import numpy as np

from estimator.arrays import ComplexArray, IntArray, RealArray
from estimator.network import Network
from estimator.network.channels import Channel
from service.feeder.entries import Batch
from service.feeder.parsing import quoted
from service.feeder.units import Bases


class Channels:
    """Whose each column is, and the `scale` that turns its reading into what the estimator takes.

    A feeder whose meters are not `listed` has one at each bus, named after it. Its columns are those of every node, and
    the ones that are not `metered` hold placeholders.
    """

    def __init__(self, network: Network, si: Bases | None, counting_load: Collection[str], *, listed: bool) -> None:
        declared = self._declared = network.channels
        self.network, self.listed = network, listed
        self.count, self.voltages, self.currents = len(declared), declared.voltage_count, declared.current_count
        self.metered = declared.metered
        self.meters = declared.meters
        self.meter_of: IntArray = declared.meter
        self.scale: RealArray = np.array([_scale(channel, si, counting_load) for channel in declared])
        self.injecting = {channel.meter.bus for channel in compress(declared, declared.is_injection)}
        """The buses whose injection has a column."""
        self.columns_of: dict[str, list[int]] = {meter.id: [] for meter in self.meters}
        for column, channel in enumerate(declared):
            self.columns_of[channel.meter.id].append(column)

    def __getitem__(self, column: int) -> Channel:
        return self._declared[column]

    def batch(self, t: RealArray, rows: ComplexArray, columns: IntArray) -> Batch:
        """Rows that fill the given columns. What stands in an unmetered one is only a placeholder."""
        metered = self.metered[columns]
        values = rows if metered.all() else rows[:, metered]
        return Batch(t, np.zeros(len(t), np.intp), [columns[metered]], values.ravel())

    def without_placeholders(self, batch: Batch) -> Batch:
        """With its channels numbered among the metered ones, which are all that a screened batch holds."""
        place = np.cumsum(self.metered) - 1
        return replace(batch, layouts=[place[layout] for layout in batch.layouts])

    def quantity(self, column: int) -> str:
        """Such as `voltage`, `phase b current` or `phase bc voltage`."""
        channel = self[column]
        return (f"phase {channel.phase_label} " if channel.phase else "") + channel.quantity

    def describe(self, column: int) -> str:
        """Such as `the phase b current of meter "FL"`."""
        return f"the {self.quantity(column)} of {'meter' if self.listed else 'bus'} {quoted(self[column].meter.id)}"


def _scale(channel: Channel, si: Bases | None, counting_load: Collection[str]) -> float:
    """A `reversed` meter keeps its sign, which the estimator undoes."""
    bus = channel.meter.bus
    if channel.quantity == "voltage":
        return 1 / (si.volts(bus) * (sqrt(3) if channel.line_to_line else 1)) if si else 1.0
    sign = -1.0 if bus in counting_load and channel.through is None else 1.0
    return sign / si.amps(bus) if si else sign
