"""Turns every refusal into an RFC 9457 problem document."""

from http import HTTPStatus
from typing import Any

import orjson
from fastapi import FastAPI, Response
from fastapi.exceptions import RequestValidationError, WebSocketRequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, HTTPConnection
from starlette.routing import Match

from service.errors import Invalid, Malformed, ServiceError
from service.feeder.parsing import quoted
from service.store.failures import (
    CannotPersist,
    DiskFull,
    KeysDamaged,
    NotReplicated,
    RedisAway,
    RedisForbids,
    RedisFull,
)

MEDIA_TYPE = "application/problem+json"
RETRY_AFTER = 1
RETRYABLE = (429, 503)
REFUSALS = (ServiceError, RedisAway, KeysDamaged)
_METHODS = ("GET", "HEAD", "POST", "PUT", "DELETE")

MEANINGS = {
    400: "The body cannot be read.",
    401: "The token is missing or unknown.",
    403: "The token's role or feeders do not allow this, or the Host or Origin is foreign.",
    404: "There is no such feeder.",
    409: "The request is sound, but not for the feeder as it stands.",
    413: "The body is too large.",
    422: "A field or parameter is wrong; `detail` names it.",
    429: "The backlog is full, or the service too busy. Send the same batch again after `Retry-After` seconds.",
    503: "Redis is away or full, or this feeder has stopped. Try again after `Retry-After` seconds.",
}


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/ProblemDocument"}}}
    return {status: {"description": MEANINGS[status], "content": content} for status in statuses}


def as_refusal(error: Exception) -> ServiceError:
    match error:
        case ServiceError():
            return error
        case RedisFull():
            return ServiceError(503, "store_full", "Redis is out of memory; try again shortly")
        case DiskFull():
            return ServiceError(
                503, "disk_full", "Redis's disk is full; the service goes on by itself once it has room"
            )
        case CannotPersist():
            detail = "Redis takes no writes, since it cannot write to its disk; is the disk full? Redis's log says why"
            return ServiceError(503, "store_unwritable", detail)
        case NotReplicated():
            return ServiceError(503, "not_replicated", "too few of Redis's replicas answer; send this again shortly")
        case RedisForbids():
            return ServiceError(503, "store_forbids", f"Redis refuses the service's user: {error}")
        case RedisAway() | KeysDamaged():
            # The cause would name Redis's address. The workers log it.
            return ServiceError(503, "unavailable", "Redis does not answer; try again shortly")
        case RequestValidationError() | WebSocketRequestValidationError():
            return Invalid("invalid_parameter", "; ".join(map(_parameter_fault, error.errors())))
        case ClientDisconnect():
            return Malformed("incomplete_body", "the connection closed before the body was whole")
        case HTTPException(status_code=HTTPStatus.NOT_FOUND):
            detail = "there is no such route; /docs lists them. None ends in a slash, and /stream needs a WebSocket"
            return ServiceError(404, "not_found", detail)
        case HTTPException():
            return ServiceError(error.status_code, HTTPStatus(error.status_code).name.lower(), error.detail)
    return ServiceError(500, "internal_error", "the service has a fault; its log holds the traceback")


def _parameter_fault(fault: dict[str, Any]) -> str:
    name = fault["loc"][-1]
    if name == "feeder_id":
        rule = "up to 64 letters, digits, dots, dashes and underscores, and start with a letter or digit"
        return f"feeder_id: should be {rule}, but is {quoted(fault['input'])}"
    if fault["type"] == "missing":
        return f"{name}: is required, as in ?{name}=…; /docs lists its values"
    return f"{name}: {fault['msg'].removeprefix('Input ')}, but is {quoted(fault['input'])}"


def problem_response(error: ServiceError) -> Response:
    document = {"type": "about:blank", "title": HTTPStatus(error.status).phrase, "status": error.status}
    body = orjson.dumps(document | {"code": error.code, "detail": error.detail} | error.extra)
    response = Response(body, error.status, media_type=MEDIA_TYPE)
    if error.status in RETRYABLE:
        response.headers["Retry-After"] = str(RETRY_AFTER)
    elif error.status == HTTPStatus.UNAUTHORIZED:
        response.headers["WWW-Authenticate"] = "Bearer"
    return response


def _allowed_methods(connection: HTTPConnection) -> str:
    """Starlette would list only the methods of the first route with this path."""
    routes = connection.app.routes
    scopes = ({**connection.scope, "method": method} for method in _METHODS)
    return ", ".join(scope["method"] for scope in scopes if any(r.matches(scope)[0] == Match.FULL for r in routes))


async def _handle(connection: HTTPConnection, error: Exception) -> Response:
    refusal = as_refusal(error)
    if refusal.status != HTTPStatus.METHOD_NOT_ALLOWED:
        return problem_response(refusal)
    allowed = _allowed_methods(connection)
    detail = f"this route does not take {connection.scope['method']}, only {allowed}"
    response = problem_response(ServiceError(refusal.status, refusal.code, detail))
    response.headers["Allow"] = allowed
    return response


def install(app: FastAPI) -> None:
    for kind in (
        *REFUSALS,
        RequestValidationError,
        WebSocketRequestValidationError,
        ClientDisconnect,
        HTTPException,
        Exception,
    ):
        app.add_exception_handler(kind, _handle)
