import asyncio

import httpx
from fastapi import FastAPI, Request

from service.web import problems
from service.web.admission import SMALL_BODY, Admission


def test_large_bodies_are_refused_while_others_fill_the_allowance_and_small_ones_never():
    app, holding, released = FastAPI(), asyncio.Event(), asyncio.Event()
    app.add_middleware(Admission, limit=SMALL_BODY)
    problems.install(app)

    @app.post("/")
    async def take(request: Request, hold: bool = False) -> None:
        await request.body()
        if hold:
            holding.set()
            await released.wait()

    async def statuses():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://localhost") as http:
            large = bytes(2 * SMALL_BODY)
            first = asyncio.create_task(http.post("/?hold=true", content=large))
            await holding.wait()
            replies = [await http.post("/", content=body) for body in (large, b"small")]
            released.set()
            return [reply.status_code for reply in (*replies, await first, await http.post("/", content=large))]

    assert asyncio.run(statuses()) == [429, 200, 200, 200]
