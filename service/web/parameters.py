"""Query parameters that a route never offered. They draw a warning, or a refusal where something would be destroyed."""

import difflib
import json
from collections.abc import Iterator
from typing import Any

from starlette.requests import HTTPConnection

from service.errors import Invalid

WARNING_HEADER = "Ybus-Warning"
_MOST_NAMED, _LONGEST_NAME = 5, 40

_offered: dict[Any, frozenset[str]] = {}


def _names(dependant: Any) -> Iterator[str]:
    yield from (parameter.alias for parameter in dependant.query_params)
    for inner in dependant.dependencies:
        yield from _names(inner)


def unknown_parameters(connection: HTTPConnection) -> str | None:
    """What to say of them, in ASCII so that it fits a header."""
    if not connection.scope["query_string"] or (route := connection.scope.get("route")) is None:
        return None
    if (dependant := getattr(route, "dependant", None)) is None:
        return None
    if (offered := _offered.get(route.endpoint)) is None:
        offered = _offered[route.endpoint] = frozenset(_names(dependant))
    unknown = [name[:_LONGEST_NAME] for name in connection.query_params if name not in offered]
    return "; ".join(_explained(name, offered) for name in unknown[:_MOST_NAMED]) or None


def _explained(name: str, offered: frozenset[str]) -> str:
    if nearest := difflib.get_close_matches(name.lower(), offered, 1):
        hint = f'did you mean "{nearest[0]}"?'
    else:
        hint = f"this route takes {', '.join(sorted(offered)) or 'none'}"
    shown = json.dumps(name).replace("\x7f", "\\u007f")
    return f"unknown parameter {shown} ({hint})"


def refuse_unknown_parameters(connection: HTTPConnection) -> None:
    """Whoever sends `?dry_run=true` believes that nothing will be lost."""
    if unknown := unknown_parameters(connection):
        raise Invalid("invalid_parameter", f"{unknown}; this request would destroy something, so nothing was done")
