"""The branches of a model, each with a symmetric admittance matrix over its phases."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from enum import IntEnum
from functools import cache, cached_property

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, IntArray, RealArray
from estimator.network.layout import Layout, Link

# The prior that costs at most 1 for any passive line, and so only decides what the samples leave open.
WEAK_TOLERANCE = 2.0
# The standard deviation of a line's charging at each end, over its series admittance.
_CHARGING_SHARE = 0.02


class Kind(IntEnum):
    SERIES = 0
    BUS_SHUNT = 1
    CHARGING = 2  # A shunt at one end of a line, which comes and goes with that line.


@dataclass(frozen=True, eq=False)
class Branches:
    """A branch runs from `bus` to `far_bus` if it is of the series kind, and otherwise from `bus` to the ground.

    Matrices are padded with zeros to the m phases of the network. A branch's prior is centred on the admittance
    `centre`, with the width `tolerance`, which is relative for a line and absolute for a shunt.
    """

    kind: IntArray
    bus: IntArray
    far_bus: IntArray
    circuit: IntArray
    phases: BoolArray
    y: ComplexArray
    centre: ComplexArray
    tolerance: RealArray

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, chosen: BoolArray | IntArray) -> "Branches":
        return Branches(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def __add__(self, other: "Branches") -> "Branches":
        return Branches(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    @cached_property
    def is_line(self) -> BoolArray:
        return np.asarray(self.kind == Kind.SERIES)

    @cached_property
    def links(self) -> list[Link]:
        """The line that each branch is part of. A bus's own shunt has that bus at both ends."""
        first, second = np.minimum(self.bus, self.far_bus), np.maximum(self.bus, self.far_bus)
        return list(map(Link, first.tolist(), second.tolist(), self.circuit.tolist()))

    @cached_property
    def line_links(self) -> list[Link]:
        """The places of the series branches, each once."""
        return list(dict.fromkeys(link for link, is_line in zip(self.links, self.is_line, strict=True) if is_line))

    def at(self, link: Link, kind: Kind) -> list[int]:
        """A line's branches of one kind, the oldest first. Its charging comes in twos, one for each end."""
        return [index for index, own in enumerate(self.links) if own == link and self.kind[index] == kind]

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


def series_branches(layout: Layout, links: Iterable[Link], typical: complex) -> Branches:
    """Lines that start at their record, or else at the `typical` admittance."""
    links = list(links)
    bus, far_bus, circuit = np.array(links, np.intp).reshape(-1, 3).T
    phases = layout.present[bus] & layout.present[far_bus]
    centre = typical * phases[:, :, None] * np.eye(len(layout.phases), dtype=complex)
    for index, link in enumerate(links):
        if link in layout.declared:
            phases[index] = layout.declared_phases[link]
            centre[index] = layout.recorded_admittance.get(link, centre[index] * phases[index])
    kind, tolerance = np.full(len(links), Kind.SERIES), np.full(len(links), WEAK_TOLERANCE)
    return Branches(kind, bus, far_bus, circuit, phases, centre.copy(), centre, tolerance)


def charging_branches(lines: Branches) -> Branches:
    """A shunt of zero admittance at each end of each line."""
    twice = lines[np.repeat(np.arange(len(lines)), 2)]
    ends, zeros = np.column_stack([lines.bus, lines.far_bus]), np.zeros_like(twice.y)
    kind, tolerance = np.full(len(twice), Kind.CHARGING), _CHARGING_SHARE * size(twice.y, twice.phases)
    return Branches(kind, ends.ravel(), ends[:, ::-1].ravel(), twice.circuit, twice.phases, zeros, zeros, tolerance)


def shunt_branches(layout: Layout, typical: complex) -> Branches:
    """The shunts that the "symmetric" structure allows and the meters could see, at zero admittance.

    A meter on a line's current sees that line's charging. Other charging is part of its buses' shunts, which only a
    known injection can tell from a load.
    """
    network, symmetric = layout.network, layout.network.structure == "symmetric"
    injection_known = layout.channels.at_nodes(layout.channels.metered & layout.channels.is_injection)
    buses = np.unique(network.node_bus[(injection_known | network.junction) & symmetric])
    zeros = np.zeros((len(buses), len(layout.phases), len(layout.phases)), complex)
    kind, tolerance = np.full(len(buses), Kind.BUS_SHUNT), np.full(len(buses), abs(typical))
    at_buses = Branches(kind, buses, buses, np.zeros_like(buses), layout.present[buses], zeros, zeros, tolerance)
    metered_lines = series_branches(layout, layout.through_channels if symmetric else (), typical)
    return at_buses + charging_branches(metered_lines)


@cache
def upper_triangle(width: int) -> tuple[IntArray, IntArray]:
    """The rows and columns of a branch's parameters."""
    row, column = np.triu_indices(width)
    return row, column


def invert(matrices: ComplexArray, used: BoolArray) -> ComplexArray:
    """The inverse of each matrix on its `used` phases, with zeros elsewhere."""
    inside = used[:, :, None] & used[:, None, :]
    unit = np.eye(used.shape[1])
    # The offset keeps a branch of exactly zero admittance from being an error.
    padded = np.where(inside, matrices + 1e-40 * unit, unit)
    return np.asarray((1 / padded if len(unit) == 1 else np.linalg.inv(padded)) * inside)


def size(matrices: ComplexArray, used: BoolArray) -> RealArray:
    """The RMS of each matrix's singular values, which for one phase is its magnitude."""
    return np.asarray(np.sqrt((np.abs(matrices) ** 2).sum(axis=(1, 2)) / np.maximum(used.sum(axis=1), 1)))
