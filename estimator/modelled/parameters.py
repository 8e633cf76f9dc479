"""What the samples may correct in a model, and what is believed of it beforehand.

The parameters are complex, and each is zero where the records are right:

- each channel's gain, less 1;
- for each stretch of lines, the entries of the error of its summed impedance, which its lines share by their size;
- the relative error of each transformer's impedance, of each capacitor's size, and of each stretch's charging;
- for each group of unmetered loads, the relative error of its share of the current that the meters see drawn.

The last are nuisance parameters. Loads are far from their typical size, and this error does not average out.

Each parameter adds to the channels a sum of terms, each a signal at one port times a signature at another. A port is
the mean current of a stretch's conductor, or the current on one phase of a shunt or a group of loads.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import block_diag as sparse_block_diag
from scipy.sparse import csr_array, diags_array, vstack

from estimator.arrays import ComplexArray, IntArray, RealArray
from estimator.fit.priors import class_deviations
from estimator.modelled.loads import Loads
from estimator.network.backbone import Backbone, Stretch
from estimator.network.circuit import Circuit, Entries, Switching
from estimator.network.components import Line
from estimator.network.equipment import Capacitor, Transformer
from estimator.network.reduction import Reduction

# Most of a record's error is in its length. These shares of its tolerance are for its conductor and its spacing.
_RESISTANCE_SHARE, _SHAPE_SHARE = 0.5, 0.15
_TOLERANCE_WITH_NO_RECORD = 10.0
_CAPACITOR_TOLERANCE, _CHARGING_TOLERANCE = 0.05 + 0.002j, 0.3 + 0.01j
_LOAD_SHARE_TOLERANCE, _ACROSS_PHASES = 0.7 + 0.4j, 0.5
_GROUPS_A_SECTION = 6
# IEC 61869-2 allows a current transformer at part load 1.5 to 3 times the error of its class.
_AT_PART_LOAD = 2.0
# Those furthest from any meter keep their records, so that a fit's size has a bound.
_MOST_IMPEDANCES, _MOST_LOAD_SHARES = 1200, 400


@dataclass(frozen=True, eq=False)
class Block:
    """Parameters that change the matrix between some ports by their `basis` matrices, with a real prior `covariance`.

    For a stretch, row k of `conductors` is its kth element's, by phase. `shares` are the elements' shares of the sum,
    negative for those that point backwards. For a shunt or a group of loads, `nodes` are each port's, with weights.
    `size` is the norm of what is on record, in the parameters' own terms.
    """

    name: str
    basis: ComplexArray
    covariance: RealArray
    elements: tuple[int, ...] = ()
    conductors: IntArray | None = None
    shares: RealArray | None = None
    nodes: tuple[dict[int, float], ...] = ()
    size: float = 1.0


class Parameters:
    """The gains come first, then the `blocks`, and of those the groups of loads last: the first `physical` are not.

    A gain is `checkable` unless it is a current's among unmetered loads, where it would take up their model's errors.
    """

    def __init__(self, circuit: Circuit, backbone: Backbone, loads: Loads) -> None:
        self._circuit, self.channels = circuit, len(circuit.network.channels)
        self.checkable = circuit.network.channels.is_voltage | (not len(loads))
        distance = backbone.hops_from_a_meter()
        stretches = sorted(backbone.stretches, key=lambda stretch: distance[list(stretch.buses)].min())
        self.stretches = _within(_MOST_IMPEDANCES, (block for s in stretches if (block := _of_stretch(circuit, s))))
        self.shunts = list(_of_shunts(circuit, backbone, self.stretches))
        groups = _within(_MOST_LOAD_SHARES, _of_load_groups(circuit, backbone, loads, stretches))
        self.blocks = [*self.stretches, *self.shunts, *groups]
        ends = self.channels + np.cumsum([0, *(len(block.basis) for block in self.blocks)])
        self.places = {block: np.arange(*span) for block, span in zip(self.blocks, pairwise(ends), strict=True)}
        self.count, self.physical = int(ends[-1]), int(ends[len(self.blocks) - len(groups)])
        self.stretch_of = {element: block for block in self.stretches for element in block.elements}
        self._not_lateral = np.ones(len(circuit.elements), bool)
        self._not_lateral[circuit.conductor_owner] = np.isin(circuit.conductor_owner, list(backbone.elements))
        inverses = [np.linalg.inv(block.covariance) for block in self.blocks]
        self._prior_of_blocks = csr_array(block_diag(np.zeros((0, 0)), *inverses))
        self._index_terms()
        self._index_ports()
        self._index_impedances()
        self._shunt_of = np.full(len(circuit.elements), -1)
        for number, block in enumerate(self.shunts):
            self._shunt_of[list(block.elements)] = number

    @property
    def names(self) -> list[str]:
        channels = self._circuit.network.channels
        gains = [f"gain[{c.meter.id}.{c.quantity}{c.phase_label and '.' + c.phase_label}]" for c in channels]
        return gains + [f"{block.name}[{k}]" for block in self.blocks for k in range(len(block.basis))]

    def prior_information(self, classes: RealArray) -> RealArray:
        """Over the real and imaginary parts, with the gains of these accuracy classes."""
        of_gains = diags_array(class_deviations(classes * np.where(self.checkable, 1, _AT_PART_LOAD)).ravel() ** -2.0)
        return np.asarray(sparse_block_diag([of_gains, self._prior_of_blocks]).toarray())

    def entries(self, switching: Switching, values: ComplexArray) -> Entries:
        """The circuit's entries, corrected by these values of the parameters."""
        circuit, recorded = self._circuit, self._circuit.entries(switching)
        of_shunts = np.array([*(values[self.places[block][0]] for block in self.shunts), 0])
        sizes = 1 + of_shunts[self._shunt_of[recorded.owner]] * (np.maximum(recorded.row, recorded.column) < circuit.n)
        errors = replace(self._impedances, value=self._impedances.value * values[self._impedance_parameter])
        resized = replace(recorded, value=recorded.value * sizes)
        return Entries.joined([resized, circuit.closed_part(errors, switching)])

    def probes(self, reduction: Reduction) -> csr_array:
        """Shape (ports, unknowns): each port's signal."""
        entries, circuit = reduction.entries, self._circuit
        shunted = entries[(self._shunt_of[entries.owner] >= 0) & (np.maximum(entries.row, entries.column) < circuit.n)]
        phases, first = len(reduction.layout.phases), self._first_shunt_port
        ports = phases * self._shunt_of[shunted.owner] + circuit.node_phase[shunted.row]
        of_shunts = csr_array((shunted.value, (ports, shunted.column)), (phases * len(self.shunts), circuit.size))
        own = entries[self._not_lateral[entries.owner]]
        drawn = csr_array((own.value, (own.row, own.column)), (circuit.size,) * 2)
        to_laterals = -self._members[first + of_shunts.shape[0] :] @ drawn
        return csr_array(vstack([self._levers[:first], of_shunts, to_laterals]))

    def levers(self, switching: Switching) -> csr_array:
        """Shape (ports, unknowns): the right-hand side that a unit signal at each port amounts to."""
        circuit, closed = self._circuit, np.ones(self._circuit.size)
        closed[circuit.n : circuit.n + len(switching.conducting)] = switching.conducting
        return csr_array(self._levers * closed)

    def signatures(self, reduction: Reduction) -> ComplexArray:
        """Shape (ports, channels)."""
        signatures = self.levers(reduction.switching) @ reduction.response
        channels = reduction.layout.channels
        through = np.array([self._circuit.index.get(channel.through or "", -1) for channel in channels])
        shunt_read = np.where(through >= 0, self._shunt_of[through], -1)
        at_meters = self._levers[:, channels.node].toarray()
        for number, block in enumerate(self.shunts):
            # A meter on a shunt's own current, or on its bus's, reads it directly.
            ports = self._ports[block]
            signatures[ports] -= at_meters[ports] * (channels.is_injection | (shunt_read == number))
        return np.asarray(signatures)

    def _index_terms(self) -> None:
        """`terms` has a row for each term, and a column for each parameter. The gains are ports as well, the first."""
        first, second, self._ports = list(range(self.channels)), list(range(self.channels)), {}
        weights, port = list[ComplexArray]([np.eye(1, dtype=complex)] * self.channels), 0
        for block in self.blocks:
            rows, columns = np.nonzero(block.basis.any(axis=0))
            first += (self.channels + port + rows).tolist()
            second += (self.channels + port + columns).tolist()
            weights.append(block.basis[:, rows, columns].T)
            self._ports[block] = np.arange(port, port + block.basis.shape[1])
            port += block.basis.shape[1]
        self.signal_port, self.signature_port = np.array(first), np.array(second)
        self.terms = csr_array(sparse_block_diag(weights))
        self.terms.eliminate_zeros()

    def _index_ports(self) -> None:
        circuit, weights = self._circuit, list[dict[int, float]]()
        for block in self.stretches:
            assert block.conductors is not None
            assert block.shares is not None
            weights += [dict(zip(circuit.n + phase, block.shares, strict=True)) for phase in block.conductors.T]
        self._first_shunt_port = len(weights)
        weights += [{node: -w for node, w in nodes.items()} for block in self.blocks for nodes in block.nodes]
        ports = np.repeat(np.arange(len(weights)), [len(own) for own in weights]).astype(np.intp)
        unknowns = np.array([unknown for own in weights for unknown in own], np.intp)
        values, shape = [weight for own in weights for weight in own.values()], (len(weights), circuit.size)
        self._levers = csr_array((values, (ports, unknowns)), shape)
        self._members = csr_array((np.ones(len(ports)), (ports, unknowns)), shape)

    def _index_impedances(self) -> None:
        """What a unit of each parameter adds to A."""
        none = np.zeros(0, np.intp)
        parts, parameters = [Entries(none, none, none.astype(complex), none)], [none]
        for block in self.stretches:
            assert block.conductors is not None
            assert block.shares is not None
            own, row, column = np.nonzero(block.basis)
            rows, columns = (self._circuit.n + block.conductors[:, phase].ravel() for phase in (row, column))
            values = -np.outer(np.abs(block.shares), block.basis[own, row, column]).ravel()
            parts.append(Entries(rows, columns, values, np.repeat(block.elements, len(own))))
            parameters.append(np.tile(self.places[block][own], len(block.elements)))
        self._impedances, self._impedance_parameter = Entries.joined(parts), np.concatenate(parameters)


