"""Everything that one round of setpoints depends on."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from estimator.arrays import BoolArray
from estimator.design.limits import Limits
from estimator.design.objective import LeastSquaresGain, Objective
from estimator.design.plan import Plan
from estimator.measurement.conditioning import DEAD_VOLTAGE
from estimator.network import Network
from estimator.online import Estimator, Method
from estimator.results import Estimate, OperatingPoint
from estimator.rls.recursion import free_directions


@dataclass(frozen=True)
class Situation:
    """A snapshot, so that samples can go on arriving while a round is solved, in this process or another.

    `switched` says that a change has been reported since the `previous` plan. With `ideal_controllers`, as in the
    paper, every DER is taken on trust to obey at once and exactly.
    """

    network: Network
    method: Method
    limits: Limits
    estimate: Estimate
    point: OperatingPoint | None
    objective: Objective
    round: int
    previous: Plan | None = None
    switched: bool = False
    ideal_controllers: bool = False

    @property
    def dangling(self) -> BoolArray:
        """The nodes that a model leaves without supply on purpose, as beyond an open switch."""
        network, dead = self.network, set(self.estimate.dead_buses)
        if not network.modelled or self.point is None:
            return np.zeros(len(network.nodes), bool)
        idle = [bus.kind in ("load", "junction") and bus.id not in dead for bus in network.buses]
        return np.asarray(np.array(idle)[network.node_bus] & (np.abs(self.point.v) < DEAD_VOLTAGE))

    @classmethod
    def of(
        cls, estimator: Estimator, limits: Limits, round: int, previous: Plan | None = None, switched: bool = False
    ) -> Self:
        objective = estimator.sample_information() or least_squares_gain(estimator)
        estimate, point = estimator.estimate(), estimator.operating_point()
        return cls(estimator.network, estimator.method, limits, estimate, point, objective, round, previous, switched)


def least_squares_gain(estimator: Estimator) -> LeastSquaresGain:
    """The paper's criterion on the voltages that `estimator` has seen."""
    network = estimator.network
    phases = np.unique([phase for _, phase in network.nodes], return_inverse=True)[1]
    directions = free_directions(len(phases), laplacian=network.structure == "laplacian", groups=phases)
    return LeastSquaresGain(estimator.voltage_factor(), directions, estimator.forgetting)
