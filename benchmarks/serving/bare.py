"""The yardstick: FastAPI routes that only decode a body and append it to a Redis stream."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import orjson
import psutil
import redis.asyncio
import uvicorn
from fastapi import FastAPI, Request, WebSocket, WebSocketDisconnect

from benchmarks.serving.rig import Wire
from tests.servers import Service, eventually, free_port

NODES = 33
# Nobody reads these streams, so they are kept about as long as the service keeps its own.
ENTRIES_KEPT = 100


def bare_app(redis_url: str) -> FastAPI:
    app, client = FastAPI(), redis.asyncio.Redis.from_url(redis_url, protocol=2, max_connections=8192)

    async def store(name: str, rows: np.ndarray) -> dict[str, str | int]:
        await client.xadd(f"bare:{name}", {"rows": rows.tobytes()}, maxlen=ENTRIES_KEPT)
        return {"type": "ack", "accepted": len(rows)}

    def decoded(body: bytes) -> np.ndarray:
        return np.frombuffer(body).reshape(-1, 1 + 4 * NODES)

    @app.post("/v1/feeders/{name}/samples", status_code=202)
    async def append(name: str, request: Request) -> dict[str, str | int]:
        body = await request.body()
        if request.headers["content-type"] != "application/json":
            return await store(name, decoded(body))
        samples = orjson.loads(body)["samples"]
        rows = [[s["t"], *s["v"]["re"], *s["v"]["im"], *s["i"]["re"], *s["i"]["im"]] for s in samples]
        return await store(name, np.array(rows))

    @app.websocket("/v1/feeders/{name}/stream")
    async def stream(name: str, socket: WebSocket) -> None:
        await socket.accept()
        with suppress(WebSocketDisconnect):
            while True:
                await socket.send_json(await store(name, decoded(await socket.receive_bytes())))

    return app


@contextmanager
def bare_route(beside: Service) -> Iterator[tuple[int, psutil.Process]]:
    """Its port and its process. It writes to the Redis of the service that it stands beside."""
    port, url = free_port(), beside.records("serving")[0]["redis"]
    with subprocess.Popen([sys.executable, "-m", __name__, url, str(port)]) as process:
        try:
            eventually(lambda: Wire(port).get("/openapi.json"), ignoring=(OSError,))
            yield port, psutil.Process(process.pid)
        finally:
            process.terminate()


if __name__ == "__main__":
    settings = {"log_level": "warning", "timeout_keep_alive": 600, "ws_per_message_deflate": False}
    uvicorn.run(bare_app(sys.argv[1]), port=int(sys.argv[2]), **settings)
