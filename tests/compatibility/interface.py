"""Describes the interface of whichever ybus can be imported. `release-1/interface.json` is the first release's:

git worktree add ../release-1 9027c8c
PYTHONPATH=../release-1 python tests/compatibility/interface.py > tests/compatibility/release-1/interface.json
"""

import ast
import dataclasses
import importlib
import inspect
import json
import re
import sys
import textwrap
import typing
from contextlib import suppress
from enum import Enum
from functools import cached_property
from pathlib import Path

import typer.main

import service.specification
from service.settings import PREFIX, Settings
from ybus.cli import build_app
from ybus.client.stream import Stream

ROOT = Path(service.specification.__file__).parents[1]
PACKAGES = ("estimator", "service", "simulator", "ybus")
PUBLIC_MODULES = ("estimator", "estimator.design", "simulator", "ybus", "ybus.client")
PROTOCOLS = ("__enter__", "__exit__", "__len__", "__iter__")
BOUNDS = (
    "minimum",
    "exclusiveMinimum",
    "minItems",
    "minLength",
    "maximum",
    "exclusiveMaximum",
    "maxItems",
    "maxLength",
)


def python():
    """Each exported name, and the members of every class that is exported or that an exported thing hands out."""
    # The client imports this one only when it is asked for a stream, so no annotation leads to it.
    found, waiting = {}, [Stream]
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{module.__name__}.{name}"] = parameters(value) if callable(value) else None
            waiting += [value] if inspect.isclass(value) else _returned(value)
    for cls in waiting:
        # By package and name, since the modules behind the exports may move.
        owner = f"{cls.__module__.partition('.')[0]}:{cls.__name__}"
        if owner in found:
            continue
        found[owner] = None
        found |= {f"{owner} is a {base.__name__}": None for base in cls.__mro__[1:] if issubclass(base, Exception)}
        for name, member in _members(cls).items():
            is_method = inspect.isroutine(member) and not isinstance(member, cached_property)
            found[f"{owner}.{name}"] = parameters(member) if is_method else None
            waiting += _returned(getattr(member, "fget", None) or getattr(member, "func", member))
        waiting += [each for name, hint in _hints(cls).items() if not name.startswith("_") for each in _classes(hint)]
    return found


def _ours(cls):
    return inspect.isclass(cls) and cls.__module__.partition(".")[0] in PACKAGES


def _members(cls):
    members = {}
    for base in filter(_ours, reversed(cls.__mro__)):
        members |= dict.fromkeys([*inspect.get_annotations(base), *_assigned(base)])
        members |= {name: getattr(cls, name, None) for name in vars(base)}
    return {name: value for name, value in members.items() if not name.startswith(("_", "model_")) or name in PROTOCOLS}


def _assigned(cls):
    """The attributes that a class's methods set on `self`."""
    if dataclasses.is_dataclass(cls):
        return []
    nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(cls))))
    stores = [node for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)]
    return [node.attr for node in stores if isinstance(node.value, ast.Name) and node.value.id == "self"]


def _hints(owner):
    with suppress(NameError, TypeError):
        return typing.get_type_hints(owner)
    return {}


def _returned(function):
    return _classes(_hints(function).get("return")) if inspect.isroutine(function) else []


def _classes(hint):
    return [hint] if _ours(hint) else [cls for part in typing.get_args(hint) for cls in _classes(part)]


def parameters(function):
    """`name`, `kind` and, if it has one, `default`."""
    try:
        declared = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        {"name": each.name, "kind": each.kind.name}
        | ({} if each.default is each.empty else {"default": repr(each.default)})
        for each in declared
    ]


