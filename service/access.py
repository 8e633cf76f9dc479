"""Who may do what: tokens, their roles, and the feeders they are limited to."""

import hashlib
import hmac
import logging
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, SecretStr, ValidationError

from service.settings import CannotStart, Settings
from service.store.layout import FEEDER_ID

log = logging.getLogger(__name__)

_PUBLISHED_PLACEHOLDER = "replace-with-a-long-random-secret"

Role = Literal["gateway", "controller", "operator", "administrator"]
Action = Literal["describe", "send", "poll", "read", "pause", "acknowledge", "administer"]

# Every role may read a definition: it gives the order of the nodes, and the units.
ALLOWED: dict[Role, frozenset[Action]] = {
    "gateway": frozenset({"describe", "send"}),
    "controller": frozenset({"describe", "poll"}),
    "operator": frozenset({"describe", "poll", "read", "pause", "acknowledge"}),
    "administrator": frozenset({"describe", "send", "poll", "read", "pause", "acknowledge", "administer"}),
}


@dataclass(frozen=True)
class Caller:
    """The holder of a token. `feeders` is None where the token reaches all of them."""

    name: str
    role: Role
    feeders: frozenset[str] | None = None

    def reaches(self, feeder_id: str) -> bool:
        return self.feeders is None or feeder_id in self.feeders


class _Grant(BaseModel):
    model_config = ConfigDict(extra="forbid")

    name: str = Field(min_length=1)
    token: SecretStr
    role: Role
    feeders: frozenset[Annotated[str, Field(pattern=FEEDER_ID)]] | None = None


class _TokensFile(BaseModel):
    model_config = ConfigDict(extra="forbid")

    tokens: list[_Grant] = Field(min_length=1)


def _decode(content: bytes) -> str:
    try:
        return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeError:
        # Only names and comments can lie outside ASCII, so a wrong guess of the code page grants nothing.
        return content.decode("cp1252", errors="replace")


def _read_grants(path: Path) -> list[_Grant]:
    try:
        text = _decode(path.read_bytes())
        return _TokensFile.model_validate(tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))).tokens
    except ValidationError as error:
        fault = error.errors(include_input=False)[0]
        raise CannotStart(f"{path}: {'.'.join(map(str, fault['loc']))}: {fault['msg']}") from None
    except (OSError, tomllib.TOMLDecodeError) as error:
        raise CannotStart(f"{path}: {error}") from None


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()


class Tokens:
    """The configured tokens. Only their digests are kept, which are all of one length."""

    def __init__(self, settings: Settings) -> None:
        grants = _read_grants(settings.tokens_file) if settings.tokens_file else []
        if settings.token:
            grants.append(_Grant(name="YBUS_TOKEN", token=settings.token, role="administrator"))
        self._callers: dict[bytes, Caller] = {}
        for grant in grants:
            token = grant.token.get_secret_value()
            if not re.fullmatch(r"[!-~]+", token):
                raise CannotStart(f'token "{grant.name}" must be printable ASCII with no spaces, to fit in a header')
            if token == _PUBLISHED_PLACEHOLDER:
                log.warning("token is the one that an earlier manual showed; replace it", extra={"caller": grant.name})
            if twin := self._callers.get(_digest(token)):
                raise CannotStart(f'"{twin.name}" and "{grant.name}" have the same token; give each its own')
            self._callers[_digest(token)] = Caller(grant.name, grant.role, grant.feeders)

    @property
    def required(self) -> bool:
        return bool(self._callers)

    def identify(self, authorization: str | None) -> Caller | None:
        """The caller behind an Authorization header, or None. The time taken says nothing about the tokens."""
        if not self.required:
            return Caller("local", "administrator")
        scheme, _, token = (authorization or "").partition(" ")
        offered = _digest(token.strip())
        matches = [caller for digest, caller in self._callers.items() if hmac.compare_digest(digest, offered)]
        return matches[0] if matches and scheme.lower() == "bearer" else None
