"""One run of `ybus simulate`, from its options to its summary."""

import math
import random
import re
import signal
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from service.feeder.definition import FeederDefinition
from simulator import (
    CHEAP_METER,
    EXACT,
    FIELD_PMU,
    MICRO_PMU,
    Circuit,
    CircuitSimulation,
    Controls,
    FieldLoads,
    FieldSupply,
    Gaussian,
    Grid,
    Meter,
    Metering,
    Simulation,
    feeder_definition,
    paper_noise,
)
from simulator.c37118 import FeederDevices
from simulator.meters import Channels
from ybus.client import Client, ClientError
from ybus.networks import ImportedNetwork
from ybus.networks.opendss import TIME_LIMIT
from ybus.refusal import Refusal
from ybus.simulate import circuits, scenario
from ybus.simulate.loop import Loop, Send
from ybus.simulate.report import run_with_progress, summary
from ybus.textfiles import read_definition
from ybus.textfiles.decoding import printable, quoted

# 2020-01-01. At full speed the meters' clock outruns the real one, so it starts long ago.
_FAST_START = 1_577_836_800.0
_SLACK_SPREAD = 1e-3
_FIELD_METERS = {"field": FIELD_PMU, "cheap": CHEAP_METER}
_PATIENCE_SECONDS = 120.0
_GATEWAY_SECONDS = 5.0
# How far ahead of the clock an earlier run may have left the feeder.
_LEAD_SECONDS = 30.0
_FRESH_SEEDS = 10**9


@dataclass(frozen=True)
class Options:
    """The options of `ybus simulate`, whose help says what each means."""

    grid: str
    feeder: str | None
    steps: int | None
    rate: float
    fast: bool
    websocket: bool
    c37118: int | None
    gateway_config: Path
    passive: bool
    reset: bool
    seed: int
    noise_seed: int | None
    loads: str
    spread: float | None
    noise: str
    transformer_class: float | None
    unmetered: list[str]
    trip: int | None
    openings: list[str]
    closings: list[str]
    failures: list[str]
    definition: Path | None
    method: str | None
    blind: bool
    records: float | None
    slack: str | None
    meters: str | None = None
    stretches: Sequence[str] = ()
    capacitor_period: float | None = None
    time_limit: float = TIME_LIMIT


@dataclass(frozen=True)
class _Plan:
    """`running` starts a simulation, given its `start` and `noise_seed`."""

    running: Callable[..., Simulation | CircuitSimulation]
    definition: dict[str, Any]
    changes: list[scenario.Change]


def simulate(client: Client, options: Options) -> str:
    _check(options)
    plan = _circuit_plan(options) if circuits.is_circuit(options.grid) else _grid_plan(options)
    running, definition, changes = plan.running, plan.definition, plan.changes
    for change in changes:
        if options.steps is not None and change.step >= options.steps:
            raise Refusal(printable(f"the run ends after {options.steps} steps, before {change.description}"))
    feeder = options.feeder or "sim-" + re.sub(r"[^a-z0-9]+", "-", Path(options.grid).stem.lower()).strip("-")[:50]
    # A grid that cannot be solved is refused before the service is touched.
    running().run()
    _declare(client, feeder, definition, options.reset)
    client.patience = _PATIENCE_SECONDS
    earlier = client.events(feeder, fresh=True)
    after = earlier[-1].id if earlier else 0
    with ExitStack() as stack:
        send = _sender(stack, client, feeder, definition, options)
        newest = client.admittance(feeder, fresh=True).t
        start = _start_time(newest, options)
        simulation = running(start=start, noise_seed=_noise_seed(newest, options))
        paced, obey = not options.fast, not options.passive
        loop = Loop(client, feeder, simulation, definition, send, paced=paced, obey=obey, changes=changes)
        nodes = sum(len(bus.get("phases") or "1") for bus in definition["buses"])
        _tell(f"feeder {feeder}, {nodes} nodes: watch it at {client.url}/, and stop with Ctrl-C")
        stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
        try:
            run_with_progress(loop, options.steps, after)
        except KeyboardInterrupt:
            client.patience = 0
        if options.c37118 is not None:
            _await_gateway(client, feeder, simulation.t - 1.5 / options.rate)
        return summary(loop, after)


def _grid_plan(options: Options) -> _Plan:
    source = scenario.named_grid(options.grid, options.slack, options.seed)
    if isinstance(source, ImportedNetwork) and circuits.needs_circuit(source, options.definition):
        return _circuit_plan(options, source)
    if options.meters or options.stretches or options.capacitor_period is not None:
        raise Refusal(f"--meters, --stretch and --capacitor-period are for an OpenDSS file or {circuits.BUILT_IN}")
    grid = source if isinstance(source, Grid) else source.grid
    for note in [] if isinstance(source, Grid) else source.notes:
        _tell(f"note: {note}")
    metering, definition = _declared(source, grid, options)
    changes, loads = _changes(grid, metering, options), scenario.named_loads(options.loads, options.spread, grid)
    running = partial(Simulation, grid, loads=loads, meters=metering, seed=options.seed, rate=options.rate)
    running = (
        partial(running, supply=FieldSupply()) if metering.errors else partial(running, slack_spread=_SLACK_SPREAD)
    )
    return _Plan(running, definition, changes)


