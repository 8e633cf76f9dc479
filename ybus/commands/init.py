"""`ybus init`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from ybus.refusal import Refusal

# Enough for any record, and few enough to hide the rounding of the way through per unit.
_DIGITS = 10


def command(
    network: Annotated[Path, typer.Argument(help="A pandapower .json file, or a MATPOWER .m or .mat file.")],
    slack: Annotated[str | None, typer.Option(help="The bus that feeds it. By default, the first source's.")] = None,
) -> None:
    """Print a feeder definition for a pandapower or MATPOWER network."""
    from service.errors import ServiceError
    from service.feeder.definition import validate_definition
    from ybus.networks import read_network
    from ybus.textfiles.decoding import printable

    imported = read_network(network, slack)
    definition = _rounded(imported.definition(records=0))
    del definition["noise"]
    # `ybus check` and the dashboard take the lines listed first for the feeder's tree, so the ties go last.
    lines = zip(definition["lines"], imported.grid.lines, strict=True)
    definition["lines"] = [declared for declared, _ in sorted(lines, key=lambda pair: not pair[1].closed)]
    for note in imported.notes:
        print(printable(f"note: {note}"), file=sys.stderr)
    try:
        validate_definition(definition)
    except ServiceError as error:
        raise Refusal(f"{network} does not make a feeder that the service accepts: {error.detail}") from None
    print(_laid_out(definition))


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _rounded(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    return float(f"{value:.{_DIGITS}g}") if isinstance(value, float) else value


def _readable(item: object) -> str:
    """JSON that escapes letters only where the output could not carry them."""
    text = json.dumps(item, ensure_ascii=False)
    return text if text.isprintable() and sys.stdout.encoding.lower() == "utf-8" else json.dumps(item)


def _laid_out(definition: dict[str, Any]) -> str:
    """JSON with one bus or line to a row, since people go on to edit it."""
    fields = []
    for name, value in sorted(definition.items(), key=lambda field: isinstance(field[1], list)):
        if isinstance(value, list):
            rows = ",\n".join(f"    {_readable(item)}" for item in value)
            fields.append(f'  "{name}": [\n{rows}\n  ]')
        else:
            fields.append(f'  "{name}": {json.dumps(value)}')
    return "{\n" + ",\n".join(fields) + "\n}"
