"""The parameters θ, and what follows from them: Y = Σ Nᴴ y N over the branches, and each channel's row.

A branch's incidence N takes the node voltages to the drops along its conductors (Kron, Tensor Analysis of Networks).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from estimator.arrays import BoolArray, ComplexArray, IntArray, RealArray
from estimator.network.branches import Branches, Kind, invert, series_branches, upper_triangle
from estimator.network.layout import Layout, Link

# Keeps the impedance matrix of an island finite.
_LEAK = 1e-6
# An island of up to a thousand nodes shows at least this impedance to the slack.
ISLAND_IMPEDANCE = 1e-3 / _LEAK


@dataclass(frozen=True, eq=False)
class Model:
    """`closed[k, b, p]` says whether phase p of branch b conducts in topology k.

    A line whose impedance has changed has one branch for each value. `typical` is the admittance assumed of a line
    with no record. `gains` multiply the channels' readings into the grid's own phasors, and `gain_class` is the
    accuracy class of each. Both are empty while the instrument transformers are taken as ideal.

    The parameter vector holds the gains and then the branches' `entries`, each as its real and imaginary part.
    """

    layout: Layout
    branches: Branches
    closed: BoolArray
    typical: complex
    gains: ComplexArray = field(default_factory=lambda: np.zeros(0, complex))
    gain_class: RealArray = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, layout: Layout, branches: Branches, typical: complex) -> "Model":
        """One topology, in which every branch is closed."""
        return cls(layout, branches, branches.phases[None], typical)

    @property
    def parameter_count(self) -> int:
        return 2 * (len(self.gains) + len(self.branches.entries[0]))

    @cached_property
    def parameter_branch(self) -> IntArray:
        """The branch of each real parameter. A gain has the index after the last branch."""
        of_gains = np.full(len(self.gains), len(self.branches))
        return np.repeat(np.concatenate([of_gains, self.branches.entries[0]]), 2)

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

    @cached_property
    def never_switched(self) -> BoolArray:
        return np.asarray((self.closed == self.branches.phases).all(axis=(0, 2)))

    def active(self, topology: int) -> dict[Link, int]:
        """The branch of each line that conducts in this topology."""
        chosen = np.flatnonzero(self.closed[topology].any(axis=1) & self.branches.is_line)
        return {self.branches.links[branch]: int(branch) for branch in chosen}

    @cached_property
    def terminals(self) -> tuple[IntArray, IntArray]:
        """The nodes at the two ends of each conductor. An unused phase runs from ground to ground."""
        layout, branches = self.layout, self.branches
        far_end = np.where(branches.is_line, branches.far_bus, layout.ground)
        tails, heads = (np.where(branches.phases, layout.nodes[end], layout.n) for end in (branches.bus, far_end))
        return tails, heads

    @cached_property
    def turns(self) -> ComplexArray:
        """Shape (2, B, m, m): the blocks of N at each branch's tail and head."""
        layout, branches = self.layout, self.branches
        turns = np.tile(np.eye(len(layout.phases), dtype=complex), (2, len(branches), 1, 1))
        for link, own in layout.turns.items():
            turns[:, branches.at(link, Kind.SERIES)] = own[:, None]
        turns[1] *= -1
        return turns

    def across(self, at_nodes: ComplexArray) -> ComplexArray:
        """N x: the drops along each conductor, shape (B, m, r), of node values x of shape (n, r)."""
        grounded = np.zeros((len(at_nodes) + 1, at_nodes.shape[1]), complex)
        grounded[:-1] = at_nodes
        tails, heads = (grounded[nodes] for nodes in self.terminals)
        return np.asarray(self.turns[0] @ tails + self.turns[1] @ heads if self.layout.turns else tails - heads)

    def signatures(self, of_injections: ComplexArray, of_channels: ComplexArray) -> ComplexArray:
        """Shape (B, m, r): what a unit current in each conductor adds to r sums over the injections and the channels
        that read a line's current, which have these weights."""
        signatures = self.across(of_injections.conj()).conj() if self.layout.turns else self.across(of_injections)
        branch, column, share = self._metered_conductors
        np.add.at(signatures, branch, share[:, :, None] * of_channels[column, None, :])
        return signatures

    def current_rows(self, y: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """With these admittances: the n × n matrix Y, and what each channel's current is of the node voltages."""
        channels, admittance = self.layout.channels, self.stamp(y)
        rows = admittance[channels.node] * channels.is_injection[:, None]
        branch, column, share = self._metered_conductors
        if len(branch):
            drops = self.across(np.eye(self.layout.n, dtype=complex))[branch]
            np.add.at(rows, column, (share[:, None, :] @ y[branch] @ drops)[:, 0])
        return admittance, rows

    @cached_property
    def _metered_conductors(self) -> tuple[IntArray, IntArray, ComplexArray]:
        """Each branch and channel such that the channel reads the branch's current, with its share of each phase."""
        layout, found = self.layout, []
        for branch, link in enumerate(self.branches.links if layout.through_channels else ()):
            for column in layout.through_channels.get(link, ()):
                for end, nodes in enumerate(self.terminals):
                    for phase in np.flatnonzero(nodes[branch] == layout.channels.node[column]):
                        found.append((branch, column, end, phase))
        branches, columns, ends, phases = np.array(found, np.intp).reshape(-1, 4).T
        shares = self.turns[ends, branches, :, phases].conj() if found else np.zeros((0, len(layout.phases)), complex)
        return branches, columns, shares

    def conducting(self, topology: int, deenergised: BoolArray | None = None) -> BoolArray:
        """The closed conductors, less those that are dead at both ends: these tell nothing, and induce nothing."""
        if deenergised is None or not deenergised.any():
            return np.asarray(self.closed[topology])
        at_zero = np.append(deenergised, True)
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
        matrix = np.zeros((self.layout.n + 1,) * 2, complex)
        for left, rows in enumerate(self.terminals):
            for right, columns in enumerate(self.terminals):
                if self.layout.turns:
                    block = self.turns[left].conj().mT @ y @ self.turns[right]
                else:
                    block = y if left == right else -y
                np.add.at(matrix, (rows[:, :, None], columns[:, None, :]), block)
        return matrix[:-1, :-1]

    def admittance(self, topology: int) -> ComplexArray:
        return self.stamp(self.effective(self.closed[topology]))

    def impedance(self, topology: int) -> ComplexArray:
        """The voltages that unit currents raise with the slack held at zero."""
        free = np.flatnonzero(self.layout.network.node_bus != self.layout.slack)
        series = self.stamp(self.effective(self.closed[topology] & self.branches.is_line[:, None]))
        impedance = np.zeros((self.layout.n,) * 2, complex)
        # Beside an enormous admittance, a fixed leak would be lost to rounding.
        leak = np.maximum(_LEAK, 1e-13 * np.abs(series[free]).max(axis=1))
        impedance[np.ix_(free, free)] = np.linalg.inv(series[np.ix_(free, free)] + np.diag(leak))
        return impedance

    def transfer_impedance(self, topology: int) -> ComplexArray:
        """Shape (B m, B m): the drop along each conductor that a unit current between the ends of another raises."""
        along = self.across(self.impedance(topology)).reshape(-1, self.layout.n)
        return self.across(along.conj().T).reshape(len(along), len(along)).conj().T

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

    def with_gain_class(self, gain_class: RealArray) -> "Model":
        """With a gain on each channel, or with none if every class is zero."""
        if not gain_class.any():
            return replace(self, gains=self.gains[:0], gain_class=gain_class[:0])
        gains = self.gains if len(self.gains) else np.ones(len(gain_class), complex)
        return replace(self, gains=gains, gain_class=gain_class)

    def adding(self, branches: Branches, *, closed: bool = True) -> "Model":
        """With further branches, which are closed in every topology or in none."""
        states = np.broadcast_to(branches.phases & closed, (len(self.closed), *branches.phases.shape))
        return replace(self, branches=self.branches + branches, closed=np.concatenate([self.closed, states], axis=1))

    def trying(self, links: Sequence[Link]) -> "Model":
        """With further lines of zero admittance, which change no residual but have a gradient."""
        lines = series_branches(self.layout, links, self.typical)
        return self.adding(replace(lines, y=np.zeros_like(lines.y)))

    def without(self, unwanted: BoolArray) -> "Model":
        return replace(self, branches=self.branches[~unwanted], closed=self.closed[:, ~unwanted])

    def switched(self, states: BoolArray) -> tuple["Model", int]:
        """The model with this topology in it, and the topology's index."""
        for index, known in enumerate(self.closed):
            if (known == states).all():
                return self, index
        return replace(self, closed=np.concatenate([self.closed, states[None]])), len(self.closed)
