"""`ybus delete`."""

import sys
from typing import Annotated

import typer

from ybus.refusal import Refusal
from ybus.remote import LOCAL_URL, Url, service_at


def command(
    feeder: Annotated[str, typer.Argument(help="The feeder's id.")],
    url: Url = LOCAL_URL,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first, as a terminal otherwise does.")] = False,
) -> None:
    """Delete a feeder with all that it has learnt, and its events."""
    with service_at(url) as client:
        if not yes and sys.stdin.isatty() and not typer.confirm(f"Delete {feeder}, with all that it has learnt?"):
            raise Refusal("nothing was deleted")
        client.delete(feeder)
    print(f"deleted {feeder}")
