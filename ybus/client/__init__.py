"""The Python client of the service."""

from ybus.client.client import Client
from ybus.client.connection import ClientError, ServiceWarning
from ybus.client.replies import (
    Ack,
    Admittance,
    Changes,
    Declaration,
    Equipment,
    Event,
    Fates,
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
    "Changes",
    "Client",
    "ClientError",
    "Declaration",
    "Equipment",
    "Event",
    "Fates",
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
