"""`ybus backup`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    file: Annotated[Path, typer.Argument(help="The ZIP file to write.")],
    url: Annotated[str, typer.Option(envvar="YBUS_URL", help="The service.")] = "http://127.0.0.1:8000",
    feeder: Annotated[list[str] | None, typer.Option(help="Save only this feeder; may be repeated.")] = None,
) -> None:
    """Save a running service's feeders to a file, with their state, backlog and events."""
    from ybus.backups import back_up

    for feeder_id in back_up(file, url, feeder or []):
        print(f"saved {feeder_id}")
