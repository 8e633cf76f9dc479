"""A capture as CSV, a row for each phasor."""

import csv
import math
from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import TextIO

from ybus.c37118.data import DataFrame
from ybus.c37118.decoder import Decoder
from ybus.c37118.quality import status_fault
from ybus.refusal import Refusal
from ybus.textfiles.decoding import open_bytes, printable

_HEADER = ("frame", "soc", "fracsec", "station", "channel", "magnitude", "degrees")
_PACKET_CAPTURES = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\x0a\x0d\x0d\x0a")
_READ_BYTES = 2**16


def list_capture(path: Path, out: TextIO, decimals: int) -> list[str]:
    """Write the capture's phasors to `out`, and return what a reader should be warned of."""
    decoder = Decoder()
    writer = csv.writer(out, lineterminator="\n")
    flagged: Counter[str] = Counter()
    number = -1
    for number, data in enumerate(_data_frames(path, decoder)):
        if number == 0:
            writer.writerow(_HEADER)
        for reading in data.readings():
            station = _cell(reading.station.name)
            if fault := data.fault() or status_fault(reading.stat):
                flagged[f'frames of station "{station}" are listed but marked unusable: {fault}'] += 1
            for channel, phasor in zip(reading.station.channels, reading.phasors, strict=True):
                values = [f"{x:.{decimals}f}" for x in (phasor[0], math.degrees(phasor[1]))] if phasor else ["", ""]
                writer.writerow([number, data.frame.soc, data.frame.fracsec, station, _cell(channel.name), *values])
    skipped = [f"skipped {count:,} {cause}" for cause, count in decoder.losses.items()]
    if number < 0:
        raise Refusal("; ".join([f"{path} holds no C37.118 data frame that can be decoded", *skipped]))
    return skipped + [f"{count:,} {what}" for what, count in flagged.items()]


def _data_frames(path: Path, decoder: Decoder) -> Iterator[DataFrame]:
    with open_bytes(path) as (_, capture):
        if capture.peek(4).startswith(_PACKET_CAPTURES):
            raise Refusal(
                f"{path} is a packet capture, and decode needs the bytes of the stream alone; "
                "in Wireshark, choose Follow Stream, show the data as Raw, and save that"
            )
        while piece := capture.read(_READ_BYTES):
            yield from decoder.feed(piece)
    yield from decoder.feed(b"", last=True)


@cache
def _cell(name: str) -> str:
    """A device's name as text that a spreadsheet will not run as a formula."""
    return "'" * name.startswith(("=", "+", "-", "@")) + printable(name)
