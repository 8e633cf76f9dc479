"""`ybus history`."""

import json
from typing import Annotated

import typer

from ybus.remote import LOCAL_URL, Fresh, Json, Url, service_at


def command(
    feeder: Annotated[str, typer.Argument(help="The feeder's id.")],
    element: Annotated[str, typer.Argument(help="The id of a line, a section or a piece of equipment.")],
    url: Url = LOCAL_URL,
    fresh: Fresh = False,
    as_json: Json = False,
) -> None:
    """Show how an element's impedance and state have changed."""
    from ybus.display import history_text

    with service_at(url) as client:
        histories = client.history(feeder, element, fresh=fresh)
    print(json.dumps({"elements": histories}, indent=2) if as_json else "\n\n".join(map(history_text, histories)))
