"""Loads as random currents, which stand in for the meters that they lack: pseudo-measurements (Baran and Kelley, 1994).

Each source is a pattern of injections, with a complex amplitude. A declared load is one source, whose amplitude is
near 1. Its phases may also move apart. A node with no declared load, or with a meter or a DER, has a source of its own.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csc_array, csr_array, hstack, lil_array

from estimator.arrays import ComplexArray, IntArray, RealArray
from estimator.network.backbone import Backbone
from estimator.network.circuit import Circuit, Switching
from estimator.network.layout import Layout
from estimator.network.primitives import coil_rows
from estimator.network.reduction import Reduction

# How far one phase of a three-phase load moves on its own, relative to how far all three move together.
_UNBALANCE = 0.4
# What a source with no declared size is given, over the current that its meter reads or that is usual at a node.
_UNDECLARED = 2.0
_LAGGING = np.exp(-1j * np.arccos(0.95))
_POWER_FLOW_STEPS = 3


@dataclass(frozen=True, eq=False)
class Loads:
    """`injections` has a column for each source, whose amplitude is `typical` on record: 1 or 0.

    Each is at a `node`, and nearest downstream of one `device`. Those of one `family` share a device and a phase.
    `voltages` are the nodes' under the typical loads.
    """

    injections: csc_array
    typical: RealArray
    node: IntArray
    device: IntArray
    family: IntArray
    voltages: ComplexArray

    @classmethod
    def of(cls, circuit: Circuit, layout: Layout, backbone: Backbone, currents: RealArray) -> "Loads":
        """`currents` are the magnitudes that the channels have read, or zero."""
        network, coils = circuit.network, _Coils(circuit)
        voltages = _typical_voltages(circuit, layout, coils)
        of_coils = coils.injections(voltages)
        whole = of_coils @ coils.of_loads
        apart = of_coils[:, np.flatnonzero(np.bincount(coils.load)[coils.load] == 3)] * _UNBALANCE
        sizes = _own_sizes(circuit, np.abs(whole).sum(axis=1), currents)
        nodes = np.flatnonzero(sizes)
        drawn = -sizes[nodes] * _LAGGING * np.exp(1j * np.angle(voltages[nodes]))
        own = csc_array((drawn, (nodes, np.arange(len(nodes)))), (circuit.n, len(nodes)))
        injections = csc_array(hstack([whole, apart, own]))
        injections.sort_indices()
        node = injections.indices[injections.indptr[:-1]].astype(np.intp)
        channels = network.channels
        device_at = dict(
            zip(network.node_bus[channels.node][channels.metered], channels.device[channels.metered], strict=True)
        )
        upstream = [
            backbone.nearest_upstream.get(bus, next(iter(device_at))) for bus in network.node_bus[node].tolist()
        ]
        device = np.array([device_at[bus] for bus in upstream], np.intp)
        phase = np.rint(np.angle(voltages[node], deg=True) / 120).astype(np.intp) % 3
        family = np.unique(3 * device + phase, return_inverse=True)[1]
        return cls(injections, 1.0 * (np.arange(len(node)) < whole.shape[1]), node, device, family, voltages)

    def __len__(self) -> int:
        return len(self.node)


class _Coils:
    """Every coil of every declared load: the `rows` that give its voltage, its `power`, and which `load` it is of."""

    def __init__(self, circuit: Circuit) -> None:
        network = circuit.network
        declared = [(bus, load) for bus in network.buses if bus.kind != "slack" for load in bus.loads if load.power]
        blocks = [coil_rows(network, bus.id, load.coils)[0] for bus, load in declared]
        counts = np.array([len(block) for block in blocks], np.intp)
        self.load = np.repeat(np.arange(len(declared)), counts)
        self.power = (np.array([load.power for _, load in declared], complex) / counts)[self.load]
        numbers = np.arange(len(self.load))
        self.of_loads = csr_array((np.ones(len(numbers)), (numbers, self.load)), (len(numbers), len(declared)))
        rows = lil_array((len(self.load), circuit.n), dtype=complex)
        for (bus, _), block, last in zip(declared, blocks, np.cumsum(counts), strict=True):
            first_node = network.bus_nodes(bus.id)[0]
            for coil, node in zip(*np.nonzero(block), strict=True):
                rows[last - len(block) + coil, first_node + node] = block[coil, node]
        self.rows = csr_array(rows)

    def injections(self, voltages: ComplexArray) -> csc_array:
        """A column for each coil: its current at nominal voltage, at its power factor to these voltages."""
        currents = self.power.conj() * np.exp(1j * np.angle(self.rows @ voltages))
        return csc_array(self.rows.T * -currents)


def _typical_voltages(circuit: Circuit, layout: Layout, coils: _Coils) -> ComplexArray:
    """By a few steps of a power flow. A node that is dead on record has what it would with every switch closed."""
    network = circuit.network

    def solved(switching: Switching) -> tuple[ComplexArray, Reduction]:
        reduction = Reduction(circuit, layout, switching, circuit.entries(switching))
        excitation = np.zeros(circuit.size, complex)
        excitation[circuit.slack_rows] = network.flat_voltage[network.slack_nodes]
        voltages = unloaded = reduction.solve(excitation)[: circuit.n]
        for _ in range(_POWER_FLOW_STEPS):
            excitation[: circuit.n] = coils.injections(voltages).sum(axis=1)
            voltages = reduction.solve(excitation)[: circuit.n]
        # Loads that the circuit could not carry are no guide to its angles.
        return (voltages if np.abs(voltages - unloaded).max() < 1 else unloaded), reduction

    voltages, reduction = solved(circuit.recorded)
    if reduction.energised.all():
        return voltages
    meshed, closed = solved(replace(circuit.recorded, conducting=np.ones_like(circuit.recorded.conducting)))
    return np.where(reduction.energised, voltages, np.where(closed.energised, meshed, network.flat_voltage))


def _own_sizes(circuit: Circuit, declared: RealArray, currents: RealArray) -> RealArray:
    """The size of each node's own source, or zero if it needs none. `declared` is its loads' typical current."""
    network, channels = circuit.network, circuit.network.channels
    kinds = np.array([bus.kind for bus in network.buses])[network.node_bus]
    has_load = np.array([bool(bus.loads) for bus in network.buses])[network.node_bus]
    injects = (kinds == "load") | (kinds == "der")
    largest = (currents * ~channels.is_voltage).max()
    usual = np.median(declared[declared > 0]) if declared.any() else (largest or 1) / max(injects.sum(), 1)
    read = np.zeros(circuit.n)
    np.maximum.at(read, channels.node, currents * channels.is_injection)
    metered = channels.at_nodes(channels.metered & channels.is_injection)
    sizes = np.where(~has_load | (kinds == "der"), _UNDECLARED * usual, 0)
    unexpected = np.maximum(_UNDECLARED * np.abs(read - declared), _UNBALANCE * np.maximum(declared, usual / 10))
    return np.asarray(np.where(metered, np.maximum(unexpected, sizes * (kinds == "der")), sizes) * injects)
