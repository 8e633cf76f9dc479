"""The dashboard at `/` and the API's reference at `/docs`: static files that call the same routes as any client."""

import re
from base64 import b64encode
from collections.abc import Awaitable, Callable
from hashlib import sha256
from pathlib import Path

from fastapi import FastAPI
from fastapi.responses import HTMLResponse, Response
from fastapi.staticfiles import StaticFiles
from starlette.types import Scope

_STATIC = Path(__file__).parent / "static"
# Revalidated on each load, so that an upgrade never mixes old modules with new.
_HEADERS = {"Cache-Control": "no-cache", "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer"}


def install(app: FastAPI) -> None:
    for path, name in (("/", "index"), ("/docs", "docs")):
        app.add_api_route(path, _page(name), methods=["GET", "HEAD"], name=name, include_in_schema=False)
    app.mount("/static", _Files(directory=_STATIC), name="static")


class _Files(StaticFiles):
    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers.update(_HEADERS)
        return response


def _page(name: str) -> Callable[[], Awaitable[Response]]:
    html = (_STATIC.parent / f"{name}.html").read_text(encoding="utf-8")
    headers = _HEADERS | {"Content-Security-Policy": _policy(html)}

    async def page() -> Response:
        return HTMLResponse(html, headers=headers)

    return page


def _policy(html: str) -> str:
    """Nothing loads from another host, and no script runs but our files and the page's import map."""
    maps = re.findall(r'<script type="importmap">(.*?)</script>', html, re.DOTALL)
    hashes = "".join(f" 'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'" for text in maps)
    return (
        f"default-src 'self'; script-src 'self'{hashes}; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
