"""`ybus demo`."""

from typing import Annotated

import typer


def command(
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, help="The dashboard's port. By default 8000, or any if that is taken."),
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(min=2, max=10**7, help="Samples to take: 120, with a trip after 80, or 9,000 with --equipment."),
    ] = None,
    equipment: Annotated[
        bool, typer.Option("--equipment", help="The IEEE 13-node feeder, with regulators, capacitors and field noise.")
    ] = False,
) -> None:
    """Learn a simulated 13-bus grid through a service of its own, and see a line trip.

    On a terminal it runs in real time, and then stays up for the dashboard. Otherwise it runs at full speed and ends.
    """
    from ybus.simulate.demo import run_demo

    run_demo(port, steps or (9000 if equipment else 120), equipment)
