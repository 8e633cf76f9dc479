"""The gateway's life: start its tasks, run until told to stop, deliver what is left."""

import asyncio
import time
from contextlib import suppress
from pathlib import Path

import httpx

from service.limits import MIB
from ybus.client.environment import BadEnvironment, route_to
from ybus.gateway.buffer import Buffer
from ybus.gateway.config import GatewayConfig
from ybus.gateway.journal import Journal, JournalError
from ybus.gateway.sources import open_source
from ybus.gateway.tally import Tally, log
from ybus.gateway.uplink import Uplink
from ybus.refusal import Refusal

REQUEST_TIMEOUT_SECONDS = 30.0
DRAIN_SECONDS = 8.0
DROPS_EVERY_SECONDS = 5.0
TOTALS_EVERY_SECONDS = 300.0


async def forward(
    config: GatewayConfig, token: str | None, stop: asyncio.Event, tally: Tally, config_path: Path | None = None
) -> None:
    """Forward until `stop` is set. Raises Refusal if the settings prove wrong at the start.

    The buffer's file is found from `config_path`. With neither that nor a `buffer_file`, it is in memory alone.
    """
    if token and not (token.isascii() and token.isprintable()):
        raise Refusal("YBUS_TOKEN may hold only printable ASCII characters")
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    try:
        route = route_to(httpx.URL(str(config.service.url)))
    except BadEnvironment as error:
        raise Refusal(str(error)) from None
    buffer = _open_buffer(config, config_path, tally)
    try:
        async with httpx.AsyncClient(headers=headers, timeout=REQUEST_TIMEOUT_SECONDS, **route.options) as http:
            await _run(config, Uplink(config, http, buffer, tally), buffer, stop, tally)
    finally:
        if lost := buffer.close():
            tally.drop("frames that were not yet acknowledged when the gateway stopped", lost)
        if kept := len(buffer) - lost:
            log.info("%s frames wait on disk for the next start", f"{kept:,}")


def _open_buffer(config: GatewayConfig, config_path: Path | None, tally: Tally) -> Buffer:
    capacity, chosen = int(config.service.buffer_mib * MIB), config.service.buffer_file
    if not (name := chosen or (config_path and f"{config_path.name}.buffer")):
        return Buffer(capacity, tally)
    path = (config_path.parent if config_path else Path()) / Path(name).expanduser()
    try:
        buffer = Buffer(capacity, tally, Journal(path))
    except JournalError as error:
        fault = f"cannot keep the buffer in {path}: {error}; name another buffer_file in [service]"
        if chosen or not error.unwritable:
            raise Refusal(fault) from None
        log.warning("%s. Until then, a restart loses what is not yet acknowledged", fault)
        return Buffer(capacity, tally)
    if len(buffer):
        log.info("%s frames wait from the last run", f"{len(buffer):,}")
    return buffer


async def _run(config: GatewayConfig, uplink: Uplink, buffer: Buffer, stop: asyncio.Event, tally: Tally) -> None:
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


async def _report(tally: Tally, buffer: Buffer) -> None:
    totals_at = time.monotonic() + TOTALS_EVERY_SECONDS
    while True:
        await asyncio.sleep(DROPS_EVERY_SECONDS)
        tally.report_drops()
        if time.monotonic() >= totals_at:
            totals_at += TOTALS_EVERY_SECONDS
            log.info("%s; %s wait in the buffer", tally.summary()[0], f"{len(buffer):,}")