def _circuit_plan(options: Options, imported: ImportedNetwork | None = None) -> _Plan:
    unfit = {
        "--method rls": options.method == "rls",
        "--blind": options.blind,
        "--slack": options.slack is not None and not imported,
        "--trip": options.trip is not None,
        "--c37118": options.c37118 is not None,
        "--noise paper": options.noise == "paper",
        f"--loads {options.loads}": options.loads not in ("field", "gaussian"),
        "--meters with --definition": bool(options.meters and options.definition),
    }
    if refused := [option for option, given in unfit.items() if given]:
        raise Refusal(printable(f"{refused[0]} does not apply to a feeder with equipment"))
    if imported:
        circuit, notes = Circuit(imported.model, source_voltage=imported.grid.slack_voltage), imported.model_notes
    else:
        circuit, notes = circuits.named_circuit(options.grid, options.time_limit)
    for note in notes:
        _tell(f"note: {note}")
    if options.records:
        if options.records >= 1:
            raise Refusal("--records must be below 1 here, since it is the share by which a line may be shorter")
        circuit = circuit.as_built(options.records, options.records, seed=options.seed)
    circuit = circuits.stretched(circuit, options.stretches)

    given = _given_for(circuit, options.definition) if options.definition else {}
    meters = circuits.wired(given["meters"]) if given else circuits.named_meters(circuit, options.meters)
    for bus in options.unmetered:
        circuit.buses.at(bus)
    meters = [meter for meter in meters if meter.bus not in options.unmetered]
    if not meters:
        raise Refusal("--unmetered leaves no meter")
    metering = _FIELD_METERS.get(options.noise) or Metering(MICRO_PMU if options.noise == "pmu" else EXACT)
    metering = replace(metering, meters=meters, transformer_class=options.transformer_class)
    loads: FieldLoads | Gaussian = FieldLoads() if options.loads == "field" else Gaussian()
    if options.spread is not None:
        loads = FieldLoads((options.spread,) * 2) if options.loads == "field" else Gaussian(options.spread)
    period = options.capacitor_period
    controls = Controls() if period is None else Controls(capacitor_seconds=period or None)
    running = partial(
        CircuitSimulation,
        circuit,
        meters=metering,
        loads=loads,
        controls=controls,
        seed=options.seed,
        rate=options.rate,
    )
    definition = given or running().definition
    circuits.require_acceptable(definition)
    changes = [circuits.parse_switching(circuit, text, close=False) for text in options.openings]
    changes += [circuits.parse_switching(circuit, text, close=True) for text in options.closings]
    changes += [change for text in options.failures for change in scenario.parse_failure(None, meters, text)]
    return _Plan(running, definition, changes)


def _given_for(circuit: Circuit, path: Path) -> dict[str, Any]:
    given = read_definition(path)
    if given.units != circuit.definition["units"]:
        raise Refusal(f'{path} must have the units "{circuit.definition["units"]}", as `ybus init` gives them')
    if set(given.network().nodes) != set(circuit.nodes):
        raise Refusal(f"{path} must list the feeder's buses and phases, as `ybus init` does")
    at_buses = [{"id": bus.id, "bus": bus.id, "measures": bus.meter} for bus in given.buses if bus.meter != "none"]
    return {"meters": at_buses} | given.document()


def _check(options: Options) -> None:
    numbers = options.rate, options.spread, options.records, options.transformer_class
    # Not every release of Typer keeps NaN out of a range.
    if not all(number is None or math.isfinite(number) for number in numbers):
        raise Refusal("--rate, --spread, --records and --transformer-class must be numbers")
    if options.c37118 is not None and (options.fast or options.websocket):
        raise Refusal("--c37118 sends frames in real time, so it goes with neither --fast nor --websocket")
    if options.definition and (options.method or options.blind or options.records is not None or options.unmetered):
        raise Refusal("--definition says what --method, --blind, --records and --unmetered would; give it alone")


