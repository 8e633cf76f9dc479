"""`ybus export`."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from ybus.refusal import Refusal
from ybus.remote import LOCAL_URL, Feeder, Fresh, Url, chosen_feeder, service_at

Format = Literal["pandapower", "matpower", "opendss", "csv", "npz", "mtx"]
_BY_SUFFIX: dict[str, Format] = {".json": "pandapower", ".m": "matpower", ".dss": "opendss"}
_BY_SUFFIX |= {".csv": "csv", ".npz": "npz", ".mtx": "mtx"}


def command(
    feeder: Feeder = None,
    format: Annotated[
        Format | None, typer.Option(help="A tool's model, or the matrix. By default, what the file's name implies.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default, standard output.")] = None,
    url: Url = LOCAL_URL,
    fresh: Fresh = False,
) -> None:
    """Write the identified network for another tool, or its admittance matrix."""
    from ybus.output import write_whole

    if (chosen := format or _BY_SUFFIX.get(out.suffix.lower() if out else "")) is None:
        raise Refusal(f"give --format, or --out with a name that ends in {', '.join(_BY_SUFFIX)}")
    if chosen == "npz" and out is None and sys.stdout.isatty():
        raise Refusal("an npz file is not text; give --out FILE.npz")
    with service_at(url) as client:
        content = client.export(chosen_feeder(client, feeder), chosen, fresh=fresh)
    if out is None:
        sys.stdout.buffer.write(content)
    else:
        write_whole(out, content)
