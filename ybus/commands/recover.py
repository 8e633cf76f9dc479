"""`ybus recover`."""

from typing import Annotated

import typer


def command(
    feeder: Annotated[str, typer.Argument(help="The feeder's id.")],
    url: Annotated[str, typer.Option(envvar="YBUS_URL", help="The service.")] = "http://127.0.0.1:8000",
) -> None:
    """Get a stopped feeder going again. It keeps what it has learnt, and leaves out only what cannot be read."""
    from ybus.backups import recover
    from ybus.textfiles.decoding import printable

    outcome = recover(url, feeder)
    print(f"{feeder} is going again" if outcome["had_stopped"] else f"{feeder} had not stopped")
    for step in outcome["steps"]:
        print(f"  it {printable(step)}")
