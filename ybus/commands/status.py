"""`ybus status`."""

import json
from typing import Annotated

import typer

from ybus.remote import LOCAL_URL, Fresh, Json, Url, service_at


def command(
    feeder: Annotated[
        str | None, typer.Argument(help="A feeder to show in detail. By default, all are listed.")
    ] = None,
    url: Url = LOCAL_URL,
    fresh: Fresh = False,
    as_json: Json = False,
) -> None:
    """List a service's feeders, or show one's problems, counters and setpoints."""
    from ybus import display

    with service_at(url) as client:
        if feeder is None:
            for each in client.feeders() if fresh else ():
                client.counters(each["id"], fresh=True)
            feeders = client.feeders()
            print(json.dumps({"feeders": feeders}, indent=2) if as_json else display.feeders_table(feeders))
            return
        topology, counters = client.topology(feeder, fresh=fresh), client.counters(feeder, fresh=fresh)
        setpoints = client.setpoints(feeder, fresh=fresh, observe=True)
        summary = {} if as_json else next((each for each in client.feeders() if each["id"] == feeder), {})
    if as_json:
        verdict = topology.model_dump(mode="json", include={"status", "expected_error", "problems"})
        print(json.dumps({"id": feeder, **verdict, "counters": counters, "setpoints": setpoints.document()}, indent=2))
    else:
        if needed := display.attention(summary):
            print(f"needs attention: {needed}")
        print(display.verdict(topology), display.counters_text(counters), display.setpoints_text(setpoints), sep="\n")
