"""The Python client of the service."""

from ybus.client.client import Client
from ybus.client.connection import ClientError, ServiceWarning
from ybus.client.replies import (
    Ack,
    Admittance,
    Equipment,
    Event,
    Line,
    Meter,
    Meters,
    Problem,
    Rejection,
    Setpoint,
    Setpoints,
    Topology,
)

__all__ = [
    "Ack",
    "Admittance",
    "Client",
    "ClientError",
    "Equipment",
    "Event",
    "Line",
    "Meter",
    "Meters",
    "Problem",
    "Rejection",
    "ServiceWarning",
    "Setpoint",
    "Setpoints",
    "Topology",
]
