"""The parameters: branch admittances shared by every topology seen, and the instrument transformers' gains."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from estimator.arrays import BoolArray, ComplexArray, IntArray, RealArray
from estimator.network import Line, Network

Pair = tuple[int, int]

GROUND = -1
# The prior that costs at most 1 for any passive line, and so only decides what the samples leave open.
WEAK_TOLERANCE = 2.0
# Keeps the impedance matrix of an island finite.
_LEAK = 1e-6
# An island of up to a thousand nodes shows at least this impedance to the slack.
ISLAND_IMPEDANCE = 1e-3 / _LEAK


@dataclass(frozen=True, eq=False)
class Branches:
    """Lines between two buses, and shunts from a bus to `GROUND`, or to `charging_ends`, which are the ground too.

    Matrices are padded with zeros to the m slots of the network: a, b and c, or one if it is balanced.
    A branch's prior is centred on the admittance `centre`, with the relative width `tolerance`.
    """

    ends: IntArray
    phases: BoolArray
    y: ComplexArray
    centre: ComplexArray
    tolerance: RealArray

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, chosen: BoolArray | IntArray) -> "Branches":
        return Branches(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def __add__(self, other: "Branches") -> "Branches":
        return Branches(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    @cached_property
    def is_line(self) -> BoolArray:
        return np.asarray(self.ends[:, 1] > GROUND)

    @cached_property
    def pairs(self) -> list[Pair]:
        return [(a, b) for a, b in self.ends.tolist()]

    @cached_property
    def entries(self) -> tuple[IntArray, IntArray, IntArray]:
        """The branch, row and column of each complex parameter: the upper triangles, branch by branch."""
        row, column = upper_triangle(self.phases.shape[1])
        branch, entry = np.nonzero(self.phases[:, row] & self.phases[:, column])
        return branch, row[entry], column[entry]

    def matrices(self, values: ComplexArray) -> ComplexArray:
        """Symmetric matrices from one value for each of `entries`."""
        branch, row, column = self.entries
        matrices = np.zeros_like(self.y)
        matrices[branch, row, column] = matrices[branch, column, row] = values
        return matrices


@cache
def upper_triangle(slots: int) -> tuple[IntArray, IntArray]:
    """The rows and columns of a branch's parameters."""
    row, column = np.triu_indices(slots)
    return row, column


def charging_ends(pair: Pair) -> list[Pair]:
    """The ends of the two shunts that come and go with a line. Each names the line's other bus, below `GROUND`."""
    return [(pair[0], GROUND - 1 - pair[1]), (pair[1], GROUND - 1 - pair[0])]


def invert(matrices: ComplexArray, used: BoolArray) -> ComplexArray:
    """The inverse of each matrix on its `used` slots, with zeros elsewhere."""
    inside = used[:, :, None] & used[:, None, :]
    unit = np.eye(used.shape[1])
    # The offset keeps a branch of exactly zero admittance from being an error.
    padded = np.where(inside, matrices + 1e-40 * unit, unit)
    return np.asarray((1 / padded if len(unit) == 1 else np.linalg.inv(padded)) * inside)


def size(matrices: ComplexArray, used: BoolArray) -> RealArray:
    """The RMS of each matrix's singular values, which for one phase is its magnitude."""
    return np.asarray(np.sqrt((np.abs(matrices) ** 2).sum(axis=(1, 2)) / np.maximum(used.sum(axis=1), 1)))


