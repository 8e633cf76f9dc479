"""`ybus events`."""

import json
import sys
from contextlib import suppress
from itertools import chain
from typing import Annotated

import typer

from ybus.remote import LOCAL_URL, Feeder, Fresh, Url, chosen_feeder, service_at


def command(
    feeder: Feeder = None,
    url: Url = LOCAL_URL,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on printing events as they happen.")] = False,
    after: Annotated[int, typer.Option(min=0, metavar="ID", help="Leave out this event and those before.")] = 0,
    fresh: Fresh = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print each event as a line of JSON.")] = False,
) -> None:
    """List a feeder's events, oldest first."""
    from ybus.display import event_text

    with service_at(url) as client, suppress(KeyboardInterrupt):
        feeder = chosen_feeder(client, feeder)
        past = client.events(feeder, after=after, fresh=fresh)
        if not past:
            print("no events so far", file=sys.stderr, flush=True)
        future = client.follow_events(feeder, after=past[-1].id if past else after) if follow else ()
        for event in chain(past, future):
            print(json.dumps(event.document()) if as_json else f"{event.id:>4}  {event_text(event)}", flush=True)
