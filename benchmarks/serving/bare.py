"""The yardstick: a FastAPI route that only decodes a body and appends it to a Redis stream."""

import sys

import numpy as np
import orjson
import redis.asyncio
import uvicorn
from fastapi import FastAPI, Request

KEY = "bare"


def bare_app(redis_url: str, nodes: int) -> FastAPI:
    app, client = FastAPI(), redis.asyncio.Redis.from_url(redis_url, protocol=2)

    @app.post("/samples", status_code=202)
    async def append(request: Request) -> dict[str, int]:
        body = await request.body()
        if request.headers["content-type"] == "application/json":
            samples = orjson.loads(body)["samples"]
            rows = np.array([[s["t"], *s["v"]["re"], *s["v"]["im"], *s["i"]["re"], *s["i"]["im"]] for s in samples])
        else:
            rows = np.frombuffer(body).reshape(-1, 1 + 4 * nodes)
        await client.xadd(KEY, {"rows": rows.tobytes()})
        return {"accepted": len(rows)}

    return app


if __name__ == "__main__":
    url, port, size = sys.argv[1:]
    uvicorn.run(bare_app(url, int(size)), port=int(port), log_level="warning", timeout_keep_alive=600)
