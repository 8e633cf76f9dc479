"""A large model under a dozen PMUs: `python -m benchmarks.few_meters MASTER.dss`, for the IEEE 8500-node feeder.

The two sides of a ratio take turns, and times are processor time on one thread. With `--forecast`, every operation that
`ybus check` judges is made instead, and its verdict is held against the estimator's event.
"""

import argparse
import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import orjson
from threadpoolctl import threadpool_limits

from benchmarks.serving.rig import Result, Wire, service, spread
from service.feeder.definition import parse_definition, validate_definition
from service.feeder.pipeline import Pipeline
from service.feeder.plausibility import warnings
from service.feeder.samples import decode_rows
from simulator import FIELD_PMU, FieldLoads, FieldSupply, Meter, Simulation, feeder_33, feeder_definition
from simulator.circuits import Circuit, CircuitSimulation, spread_meters
from ybus.coverage.naming import Naming, Prospect
from ybus.coverage.typical import Typical
from ybus.networks.opendss import read_master

RATE, WARM_UP, BETWEEN_OPERATIONS = 30, 8192, 900
BATCH, OPERATIONS = 120, 12
# Refits come when the samples have doubled, so the second stretch is as long as all before it.
YOUNG_TURNS, MATURE_TURNS = 7, 8
START, MB = 1_767_225_600, 1e6
SIZES = (2_000, 20_000)


class Watched:
    """A simulation, and the pipeline that takes its samples."""

    def __init__(self, simulation: CircuitSimulation | Simulation, definition: dict) -> None:
        self.simulation, self.pipeline = simulation, Pipeline(validate_definition(definition))
        self.pipeline.contained, self.events = False, []
        self.take(WARM_UP)

    def take(self, count: int) -> float:
        """The seconds that the pipeline spends on so many more samples."""
        batches = bodies(self.simulation, count, BATCH)
        entries = [decode_rows(body, self.pipeline.definition, np.inf).entry for body in batches]
        return seconds(lambda: [self.events.extend(self.pipeline.take([entry])) for entry in entries])


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def bodies(simulation: CircuitSimulation | Simulation, count: int, size: int) -> list[bytes]:
    samples = simulation.run(count)
    phasors = np.hstack([samples.v, samples.i]) * getattr(simulation, "bases", 1)
    rows = np.column_stack([samples.t, phasors.view(float)])
    return [rows[first : first + size].tobytes() for first in range(0, count, size)]


def running(circuit: Circuit, meters: list[Meter]) -> CircuitSimulation:
    return CircuitSimulation(circuit, meters=FIELD_PMU.with_meters(meters), rate=RATE, start=START, seed=1)


def operate(simulation: CircuitSimulation, prospect: Prospect, *, undo: bool = False) -> None:
    name, forwards = prospect.element, (prospect.action in ("closes", "steps", "switches on")) != undo
    if prospect.action == "steps":
        simulation.tap(name, 1 if forwards else -1)
    elif prospect.action.startswith("switches"):
        simulation.switch_capacitor(name, forwards)
    else:
        (simulation.close if forwards else simulation.open)(name)


def prospects_of(definition: dict) -> list[Prospect]:
    typical = Typical(validate_definition(definition).network())
    return Naming(typical).prospects(typical.live)


def routine(simulation: CircuitSimulation) -> Iterator[None]:
    """Each step makes or undoes an operation that the meters can name: of a tap, a capacitor and a switch in turn."""
    named = [each for each in prospects_of(simulation.definition) if each.verdict == "named"]
    kinds = [[each for each in named if each.action.startswith(verb)] for verb in ("steps", "switches", "opens")]
    for turn in zip(*(cycle(reversed(kind)) for kind in kinds if kind), strict=False):
        for prospect in turn:
            yield operate(simulation, prospect)
            yield operate(simulation, prospect, undo=True)


