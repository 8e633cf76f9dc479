"""What the commands that talk to a running service have in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from ybus.refusal import Refusal

if TYPE_CHECKING:
    from ybus.client import Client

Url = Annotated[str, typer.Option(envvar="YBUS_URL", help="The service. Its token is taken from YBUS_TOKEN.")]
Feeder = Annotated[str | None, typer.Argument(help="The feeder's id. It may be left out if there is only one.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")]
Fresh = Annotated[bool, typer.Option("--fresh", help="Wait until every sample sent so far is taken in.")]
LOCAL_URL = "http://127.0.0.1:8000"

_REMEDIES = {"unreachable": "; is `ybus serve` running there?", 401: "; set YBUS_TOKEN to a valid token"}
_FEEDERS_NAMED = 10


@contextmanager
def service_at(url: str) -> Iterator["Client"]:
    """A client whose failures are refusals. It retries nothing until told to, so that a wrong URL shows at once."""
    from ybus.client import Client, ClientError
    from ybus.textfiles.decoding import printable

    try:
        with Client(url, patience=0) as client:
            yield client
    except ClientError as error:
        remedy = _REMEDIES.get(error.status or error.code, "")
        raise Refusal(printable(error.detail) + remedy) from None


def chosen_feeder(client: "Client", feeder: str | None) -> str:
    if feeder is not None:
        return feeder
    ids = [str(each["id"]) for each in client.feeders()]
    if not ids:
        raise Refusal(f"{client.url} has no feeders yet; `ybus simulate D` makes one")
    if len(ids) > 1:
        raise Refusal(f"name one of the {len(ids)} feeders, such as {', '.join(ids[:_FEEDERS_NAMED])}")
    return ids[0]
