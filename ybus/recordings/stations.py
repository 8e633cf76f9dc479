"""What the channels of a C37.118 station measure, by their names and by what their configuration says."""

from collections.abc import Container
from dataclasses import replace

from ybus.c37118 import Channel
from ybus.c37118.quality import Doubt
from ybus.recordings.names import PhasorName, Quantity, recognise
from ybus.textfiles.decoding import quoted


def quantity_of(channel: Channel) -> Quantity:
    return "i" if channel.is_current else "v"


def recognise_channel(channel: Channel, meters: Container[str] = ()) -> PhasorName | None:
    """A channel is named like a recording's column, or by its phase alone. CFG-3 tells the phase whatever the name."""
    name = recognise(channel.name, meters)
    if not isinstance(name, PhasorName):
        name = recognise(f"{channel.name} {quantity_of(channel)}", meters)
        name = name if isinstance(name, PhasorName) and name.phase else None
    if channel.component and not (name and name.phase and not name.phase.isdigit()):
        return replace(name or PhasorName(None, "", quantity_of(channel), "complex", None), phase=channel.component)
    return name


def type_fault(channel: Channel, quantity: Quantity, accepted: Container[Doubt]) -> str | None:
    """Why the channel cannot be taken for this quantity, if the configuration says that it is the other."""
    if quantity == quantity_of(channel) or "phasor_type" in accepted:
        return None
    stated, wanted = ("current", "voltage") if channel.is_current else ("voltage", "current")
    return f"channel {quoted(channel.name)} is a {stated} by the stream's configuration, not a {wanted}"
