import sys
from pathlib import Path
from typing import Annotated

import typer


def command(
    capture: Annotated[Path, typer.Argument(help="A pcap or pcapng file, or the bytes of a C37.118.2 stream.")],
    decimals: Annotated[int, typer.Option(min=0, max=12, help="Decimals of magnitudes and angles.")] = 3,
) -> None:
    """Print the phasors of a C37.118 capture as CSV."""
    from ybus.c37118.listing import list_capture

    for warning in list_capture(capture, sys.stdout, decimals):
        print(f"{capture}: {warning}", file=sys.stderr)
