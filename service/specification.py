"""Writes the interface's specification: `python -m service.specification DIRECTORY`."""

import json
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

from service.access import Tokens
from service.app import create_app
from service.feeder.replies import Ack, SampleBatch
from service.limits import MAX_BODY_BYTES, MIB
from service.settings import Settings
from service.web.openapi import BEARER, schemas_of
from service.web.schemas import StreamError


def _reference(*path: str) -> dict[str, str]:
    return {"$ref": "/".join(("#", *path))}


def asyncapi_document(openapi: dict[str, Any]) -> dict[str, Any]:
    parameters = openapi["paths"]["/v1/feeders/{feeder_id}/samples"]["post"]["parameters"]
    query = {parameter["name"]: parameter["schema"] for parameter in parameters if parameter["in"] == "query"}
    schemas = schemas_of(SampleBatch, Ack, StreamError)
    tagged = {"type": "object", "required": ["type"], "properties": {"type": {"const": "ack"}}}
    messages: dict[str, dict[str, Any]] = {
        "samples": {
            "summary": "A text message: samples, or devices' shares of them.",
            "payload": _reference("components", "schemas", "SampleBatch"),
            "examples": [{"payload": example} for example in schemas["SampleBatch"]["examples"]],
        },
        "rows": {
            "summary": "A binary message: rows of little-endian float64. Each is t, then v, then i, as re, im.",
            "contentType": "application/octet-stream",
            "payload": {"type": "string", "format": "binary"},
        },
        "ack": {
            "summary": "The accepted samples are in Redis.",
            "payload": {"allOf": [tagged, _reference("components", "schemas", "Ack")]},
            "examples": [{"payload": {"type": "ack", "accepted": 2, "rejected": []}}],
        },
        "error": {
            "summary": "The message was refused. The socket stays open.",
            "payload": _reference("components", "schemas", "StreamError"),
            "examples": [{"payload": example} for example in schemas["StreamError"]["examples"]],
        },
    }

    def on_stream(*names: str) -> dict[str, Any]:
        listed = [_reference("channels", "stream", "messages", name) for name in names]
        return {"channel": _reference("channels", "stream"), "messages": listed}

    description = (
        "The server answers each message, in order. A refused handshake gets a problem document. "
        f"A message over {MAX_BODY_BYTES // MIB} MiB closes the socket with code 1009."
    )
    token = _reference("components", "securitySchemes", "token")
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "ybus sample stream", "version": version("ybus"), "description": description},
        "defaultContentType": "application/json",
        "servers": {"local": {"host": "127.0.0.1:8000", "protocol": "ws", "security": [token]}},
        "channels": {
            "stream": {
                "address": "/v1/feeders/{feeder_id}/stream",
                "parameters": {"feeder_id": {"description": "A feeder that has been declared."}},
                "messages": messages,
                "bindings": {"ws": {"query": {"type": "object", "properties": query}}},
            }
        },
        "operations": {
            "receiveSamples": {"action": "receive", **on_stream("samples", "rows"), "reply": on_stream("ack", "error")}
        },
        "components": {"schemas": schemas, "securitySchemes": {"token": BEARER}},
    }


def documents() -> dict[str, str]:
    """The text of each file, by name."""
    defaults = Settings.model_construct()
    openapi = create_app(defaults, "unix:///never-opened", Tokens(defaults)).openapi()
    specifications = {"openapi.json": openapi, "asyncapi.json": asyncapi_document(openapi)}
    return {name: json.dumps(content, indent=2, ensure_ascii=False) + "\n" for name, content in specifications.items()}


if __name__ == "__main__":
    (directory,) = map(Path, sys.argv[1:])
    directory.mkdir(exist_ok=True)
    for name, text in documents().items():
        (directory / name).write_text(text, encoding="utf-8")
