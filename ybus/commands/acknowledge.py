"""`ybus acknowledge`."""

from typing import Annotated

import typer

from ybus.remote import LOCAL_URL, Url, service_at


def command(
    feeder: Annotated[str, typer.Argument(help="The feeder's id.")],
    events: Annotated[list[int], typer.Argument(min=1, help="The events' ids, as `ybus events` lists them.")],
    note: Annotated[str, typer.Option(help="What was found or done. Every reader sees it.")] = "",
    url: Url = LOCAL_URL,
) -> None:
    """Say that events have been seen, under the name of your token."""
    from ybus.display import event_text

    with service_at(url) as client:
        for event in events:
            print(f"{event:>4}  {event_text(client.acknowledge(feeder, event, note))}")
