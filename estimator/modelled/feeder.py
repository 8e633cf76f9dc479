"""A model with all that follows from its declaration, and its linear response in one state."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from estimator.arrays import BoolArray, ComplexArray, IntArray, RealArray
from estimator.modelled.loads import Loads
from estimator.modelled.parameters import Parameters
from estimator.network.backbone import Backbone
from estimator.network.circuit import Circuit, Switching, is_regulator, is_switch, recorded_state
from estimator.network.declaration import Network
from estimator.network.layout import Layout
from estimator.network.reduction import Reduction

# Beyond this many elements, a line is taken to open only by its switches.
_MOST_LINES_WATCHED = 400
_IDLE = 1e-3


class Feeder:
    """`currents` are the magnitudes that the channels first read. They size the loads that are not declared."""

    def __init__(self, circuit: Circuit, currents: RealArray) -> None:
        self.circuit, self.currents, self.network = circuit, currents, circuit.network
        self.layout, self.backbone = Layout(self.network), Backbone(circuit)
        self.loads = Loads.of(circuit, self.layout, self.backbone, currents)
        # Samples are turned to the angles that the circuit itself gives, behind whatever transformers it has.
        self.layout.nominal_reading = self.layout.voltage_rows @ self.loads.voltages
        self.parameters = Parameters(circuit, self.backbone, self.loads)

    @classmethod
    def of(cls, network: Network) -> "Feeder":
        return cls(Circuit(network), np.zeros(len(network.channels)))

    @cached_property
    def source(self) -> ComplexArray:
        """The slack's nominal voltages."""
        return np.asarray(self.network.flat_voltage[self.network.slack_nodes])

    @cached_property
    def operable(self) -> list[int]:
        """The series elements that may open or close. Any other line would look like a load that comes or goes."""
        circuit, backbone = self.circuit, self.backbone
        watched = backbone.elements if len(backbone.elements) <= _MOST_LINES_WATCHED else set()
        return [
            index
            for index, element in enumerate(circuit.elements)
            if is_switch(element)
            or recorded_state(element) == "open"
            or (index in watched and not is_regulator(element))
        ]

    def idle(self, magnitudes: RealArray) -> BoolArray:
        """The current channels that carry next to nothing of what they first did, as ahead of an open breaker."""
        return np.asarray(~self.layout.channels.is_voltage & (magnitudes < _IDLE * self.currents))

    def excitation(self, source: ComplexArray, amplitudes: ComplexArray) -> ComplexArray:
        """The circuit's right-hand sides, for columns of the slack's voltages and of the loads' amplitudes."""
        excitation = np.zeros((self.circuit.size, *source.shape[1:]), complex)
        excitation[: self.circuit.n], excitation[self.circuit.slack_rows] = self.loads.injections @ amplitudes, source
        return excitation


class Response:
    """The feeder in one `switching`, linearised at these `values` of its parameters."""

    def __init__(self, feeder: Feeder, switching: Switching, values: ComplexArray) -> None:
        self.feeder, self.switching = feeder, switching
        # The circuit holds neither the gains nor the loads' shares.
        parameters, self.values = feeder.parameters, values.copy()
        self.values[: parameters.channels] = self.values[parameters.physical :] = 0
        self.reduction = Reduction(feeder.circuit, feeder.layout, switching, parameters.entries(switching, values))

    def under(self, switching: Switching) -> "Response":
        return self if switching.key == self.switching.key else Response(self.feeder, switching, self.values)

    @cached_property
    def to_source(self) -> ComplexArray:
        """Shape (slack nodes, channels)."""
        return np.asarray(self.reduction.response[self.feeder.circuit.slack_rows])

    @cached_property
    def to_loads(self) -> ComplexArray:
        """Shape (sources, channels)."""
        return np.asarray(self.feeder.loads.injections.T @ self.reduction.response[: self.feeder.circuit.n])

    @cached_property
    def load_covariance(self) -> RealArray:
        """Of the channels' real and imaginary parts, if every load moves by its own size, independently."""
        return circular_covariance(self.to_loads)

    @cached_property
    def probes(self) -> csr_array:
        return self.feeder.parameters.probes(self.reduction)

    @cached_property
    def signatures(self) -> ComplexArray:
        """Shape (channels + ports, channels). A gain multiplies a reading, and so counts against the model."""
        parameters = self.feeder.parameters
        return np.vstack([-np.eye(parameters.channels), parameters.signatures(self.reduction)])

    def sensitivity(self, readings: ComplexArray, solution: ComplexArray) -> ComplexArray:
        """Shape (parameters, channels): what a unit of each adds to the channels, at one solution of the circuit."""
        parameters, signals = self.feeder.parameters, np.concatenate([readings, self.probes @ solution])
        terms = signals[parameters.signal_port, None] * self.signatures[parameters.signature_port]
        return np.asarray(parameters.terms.T @ terms)

    def live(self, reporting: BoolArray) -> BoolArray:
        """Those of these channels that read more than their own noise."""
        feeder = self.feeder
        carried = np.abs(feeder.source @ self.to_source) + np.abs(self.to_loads).sum(axis=0)
        return reporting & self.reduction.live_channels & feeder.layout.informative & ~feeder.idle(carried)


def real_rows(rows: ComplexArray, imaginary_share: float | RealArray = 1.0) -> RealArray:
    """The effect on the channels' real and imaginary parts, of each row's amplitude's real part and imaginary part."""
    pairs = np.stack([rows, 1j * np.reshape(imaginary_share, (-1, 1)) * rows], axis=1)
    return np.ascontiguousarray(pairs.reshape(2 * len(rows), rows.shape[1])).view(float)


def real_places(parameters: IntArray) -> IntArray:
    """Where the real and imaginary parts of these complex parameters are."""
    return np.asarray(np.column_stack([2 * parameters, 2 * parameters + 1]).ravel(), np.intp)


def circular_covariance(rows: ComplexArray) -> RealArray:
    """Of the channels' real and imaginary parts, if each row has an amplitude of unit variance and any angle."""
    real = real_rows(rows)
    return real.T @ real / 2