class Layout:
    """A network's nodes and declared lines, indexed by bus and slot. Node n stands for the ground."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.n = len(network.nodes)
        self.slots = ["a", "b", "c"] if network.buses[0].phases else [""]
        self.nodes = np.full((len(network.buses) + 1, len(self.slots)), self.n, np.intp)
        for node, (bus, phase) in enumerate(network.nodes):
            self.nodes[network.bus_index[bus], self.slots.index(phase)] = node
        self.present = self.nodes < self.n
        self.slack = int(network.node_bus[network.slack_nodes[0]])
        self.declared = {self.pair(line): line for line in network.lines or ()}

    def pair(self, line: Line) -> Pair:
        a, b = sorted(self.network.bus_index[bus] for bus in (line.from_bus, line.to_bus))
        return a, b

    def names(self, pair: Pair) -> tuple[str, str]:
        """A line's ends, in the order in which they were declared."""
        if line := self.declared.get(pair):
            return line.from_bus, line.to_bus
        return self.network.buses[pair[0]].id, self.network.buses[pair[1]].id

    def line_slots(self, pair: Pair) -> list[int]:
        """A line's slots, in the order in which its phases were declared."""
        if len(self.slots) == 1:
            return [0]
        if line := self.declared.get(pair):
            return [self.slots.index(phase) for phase in self.network.line_phases(line) or [""]]
        return [int(slot) for slot in np.flatnonzero(self.present[pair[0]] & self.present[pair[1]])]

    def lines(self, pairs: Iterable[Pair], typical: complex) -> Branches:
        """Branches that start at their record, or else at the `typical` admittance."""
        ends = np.array(list(pairs), np.intp).reshape(-1, 2)
        phases = self.present[ends[:, 0]] & self.present[ends[:, 1]]
        centre = typical * phases[:, :, None] * np.eye(len(self.slots), dtype=complex)
        for index, (a, b) in enumerate(ends.tolist()):
            if (a, b) in self.declared:
                phases[index], record = self._declaration((a, b))
                centre[index] = centre[index] * phases[index] if record is None else record
        return Branches(ends, phases, centre.copy(), centre, np.full(len(ends), WEAK_TOLERANCE))

    def shunts(self, scale: float) -> Branches:
        """A shunt at every bus if the structure has them, with a prior of standard deviation `scale` about zero."""
        buses = np.arange(len(self.network.buses) if self.network.structure == "symmetric" else 0)
        zeros = np.zeros((len(buses), len(self.slots), len(self.slots)), complex)
        ends = np.column_stack([buses, np.full(len(buses), GROUND)])
        return Branches(ends, self.present[buses], zeros, zeros, np.full(len(buses), scale))

    @lru_cache(maxsize=4096)  # noqa: B019 (bounded)
    def _declaration(self, pair: Pair) -> tuple[BoolArray, ComplexArray | None]:
        slots, z = self.line_slots(pair), self.network.recorded_impedance(self.declared[pair])
        used = np.isin(np.arange(len(self.slots)), slots)
        if z is None:
            return used, None
        y = np.zeros((len(self.slots),) * 2, complex)
        y[np.ix_(slots, slots)] = np.linalg.inv((z + z.T) / 2)
        return used, y


