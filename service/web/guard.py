"""Lets a request in, or says why not."""

import logging
from typing import Annotated, Any
from urllib.parse import urlsplit

from fastapi import Depends, Path
from starlette.datastructures import Headers
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.access import ALLOWED, Action, Caller, Tokens
from service.errors import ServiceError
from service.settings import is_loopback
from service.store.feeders import FeederStore
from service.store.journal import Journal
from service.store.layout import FEEDER_ID
from service.web.parameters import WARNING_HEADER, unknown_parameters
from service.web.problems import problem_response

log = logging.getLogger(__name__)

FeederId = Annotated[
    str,
    Path(pattern=FEEDER_ID, description="Up to 64 letters, digits, dots, dashes and underscores.", examples=["north"]),
]


def unauthorized() -> ServiceError:
    return ServiceError(401, "unauthorized", "send a token that the service knows, as `Authorization: Bearer TOKEN`")


def _from_a_web_page(headers: Headers) -> ServiceError | None:
    """With no tokens, being on this machine is the credential, and any page in a browser here has it. A page that
    calls us directly betrays itself by its Origin, and one that points its own name at 127.0.0.1 by its Host."""
    host, origin = headers.get("host", ""), headers.get("origin")
    try:
        local = is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        local = False
    if not local:
        return ServiceError(403, "foreign_host", "without tokens the service answers only to localhost or its address")
    if origin is not None and origin not in (f"http://{host}", f"https://{host}"):
        return ServiceError(403, "foreign_origin", "without tokens the service answers no page but its own")
    return None


def _with_warning(scope: Scope, send: Send) -> Send:
    """By the time that a reply starts, the router has put the route into the scope."""

    async def sending(message: Message) -> None:
        starts = message["type"] in ("http.response.start", "websocket.accept", "websocket.http.response.start")
        if starts and (unknown := unknown_parameters(HTTPConnection(scope))):
            warning = (WARNING_HEADER.lower().encode(), unknown.encode())
            message = {**message, "headers": [*(message.get("headers") or ()), warning]}
        await send(message)

    return sending


class Guard:
    """Stands before all routing, so that no route under /v1 can forget to ask for a token."""

    def __init__(self, app: ASGIApp, tokens: Tokens) -> None:
        self._app, self._tokens = app, tokens

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "lifespan" and (refusal := self._refusal(scope)):
            await problem_response(refusal)(scope, receive, send)
        else:
            await self._app(scope, receive, _with_warning(scope, send) if scope.get("query_string") else send)

    def _refusal(self, scope: Scope) -> ServiceError | None:
        headers = Headers(scope=scope)
        scope["caller"] = self._tokens.identify(headers.get("authorization"))
        if not self._tokens.required:
            return _from_a_web_page(headers)
        return unauthorized() if scope["caller"] is None and scope["path"].startswith("/v1") else None


def caller_of(connection: HTTPConnection) -> Caller:
    if not isinstance(caller := connection.scope["caller"], Caller):
        raise unauthorized()
    return caller


def store_of(connection: HTTPConnection) -> FeederStore:
    store: FeederStore = connection.app.state.store
    return store


def journal_of(connection: HTTPConnection) -> Journal:
    """For a route that has been let in by one of the dependencies below."""
    journal: Journal = connection.app.state.journal
    return journal


def permitted(connection: HTTPConnection, action: Action) -> FeederStore:
    """The store, for a caller who may do `action` on the feeder in the path."""
    caller, feeder_id = caller_of(connection), connection.path_params.get("feeder_id")
    if action not in ALLOWED[caller.role]:
        roles = " or ".join(role for role, actions in ALLOWED.items() if action in actions)
        raise ServiceError(403, "forbidden", f"this needs the role {roles}, and the token's is {caller.role}")
    if feeder_id is not None and not caller.reaches(feeder_id):
        raise ServiceError(403, "forbidden", "the token is limited to other feeders")
    return store_of(connection)


def audit(connection: HTTPConnection, message: str, **fields: object) -> None:
    feeder_id = connection.path_params["feeder_id"]
    log.info(message, extra={"feeder": feeder_id, "caller": caller_of(connection).name, **fields})


def _store_for(action: Action) -> Any:
    async def dependency(connection: HTTPConnection) -> FeederStore:
        return permitted(connection, action)

    return Depends(dependency)


# A route reaches the store only through one of these, and so must say who may call it.
ToDescribe = Annotated[FeederStore, _store_for("describe")]
ToSend = Annotated[FeederStore, _store_for("send")]
ToPoll = Annotated[FeederStore, _store_for("poll")]
ToRead = Annotated[FeederStore, _store_for("read")]
ToPause = Annotated[FeederStore, _store_for("pause")]
ToAcknowledge = Annotated[FeederStore, _store_for("acknowledge")]
ToAdminister = Annotated[FeederStore, _store_for("administer")]
