"""`ybus restore`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    file: Annotated[Path, typer.Argument(help="A file that `ybus backup` wrote.")],
    url: Annotated[str, typer.Option(envvar="YBUS_URL", help="The service.")] = "http://127.0.0.1:8000",
    feeder: Annotated[list[str] | None, typer.Option(help="Restore only this feeder; may be repeated.")] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Overwrite existing feeders. A pause stays in force.")
    ] = False,
) -> None:
    """Load the feeders of a backup into a running service, where they carry on."""
    from ybus.backups import restore

    for feeder_id in restore(file, url, feeder or [], replace=replace):
        print(f"restored {feeder_id}", flush=True)