def quiet(circuit: Circuit, meters: list[Meter]) -> Iterator[Result]:
    simulation, grid = running(circuit, meters), feeder_33()
    metered = Simulation(grid, loads=FieldLoads(), meters=FIELD_PMU, supply=FieldSupply(), rate=RATE, start=START)
    large, small = Watched(simulation, simulation.definition), Watched(metered, feeder_definition(grid, accuracy=False))
    for what, turns in (("in the first half hour", YOUNG_TURNS), ("in the second", MATURE_TURNS)):
        costs = np.array([[each.take(WARM_UP) / WARM_UP for each in (large, small)] for _ in range(turns)])
        ratios, (ours, theirs) = costs[:, 0] / costs[:, 1], 1e6 * costs.mean(axis=0)
        measured = f"{ours / theirs:.3g} times: {ours:.3g} against {theirs:.3g} µs. By turns {spread(ratios)}"
        yield Result(f"A quiet sample {what}, over one on 33 metered buses", measured, "at most 3", ours / theirs <= 3)
    for _ in islice(routine(simulation), OPERATIONS):
        large.take(BETWEEN_OPERATIONS)
    state = len(large.pipeline.dump()) - len(large.pipeline.definition.encoded)
    yield Result("Its stored state, without the definition", f"{state / MB:.3g} MB", "under 20 MB", state < 20 * MB)


def served(circuit: Circuit, meters: list[Meter]) -> Iterator[Result]:
    """Each second is a request, and each operation is published and stored, as they would be in real time."""
    simulation, path = running(circuit, meters), "/v1/feeders/large"
    with service() as server:
        server.http.put(path, json=simulation.definition, timeout=120).raise_for_status()

        def deliver(batches: list[bytes]) -> None:
            wire = Wire(server.settings["port"])
            for index, body in enumerate(batches):
                wire.post(f"{path}/samples", body)
                wire.get(f"{path}/{'counters' if index else 'topology'}?fresh=true")

        # Made beforehand, since the worker would take a pause in the stream for a reason to publish.
        first = bodies(simulation, WARM_UP, WARM_UP)
        stretches = [bodies(simulation, BETWEEN_OPERATIONS, RATE) for _ in islice(routine(simulation), OPERATIONS)]
        deliver(first)
        worker = server.child("large-worker-1")
        before = sum(worker.cpu_times()[:2])
        for stretch in stretches:
            deliver(stretch)
        pace = OPERATIONS * BETWEEN_OPERATIONS / RATE / (sum(worker.cpu_times()[:2]) - before)
        events = server.http.get(f"{path}/events").json()["events"]
        peak = 1024 * int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{worker.pid}/status").read_text())[0])
    named = sum(
        any(event.get("element") == made.element and 0 <= event["detected_t"] - made.t + 1e-3 <= 1 for event in events)
        for made in simulation.operations
    )
    measured = f"{pace:.3g} times faster, with {len(events)} events that name {named} of {OPERATIONS} operations"
    yield Result("The worker, with an operation every 30 s, over real time", measured, "10 times", pace >= 10)
    yield Result("Its memory at the peak", f"{peak / MB:,.0f} MB", "under 1 GB", peak < 1e9)


