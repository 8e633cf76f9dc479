"""The part of an operating point that meters gave, without what was inferred from Ŷ."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from estimator.arrays import BoolArray, IntArray, RealArray
from estimator.design.limits import Rating
from estimator.network import Line, Network, Noise
from estimator.results import OperatingPoint

# Readings within this many standard deviations of a value are not told apart from it.
_NOISE_WIDTH = 4
_ROUNDING = 1e-7


class Readings:
    """Each method gives nothing, or None, for what no meter read."""

    def __init__(self, network: Network, point: OperatingPoint) -> None:
        self._network, self.v, self.i = network, point.v, point.i
        channels = network.channels
        self.has_voltage: BoolArray = ~np.isin(np.arange(len(point.v)), point.inferred)
        silent = channels.at_nodes(channels.metered & channels.is_node_voltage) & ~self.has_voltage
        self.has_injection: BoolArray = channels.at_nodes(channels.metered & channels.is_injection) & ~silent
        self.has_injection |= network.junction
        self._channels = np.full(len(channels), np.nan) if point.readings is None else point.readings
        self._noise = {channel.meter.bus: network.meter_noise(channel.meter) for channel in reversed(list(channels))}

    def magnitudes(self, bus: str) -> RealArray:
        nodes = self._network.bus_nodes(bus)
        return np.abs(self.v[nodes[self.has_voltage[nodes]]])

    def angles_deg(self, bus: str) -> list[float]:
        """Against the same phase of the slack."""
        network = self._network
        slack_of = {network.nodes[node][1]: node for node in network.slack_nodes}
        pairs = [(node, slack_of[network.nodes[node][1]]) for node in network.bus_nodes(bus)]
        read = [(node, slack) for node, slack in pairs if self.has_voltage[node] and self.has_voltage[slack]]
        return [float(np.angle(self.v[node] * self.v[slack].conj(), deg=True)) for node, slack in read]

    def power(self, bus: str) -> complex | None:
        """The bus's injection, summed over its phases."""
        nodes = self._network.bus_nodes(bus)
        if not (self.has_voltage[nodes] & self.has_injection[nodes]).all():
            return None
        return complex(np.vdot(self.i[nodes], self.v[nodes]))

    def currents(self, rating: Rating) -> list[float]:
        """What the meters `through` the element read, and what the injections show of a line."""
        network, line = self._network, self._network.line_by_id.get(rating.element)
        through = [
            float(abs(reading))
            for channel, reading in zip(network.channels, self._channels, strict=True)
            if channel.through == rating.element and (line or channel.meter.bus == rating.bus) and np.isfinite(reading)
        ]
        # Transformers and capacitors carry current that no sum of injections shows.
        has_equipment = network.transformers or network.capacitors or network.reactors
        return through + (self._summed(line) if line and not has_equipment else [])

    def _summed(self, line: Line) -> list[float]:
        """In each conductor that alone can feed what lies beyond it, if all of that is metered: Kirchhoff's law."""
        network, currents = self._network, []
        others = [each for each in network.lines or () if each is not line]
        fed = connected_to(network, others)
        slack_side = np.isin(fed, fed[network.slack_nodes])
        for ends in zip(*network.line_nodes(line), strict=True):
            for end in ends:
                beyond = fed == fed[end]
                if not slack_side[end] and self.has_injection[beyond].all():
                    currents.append(float(abs((self.i * network.phase_shift.conj())[beyond].sum())))
        return currents

    def voltage_resolution(self, bus: str) -> float:
        noise = self._noise_at(bus)
        return _NOISE_WIDTH * (noise.v_mag + noise.v_abs) + _ROUNDING

    def angle_resolution_deg(self, bus: str) -> float:
        """Of a difference between two meters."""
        noise = self._noise_at(bus)
        return float(_NOISE_WIDTH * np.sqrt(2) * (noise.v_deg + np.degrees(noise.v_abs)) + _ROUNDING)

    def power_resolution(self, bus: str) -> float:
        noise, nodes = self._noise_at(bus), self._network.bus_nodes(bus)
        relative = noise.v_mag + noise.i_mag + np.radians(noise.v_deg + noise.i_deg)
        size = abs(np.vdot(self.i[nodes], self.v[nodes]))
        return float(_NOISE_WIDTH * (relative * size + noise.i_abs * len(nodes)) + _ROUNDING)

    def _noise_at(self, bus: str) -> Noise:
        return self._noise.get(bus, self._network.noise)


def as_read(network: Network, point: OperatingPoint) -> OperatingPoint:
    """A modelled feeder's point is a state estimate. This has the meters' own values wherever there are any."""
    if not network.modelled or point.readings is None:
        return point
    channels, read, v, i = network.channels, np.isfinite(point.readings), point.v.copy(), point.i.copy()
    for values, chosen in ((v, channels.is_node_voltage), (i, channels.is_injection)):
        nodes, columns = channels.first_at_nodes(chosen & read)
        values[nodes] = point.readings[columns]
    return replace(point, v=v, i=i)


def connected_to(network: Network, lines: list[Line]) -> IntArray:
    """A label for each node, which is the same for nodes that `lines` join."""
    n = len(network.nodes)
    tails, heads = np.hstack([np.empty((2, 0), int), *(network.line_nodes(line) for line in lines)])
    return np.asarray(connected_components(coo_array((np.ones(len(tails)), (tails, heads)), (n, n)), directed=False)[1])
