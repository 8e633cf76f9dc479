"""The grid and its meters as they are declared, and the admittance matrix that follows from their parameters."""

from estimator.network.components import (
    Bus,
    BusKind,
    BusMeter,
    Line,
    Load,
    Measures,
    Meter,
    NetworkError,
    Noise,
    State,
    Structure,
    VoltageConnection,
)
from estimator.network.declaration import Network
from estimator.network.equipment import Capacitor, Reactor, Regulation, TapChanger, Transformer, Winding

__all__ = [
    "Bus",
    "BusKind",
    "BusMeter",
    "Capacitor",
    "Line",
    "Load",
    "Measures",
    "Meter",
    "Network",
    "NetworkError",
    "Noise",
    "Reactor",
    "Regulation",
    "State",
    "Structure",
    "TapChanger",
    "Transformer",
    "VoltageConnection",
    "Winding",
]