def generated(nodes: int) -> tuple[Circuit, list[Meter]]:
    """A regulated main of twelve metered sections, at each of whose buses is a lateral of seven loaded ones."""
    length = nodes // 10 - 1
    buses = [{"id": "source", "kind": "slack", "phases": "abc"}]
    lines, heads = [], [length * k // 11 for k in range(11)]
    for k in range(length):
        buses.append({"id": f"{k}", "kind": "junction", "phases": "abc"})
        for step in range(7):
            buses.append({"id": f"{k}.{step}", "phases": "abc"[k % 3], "load": 4 / (7 * length)})
            lines.append({"from": buses[-2]["id"], "to": buses[-1]["id"], "r": 0.05, "x": 0.05})
        if k:
            main = {"id": f"main-{k}", "from": f"{k - 1}", "to": f"{k}", "r": 1.5 / length, "x": 3 / length}
            lines.append(main | {"switch": k - 1 in heads, "normal": "closed"})
    windings = [{"bus": "source"}, {"bus": "0", "tap": {"position": 4}}]
    definition = {"units": "si", "base_mva": 10, "base_kv": 12.47, "buses": buses, "lines": lines}
    definition["transformers"] = [{"id": "regulator", "rating": 10, "x": [0.001], "windings": windings}]
    definition["capacitors"] = [{"id": "bank", "bus": f"{length // 2}", "steps": [0.6], "on": 1}]
    meters = [Meter("head", "source"), *(Meter(f"pmu-{k}", f"{k}", through=f"main-{k + 1}") for k in heads)]
    return Circuit(definition).as_built(), meters


def with_nodes() -> Iterator[Result]:
    simulations = [running(*generated(nodes)) for nodes in SIZES]

    def declare(body: bytes) -> None:
        definition = parse_definition(body)
        warnings(definition)
        Pipeline(definition).topology()

    documents = [orjson.dumps(simulation.definition) for simulation in simulations]
    declaring = [[seconds(lambda body=body: declare(body)) for body in documents] for _ in range(3)]
    feeders, routines, weighing = [Watched(s, s.definition) for s in simulations], [*map(routine, simulations)], []
    for _ in range(6):
        weighing.append([])
        for feeder, steps in zip(feeders, routines, strict=True):
            next(steps)
            weighing[-1].append(feeder.take(RATE))
            feeder.take(BETWEEN_OPERATIONS - RATE)
    if (counts := [len(feeder.events) for feeder in feeders]) != [6, 6]:
        raise RuntimeError(f"six operations gave {counts} events")
    for what, costs in (("declaring", np.array(declaring)), ("weighing an operation", np.array(weighing))):
        ratios, (small, large) = costs[:, 1] / costs[:, 0], np.median(costs, axis=0)
        measured = f"{spread(ratios)} times: {large:.3g} against {small:.3g} s"
        yield Result(f"20,000 nodes over 2,000: {what}", measured, "at most 20", np.median(ratios) <= 20)


def forecast(circuit: Circuit, meters: list[Meter]) -> Iterator[Result]:
    simulation = running(circuit, meters)
    feeder, outcomes = Watched(simulation, simulation.definition), defaultdict(list)
    for prospect in prospects_of(simulation.definition):
        stored, truth, feeder.events = feeder.pipeline.dump(), simulation.circuit, []
        feeder.take(RATE)
        operate(simulation, prospect)
        feeder.take(2 * RATE)
        candidates = [each["element"] for event in feeder.events for each in event.get("candidates", ())]
        if [event.get("element") for event in feeder.events] == [prospect.element]:
            outcome = "named"
        else:
            outcome = (
                "among_candidates" if prospect.element in candidates else "mistaken" if feeder.events else "unseen"
            )
        found = ", ".join(f"{event['kind']} {event.get('element', '')}".strip() for event in feeder.events)
        outcomes[prospect.verdict, outcome].append(f"{prospect.element} ({found or 'no event'})")
        simulation.circuit, feeder.pipeline = truth, Pipeline.load(stored)
        feeder.take(5 * RATE)
    for (verdict, outcome), cases in sorted(outcomes.items()):
        measured = str(len(cases)) + ("" if verdict == outcome else f": {'; '.join(cases)}")
        yield Result(f"Forecast as {verdict}, and {outcome} by the estimator", measured)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("master", type=Path)
    parser.add_argument("--pmus", type=int, default=12)
    parser.add_argument("--forecast", action="store_true")
    options = parser.parse_args()
    circuit = Circuit(read_master(options.master, 600).definition)
    built = circuit.as_built(), spread_meters(circuit, options.pmus)
    print("| What | Measured | Target | |\n|---|---|---|---|")
    with threadpool_limits(1):
        for part in [forecast(*built)] if options.forecast else [quiet(*built), served(*built), with_nodes()]:
            for result in part:
                print(result, flush=True)


if __name__ == "__main__":
    main()
