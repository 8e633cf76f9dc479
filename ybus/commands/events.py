"""`ybus events`."""

import json
import sys
from contextlib import suppress
from itertools import chain
from typing import Annotated, Any

import typer

from ybus.refusal import Refusal
from ybus.remote import LOCAL_URL, Feeder, Fresh, Url, chosen_feeder, service_at

_TIME = "epoch seconds, or such as 2026-01-01T00:00:00Z"


def command(
    feeder: Feeder = None,
    url: Url = LOCAL_URL,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on printing events as they happen.")] = False,
    after: Annotated[int, typer.Option(min=0, metavar="ID", help="Leave out this event and those before.")] = 0,
    fresh: Fresh = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print each event as a line of JSON.")] = False,
    every_feeder: Annotated[bool, typer.Option("--all", help="List the events of all feeders.")] = False,
    kind: Annotated[
        list[str] | None, typer.Option(help="Only this kind, such as line_opened; may be repeated.")
    ] = None,
    element: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Only those of this element or meter; may be repeated.")
    ] = None,
    since: Annotated[str | None, typer.Option(metavar="TIME", help=f"From this time on: {_TIME}.")] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Before this time.")] = None,
    unacknowledged: Annotated[bool, typer.Option("--unacknowledged", help="Only alarms that still wait.")] = False,
) -> None:
    """List a feeder's events, or those of all feeders, oldest first."""
    from ybus.display import event_text

    if every_feeder and (feeder or follow or after):
        raise Refusal("--all goes with no feeder, --follow or --after; to follow all feeders, set YBUS_WEBHOOK_URL")
    wanted: dict[str, Any] = {"kinds": kind or (), "elements": element or (), "since": since, "until": until}
    wanted["unacknowledged"] = unacknowledged
    with service_at(url) as client, suppress(KeyboardInterrupt):
        if every_feeder:
            past = list(client.all_events(fresh=fresh, **wanted))[::-1]
        else:
            feeder = chosen_feeder(client, feeder)
            past = client.events(feeder, after=after, fresh=fresh, **wanted)
        if not past:
            print("no such events" if any(wanted.values()) else "no events so far", file=sys.stderr, flush=True)
        future = (
            client.follow_events(feeder, after=past[-1].id if past else after, **wanted) if feeder and follow else ()
        )
        width = max((len(event.feeder or "") for event in past), default=0)
        for event in chain(past, future):
            row = (event.feeder or "").ljust(width) + f" {event.id:>3}  {event_text(event)}"
            print(json.dumps(event.document()) if as_json else row, flush=True)
