"""The grid and its meters as they are declared, and the admittance matrix that follows from their parameters."""

from estimator.network.components import (
    Bus,
    BusKind,
    BusMeter,
    Line,
    Measures,
    Meter,
    NetworkError,
    Noise,
    Structure,
    VoltageConnection,
)
from estimator.network.declaration import Network

__all__ = [
    "Bus",
    "BusKind",
    "BusMeter",
    "Line",
    "Measures",
    "Meter",
    "Network",
    "NetworkError",
    "Noise",
    "Structure",
    "VoltageConnection",
]
