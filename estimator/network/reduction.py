"""The circuit reduced to its channels, by the adjoint method (Director and Rohrer, 1969).

One sparse factorisation, and one solution for each channel, give the channels' response to an injection at any node and
to an emf in any conductor. What follows then grows with the channels, and not with the nodes.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.linalg import splu

from estimator.arrays import BoolArray, ComplexArray
from estimator.network.circuit import Circuit, Entries, Switching
from estimator.network.layout import Layout

# A shunt on every node gives an ungrounded section a reference, and a larger one holds a dead section at zero.
_LEAK, _DEAD_SHUNT = 1e-9, 1.0


class Reduction:
    """The circuit in one `switching`, in which its elements have these `entries`."""

    def __init__(self, circuit: Circuit, layout: Layout, switching: Switching, entries: Entries) -> None:
        self.circuit, self.layout, self.switching, self.entries = circuit, layout, switching, entries
        self.energised: BoolArray = circuit.energised(switching)
        self._through = np.array([circuit.index.get(channel.through or "", -1) for channel in layout.channels])
        self._compensations: dict[tuple[int, bool], tuple[csr_array, ComplexArray]] = {}
        # An open conductor's equation sets its current, and the slack's set its voltages.
        shunts = np.where(self.energised, _LEAK, _DEAD_SHUNT)
        diagonal = np.concatenate([shunts, ~switching.conducting])
        own, slack, sources = np.flatnonzero(diagonal), circuit.network.slack_nodes, circuit.slack_rows
        rows, columns = np.concatenate([entries.row, own, slack, sources]), [entries.column, own, sources, slack]
        values = np.concatenate([entries.value, diagonal[own], -np.ones(len(slack)), np.ones(len(slack))])
        matrix = coo_array((values, (rows, np.concatenate(columns))), (circuit.size,) * 2)
        try:
            self._factor = splu(matrix.tocsc(), relax=1, panel_size=1)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(f"the circuit has no solution: {error}") from None

    def solve(self, excitation: ComplexArray) -> ComplexArray:
        """The unknowns, for each column of right-hand sides. Nothing is injected at a dead node."""
        live = np.concatenate([self.energised, np.ones(self.circuit.size - self.circuit.n, bool)])
        return np.asarray(self._factor.solve(np.asfortranarray((excitation.T * live).T)))

    @cached_property
    def channel_rows(self) -> csr_array:
        """Shape (channels, unknowns): what each channel reads."""
        voltages = self.layout.sparse_voltage_rows.copy()
        voltages.resize(len(self.layout.channels), self.circuit.size)
        return csr_array(voltages + self.current_rows(self.entries))

    def current_rows(self, entries: Entries) -> csr_array:
        """What these entries add to each current: to an injection, and to a current through their own element."""
        channels, circuit = self.layout.channels, self.circuit
        metered = np.zeros(circuit.size, bool)
        metered[channels.node[~channels.is_voltage]] = True
        near = entries[metered[entries.row]]
        channel, entry = np.nonzero(self._reads(near))
        return csr_array((near.value[entry], (channel, near.column[entry])), (len(channels), circuit.size))

    def _reads(self, entries: Entries) -> BoolArray:
        """Shape (channels, entries)."""
        channels = self.layout.channels
        own = channels.is_injection[:, None] | (self._through[:, None] == entries.owner)
        return np.asarray(own & (channels.node[:, None] == entries.row))

    @cached_property
    def response(self) -> ComplexArray:
        """Shape (unknowns, channels): the channels' response to a unit of each right-hand side."""
        response = self._factor.solve(self.channel_rows.toarray().T, trans="T")
        response[: self.circuit.n][~self.energised] = 0
        return np.ascontiguousarray(response)

    @cached_property
    def live_channels(self) -> BoolArray:
        return np.asarray(self.energised[self.layout.channels.node])

    def first_order_effect(self, change: Entries, solution: ComplexArray) -> ComplexArray:
        """How the channels move from this solution when these entries are added to A."""
        drawn = change.value * solution[change.column]
        return np.asarray(self._reads(change) @ drawn - drawn @ self.response[change.row])

    def compensation(self, element: int, closing: bool) -> tuple[csr_array, ComplexArray]:
        """For an element in a loop: switching it moves the channels by (`ports` @ solution) @ `effects`.

        Closing forces the current that leaves the element with its own drop, and opening the emf that stops it.
        """
        if (element, closing) not in self._compensations:
            circuit, conductors = self.circuit, self.circuit.conductors(element)
            rows = circuit.n + conductors[self.switching.conducting[conductors] != closing]
            whole = circuit.stamp(element, int(self.switching.position[element]))
            ports = csr_array((np.ones(len(rows)), (np.arange(len(rows)), rows)), (len(rows), circuit.size))
            units = ports.T.toarray().astype(complex)
            # An open conductor has no entries at its nodes, so its forced current is drawn there by hand.
            drawn = whole[(whole.row < circuit.n) & np.isin(whole.column, rows) & closing]
            np.subtract.at(units, (drawn.row, np.searchsorted(rows, drawn.column)), drawn.value)
            if closing:
                ports = csr_array((whole.value, (whole.row, whole.column)), (circuit.size,) * 2)[rows]
            solutions = self.solve(units)
            of_units = (self.channel_rows + self.current_rows(drawn)) @ solutions
            self._compensations[element, closing] = ports, -(of_units @ np.linalg.pinv(ports @ solutions)).T
        return self._compensations[element, closing]

    def admittance(self) -> csr_array:
        """Y = S + Nᴴ Z⁻¹ N."""
        circuit, entries, n = self.circuit, self.entries, self.circuit.n
        owner = circuit.conductor_owner
        place = np.arange(len(owner)) - np.searchsorted(owner, owner)
        series = entries[(entries.row >= n) & (entries.column >= n)]
        blocks = np.zeros((len(circuit.elements), *(place.max() + 1,) * 2), complex)
        np.add.at(blocks, (series.owner, place[series.row - n], place[series.column - n]), -series.value)
        used = np.zeros(blocks.shape[:2], bool)
        used[owner, place] = self.switching.conducting
        inverse = np.linalg.inv(blocks + np.eye(used.shape[1]) * ~used[:, :, None])
        element, row, column = np.nonzero(used[:, :, None] & used[:, None, :])
        first = np.searchsorted(owner, element)
        y = csr_array((inverse[element, row, column], (first + row, first + column)), (len(owner),) * 2)
        matrix = csr_array((entries.value, (entries.row, entries.column)), (n + len(owner),) * 2)
        return csr_array(matrix[:n, :n] + matrix[:n, n:] @ y @ matrix[n:, :n])