def http():
    """Each route, parameter and field of the specifications, with what it accepts or gives."""
    openapi, asyncapi = (json.loads(service.specification.documents()[f"{n}api.json"]) for n in ("open", "async"))
    found = {}
    for path, operations in openapi["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            found[route] = {}
            for each in operation.get("parameters", ()):
                _flatten(found, f"{route} takes .{each['name']}", each["schema"], openapi, each.get("required", False))
            for media, body in operation.get("requestBody", {}).get("content", {}).items():
                _flatten(found, f"{route} takes {media} ", body.get("schema", {}), openapi)
            for status, reply in operation["responses"].items():
                found[f"{route} gives {status}"] = {}
                for media, body in reply.get("content", {}).items():
                    where = f"{route} gives {status}" if status < "400" else "any route gives an error"
                    _flatten(found, f"{where} {media} ", body.get("schema", {}), openapi)
    for channel in asyncapi["channels"].values():
        for name, message in channel["messages"].items():
            verb = "takes" if name in ("samples", "rows") else "gives"
            _flatten(found, f"WS {channel['address']} {verb} {name} ", message["payload"], asyncapi)
    return found


def _flatten(found, where, schema, document, required=False):
    """The alternatives of a union share one entry, and their fields stand side by side under it."""
    entry = found.setdefault(where, {})
    if "$ref" in schema:
        _flatten(found, where, document["components"]["schemas"][schema["$ref"].rpartition("/")[2]], document)
    for part in (*schema.get("anyOf", ()), *schema.get("oneOf", ()), *schema.get("allOf", ())):
        _flatten(found, where, part, document)
    entry |= {key: schema[key] for key in ("default", *BOUNDS) if schema.get(key) is not None}
    if required:
        entry["required"] = True
    if "type" in schema:
        entry["types"] = sorted({*entry.get("types", ()), schema["type"]})
    if values := schema.get("enum", [schema["const"]] if "const" in schema else ()):
        entry["values"] = sorted({*entry.get("values", ()), *values})
    for name, part in schema.get("properties", {}).items():
        _flatten(found, f"{where}.{name}", part, document, name in schema.get("required", ()))
    for part in (schema.get("items"), schema.get("additionalProperties"), *schema.get("prefixItems", ())):
        if isinstance(part, dict):
            _flatten(found, f"{where}[]", part, document)


def commands():
    """Each command, with its flags by name and its arguments by position."""
    found = {}
    for name, command in typer.main.get_command(build_app()).commands.items():
        found[f"ybus {name}"] = {}
        hints = typing.get_type_hints(inspect.unwrap(command.callback))
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            entry = {
                "required": each.required,
                "switch": getattr(each, "is_flag", False),
                "many": each.multiple or each.nargs == -1,
                "default": None if each.default is None else str(getattr(each.default, "value", each.default)),
                "values": _choices(hints[each.name]),
                "minimum": getattr(each, "min", None),
                "maximum": getattr(each, "max", None),
                "variable": each.envvar,
            }
            spellings = [f"#{arguments.index(each) + 1}"] if each in arguments else [*each.opts, *each.secondary_opts]
            for spelling in spellings:
                found[f"ybus {name} {spelling}"] = {
                    k: v for k, v in entry.items() if v is not False and v not in (None, [])
                }
    return found


def _choices(hint):
    if inspect.isclass(hint) and issubclass(hint, Enum):
        return [member.value for member in hint]
    if typing.get_origin(hint) is typing.Literal:
        return list(typing.get_args(hint))
    return [choice for part in typing.get_args(hint) for choice in _choices(part)]


def settings():
    return {PREFIX + name.upper(): str(field.default) for name, field in Settings.model_fields.items()}


def words():
    """Every word in the source that is a name or a whole string, as codes, reasons and keys are."""
    found = set()
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                found.add(node.value)
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                found.add(node.target.id)
    return found


def documented():
    """What the manual's examples import, its metrics, and the words in its code spans that the source spells out."""
    # The architecture page names the modules behind the interface, which may change.
    paths = {ROOT / "README.md", *ROOT.glob("docs/*.md")} - {ROOT / "docs" / "architecture.md"}
    pages = "\n".join(path.read_text(encoding="utf-8") for path in paths)
    imports = re.findall(rf"^from ((?:{'|'.join(PACKAGES)})\S*) import (.+)$", pages, re.MULTILINE)
    return {
        "imports": sorted({f"{module}.{name}" for module, names in imports for name in names.split(", ")}),
        "metrics": sorted(set(re.findall(r"`(ybus_\w+)", pages))),
        "words": sorted(set(re.findall(r"`([A-Za-z]\w+)`", pages)) & words()),
    }


if __name__ == "__main__":
    # One entry to a line, so that the file can be searched.
    sections = []
    for describe in (python, http, commands, settings, documented):
        entries = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(describe().items()))
        sections.append(f' "{describe.__name__}": {{\n{entries}\n }}')
    sys.stdout.write("{\n" + ",\n".join(sections) + "\n}\n")