def _declared(source: Grid | ImportedNetwork, grid: Grid, options: Options) -> tuple[Metering, dict[str, Any]]:
    """The meters to install, and the definition to declare."""
    white = {"pmu": MICRO_PMU, "paper": paper_noise(grid), "none": EXACT}
    metering = _FIELD_METERS.get(options.noise) or Metering(white[options.noise])
    metering = replace(metering, transformer_class=options.transformer_class)
    channels: dict[str, Channels]
    if options.definition:
        given = read_definition(options.definition)
        if given.network().nodes != grid.nodes:
            raise Refusal(f"{options.definition} must list the grid's buses and phases in order, as `ybus init` does")
        bases = given.bases
        levels = [(bases.kv[bus.id], bus.base_kv or grid.base_kv) for bus in grid.buses] if bases else []
        if not all(math.isclose(*pair) for pair in (*levels, (given.base_mva or grid.base_mva, grid.base_mva))):
            raise Refusal(f"{options.definition} must have the grid's base_mva and base_kv, as `ybus init` gives them")
        if given.meters:
            if options.c37118 is not None:
                raise Refusal(f'--c37118 serves a PMU at each bus, so {options.definition} must not list "meters"')
            return metering.with_meters(listed_meters(given, grid)), given.document()
        channels = {bus.id: bus.meter for bus in given.buses}
        return replace(metering, channels=channels), given.document()
    unmetered = [*options.unmetered, *([] if isinstance(source, Grid) else source.unmetered)]
    channels = {grid.bus(bus).id: "none" for bus in unmetered}
    metering = replace(metering, channels=channels)
    declare = partial(feeder_definition, grid, units="si") if isinstance(source, Grid) else source.definition
    # Nobody knows a field meter's noise beforehand, so the service is left to learn it.
    told = partial(declare, blind=options.blind, records=options.records, accuracy=metering.errors is None)
    return metering, told(metering, seed=options.seed, method=options.method or "ml")


def listed_meters(definition: FeederDefinition, grid: Grid) -> list[Meter]:
    """Wired as declared. A definition may name its lines as it likes, so they are found by their ends if need be."""
    lines, names = definition.network().line_by_id, {line.name for line in grid.lines}
    meters = []
    for meter in circuits.wired(definition.document().get("meters", ())):
        if meter.through is not None and meter.through not in names:
            line = lines[meter.through]
            meter = replace(meter, through=grid.line(line.from_bus, line.to_bus).name)
        meters.append(meter)
    return meters


def _changes(grid: Grid, metering: Metering, options: Options) -> list[scenario.Change]:
    changes = [scenario.parse_switching(grid, text, close=False) for text in options.openings]
    changes += [scenario.parse_switching(grid, text, close=True) for text in options.closings]
    changes += [
        change for text in options.failures for change in scenario.parse_failure(grid, metering.meters or (), text)
    ]
    if options.trip is not None:
        if grid.trip is None:
            raise Refusal("this grid has no usual trip; name a line with --open FROM:TO@STEP")
        changes.append(scenario.switching(grid, *grid.trip, options.trip))
    return changes


def _declare(client: Client, feeder: str, definition: dict[str, Any], reset: bool) -> None:
    try:
        client.declare(feeder, definition, reset=reset)
    except ClientError as error:
        if error.status != 409:
            raise
        raise Refusal(
            f"feeder {quoted(feeder)} exists as another grid or method; use --reset, or another --feeder"
        ) from None


def _sender(stack: ExitStack, client: Client, feeder: str, definition: dict[str, Any], options: Options) -> Send:
    if options.websocket:
        return stack.enter_context(client.stream(feeder)).send
    if options.c37118 is None:
        return partial(client.send, feeder)
    try:
        devices = stack.enter_context(FeederDevices(definition, rate=options.rate, port=options.c37118))
        options.gateway_config.write_text(devices.gateway_config(client.url, feeder), encoding="utf-8")
    except OSError as error:
        what = f"write {error.filename}" if error.filename else f"listen on port {options.c37118}"
        raise Refusal(f"cannot {what}: {error.strerror}") from None
    _tell(f"the meters are waiting for: ybus gateway {options.gateway_config}")
    devices.wait_for_clients()
    return devices.publish


def _await_gateway(client: Client, feeder: str, t: float) -> None:
    """Give the last frames a moment to pass through the gateway, so that the summary counts them."""
    deadline = time.monotonic() + _GATEWAY_SECONDS
    while (client.counters(feeder, fresh=True)["t"] or 0) < t and time.monotonic() < deadline:
        time.sleep(0.1)


def _noise_seed(newest: float | None, options: Options) -> int:
    """Fresh if the feeder has samples already, since a replay of them would teach it nothing."""
    if options.noise_seed is not None:
        return options.noise_seed
    if newest is None:
        return options.seed
    fresh = random.Random(f"{options.seed} {newest}").randrange(_FRESH_SEEDS)
    _tell(f"the feeder has samples already, so this run draws fresh noise; --noise-seed {fresh} repeats it")
    return fresh


def _start_time(newest: float | None, options: Options) -> float:
    """After the feeder's newest sample, and on the grid of instants at which meters report."""
    now = time.time()
    start = _FAST_START if options.fast else now
    if newest is not None:
        start = max(start, newest + 0.5 / options.rate)
    end = start + (options.steps or 0) / options.rate if options.fast else start
    if end > now + _LEAD_SECONDS:
        remedy = "use a higher --rate" if newest is None else "start the feeder afresh with --reset"
        raise Refusal(f"the samples' times would run into the future, which the service refuses; {remedy}")
    return math.ceil(start * options.rate) / options.rate


def _tell(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)
