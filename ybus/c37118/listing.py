"""A capture as CSV, a row for each phasor."""

import csv
import math
from collections import Counter
from functools import cache
from pathlib import Path
from typing import TextIO

from ybus.c37118.capture import Capture
from ybus.c37118.quality import status_fault
from ybus.progress import progress
from ybus.textfiles.decoding import printable

_HEADER = ("frame", "soc", "fracsec", "station", "channel", "magnitude", "degrees")


def list_capture(path: Path, out: TextIO, decimals: int) -> list[str]:
    """Write the capture's phasors to `out`, and return what a reader should be warned of."""
    capture = Capture(path)
    writer = csv.writer(out, lineterminator="\n")
    flagged: Counter[str] = Counter()
    # On a terminal the rows themselves show progress, and a bar would be drawn among them.
    with progress("Decoding", path.stat().st_size if path.is_file() else 0, quiet=out.isatty()) as show:
        for number, data in enumerate(capture.data_frames()):
            if number == 0:
                writer.writerow(_HEADER)
            for reading in data.readings():
                station = _cell(reading.station.name)
                if fault := data.fault() or status_fault(reading.stat):
                    flagged[f'frames of station "{station}" are listed but marked unusable: {fault}'] += 1
                for channel, phasor in zip(reading.station.channels, reading.phasors, strict=True):
                    values = [f"{x:.{decimals}f}" for x in (phasor[0], math.degrees(phasor[1]))] if phasor else ["", ""]
                    writer.writerow([number, data.frame.soc, data.frame.fracsec, station, _cell(channel.name), *values])
            show(capture.position)
    return capture.skipped + [f"{count:,} {what}" for what, count in flagged.items()]


@cache
def _cell(name: str) -> str:
    """A device's name as text that a spreadsheet will not run as a formula."""
    return "'" * name.startswith(("=", "+", "-", "@")) + printable(name)
