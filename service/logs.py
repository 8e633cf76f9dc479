"""Structured logs on standard error: a fixed message, and the particulars as fields (`extra=`)."""

import json
import logging
import sys
from datetime import UTC, datetime

from service.settings import Settings

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "color_message", "taskName"}


def _fields(record: logging.LogRecord) -> dict[str, object]:
    return {name: value for name, value in vars(record).items() if name not in _STANDARD}


def _time(record: logging.LogRecord) -> str:
    return datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")


class JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {"time": _time(record), "level": record.levelname.lower(), "process": record.processName}
        fields = _fields(record) | ({"traceback": self.formatException(record.exc_info)} if record.exc_info else {})
        return json.dumps(line | {"message": record.getMessage()} | fields, default=str)


class TextLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        # Values are quoted as JSON, so that a bus's name cannot forge a line or steer the terminal.
        fields = "".join(f" {name}={json.dumps(value, default=str)}" for name, value in _fields(record).items())
        traceback = f"\n{self.formatException(record.exc_info)}" if record.exc_info else ""
        return f"{_time(record)} {record.levelname.lower():7} {record.getMessage()}{fields}{traceback}"


def configure_logs(settings: Settings) -> None:
    as_text = settings.log_format == "text" or (settings.log_format == "auto" and sys.stderr.isatty())
    handler = logging.StreamHandler()
    handler.setFormatter(TextLines() if as_text else JsonLines())
    # Libraries stay at warnings whatever the level: their debug lines print headers, and so tokens.
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("service").setLevel(settings.log_level.upper())
    logging.captureWarnings(True)