def _within(most: int, blocks: Iterator[Block]) -> list[Block]:
    kept: list[Block] = []
    for block in blocks:
        if (most := most - len(block.basis)) < 0:
            break
        kept.append(block)
    return kept


def _of_stretch(circuit: Circuit, stretch: Stretch) -> Block | None:
    """None for switches alone, whose impedance is no matter."""
    network, first = circuit.network, circuit.elements[stretch.elements[0]]
    name = f"z[{' + '.join(circuit.ids[element] for element in stretch.elements)}]"
    if isinstance(first, Transformer):
        z = circuit.primitives[stretch.elements[0]].impedance
        conductors = circuit.conductors(stretch.elements[0])[None]
        return Block(name, z[None], _spread(first.tolerance * (1 + 0.5j)), stretch.elements, conductors, np.ones(1))
    lines = [line for element in stretch.elements if isinstance(line := circuit.elements[element], Line)]
    if all(line.switch for line in lines):
        return None
    orders = [np.argsort(list(network.line_phases(line)) or [""]) for line in lines]
    conductors = np.array([circuit.conductors(e)[order] for e, order in zip(stretch.elements, orders, strict=True)])
    z = np.array([circuit.primitives[e].impedance[np.ix_(o, o)] for e, o in zip(stretch.elements, orders, strict=True)])
    shares = np.linalg.norm(z, axis=(1, 2))
    shares /= shares.sum()
    forwards = [network.bus_index[line.from_bus] == bus for line, bus in zip(lines, stretch.buses, strict=False)]
    row, column = np.triu_indices(z.shape[1])
    basis = np.zeros((len(row), *z.shape[1:]), complex)
    basis[np.arange(len(row)), row, column] = basis[np.arange(len(row)), column, row] = 1
    entries, signed = z.sum(axis=0)[row, column], np.where(forwards, shares, -shares)
    covariance = _of_impedance(lines, shares, entries, z.shape[1])
    return Block(name, basis, covariance, stretch.elements, conductors, signed, size=float(np.linalg.norm(entries)))


