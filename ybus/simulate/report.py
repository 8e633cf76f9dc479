"""Progress while a simulation runs, and how the service's answer compares with the truth."""

import time
from collections.abc import Iterator, Sequence

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from simulator import Circuit, CircuitSimulation
from ybus.client import Event, Topology
from ybus.display import event_text, percent, what_happened
from ybus.simulate.loop import Loop
from ybus.textfiles.decoding import printable

_LOOK_SECONDS, _LOG_SECONDS = 0.5, 5.0
_MOST_ACCUSED = 10


def run_with_progress(loop: Loop, steps: int | None, after: int = 0) -> None:
    """Run the loop, and tell on standard error what befalls the grid and what the service makes of it."""
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    columns = BarColumn(), MofNCompleteColumn(), TextColumn("samples  {task.description}", markup=False)
    looked = logged = time.monotonic()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("", total=steps, completed=loop.simulation.count)
        for changes in loop.run(steps):
            for change in changes:
                console.print(printable(f"grid:    after sample {change.step}, {change.description}"))
            progress.update(task, completed=loop.simulation.count)
            if time.monotonic() - looked < _LOOK_SECONDS:
                continue
            for event in loop.client.events(loop.feeder, after=after):
                after = event.id
                console.print(f"service: {event_text(event)}")
            topology, looked = loop.client.topology(loop.feeder), time.monotonic()
            state = f"{topology.status}, expected error {percent(topology.expected_error)}"
            progress.update(task, description=state)
            if not console.is_terminal and looked - logged > _LOG_SECONDS:
                console.print(f"{loop.simulation.count:,} samples: {state}")
                logged = looked


def summary(loop: Loop, after: int = 0) -> str:
    """The result beside the truth. `after` is the last event from before this run."""
    client, feeder, simulation = loop.client, loop.feeder, loop.simulation
    topology = client.topology(feeder, fresh=True)
    states = [line.state for line in topology.lines]
    if isinstance(simulation, CircuitSimulation):
        comparison = list(_against_circuit(simulation.circuit, topology))
    else:
        error = simulation.grid.relative_error(client.admittance(feeder, fresh=True).matrix)
        expected = percent(topology.expected_error)
        comparison = [("Error", f"{percent(error)} against the true matrix (the service expects {expected})")]
    rows = [
        ("Feeder", f"{feeder}: {topology.status} after {topology.document()['samples']:,} samples"),
        *comparison,
        ("Lines", ", ".join(f"{states.count(state)} {state}" for state in ("closed", "open", "unknown"))),
        *(("Problem", problem.detail) for problem in topology.problems),
        *_happenings(loop, client.events(feeder, after=after, fresh=True)),
        *(
            ("Setpoints", f"bus {bus}: {low:.3f} to {high:.3f} per unit")
            for bus, (low, high) in loop.setpoint_range.items()
        ),
    ]
    if loop.rounds:
        rows.append(("Rounds", ", ".join(f"{count} {status}" for status, count in loop.rounds.items())))
    if simulation.count:
        rows.append(("Voltages", "{:.3f} to {:.3f} per unit in the real grid".format(*loop.voltage_range)))
    return "\n".join(printable(f"{label:<10} {text}") for label, text in rows)


def _against_circuit(circuit: Circuit, topology: Topology) -> Iterator[tuple[str, str]]:
    """The states, and the records that the service calls wrong. A `--definition` may have elements of its own."""
    known = [each for each in topology.equipment if each.id in circuit.elements]
    wrong = [each for each in known if each.position != circuit.state(each.id)]
    if known:
        yield "States", f"{len(known) - len(wrong)} of {len(known)} taps and capacitors are where the service has them"
    for each in wrong:
        verb = "assumes" if each.position_std is None else "has"
        yield "State", f"{each.id} is at {circuit.state(each.id)}, but the service {verb} it at {each.position}"
    reply = topology.document()
    accused = [each for each in (*reply["lines"], *reply["series"]) if (each["record"] or {}).get("significant")]
    for each in accused[:_MOST_ACCUSED]:
        subject = each.get("id") or f"the section from {each['buses'][0]} to {each['buses'][-1]}"
        truth = _true_deviation(circuit, each.get("lines") or [each.get("id")])
        yield "Accused", f"{subject} is {percent(each['record']['deviation'])} off its record (truly {percent(truth)})"
    if len(accused) > _MOST_ACCUSED or not accused:
        yield "Accused", f"{len(accused) - _MOST_ACCUSED} more" if accused else "no record"


def _true_deviation(circuit: Circuit, names: Sequence[str]) -> float:
    """Of these elements in series, by the mean self-impedance of those that are lines."""
    lines = [line for name in names if (line := circuit.elements.get(name)) and line.kind == "line"]
    built = sum(line.impedance.diagonal().mean() for line in lines)
    recorded = sum(line.impedance.diagonal().mean() / line.length for line in lines)
    return float(abs(built / recorded - 1)) if lines else 0.0


def _happenings(loop: Loop, events: Sequence[Event]) -> list[tuple[str, str]]:
    simulation = loop.simulation

    def sample(t: float) -> int:
        return simulation.count + 1 - round((simulation.t - t) * simulation.rate)

    rows = [
        (change.step + 1, "Grid", f"sample {change.step + 1}: {change.description}")
        for change in (*loop.changes, *loop.controlled)
        if change.step < simulation.count
    ]
    for event in events:
        proved = sample(event.detected_t)
        rows.append((proved, "Reported", f"sample {proved}: {what_happened(event)}, since sample {sample(event.t)}"))
    rows.sort(key=lambda row: row[0])
    return [row[1:] for row in rows] + ([] if events else [("Reported", "no events")])
