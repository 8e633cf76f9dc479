"""`ybus demo`."""

from typing import Annotated

import typer


def command(
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, help="The dashboard's port. By default 8000, or any if that is taken."),
    ] = None,
    steps: Annotated[int, typer.Option(min=2, max=10**7, help="Samples to take. A line trips after two thirds.")] = 120,
) -> None:
    """Learn a simulated 13-bus grid through a service of its own, and see a line trip.

    On a terminal it runs in real time, and then stays up for the dashboard. Otherwise it runs at full speed and ends.
    """
    from ybus.simulate.demo import run_demo

    run_demo(port, steps)
