"""The gateway's TOML file."""

import difflib
import ipaddress
import re
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationError,
    model_validator,
)
from pydantic_core import ErrorDetails

from service.store.layout import FEEDER_ID
from ybus.c37118.quality import Doubt
from ybus.refusal import Refusal
from ybus.textfiles import read_toml
from ybus.textfiles.decoding import quoted
from ybus.textfiles.documents import fold_fields


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _address(text: Any) -> Address:
    try:
        parts = urlsplit(f"//{text.strip()}")
        if parts.hostname and parts.port and not parts.path and parts.hostname.encode("idna"):
            return Address(parts.hostname, parts.port)
    except (AttributeError, ValueError):
        pass
    raise ValueError(f'must be a host and a port, as in "192.0.2.10:4712", but is {quoted(str(text))}')


def _url(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or parts.query or parts.username:
        raise ValueError('must be such as "http://127.0.0.1:8000", with no password or query')
    return text.rstrip("/")


def _feeder(text: str) -> str:
    if not re.fullmatch(FEEDER_ID, text):
        raise ValueError(f"must be a feeder's id, of ASCII letters, digits and ._-, but is {quoted(text)}")
    return text


def _station(value: Any) -> Any:
    if not (isinstance(value, str) and value.strip()) and not (type(value) is int and 0 <= value <= 0xFFFF):
        raise ValueError("must be a station's name in quotes, or its IDCODE as a number")
    return value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Text = Annotated[str, Field(min_length=1)]
Names = Annotated[list[Text], BeforeValidator(_as_list), Field(max_length=3)]
Endpoint = Annotated[Address, BeforeValidator(_address), PlainSerializer(str)]
Sender = Annotated[str, AfterValidator(lambda text: str(ipaddress.ip_address(text)))]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, str_strip_whitespace=True)


class ServiceConfig(_Table):
    url: Annotated[str, AfterValidator(_url)]
    feeder: Annotated[str, AfterValidator(_feeder)]
    buffer_mib: float = Field(64, gt=0, le=65_536)
    buffer_file: Text | None = None


class SourceConfig(_Table):
    name: Text | None = None
    tcp: Endpoint | None = None
    udp: Endpoint | None = None
    device: Endpoint | None = None
    idcode: int | None = Field(None, ge=0, le=0xFFFF)
    senders: Annotated[list[Sender], BeforeValidator(_as_list), Field(min_length=1)] | None = None
    timeout: float = Field(10, gt=0, le=86_400)
    cfg: Literal[2, 3] | None = None
    accept: Annotated[list[Doubt], BeforeValidator(_as_list)] | None = None

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if (self.tcp is None) == (self.udp is None):
            raise ValueError('needs either tcp = "HOST:PORT" to connect to, or udp = "HOST:PORT" to listen on')
        if self.is_commanded and self.idcode is None:
            raise ValueError("needs the idcode of its stream, since a device ignores commands that carry another")
        if self.tcp and self.senders:
            raise ValueError("has senders, which apply only to udp")
        if self.tcp and self.device:
            raise ValueError("has a device, which applies only to udp; tcp is itself the device's address")
        if self.cfg and not self.is_commanded:
            raise ValueError('has cfg, but no device to ask for it; add device = "HOST:PORT"')
        return self

    @property
    def is_commanded(self) -> bool:
        return bool(self.tcp or self.device)

    @property
    def label(self) -> str:
        return self.name or (f"tcp {self.tcp}" if self.tcp else f"udp {self.udp}")


class MeterConfig(_Table):
    id: Text | None = None
    bus: Text | None = None
    station: Annotated[str | int, BeforeValidator(_station)] | None = None
    source: Text | None = None
    v: Names | None = None
    i: Names | None = None
    v_scale: float = 1
    i_scale: float = 1

    @property
    def name(self) -> str:
        return self.id or self.bus or ""

    @model_validator(mode="after")
    def _names_one_meter(self) -> Self:
        if (self.id is None) == (self.bus is None):
            raise ValueError("needs either the id of one of the feeder's meters, or the bus that has it")
        return self

    @model_validator(mode="after")
    def _scales_keep_the_signal(self) -> Self:
        if 0 in (self.v_scale, self.i_scale):
            raise ValueError("a scale cannot be 0; to leave a quantity out, write v = [] or i = []")
        return self


class GatewayConfig(_Table):
    service: ServiceConfig
    source: list[SourceConfig] = Field(min_length=1)
    meter: list[MeterConfig] = []

    @model_validator(mode="after")
    def _sources_are_known(self) -> Self:
        names = [source.name for source in self.source if source.name]
        if twice := next((name for name in names if names.count(name) > 1), None):
            raise ValueError(f"two sources are named {quoted(twice)}")
        for meter in self.meter:
            if meter.source and meter.source not in names:
                raise ValueError(f"meter {quoted(meter.name)}: no source is named {quoted(meter.source)}")
        return self


def read_config(path: Path) -> GatewayConfig:
    try:
        return GatewayConfig.model_validate(fold_fields(read_toml(path), path, {"accept"}))
    except ValidationError as refusal:
        # A misspelt key also shows as a missing one, and is the better explanation.
        error = min(refusal.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise Refusal(f"{path}: {_explain(error)}") from None


def _explain(error: ErrorDetails) -> str:
    tables: dict[str, type[_Table]] = {"service": ServiceConfig, "source": SourceConfig, "meter": MeterConfig}
    model: type[_Table] = GatewayConfig
    where = ""
    match error["loc"]:
        case (str(table), int(index), *rest):
            model, where = tables[table], f"[[{table}]] number {index + 1}: "
        case ("service", *rest) if rest:
            model, where = ServiceConfig, "[service]: "
        case _:
            rest = list(error["loc"])
    key = str(rest[0]) if rest else ""
    heading = "[service]" if key == "service" else f"[[{key}]]"
    match error["type"]:
        case "extra_forbidden" if key == "token":
            return f"{where}the token does not belong in a file; set YBUS_TOKEN"
        case "extra_forbidden":
            close = difflib.get_close_matches(key, model.model_fields, 1)
            hint = f'did you mean "{close[0]}"?' if close else f"the keys are {', '.join(model.model_fields)}"
            return f"{where}unknown key {quoted(key)}; {hint}"
        case "missing":
            return f"{where}{key} is required" if where else f"a {heading} table is required"
        case "value_error":
            return f"{where}{key} {error['ctx']['error']}" if key else f"{where}{error['ctx']['error']}"
        case _ if not where:
            return f"write {key} as a {heading} table"
    return f"{where}{key} {error['msg'].removeprefix('Input ').removeprefix('String ')}".replace("  ", " ")
