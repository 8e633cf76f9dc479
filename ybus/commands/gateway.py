from pathlib import Path
from typing import Annotated

import typer


def command(
    config: Annotated[Path, typer.Argument(help="A TOML file that names the service, the sources and the meters.")],
    check: Annotated[bool, typer.Option("--check", help="Only check the file, and print it as understood.")] = False,
) -> None:
    """Forward live C37.118 streams to a service, until interrupted. The token comes from YBUS_TOKEN."""
    import asyncio
    import logging
    import os
    import signal

    from ybus.gateway.config import read_config
    from ybus.gateway.forwarding import forward
    from ybus.gateway.tally import Tally, log

    settings = read_config(config)
    if check:
        print(settings.model_dump_json(indent=2, exclude_none=True))
        return
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    tally = Tally()

    async def run() -> None:
        stop = asyncio.Event()
        for ending in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(ending, stop.set)
        await forward(settings, os.environ.get("YBUS_TOKEN", "").strip(), stop, tally, config)

    asyncio.run(run())
    print("\n".join(tally.summary()))
