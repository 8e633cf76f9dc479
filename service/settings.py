"""The service's settings, from `YBUS_*` variables. All are checked before anything starts."""

import ipaddress
import os
from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, FilePath, SecretStr, ValidationError, field_validator, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from service.limits import MAX_BACKLOG_BYTES, MAX_FEEDERS, MIB
from service.store.address import Address

PREFIX = "YBUS_"
_READ_BY_CLIENTS = {"YBUS_URL"}


class CannotStart(Exception):
    """A setting or the environment keeps the service from starting. The message says what to change."""


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _is_web_url(text: str) -> bool:
    try:
        parts = urlsplit(text)
        (parts.hostname or "").encode("idna")
        whole = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
    return whole and text.isprintable() and " " not in text


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True, allow_inf_nan=False)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    workers: int = Field(1, ge=1, le=256)
    data_dir: Path = Path("ybus-data")
    redis: SecretStr | None = None
    redis_replicas: int | None = Field(None, ge=0, le=64)
    redis_server: FilePath | None = None
    redis_memory_mib: int = Field(4096, ge=16)
    token: SecretStr | None = None
    tokens_file: FilePath | None = None
    tls_cert: FilePath | None = None
    tls_key: FilePath | None = None
    webhook_url: SecretStr | None = None
    webhook_secret: SecretStr | None = None
    max_feeders: int = Field(MAX_FEEDERS, ge=1)
    max_backlog_mib: float = Field(MAX_BACKLOG_BYTES / MIB, gt=0)
    lease_seconds: float = Field(10, ge=0.5, le=3600)
    solve_seconds: float = Field(10, gt=0, le=3600)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "json", "text"] = "auto"

    @field_validator("log_level", "log_format", mode="before")
    @classmethod
    def _any_case(cls, value: object) -> object:
        return value.lower() if isinstance(value, str) else value

    @field_validator("redis")
    @classmethod
    def _a_redis_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None:
            Address.parse(url.get_secret_value())
        return url

    @field_validator("webhook_url")
    @classmethod
    def _a_web_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None and not _is_web_url(url.get_secret_value()):
            raise ValueError("expected http://HOST/PATH or https://HOST/PATH")
        return url

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not is_loopback(self.host) and self.token is None and self.tokens_file is None:
            raise ValueError(
                f"listening on {self.host} needs tokens, or anyone who can reach it could move setpoints; "
                "set YBUS_TOKEN or YBUS_TOKENS_FILE"
            )
        if self.redis_replicas and self.redis is None:
            raise ValueError("YBUS_REDIS_REPLICAS needs YBUS_REDIS, since the service's own Redis has no replica")
        if (self.tls_cert is None) != (self.tls_key is None):
            raise ValueError("YBUS_TLS_CERT and YBUS_TLS_KEY go together; set both or neither")
        if self.webhook_secret and not self.webhook_url:
            raise ValueError("YBUS_WEBHOOK_SECRET is set, but YBUS_WEBHOOK_URL is not")
        return self


def load_settings(**flags: Any) -> Settings:
    """The settings from the environment, under those flags that are not None."""
    given = {name: value for name, value in flags.items() if value is not None}
    try:
        return Settings(**given)
    except ValidationError as error:
        faults = []
        for fault in error.errors(include_input=False):
            name = str(fault["loc"][0]) if fault["loc"] else ""
            source = f"--{name.replace('_', '-')}" if name in given else PREFIX + name.upper()
            faults.append((f"{source}: " if name else "") + fault["msg"].removeprefix("Value error, "))
        raise CannotStart("; ".join(faults)) from None


def unknown_variables() -> list[str]:
    """Variables that look like settings and are none, most likely misspelt."""
    known = {PREFIX + name.upper() for name in Settings.model_fields} | _READ_BY_CLIENTS
    return sorted(name for name in os.environ if name.upper().startswith(PREFIX) and name.upper() not in known)
