"""`ybus declare`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ybus.remote import LOCAL_URL, Url, service_at


def command(
    definition: Annotated[Path, typer.Argument(help="A feeder definition, as JSON.")],
    feeder: Annotated[str, typer.Option(metavar="ID", help="The feeder's id, new or existing.")],
    url: Url = LOCAL_URL,
    reset: Annotated[bool, typer.Option("--reset", help="Discard what the feeder has learnt, and its events.")] = False,
) -> None:
    """Declare a feeder to a service, or change one. A change keeps what was learnt."""
    from ybus.textfiles import read_definition
    from ybus.textfiles.decoding import printable

    document = read_definition(definition).model_dump(mode="json", exclude_unset=True)
    with service_at(url) as client:
        for warning in client.declare(feeder, document, reset=reset):
            print(f"warning: {printable(warning.detail)}", file=sys.stderr)
        print(f"declared {feeder}: {client.url}/#/feeders/{feeder}")
