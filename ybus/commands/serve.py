"""`ybus serve`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from ybus.refusal import Refusal


def command(
    host: Annotated[
        str | None, typer.Option(help="Address to listen on; any but loopback needs tokens.", show_default="127.0.0.1")
    ] = None,
    port: Annotated[
        int | None, typer.Option(help="Port to listen on; 0 takes a free one.", show_default="8000")
    ] = None,
    data_dir: Annotated[
        Path | None, typer.Option(help="Where the service's own Redis keeps its data.", show_default="ybus-data")
    ] = None,
    redis: Annotated[
        str | None, typer.Option(metavar="URL", help="Use this Redis server, Sentinel or cluster, and start none.")
    ] = None,
    workers: Annotated[int | None, typer.Option(help="How many cores to estimate on.", show_default="1")] = None,
) -> None:
    """Run the service, and print its URL. Every option is also a variable, such as YBUS_PORT."""
    # Read when NumPy loads. The processes are the parallelism, and threads of BLAS would only fight them.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from service.settings import CannotStart, load_settings

    try:
        settings = load_settings(host=host, port=port, data_dir=data_dir, redis=redis, workers=workers)
        from service.host.supervisor import serve

        serve(settings, lambda url: print(url, flush=True))
    except CannotStart as error:
        raise Refusal(str(error)) from None