def _of_impedance(lines: list[Line], shares: RealArray, entries: ComplexArray, phases: int) -> RealArray:
    tolerances = np.array([_TOLERANCE_WITH_NO_RECORD if x.z is None and not x.switch else x.tolerance for x in lines])
    # One number says nothing of how phases are coupled.
    shape_shares = [1 if line.z is None or (phases > 1 and np.isscalar(line.z)) else _SHAPE_SHARE for line in lines]
    length, resistance = entries.view(float), _RESISTANCE_SHARE * entries.real.astype(complex).view(float)
    shape = (shares @ (tolerances * shape_shares) * np.abs(entries).max()) ** 2 / 2 * np.eye(len(length))
    return np.asarray(
        (shares @ tolerances) ** 2 * (np.outer(length, length) + np.outer(resistance, resistance)) + shape
    )


def _of_shunts(circuit: Circuit, backbone: Backbone, stretches: list[Block]) -> Iterator[Block]:
    """Each capacitor, and the charging of each stretch with that of the laterals that leave it."""
    for index in circuit.adjustable:
        if isinstance(circuit.elements[index], Capacitor):
            yield _of_shunt(circuit, f"size[{circuit.ids[index]}]", [index], _CAPACITOR_TOLERANCE)
    at_bus = {bus: block for block in stretches for element in block.elements for bus in circuit.buses(element)}
    of_element, charged = {element: block for block in stretches for element in block.elements}, defaultdict(list)
    for index, line in enumerate(circuit.network.lines or ()):
        root = backbone.root[circuit.network.bus_index[line.to_bus]]
        block = of_element.get(index) or (
            None if index in backbone.elements or root in backbone.metered else at_bus.get(root)
        )
        if line.charging is not None and block is not None:
            charged[block].append(index)
    for block, lines in charged.items():
        yield _of_shunt(circuit, f"charging{block.name.removeprefix('z')}", lines, _CHARGING_TOLERANCE)


