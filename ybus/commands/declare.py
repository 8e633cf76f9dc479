"""`ybus declare`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ybus.remote import LOCAL_URL, Url, service_at

if TYPE_CHECKING:
    from ybus.client import Fates

_MOST_NAMED = 10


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
        reply = client.put_definition(feeder, document, reset=reset)
        for warning in reply.warnings:
            print(f"warning: {printable(warning.detail)}", file=sys.stderr)
        print(f"declared {feeder}: {client.url}/#/feeders/{feeder}")
    if changes := reply.changes:
        for kind, fates in (("buses", changes.buses), ("lines", changes.lines), ("meters", changes.meters)):
            print(f"  {kind}: {printable(_summary(fates))}")


def _summary(fates: "Fates") -> str:
    renamed = [f"{old} to {new}" for old, new in fates.renamed.items()]
    parts = [f"kept {len(fates.kept)}"]
    for verb, names in (("renamed", renamed), ("added", fates.added), ("removed", fates.removed)):
        if names:
            rest = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            parts.append(f"{verb} {', '.join(names[:_MOST_NAMED])}{rest}")
    return "; ".join(parts)
