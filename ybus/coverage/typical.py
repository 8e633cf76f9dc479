"""A model just as it is on record, under its typical loads."""

import numpy as np

from estimator import Network
from estimator.measurement.noise import BandNoise
from estimator.modelled.feeder import Feeder, Response

# How far a load moves from one sample to the next, relative to its size.
LOAD_STEP = 0.01


class Typical:
    """`readings` are what its channels read, and `noise` is that of one sample, as the meters are declared."""

    def __init__(self, network: Network) -> None:
        self.network, feeder = network, Feeder.of(network)
        self.circuit, self.loads, self.source = feeder.circuit, feeder.loads, feeder.source
        self.response = Response(feeder, self.circuit.recorded, np.zeros(feeder.parameters.count, complex))
        self.excitation = feeder.excitation(feeder.source, feeder.loads.typical.astype(complex))
        self.readings = self.excitation @ self.response.reduction.response
        self.live = self.response.live(network.channels.metered)
        self.polarity = feeder.layout.polarity
        self.noise = BandNoise.declared(network)
