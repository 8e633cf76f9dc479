"""The columns of a sample. A channel is one row of the measurement model z = c(θ)ᵀ v / gain + noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, SupportsIndex

import numpy as np
from scipy.sparse import csr_array

from estimator.arrays import BoolArray, IntArray
from estimator.network.components import Meter

Quantity = Literal["voltage", "current"]
QUANTITIES: tuple[Quantity, ...] = ("voltage", "current")
NEXT_PHASE = {"": "", "a": "b", "b": "c", "c": "a"}


@dataclass(frozen=True)
class Channel:
    """One phasor of one meter. `node` is where it is read.

    A network that lists no meters has a column for every node's voltage and injection. Those that are not `metered`
    are placeholders.
    """

    meter: Meter
    quantity: Quantity
    phase: str
    node: int
    metered: bool = True

    @property
    def line_to_line(self) -> bool:
        return self.quantity == "voltage" and self.meter.voltage == "line_to_line"

    @property
    def through(self) -> str | None:
        """The line whose current it reads."""
        return self.meter.through if self.quantity == "current" else None

    @property
    def device(self) -> str:
        return self.meter.device or self.meter.id

    @property
    def phase_label(self) -> str:
        """Such as `b`, or `bc` for a voltage between phases."""
        return self.phase + NEXT_PHASE[self.phase] * self.line_to_line


class Channels:
    """The voltages of the meters in their order, and then the currents."""

    def __init__(self, channels: Sequence[Channel], nodes: int) -> None:
        self._channels, self._nodes = tuple(channels), nodes
        self.is_voltage: BoolArray = np.array([channel.quantity == "voltage" for channel in channels], bool)
        self.metered: BoolArray = np.array([channel.metered for channel in channels], bool)
        self.node: IntArray = np.array([channel.node for channel in channels], np.intp)
        self.voltage_count = int(self.is_voltage.sum())
        self.current_count = len(channels) - self.voltage_count

    def __len__(self) -> int:
        return len(self._channels)

    def __iter__(self) -> Iterator[Channel]:
        return iter(self._channels)

    def __getitem__(self, column: SupportsIndex) -> Channel:
        return self._channels[column]

    @cached_property
    def meters(self) -> tuple[Meter, ...]:
        return tuple({channel.meter.id: channel.meter for channel in self}.values())

    @cached_property
    def meter(self) -> IntArray:
        """Each channel's index in `meters`."""
        index = {meter.id: position for position, meter in enumerate(self.meters)}
        return np.array([index[channel.meter.id] for channel in self], np.intp)

    @cached_property
    def devices(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(channel.device for channel in self))

    @cached_property
    def device(self) -> IntArray:
        """Each channel's index in `devices`."""
        index = {device: position for position, device in enumerate(self.devices)}
        return np.array([index[channel.device] for channel in self], np.intp)

    @cached_property
    def is_node_voltage(self) -> BoolArray:
        return np.array([channel.quantity == "voltage" and not channel.line_to_line for channel in self], bool)

    @cached_property
    def is_injection(self) -> BoolArray:
        return np.array([channel.quantity == "current" and channel.through is None for channel in self], bool)

    @cached_property
    def injections_by_node(self) -> csr_array:
        """Shape (n, channels): sums the rows of the channels that read each node's injection."""
        columns = np.flatnonzero(self.is_injection)
        return csr_array((np.ones(len(columns)), (self.node[columns], columns)), shape=(self._nodes, len(self)))

    def columns(self, meter_id: str, quantity: Quantity | None = None) -> IntArray:
        """A meter's columns, placeholders included."""
        return np.flatnonzero([c.meter.id == meter_id and quantity in (None, c.quantity) for c in self])

    def first_at_nodes(self, chosen: BoolArray) -> tuple[IntArray, IntArray]:
        """The nodes at which there is a chosen channel, and the first such channel at each."""
        columns = np.flatnonzero(chosen)
        nodes, first = np.unique(self.node[columns], return_index=True)
        return nodes, columns[first]

    def at_nodes(self, chosen: BoolArray) -> BoolArray:
        """Which nodes have a chosen channel."""
        return np.bincount(self.node[chosen], minlength=self._nodes) > 0