def _of_shunt(circuit: Circuit, name: str, elements: list[int], tolerance: complex) -> Block:
    """It has a port for each phase of the feeder."""
    phase_of, sizes = circuit.node_phase, [defaultdict[int, float](float) for _ in "abc"]
    for element in elements:
        # A capacitor that is off on record still has its coils.
        part = circuit.primitive(element, 1) if element in circuit.adjustable else circuit.primitives[element]
        for node, size in zip(part.nodes.tolist(), np.abs(part.shunt.diagonal()), strict=True):
            sizes[phase_of[node]][node] += size
    phases = 3 if circuit.network.buses[0].phases else 1
    nodes = tuple(_normalised(own) for own in sizes[:phases])
    return Block(name, np.eye(phases, dtype=complex)[None], _spread(tolerance), tuple(elements), nodes=nodes)


def _of_load_groups(circuit: Circuit, backbone: Backbone, loads: Loads, stretches: list[Stretch]) -> Iterator[Block]:
    """Unmetered loads by the piece of the backbone that feeds them, with a port for each phase.

    Where a load spans phases, the current that is drawn on one also says something of its share on another.
    """
    network = circuit.network
    metered = set(network.node_bus[network.metered[circuit.n :]].tolist())
    fed, spanning = defaultdict[int, float](float), set[int]()
    sizes, node_counts = abs(loads.injections).sum(axis=0), np.diff(loads.injections.indptr)
    for bus, size, nodes in zip(network.node_bus[loads.node].tolist(), sizes, node_counts, strict=True):
        fed[backbone.root[bus]] += size
        if nodes > 1 and len(network.buses[bus].phases) == 3:
            spanning.add(backbone.root[bus])
    for piece in _pieces(circuit, backbone, stretches):
        buses = [bus for bus in piece if fed[bus] and bus not in metered and bus != backbone.slack]
        by_phase = defaultdict[int, dict[int, float]](dict)
        for bus in buses:
            for node in network.bus_nodes(network.buses[bus].id).tolist():
                by_phase[circuit.node_phase[node]][node] = fed[bus]
        if not by_phase:
            continue
        own = np.eye(len(by_phase), dtype=bool).ravel()
        used = own | bool(spanning.intersection(buses))
        basis = np.eye(len(own), dtype=complex)[used].reshape(-1, len(by_phase), len(by_phase))
        covariance = np.kron(np.diag(np.where(own, 1, _ACROSS_PHASES**2)[used]), _spread(_LOAD_SHARE_TOLERANCE))
        nodes = tuple(_normalised(by_phase[phase]) for phase in sorted(by_phase))
        yield Block(f"share[{network.buses[buses[0]].id}]", basis, covariance.astype(float), nodes=nodes)


def _pieces(circuit: Circuit, backbone: Backbone, stretches: list[Stretch]) -> list[list[int]]:
    """The backbone's buses in groups of neighbours. A section has several, since its loads' centre is in doubt."""

    def size(a: int, b: int) -> float:
        return float(np.abs(circuit.primitives[backbone.hops[a][b][0]].impedance).max())

    piece_of: dict[int, tuple[int, ...]] = {}
    for number, buses in enumerate(backbone.sections(circuit.recorded)):
        along = np.cumsum([0, *(size(a, b) for a, b in pairwise(buses))])
        parts = np.minimum(along / along[-1] * _GROUPS_A_SECTION, _GROUPS_A_SECTION - 1).astype(int)
        # A meter's own bus may be on either side of its current transformers.
        piece_of |= {bus: (0, bus) for bus in (buses[0], buses[-1])}
        piece_of |= {bus: (0, number, part) for bus, part in zip(buses, parts, strict=True) if bus not in piece_of}
    for number, stretch in enumerate(stretches):
        piece_of |= {bus: (1, number) for bus in stretch.buses if bus not in piece_of}
    pieces = defaultdict(list)
    for bus, piece in piece_of.items():
        pieces[piece].append(bus)
    return list(pieces.values())


def _normalised(sizes: dict[int, float]) -> dict[int, float]:
    total = sum(sizes.values())
    return {node: size / total for node, size in sizes.items() if size}


def _spread(deviation: complex) -> RealArray:
    """The covariance of one parameter whose real and imaginary parts have these standard deviations."""
    return np.diag([deviation.real**2, deviation.imag**2])
