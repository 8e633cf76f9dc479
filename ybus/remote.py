"""What the commands that talk to a running service have in common."""

import difflib
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Annotated, Any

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
        with Client(url, patience=0) as client, _warnings_shown():
            try:
                yield client
            except ClientError as error:
                if error.code == "unknown_feeder":
                    error.detail = _with_those_that_exist(client, error.detail)
                raise
    except ClientError as error:
        remedy = _REMEDIES.get(error.status or error.code, "")
        detail = error.detail.replace("?reset=true", "--reset")
        raise Refusal(printable(detail) + remedy) from None


@contextmanager
def _warnings_shown() -> Iterator[None]:
    """The service's warnings, each once and without Python's file and line."""
    from ybus.client import ServiceWarning
    from ybus.textfiles.decoding import printable

    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if category is ServiceWarning:
            print(f"warning: {printable(str(message))}", file=sys.stderr)
        else:
            usual(message, category, *place, **more)

    with warnings.catch_warnings(action="default", category=ServiceWarning):
        warnings.showwarning = show
        yield


def _with_those_that_exist(client: "Client", detail: str) -> str:
    from ybus.client import ClientError

    fault = detail.partition(";")[0]
    # A gateway's token may not list feeders.
    with suppress(ClientError):
        return f"{fault}; {existing([str(each['id']) for each in client.feeders()], near=fault.split()[-1])}"
    return f"{fault}; `ybus declare` makes one"


def existing(ids: list[str], near: str) -> str:
    """The feeders that exist, those most like `near` first."""
    if not ids:
        return "the service has none yet, and `ybus declare` makes one"
    ranked = sorted(ids, key=lambda name: -difflib.SequenceMatcher(None, near.lower(), name.lower()).ratio())
    others = f" and {len(ids) - _FEEDERS_NAMED:,} more" if len(ids) > _FEEDERS_NAMED else ""
    return f"the service has {', '.join(ranked[:_FEEDERS_NAMED])}{others}"


def chosen_feeder(client: "Client", feeder: str | None) -> str:
    if feeder is not None:
        return feeder
    ids = [str(each["id"]) for each in client.feeders()]
    if not ids:
        raise Refusal(f"{client.url} has no feeders yet; `ybus simulate D` makes one")
    if len(ids) > 1:
        raise Refusal(f"name one of the {len(ids)} feeders, such as {', '.join(ids[:_FEEDERS_NAMED])}")
    return ids[0]
