"""`ybus simulate`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from ybus.refusal import Refusal
from ybus.remote import LOCAL_URL, Url, service_at

_GRID, _MISHAPS, _DECLARED, _LINK = "Loads and meters", "What happens", "What the service is told", "How samples travel"
_EQUIPMENT = "A feeder with equipment"


class Noise(StrEnum):
    PMU = "pmu"
    FIELD = "field"
    CHEAP = "cheap"
    PAPER = "paper"
    NONE = "none"


class Method(StrEnum):
    ML = "ml"
    RLS = "rls"


def _option(panel: str, help: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=help, rich_help_panel=panel, **settings)


def command(
    grid: Annotated[
        str,
        typer.Argument(
            help="T, D, 33, 33-meshed, ieee13 or ieee13-equipment; a generated feeder of N nodes as mv-N or lv-N, "
            "or mv3-N or lv3-N with three phases; or an OpenDSS, pandapower or MATPOWER file."
        ),
    ],
    url: Url = LOCAL_URL,
    feeder: Annotated[str | None, typer.Option(help="The feeder's id. By default, sim- and the grid's name.")] = None,
    reset: Annotated[bool, typer.Option("--reset", help="Discard what the feeder has learnt so far.")] = False,
    steps: Annotated[int | None, typer.Option(min=1, help="Samples to take. By default, until Ctrl-C.")] = None,
    rate: Annotated[
        float | None,
        typer.Option(min=1e-3, max=500, help="Samples a second, by the meters' clock: 1, or 30 with equipment."),
    ] = None,
    fast: Annotated[bool, typer.Option("--fast", help="Run at full speed, not in real time.")] = False,
    passive: Annotated[bool, typer.Option("--passive", help="Ignore setpoints.")] = False,
    seed: Annotated[
        int | None, typer.Option(min=0, help="Of everything random; by default 0. A second run still has fresh noise.")
    ] = None,
    noise_seed: Annotated[
        int | None, typer.Option(min=0, help="Of the loads and the noise alone, for the same grid and meters.")
    ] = None,
    loads: Annotated[
        str | None,
        _option(_GRID, "gaussian, field, households, or a CSV file of profiles in kW. By default, as suits --noise."),
    ] = None,
    spread: Annotated[
        float | None, _option(_GRID, "Of the loads, relative. Gaussian ones have 0.2, or 0.05 in grid T.", min=0, max=1)
    ] = None,
    noise: Annotated[
        Noise | None,
        _option(
            _GRID,
            "pmu is white, and the default; field is a real µPMU's, and the default with equipment; "
            "cheap is a 10-second meter's; paper is on currents only.",
        ),
    ] = None,
    transformer_class: Annotated[
        float | None, _option(_GRID, "Add the errors of instrument transformers of this class.", min=0.01, max=10)
    ] = None,
    unmetered: Annotated[list[str] | None, _option(_GRID, "A bus with no meter. Repeatable.", metavar="BUS")] = None,
    slack: Annotated[str | None, _option(_GRID, "In a file, the bus that feeds the grid.", metavar="BUS")] = None,
    trip: Annotated[int | None, _option(_MISHAPS, "Open the grid's usual line.", min=0, metavar="STEP")] = None,
    openings: Annotated[
        list[str] | None,
        _option(_MISHAPS, "Open a line; with equipment, ELEMENT@STEP. Repeatable.", "--open", metavar="FROM:TO@STEP"),
    ] = None,
    closings: Annotated[
        list[str] | None, _option(_MISHAPS, "Close a line, likewise. Repeatable.", "--close", metavar="FROM:TO@STEP")
    ] = None,
    failures: Annotated[
        list[str] | None, _option(_MISHAPS, "Silence a meter. Repeatable.", "--fail", metavar="BUS@STEP[-STEP]")
    ] = None,
    method: Annotated[Method | None, _option(_DECLARED, "The estimator. By default, ml.")] = None,
    blind: Annotated[bool, _option(_DECLARED, "Declare no lines.", "--blind")] = False,
    records: Annotated[
        float | None, _option(_DECLARED, "Declare impedances, with this relative error.", min=0, max=2)
    ] = None,
    definition: Annotated[Path | None, _option(_DECLARED, "Declare this file, such as one from `ybus init`.")] = None,
    websocket: Annotated[bool, _option(_LINK, "Use the WebSocket, not HTTP.", "--websocket")] = False,
    c37118: Annotated[
        int | None, _option(_LINK, "Serve C37.118 meters for `ybus gateway`.", min=0, max=65000, metavar="PORT")
    ] = None,
    gateway_config: Annotated[Path, _option(_LINK, "Where --c37118 writes the gateway's settings.")] = Path(
        "simulated-gateway.toml"
    ),
    meters: Annotated[
        str | None,
        _option(_EQUIPMENT, "all, a number of PMUs, or a file of meters. By default all, or 12 past 500 nodes."),
    ] = None,
    stretches: Annotated[
        list[str] | None,
        _option(_EQUIPMENT, "Make a line longer than on record. Repeatable.", "--stretch", metavar="LINE:FACTOR"),
    ] = None,
    capacitor_period: Annotated[
        float | None, _option(_EQUIPMENT, "Seconds between capacitor switchings: 120, or 0 for none.", min=0, max=1e9)
    ] = None,
    time_limit: Annotated[
        float, _option(_EQUIPMENT, "Seconds that an OpenDSS script may take.", min=1e-3, max=1e6)
    ] = 120,
) -> None:
    """Replay a simulated grid into a running service, and obey its setpoints."""
    from simulator import SimulationError
    from ybus.simulate.circuits import is_circuit
    from ybus.simulate.session import Options, simulate
    from ybus.textfiles.decoding import printable

    equipped = is_circuit(grid)
    noise = noise or (Noise.FIELD if equipped else Noise.PMU)
    options = Options(
        grid=grid,
        feeder=feeder,
        reset=reset,
        steps=steps,
        rate=(30.0 if equipped else 1.0) if rate is None else rate,
        fast=fast,
        passive=passive,
        seed=seed or 0,
        noise_seed=noise_seed,
        loads=loads or ("field" if noise in (Noise.FIELD, Noise.CHEAP) else "gaussian"),
        spread=spread,
        noise=noise.value,
        transformer_class=transformer_class,
        unmetered=unmetered or [],
        slack=slack,
        trip=trip,
        openings=openings or [],
        closings=closings or [],
        failures=failures or [],
        method=method.value if method else None,
        blind=blind,
        records=records,
        definition=definition,
        websocket=websocket,
        c37118=c37118,
        gateway_config=gateway_config,
        meters=meters,
        stretches=stretches or [],
        capacitor_period=capacitor_period,
        time_limit=time_limit,
    )
    try:
        with service_at(url) as client:
            print(simulate(client, options))
    except SimulationError as error:
        raise Refusal(printable(str(error))) from None
