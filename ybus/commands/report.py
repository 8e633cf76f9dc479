"""`ybus report`."""

from pathlib import Path
from typing import Annotated

import typer

from ybus.remote import LOCAL_URL, Feeder, Url, chosen_feeder, service_at


def command(
    feeder: Feeder = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.html", help="By default, FEEDER.html.")] = None,
    url: Url = LOCAL_URL,
) -> None:
    """Write a feeder's findings, diagram, tables and events as one HTML file."""
    from ybus.display import labelled
    from ybus.output import write_whole
    from ybus.recordings.sending import fetch_definition
    from ybus.report import Subject, render

    with service_at(url) as client:
        feeder = chosen_feeder(client, feeder)
        topology = client.topology(feeder, fresh=True).document()
        definition = fetch_definition(client, feeder)
        meters = client.meters(feeder).document()["meters"]
        # A live feeder moves on between the reads, and a later event would contradict the states.
        until = topology["t"] or 0
        events = [event.document() for event in client.events(feeder) if event.detected_t <= until or event.meter]
        source = f"Feeder {feeder} of the service at {client.url}"
        subject = Subject(
            labelled(feeder, definition.name), definition, topology, meters, events, client.counters(feeder), [source]
        )
    write_whole(out or Path(f"{feeder}.html"), render(subject))
