"""Grid D, or the IEEE 13-node feeder with its equipment, and a service of its own."""

import signal
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from service.launch import running_service
from service.settings import CannotStart
from simulator import (
    Circuit,
    CircuitSimulation,
    Controls,
    Simulation,
    feeder_definition,
    grid_d,
    ieee_13_with_equipment,
)
from ybus.client import Client
from ybus.refusal import Refusal
from ybus.remote import service_at
from ybus.simulate.loop import Loop
from ybus.simulate.report import run_with_progress, summary
from ybus.simulate.scenario import switching

_FEEDER = "grid-d"
_USUAL_PORT = 8000
# Samples a second, slow enough to follow by eye. Each sample is a round of setpoints.
_RATE = 4.0
_ENCORE_SECONDS = 20
_EQUIPPED_FEEDER, _EQUIPPED_RATE, _CAPACITOR_SECONDS = "ieee13", 30.0, 80.0
_WRONG_RECORD = {"632-671": 1.4}


def run_demo(port: int | None, steps: int, equipment: bool = False) -> None:
    watched = sys.stdout.isatty()
    # Ending by an exception lets the `with` blocks stop the service and remove its files.
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
    print("Starting the service and its Redis ...", file=sys.stderr)
    with _own_service(port) as client:
        if equipment:
            _show_equipment(client, steps, watched)
            return
        loop = _grid_d(client, steps, watched)
        print(f"Grid D is streaming. Watch it at {client.url}/", file=sys.stderr)
        run_with_progress(loop, steps)
        print(summary(loop), flush=True)
        if watched:
            print(f"\nThe line now switches every {_ENCORE_SECONDS} s at {client.url}/. Ctrl-C ends.", file=sys.stderr)
            with suppress(KeyboardInterrupt):
                _keep_switching(loop)


@contextmanager
def _own_service(port: int | None) -> Iterator[Client]:
    if port is None:
        port = _USUAL_PORT if _is_free(_USUAL_PORT) else 0
    try:
        with (
            TemporaryDirectory(prefix="ybus-demo-") as directory,
            running_service(Path(directory), port=port) as url,
            service_at(url) as client,
        ):
            client.patience = 30
            yield client
    except CannotStart as error:
        raise Refusal(str(error)) from None


def _is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def _grid_d(client: Client, steps: int, watched: bool) -> Loop:
    grid = grid_d()
    definition = feeder_definition(grid, units="si", design={"period": 1 / _RATE})
    client.declare(_FEEDER, definition)
    # At full speed the run ends at about the present, and never gets ahead of the service's clock.
    start = round(time.time()) - (0 if watched else steps / _RATE)
    simulation = Simulation(grid, rate=_RATE, start=start, slack_spread=1e-3)
    trip = switching(grid, "7", "10", 2 * steps // 3)
    return Loop(client, _FEEDER, simulation, definition, partial(client.send, _FEEDER), paced=watched, changes=[trip])


def _show_equipment(client: Client, steps: int, watched: bool) -> None:
    """The first `steps` samples are the past, and go at full speed."""
    circuit = Circuit(ieee_13_with_equipment()).stretched(_WRONG_RECORD)
    start, controls = round(time.time() - steps / _EQUIPPED_RATE), Controls(capacitor_seconds=_CAPACITOR_SECONDS)
    simulation = CircuitSimulation(circuit, controls=controls, rate=_EQUIPPED_RATE, start=start)
    feeder, definition = _EQUIPPED_FEEDER, simulation.definition
    client.declare(feeder, definition)
    loop = Loop(client, feeder, simulation, definition, partial(client.send, feeder), paced=False)
    print(f"The IEEE 13-node feeder is streaming, with one record wrong. Watch it at {client.url}/", file=sys.stderr)
    run_with_progress(loop, steps)
    print(summary(loop), flush=True)
    if watched:
        print(f"\nIt now runs in real time at {client.url}/. Ctrl-C ends.", file=sys.stderr)
        loop.paced = True
        with suppress(KeyboardInterrupt):
            run_with_progress(loop, None, max((event.id for event in client.events(feeder)), default=0))


def _keep_switching(loop: Loop) -> None:
    simulation, interval = loop.simulation, round(_ENCORE_SECONDS * _RATE)
    assert isinstance(simulation, Simulation)
    while True:
        is_open = not simulation.grid.line("7", "10").closed
        loop.changes = [switching(simulation.grid, "7", "10", simulation.count + interval - 1, close=is_open)]
        for _ in loop.run(simulation.count + interval):
            pass
