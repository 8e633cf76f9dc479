"""`ybus check`."""

import json
from pathlib import Path
from typing import Annotated

import typer


def command(
    definition: Annotated[Path, typer.Argument(help="A feeder definition with its lines and meters.")],
    samples: Annotated[int, typer.Option(min=10, max=10**9, help="How many samples will have been taken.")] = 3600,
    spread: Annotated[float, typer.Option(min=0, max=10, help="Each load's relative standard deviation.")] = 0.2,
    loads: Annotated[
        Path | None, typer.Option(help='JSON such as {"school": [p, q]}: typical consumption, in the feeder\'s units.')
    ] = None,
    opened: Annotated[
        list[str] | None,
        typer.Option("--open", metavar="FROM,TO", help="A line to take as open. Repeat it for every open line."),
    ] = None,
    meshed: Annotated[
        bool, typer.Option("--meshed", help="Take every line as closed, but for those in --open.")
    ] = False,
    add: Annotated[
        int, typer.Option(min=0, max=20, metavar="N", help="Suggest where N more PMUs would help most.")
    ] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Say what these meters can measure and which operations they can name, and where more would help most."""
    from ybus.checking import as_text, check

    answer = check(definition, samples, spread, loads, opened or ([] if meshed else None), add)
    print(json.dumps(answer, indent=2) if as_json else as_text(answer))