@dataclass(frozen=True, eq=False)
class Model:
    """`closed[k, b, s]` says whether slot s of branch b conducts in topology k.

    A line whose impedance has changed has one branch for each value. `gains` multiply the 2n channels into the
    grid's own phasors, and are empty when no transformer class is declared. `typical` is the admittance
    assumed of a line with no record.

    The parameter vector holds the gains and then the branches' `entries`, each as its real and imaginary part.
    """

    layout: Layout
    branches: Branches
    closed: BoolArray
    gains: ComplexArray
    typical: complex

    @classmethod
    def of(cls, layout: Layout, branches: Branches, typical: complex) -> "Model":
        """One topology, in which every branch is closed."""
        gains = np.ones(2 * layout.n if layout.network.transformer_class else 0, complex)
        return cls(layout, branches, branches.phases[None], gains, typical)

    @property
    def parameter_count(self) -> int:
        return 2 * (len(self.gains) + len(self.branches.entries[0]))

    @cached_property
    def terminals(self) -> tuple[IntArray, IntArray]:
        """The nodes at the two ends of each slot of each branch. An unused slot runs from ground to ground."""
        tails, heads = (
            np.where(self.branches.phases, self.layout.nodes[e], self.layout.n)
            for e in np.maximum(self.branches.ends.T, GROUND)
        )
        return tails, heads

    @cached_property
    def never_switched(self) -> BoolArray:
        return np.asarray((self.closed == self.branches.phases).all(axis=(0, 2)))

    @cached_property
    def parameter_branch(self) -> IntArray:
        """The branch of each real parameter, or −1 for a gain."""
        return np.repeat(np.concatenate([np.full(len(self.gains), -1), self.branches.entries[0]]), 2)

    @cached_property
    def parameter_blocks(self) -> IntArray:
        """Shape (B, 2q): each branch's real parameters by their place in the upper triangle, or −1 if unused."""
        row, column = upper_triangle(self.branches.phases.shape[1])
        used = np.repeat(self.branches.phases[:, row] & self.branches.phases[:, column], 2, axis=1)
        return np.where(used, np.cumsum(used).reshape(used.shape) - 1 + 2 * len(self.gains), -1)

    def blocks(self, matrix: RealArray) -> RealArray:
        """Shape (B, 2q, 2q): each branch's diagonal block of a matrix over the parameters."""
        index = self.parameter_blocks
        return np.where(
            (index[:, :, None] >= 0) & (index[:, None, :] >= 0), matrix[index[:, :, None], index[:, None, :]], 0
        )

    def active(self, topology: int) -> dict[Pair, int]:
        """The branch of each line that conducts in this topology."""
        chosen = np.flatnonzero(self.closed[topology].any(axis=1) & self.branches.is_line)
        return {self.branches.pairs[branch]: int(branch) for branch in chosen}

    def across(self, at_nodes: ComplexArray) -> ComplexArray:
        """Differences along each slot of each branch, shape (B, m, r), of values of shape (n, r)."""
        grounded = np.zeros((len(at_nodes) + 1, at_nodes.shape[1]), complex)
        grounded[:-1] = at_nodes
        return np.asarray(grounded[self.terminals[0]] - grounded[self.terminals[1]])

    def conducting(self, topology: int, dead: BoolArray | None = None) -> BoolArray:
        """The closed slots, less those that are dead at both ends: these tell nothing, and induce nothing."""
        if dead is None or not dead.any():
            return np.asarray(self.closed[topology])
        at_zero = np.append(dead, True)
        return np.asarray(self.closed[topology] & ~(at_zero[self.terminals[0]] & at_zero[self.terminals[1]]))

    def reduction(self, conducting: BoolArray) -> ComplexArray:
        """P for each branch, such that its admittance is P y Pᵀ.

        With a phase open, the remaining phases keep their impedances, so the admittance is a Schur complement.
        """
        broken = self.branches.phases & ~conducting
        reduction: ComplexArray = np.eye(conducting.shape[1], dtype=complex) * conducting[:, :, None]
        partly = broken.any(axis=1) & conducting.any(axis=1)
        if partly.any():
            y = self.branches.y[partly]
            reduction[partly] -= conducting[partly][:, :, None] * (y @ invert(y, broken[partly]))
        return reduction

    def effective(self, conducting: BoolArray) -> ComplexArray:
        if conducting.shape[1] == 1:
            return np.asarray(self.branches.y * conducting[:, :, None])
        reduction = self.reduction(conducting)
        return np.asarray(reduction @ self.branches.y @ reduction.mT)

    def stamp(self, y: ComplexArray) -> ComplexArray:
        """The n × n matrix of branches with these admittances."""
        tails, heads = self.terminals
        matrix = np.zeros((self.layout.n + 1,) * 2, complex)
        for rows, columns, sign in ((tails, tails, 1), (heads, heads, 1), (tails, heads, -1), (heads, tails, -1)):
            np.add.at(matrix, (rows[:, :, None], columns[:, None, :]), sign * y)
        return matrix[:-1, :-1]

    def admittance(self, topology: int, dead: BoolArray | None = None) -> ComplexArray:
        return self.stamp(self.effective(self.conducting(topology, dead)))

    def impedance(self, topology: int) -> ComplexArray:
        """The voltages that unit currents raise with the slack held at zero, with the ground as node n."""
        free = np.flatnonzero(self.layout.network.node_bus != self.layout.slack)
        series = self.stamp(self.effective(self.closed[topology] & self.branches.is_line[:, None]))
        impedance = np.zeros((self.layout.n + 1,) * 2, complex)
        # Beside an enormous admittance, a fixed leak would be lost to rounding.
        leak = np.maximum(_LEAK, 1e-13 * np.abs(series[free]).max(axis=1))
        impedance[np.ix_(free, free)] = np.linalg.inv(series[np.ix_(free, free)] + np.diag(leak))
        return impedance

    def transfer_impedance(self, topology: int) -> ComplexArray:
        """Shape (B m, B m): the drop along each slot that a unit current between the ends of another raises."""
        along = self.across(self.impedance(topology)[:-1, :-1]).reshape(-1, self.layout.n)
        return self.across(along.T).reshape(len(along), len(along))

    def loop_closers(self, lines: Iterable[int]) -> list[int]:
        """Those of these branches that join no nodes which the ones before them had left apart."""
        joined, closers = DisjointSet(range(self.layout.n + 1)), []
        for branch in lines:
            ends = zip(self.terminals[0][branch].tolist(), self.terminals[1][branch].tolist(), strict=True)
            merged = [joined.merge(tail, head) for tail, head in ends]
            if not any(merged):
                closers.append(branch)
        return closers

    def with_y(self, y: ComplexArray) -> "Model":
        return replace(self, branches=replace(self.branches, y=y))

    def adding(self, branches: Branches, *, closed: bool = True) -> "Model":
        """With further branches, which are closed in every topology or in none."""
        states = np.broadcast_to(branches.phases & closed, (len(self.closed), *branches.phases.shape))
        return replace(self, branches=self.branches + branches, closed=np.concatenate([self.closed, states], axis=1))

    def trying(self, pairs: Sequence[Pair]) -> "Model":
        """With further lines of zero admittance, which change no residual but have a gradient."""
        lines = self.layout.lines(pairs, self.typical)
        return self.adding(replace(lines, y=np.zeros_like(lines.y)))

    def without(self, unwanted: BoolArray) -> "Model":
        return replace(self, branches=self.branches[~unwanted], closed=self.closed[:, ~unwanted])

    def switched(self, states: BoolArray) -> tuple["Model", int]:
        """The model with this topology in it, and the topology's index."""
        for index, known in enumerate(self.closed):
            if (known == states).all():
                return self, index
        return replace(self, closed=np.concatenate([self.closed, states[None]])), len(self.closed)
