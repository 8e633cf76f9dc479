"""Bodies in and out."""

from typing import Annotated, Any

from fastapi import Query, Request, Response

from service.errors import TooLarge
from service.feeder.replies import encode
from service.limits import MIB

Fresh = Annotated[bool, Query(description="Wait until the reply reflects every sample acknowledged before now.")]


async def read_body(request: Request, limit: int, advice: str = "") -> bytes:
    """Refuses by the declared length before reading, and counts too, since a chunked body declares none."""
    size, chunks = 0, []
    if int(request.headers.get("content-length", 0)) <= limit:
        async for chunk in request.stream():
            if (size := size + len(chunk)) > limit:
                break
            chunks.append(chunk)
        else:
            return b"".join(chunks)
    raise TooLarge(f"the body is larger than {limit // MIB} MiB{advice}")


def json_response(reply: Any, status: int = 200) -> Response:
    """`reply` may be encoded already. No cache may keep it: old setpoints are unsafe."""
    body = reply if isinstance(reply, bytes) else encode(reply)
    return Response(body, status, {"Cache-Control": "no-store"}, "application/json")


def download(content: bytes, media_type: str, filename: str) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{filename}"', "X-Content-Type-Options": "nosniff"}
    return Response(content, 200, headers, media_type)


def schema_of(model: type) -> dict[str, Any]:
    """For a body that a route reads by itself. `service.specification` adds the model to the components."""
    return {"schema": {"$ref": f"#/components/schemas/{model.__name__}"}}


def request_body(content: dict[str, Any]) -> dict[str, Any]:
    return {"requestBody": {"required": True, "content": content}}


BINARY = {"schema": {"type": "string", "format": "binary"}}
