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
    network: Annotated[
        Path,
        typer.Argument(help="OpenDSS (a master .dss), pandapower (.json) or MATPOWER (.m or .mat)."),
    ],
    slack: Annotated[str | None, typer.Option(help="The bus that feeds it. By default, the first source's.")] = None,
    time_limit: Annotated[
        float, typer.Option(min=0.001, max=1e6, help="Seconds that an OpenDSS script may take.")
    ] = 120,
    meters: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The meters, as CSV with columns such as id, bus and through, or as JSON."),
    ] = None,
) -> None:
    """Print a feeder definition for an OpenDSS, pandapower or MATPOWER network."""
    from service.errors import ServiceError
    from service.feeder.definition import validate_definition
    from service.limits import MAX_MODEL_CHANNELS, MAX_NODES
    from ybus.networks.opendss import is_master
    from ybus.textfiles.decoding import printable
    from ybus.textfiles.meters import read_meters

    definition, notes = _from_script(network, slack, time_limit) if is_master(network) else _from_tables(network, slack)
    definition = _rounded(definition)
    if meters:
        definition["meters"] = read_meters(meters, definition)
    for note in notes:
        print(printable(f"note: {note}"), file=sys.stderr)
    large = sum(len(bus.get("phases", "1")) for bus in definition["buses"]) > MAX_NODES
    try:
        # Any one meter will do, since the user is yet to list them.
        stand_in = {"meters": [{"id": "any", "bus": definition["buses"][0]["id"]}]}
        validate_definition(stand_in | definition if large or is_master(network) else definition)
    except ServiceError as error:
        given = f"{network} with {meters}" if meters else network
        raise Refusal(f"{given} does not make a feeder that the service accepts: {error.detail}") from None
    if large and not meters:
        limit = f"which may read {MAX_MODEL_CHANNELS} phasors in all"
        print(f'note: it has more than {MAX_NODES} nodes, so list its "meters", {limit}', file=sys.stderr)
    print(_laid_out(definition))


def _from_script(master: Path, slack: str | None, time_limit: float) -> tuple[dict[str, Any], list[str]]:
    from ybus.networks.opendss import read_master

    if slack is not None:
        raise Refusal("--slack does not apply to an OpenDSS circuit, whose slack is the bus of its source")
    imported = read_master(master, time_limit)
    return imported.definition, imported.notes


def _from_tables(network: Path, slack: str | None) -> tuple[dict[str, Any], list[str]]:
    from ybus.networks import read_network

    imported = read_network(network, slack)
    return imported.model, imported.model_notes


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
