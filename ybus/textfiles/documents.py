"""JSON and TOML files, and feeder definitions."""

import json
import re
import tomllib
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ybus.refusal import Refusal
from ybus.textfiles.decoding import MAX_DOCUMENT_CHARACTERS, fold, quoted, read_text

if TYPE_CHECKING:
    from service.feeder.definition import FeederDefinition

_KEYWORD_FIELDS = frozenset(
    {"units", "kind", "meter", "phases", "current", "control", "method", "structure", "measures", "voltage"}
)
_SLIPS = (
    (r"^\s*```", "remove the code fence"),
    (r"^\s*(//|/\*)", "remove the comment"),
    (r"[“”‘’]", "use straight quotes"),
    (r"\xa0", "replace the no-break space with a plain one"),
)


def read_json(path: Path, *, allow_nan: bool = False, longest: int = MAX_DOCUMENT_CHARACTERS) -> Any:
    text = read_text(path, longest)

    def constant(name: str) -> float:
        if not allow_nan:
            raise Refusal(f"{path}: {name} is not a number that JSON allows")
        return float(name)

    try:
        return json.loads(text, object_pairs_hook=lambda pairs: unique(pairs, path), parse_constant=constant)
    except json.JSONDecodeError as error:
        trailing_comma = text[: error.pos].rstrip().endswith(",") and text[error.pos : error.pos + 1] in ("]", "}")
        remedy = "; remove the comma after the last item" if trailing_comma else _remedy(text, error.lineno)
        raise Refusal(f"{path}, line {error.lineno}, column {error.colno}: not JSON: {error.msg}{remedy}") from None
    except (RecursionError, ValueError):
        raise Refusal(f"{path}: the JSON is nested too deeply, or holds a number with too many digits") from None


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"at line (\d+)", str(error))
        raise Refusal(f"{path}: not TOML: {error}{_remedy(text, int(line[1])) if line else ''}") from None
    except (RecursionError, ValueError):
        raise Refusal(f"{path}: the TOML is nested too deeply, or holds a number with too many digits") from None


def read_definition(path: Path) -> "FeederDefinition":
    """A feeder definition, checked as the service checks it. Field names and keywords may be in any letter case."""
    from service.errors import ServiceError
    from service.feeder.definition import parse_definition

    try:
        return parse_definition(json.dumps(fold_fields(read_json(path), path, _KEYWORD_FIELDS)).encode())
    except ServiceError as error:
        raise Refusal(f"{path}: {error.detail}") from None
    except RecursionError:
        raise Refusal(f"{path}: the JSON is nested too deeply") from None


def fold_fields(document: Any, path: Path, keyword_fields: Collection[str] = ()) -> Any:
    """The document with its field names, and the values of its `keyword_fields`, in lower case."""
    if isinstance(document, list):
        return [fold_fields(item, path, keyword_fields) for item in document]
    if not isinstance(document, dict):
        return document
    return {
        key: fold(value)
        if key in keyword_fields and isinstance(value, str)
        else fold_fields(value, path, keyword_fields)
        for key, value in unique(((fold(key), value) for key, value in document.items()), path).items()
    }


def unique(pairs: Iterable[tuple[str, Any]], path: Path) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise Refusal(f"{path}: field {quoted(key)} is given twice in one object")
        fields[key] = value
    return fields


def _remedy(text: str, line: int) -> str:
    culprit = text.split("\n")[line - 1]
    return next((f"; {remedy}" for pattern, remedy in _SLIPS if re.search(pattern, culprit)), "")
