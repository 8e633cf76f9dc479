"""Reads a JSON body, within the limits on size and nesting."""

import json
import re
from datetime import UTC, datetime
from typing import Any

import numpy as np
import orjson

from service.errors import Malformed, TooLarge
from service.limits import MAX_DEFINITION_CONTAINERS, MAX_JSON_CONTAINERS, MAX_NESTING, MIB

_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


def check_size(body: bytes, limit: int, what: str) -> None:
    if len(body) > limit:
        raise TooLarge(f"{what} may have at most {limit // MIB} MiB, but this one has {len(body):,} bytes")


def check_nesting(body: bytes) -> None:
    marks = np.frombuffer(_ESCAPE.sub(b"", body).translate(None, _NOT_STRUCTURE), np.uint8)
    steps = ((marks == ord("[")) | (marks == ord("{"))).astype(np.int8) - ((marks == ord("]")) | (marks == ord("}")))
    steps[np.logical_xor.accumulate(marks == ord('"'))] = 0
    if np.cumsum(steps, dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise Malformed("too_deep", f"the JSON is nested more than {MAX_NESTING} levels deep")


def parse_quickly(body: bytes) -> Any:
    """For samples. NaN and Infinity are let through, so that they cost one sample and not the batch."""
    _check_containers(body, MAX_JSON_CONTAINERS, "send smaller batches")
    try:
        return orjson.loads(body)
    except orjson.JSONDecodeError:
        return _parse(body)


def parse_strictly(body: bytes) -> Any:
    """For definitions, where a field given twice would hide one of its values."""
    _check_containers(body, MAX_DEFINITION_CONTAINERS, "no definition within the limits needs so many")
    return _parse(body, object_pairs_hook=_without_repeats)


def quoted(text: object) -> str:
    """Users' text for a message: in quotes, on one line, and short."""
    shown = json.dumps(text, ensure_ascii=False, default=str).encode(errors="backslashreplace").decode()
    return shown if len(shown) <= 80 else shown[:79] + "…"


def moment(t: float) -> str:
    """A meter's time for a message."""
    try:
        return datetime.fromtimestamp(t, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
    except (OverflowError, ValueError, OSError):
        return f"t = {t:g}"


def _check_containers(body: bytes, most: int, remedy: str) -> None:
    if len(body) > most and body.count(b"[") + body.count(b"{") > most:
        raise TooLarge(f"the JSON has more than {most:,} arrays and objects; {remedy}")


def _parse(body: bytes, **options: Any) -> Any:
    check_nesting(body)
    try:
        return json.loads(body, **options)
    except json.JSONDecodeError as error:
        cause = f"{error.msg.removesuffix(' at')} at line {error.lineno}, column {error.colno}"
    except UnicodeDecodeError as error:
        cause = f"byte {error.start} is not valid {error.encoding.upper()}"
    except ValueError:
        cause = "a number has too many digits"
    except RecursionError:
        cause = "it is nested too deeply"
    raise Malformed("invalid_json", f"the body is not JSON: {cause}")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:
            raise Malformed("invalid_json", f"field {quoted(name)} is given twice in one object")
        fields[name] = value
    return fields
