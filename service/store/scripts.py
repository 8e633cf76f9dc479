"""Loads the Lua scripts."""

import hashlib
from dataclasses import dataclass
from functools import cache
from importlib.resources import files


@dataclass(frozen=True)
class Script:
    source: str
    sha: str


def _read(name: str) -> str:
    return (files(__package__) / "lua" / f"{name}.lua").read_text(encoding="utf-8")


@cache
def script(name: str) -> Script:
    source = _read(name)
    if name != "fleet":
        # Redis reads a script's flags from its first line, so the prelude goes second.
        flags, body = source.split("\n", 1)
        source = "\n".join([flags, _read("prelude"), body])
    return Script(source, hashlib.sha1(source.encode(), usedforsecurity=False).hexdigest())
