"""A record's channels as the columns of a table."""

import re
from collections.abc import Sequence

from ybus.recordings.comtrade.configuration import Analog, Digital
from ybus.recordings.dialects import plain_headings
from ybus.recordings.names import UNITS, PhasorName, recognise
from ybus.textfiles.decoding import fold

# The phase field of a phasor: its phase or sequence, then magnitude, angle, real or imaginary part, as in Am and Pa.
_PHASE_FIELD = re.compile(r"(?P<phase>ab|bc|ca|[abcrstp+n0-9-])?(?P<part>[mari])?")
_PHASES = {"r": "a", "s": "b", "t": "c", "p": "+", "-": "2"}
_PARTS = {"m": "mag", "a": "angle", "r": "re", "i": "im"}


def measure(analog: Analog) -> str | None:
    """v, i or angle, if its unit tells."""
    unit = UNITS.get(fold(analog.unit))
    return unit.measures[0] if unit and len(unit.measures) == 1 else None


def is_second_part(analog: Analog, heading: str) -> bool:
    """Whether it is an angle or an imaginary part, which no waveform has."""
    name = recognise(plain_headings([heading])[0].text)
    return measure(analog) == "angle" or (isinstance(name, PhasorName) and name.part in ("angle", "im"))


def analog_headings(analogs: Sequence[Analog]) -> list[str]:
    """Each channel's name, completed by its phase field and its unit where it does not tell all."""
    headings = []
    quantity: str | None = None
    for analog, plain in zip(analogs, plain_headings([analog.name for analog in analogs]), strict=True):
        # An angle is that of the magnitude before it.
        quantity = quantity if measure(analog) == "angle" else measure(analog)
        name = recognise(plain.text)
        # For an angle, Ca is that of phase c, and not of the voltage from c to a.
        field = _PHASE_FIELD.fullmatch("c" if analog.phase == "ca" and measure(analog) == "angle" else analog.phase)
        phase = _PHASES.get(field["phase"], field["phase"]) if field else None
        part = _PARTS[field["part"]] if field and field["part"] else "angle" if measure(analog) == "angle" else ""
        heading = analog.name
        if isinstance(name, PhasorName) and (name.phase or not phase):
            heading += f" {part}" * (name.part == "complex")
        elif isinstance(name, PhasorName):
            part = part if name.part == "complex" else name.part
            heading = f"{name.bus or ''} {name.quantity}{phase} {part}"
        elif quantity in ("v", "i") and phase and part:
            heading = f"{analog.name.rpartition(':')[0]} {quantity}{phase} {part}"
        headings.append(heading.strip() + f" ({analog.unit})" * bool(analog.unit))
    return headings


def status_words(digitals: Sequence[Digital]) -> dict[str, int]:
    """Each station's heading, and the first of the 16 channels S0 to SF that are the bits of its STAT word."""
    bits = [f"s{bit:x}" for bit in range(16)]
    phases = [digital.phase for digital in digitals]
    return {_status_heading(digitals[k].name): k for k in range(len(digitals)) if phases[k : k + 16] == bits}


def time_quality_bits(digitals: Sequence[Digital]) -> int | None:
    """The first of the channels that are the bits of the frames' time quality."""
    return next((k for k, digital in enumerate(digitals[:-7]) if fold(digital.name) == "tq_cnt0"), None)


def _status_heading(first_bit: str) -> str:
    owner = re.sub(r"[\W_]*TRG1$", "", first_bit, flags=re.IGNORECASE)
    owner = re.sub(r"[:-](\w{0,4}(status|flag)\w*|\w{0,3}S|SF)$", "", owner, flags=re.IGNORECASE)
    return f"{owner} Status (dec)".strip()
