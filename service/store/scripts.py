"""Loads the Lua scripts, and knows the commands that an ACL must allow for them."""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

# Each command that a script may call, with arguments that an ACL can be asked about. They must be well formed:
# Valkey 9.1 crashes when it is asked about a SET that has none.
_KEY = "KEYS[1]"
SCRIPTED = {
    **dict.fromkeys(("DEL", "EXISTS", "GET", "HGETALL", "HKEYS", "HLEN", "TYPE", "UNLINK", "XLEN"), (_KEY,)),
    **dict.fromkeys(("EXPIRE", "HDEL", "HEXISTS", "HGET", "HMGET", "SET", "ZREM"), (_KEY, "1")),
    **dict.fromkeys(("HINCRBY", "HSET", "HSETNX", "SETRANGE", "ZADD", "ZRANGE", "ZREMRANGEBYSCORE"), (_KEY, "1", "1")),
    **dict.fromkeys(("XRANGE", "XREVRANGE"), (_KEY, "1", "1")),
    "XADD": (_KEY, "1", "1", "1"),
    "XTRIM": (_KEY, "'MAXLEN'", "1"),
    "RENAME": (_KEY, _KEY),
    "INFO": (),
    "TIME": (),
}
SENT = {"EVAL": ("1", "0"), "EVALSHA": ("1", "0"), "XREAD": ("'STREAMS'", _KEY, "1")}
# These are about the whole fleet, and do without the prelude.
_STANDALONE = ("fleet", "roll", "ready")


@dataclass(frozen=True)
class Script:
    source: str
    sha: str


def _read(name: str) -> str:
    return (files(__package__) / "lua" / f"{name}.lua").read_text(encoding="utf-8")


def commands_in(source: str) -> list[str]:
    return sorted(set(re.findall(r"redis\.p?call\('([A-Z]+)'", source)))


def _permission_check(commands: Iterable[str]) -> str:
    """Redis does not undo a script that its ACL stops halfway, so one that writes first asks about all its commands."""
    examples = SCRIPTED | SENT
    refusal = "return redis.error_reply('NOPERM the ACL does not allow {0}') end"
    check = "if not redis.acl_check_cmd({1}) then " + refusal
    return " ".join(check.format(c, ", ".join([f"'{c}'", *examples[c]])) for c in commands if c in examples)


@cache
def script(name: str) -> Script:
    if name == "permissions":
        source = f"#!lua flags=no-writes\n{_permission_check(SCRIPTED | SENT)}"
    else:
        # Redis reads a script's flags from its first line, so all else goes after it.
        flags, body = _read(name).split("\n", 1)
        body = body if name in _STANDALONE else f"{_read('prelude')}\n{body}"
        source = "\n".join([flags, "" if "no-writes" in flags else _permission_check(commands_in(body)), body])
    return Script(source, hashlib.sha1(source.encode(), usedforsecurity=False).hexdigest())
