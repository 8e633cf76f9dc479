"""The gateway's life: start its tasks, run until told to stop, deliver what is left."""

import asyncio
import time
from contextlib import suppress

import httpx

from service.limits import MIB
from ybus.client.environment import BadEnvironment, route_to
from ybus.gateway.buffer import Buffer
from ybus.gateway.config import GatewayConfig
from ybus.gateway.sources import open_source
from ybus.gateway.tally import Tally, log
from ybus.gateway.uplink import Uplink
from ybus.refusal import Refusal

REQUEST_TIMEOUT_SECONDS = 30.0
DRAIN_SECONDS = 8.0
DROPS_EVERY_SECONDS = 5.0
TOTALS_EVERY_SECONDS = 300.0


async def forward(config: GatewayConfig, token: str | None, stop: asyncio.Event, tally: Tally) -> None:
    """Forward until `stop` is set. Raises Refusal if the settings prove wrong at the start."""
    if token and not (token.isascii() and token.isprintable()):
        raise Refusal("YBUS_TOKEN may hold only printable ASCII characters")
    buffer = Buffer(int(config.service.buffer_mib * MIB), tally)
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    try:
        route = route_to(httpx.URL(str(config.service.url)))
    except BadEnvironment as error:
        raise Refusal(str(error)) from None
    async with httpx.AsyncClient(headers=headers, timeout=REQUEST_TIMEOUT_SECONDS, **route.options) as http:
        uplink = Uplink(config, http, buffer, tally)
        sources = [open_source(source, buffer, tally).run() for source in config.source]
        tasks = [asyncio.ensure_future(job) for job in (*sources, uplink.run(), _report(tally, buffer), stop.wait())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        for task in done:
            task.result()
        with suppress(TimeoutError):
            async with asyncio.timeout(DRAIN_SECONDS):
                await uplink.drain()
    if len(buffer):
        tally.drop("frames that were not yet acknowledged when the gateway stopped", len(buffer))


async def _report(tally: Tally, buffer: Buffer) -> None:
    totals_at = time.monotonic() + TOTALS_EVERY_SECONDS
    while True:
        await asyncio.sleep(DROPS_EVERY_SECONDS)
        tally.report_drops()
        if time.monotonic() >= totals_at:
            totals_at += TOTALS_EVERY_SECONDS
            log.info("%s; %s wait in the buffer", tally.summary()[0], f"{len(buffer):,}")
