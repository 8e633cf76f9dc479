"""The network reduced to its channels: the conditions that true readings obey, whatever the node voltages are.

True readings are H v, where H has a row for each channel and then one for each node's injection, which counts where
that is known to be zero. Eliminating v leaves the condition equations of a Gauss-Helmert model. With a meter on every
node's voltage and injection they are i − Y v = 0.

See Koch, Parameter Estimation and Hypothesis Testing in Linear Models (1999).
"""

import numpy as np
from scipy.linalg import pinv

from estimator.arrays import ComplexArray
from estimator.measurement.frames import Availability
from estimator.measurement.noise import LoadNoise
from estimator.network.model import Model

_RANK_TOLERANCE = 1e-10


class Equations:
    """For a row z of readings times their gains, z @ `conditions` is zero and z @ `inference` is the node voltages.

    `zero_conditions` and `zero_inference` are the rows of both for the injections, of which `zero_nodes` are in use.
    The columns of `unobservable_voltages` are patterns that could be added to the voltages with no meter noticing.
    """

    def __init__(self, model: Model, topology: int, availability: Availability) -> None:
        layout, channels = model.layout, model.layout.channels
        self.model, self.topology, self.layout = model, topology, layout
        self.loads: LoadNoise | None = None
        self.gains = model.gains if len(model.gains) else np.ones(len(channels), complex)
        self.deenergised = channels.at_nodes(availability.deenergised)
        self.conducting = model.conducting(topology, self.deenergised)
        self.admittance, currents = model.current_rows(model.effective(self.conducting))
        self.response: ComplexArray = layout.voltage_rows + currents
        # A dead node injects nothing. That says something only where a line leads to one not known to be dead.
        connected = self.admittance.diagonal() != 0
        self.zero_nodes = np.flatnonzero((layout.network.junction | self.deenergised) & connected)

        rows = np.vstack([self.response, self.admittance])
        read_nodes, reading = channels.first_at_nodes(availability.known & channels.is_node_voltage)
        others = np.concatenate([np.flatnonzero(availability.known), len(channels) + self.zero_nodes])
        others = others[np.isin(others, reading, invert=True, kind="table")] if len(reading) else others
        conditions, inference = np.zeros((len(rows), len(others)), complex), np.zeros(rows.shape, complex)
        conditions[others, np.arange(len(others))] = inference[reading, read_nodes] = 1
        conditions[reading] = -rows[others][:, read_nodes].T
        self.unobservable_voltages = np.zeros((layout.n, 0), complex)
        if len(read_nodes) < layout.n:
            unread = np.setdiff1d(np.arange(layout.n), read_nodes)
            free_of_them, inverse, unobservable = _eliminate(rows[others][:, unread].T)
            inference[:, unread], conditions = conditions @ inverse, conditions @ free_of_them
            self.unobservable_voltages = np.zeros((layout.n, unobservable.shape[1]), complex)
            self.unobservable_voltages[unread] = unobservable
            inference = self._with_least_injection(inference)
        self.conditions, self.zero_conditions = np.split(conditions, [len(channels)])
        self.inference, self.zero_inference = np.split(inference, [len(channels)])
        self.exact = self.zero_conditions[self.zero_nodes]

    def _with_least_injection(self, inference: ComplexArray) -> ComplexArray:
        """Of all the voltages that fit the readings, those that need the least current."""
        patterns = self.unobservable_voltages
        if not patterns.size:
            return inference
        # A pattern that drives no current, as the zero sequence behind a delta winding, leaves only rounding here.
        rounding = _RANK_TOLERANCE * np.abs(self.admittance).max()
        least = pinv(self.admittance @ patterns, atol=rounding, rtol=_RANK_TOLERANCE, check_finite=False)
        least = least @ self.admittance
        return np.asarray(inference - inference @ (patterns @ least).T)


def _eliminate(unknown: ComplexArray) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """Given the unknown voltages' rows of the equations: the combinations of equations that none of them enters,
    the pseudo-inverse that infers them, and the combinations of them that cannot be inferred."""
    scale = np.linalg.norm(unknown, axis=1, keepdims=True)
    scale[scale < 1e-30] = 1
    left, values, right = np.linalg.svd(unknown / scale)
    rank = int((values > _RANK_TOLERANCE).sum())
    inverse = (right[:rank].conj().T / values[:rank]) @ left[:, :rank].conj().T / scale.T
    unobservable = left[:, rank:].conj() / scale
    return right[rank:].conj().T, inverse, unobservable / np.linalg.norm(unobservable, axis=0)
