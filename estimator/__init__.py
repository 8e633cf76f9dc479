"""The mathematics of ybus: arrays in, arrays out, with no I/O and no clock. Everything is per unit.

    estimator = Estimator(Network([Bus("source", "slack"), Bus("house")], [Line("source", "house")]))
    events = estimator.update(v, i)
    estimator.estimate().admittance

The names exported here are the public interface. The modules behind them may change.
"""

from estimator.network import (
    Bus,
    Capacitor,
    Line,
    Load,
    Meter,
    Network,
    NetworkError,
    Noise,
    Reactor,
    Regulation,
    TapChanger,
    Transformer,
    Winding,
)
from estimator.online import Estimator, conflict
from estimator.results import Estimate, Event, LineEstimate, Problem

__all__ = [
    "Bus",
    "Capacitor",
    "Estimate",
    "Estimator",
    "Event",
    "Line",
    "LineEstimate",
    "Load",
    "Meter",
    "Network",
    "NetworkError",
    "Noise",
    "Problem",
    "Reactor",
    "Regulation",
    "TapChanger",
    "Transformer",
    "Winding",
    "conflict",
]
