"""IEEE C37.118.2, the protocol of phasor measurement units: bytes in, phasors out. No sockets."""

from ybus.c37118.configuration import Channel, Configuration, Station
from ybus.c37118.data import DataFrame, Reading
from ybus.c37118.decoder import Decoder
from ybus.c37118.framing import Command, command_frame

__all__ = ["Channel", "Command", "Configuration", "DataFrame", "Decoder", "Reading", "Station", "command_frame"]
