"""The mathematics of ybus: arrays in, arrays out, with no I/O and no clock. Everything is per unit.

    estimator = Estimator(Network([Bus("source", "slack"), Bus("house")], [Line("source", "house")]))
    events = estimator.update(v, i)
    estimator.estimate().admittance

The names exported here are the public interface. The modules behind them may change.
"""

from estimator.network import Bus, Line, Meter, Network, NetworkError, Noise
from estimator.online import Estimator, conflict
from estimator.results import Estimate, Event, LineEstimate, Problem

__all__ = [
    "Bus",
    "Estimate",
    "Estimator",
    "Event",
    "Line",
    "LineEstimate",
    "Meter",
    "Network",
    "NetworkError",
    "Noise",
    "Problem",
    "conflict",
]
