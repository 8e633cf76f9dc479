"""A feeder with equipment as the command line names it: its truth, its meters and its operations."""

from collections.abc import Sequence
from dataclasses import fields
from math import inf
from pathlib import Path
from typing import Any

from service.errors import ServiceError
from service.feeder.definition import validate_definition
from service.limits import MAX_NODES
from simulator import Circuit, CircuitSimulation, Meter, ieee_13_with_equipment, meters_everywhere, spread_meters
from ybus.networks import ImportedNetwork
from ybus.networks.opendss import is_master, read_master
from ybus.refusal import Refusal
from ybus.simulate.scenario import Change
from ybus.textfiles import read_definition
from ybus.textfiles.decoding import quoted
from ybus.textfiles.meters import as_declared, read_meters

BUILT_IN = "ieee13-equipment"
_FEW_METERS = 12
# Against a source of no impedance, the simulator would lose digits.
_LEAST_SOURCE_IMPEDANCE = 1e-6


def is_circuit(name: str) -> bool:
    return name.lower() == BUILT_IN or is_master(Path(name))


def named_circuit(name: str, time_limit: float) -> tuple[Circuit, list[str]]:
    """With the notes on what its file has and it lacks."""
    if name.lower() == BUILT_IN:
        return Circuit(ieee_13_with_equipment()), []
    feeder = read_master(Path(name), time_limit)
    impedance = complex(feeder.source_r, max(feeder.source_x, _LEAST_SOURCE_IMPEDANCE))
    return Circuit(feeder.definition, source_voltage=feeder.source_voltage, source_impedance=impedance), feeder.notes


def needs_circuit(imported: ImportedNetwork, definition: Path | None) -> bool:
    """Whether it is too large for a meter on each bus, or the definition has the file's own buses and tells apart what
    their reduction to a grid does not."""
    if (large := len(imported.grid.nodes) > MAX_NODES) or definition is None:
        return large
    network, grid = read_definition(definition).network(), imported.grid
    if {bus.id for bus in network.buses} != {bus["id"] for bus in imported.model["buses"]}:
        return False
    through_equipment = any(meter.through not in (None, *network.line_ids) for meter in network.meters or ())
    unlike = network.nodes != grid.nodes or len(network.line_ids) + len(network.transformers) > len(grid.lines)
    return unlike or through_equipment or any(w.shift_deg % 30 for each in network.transformers for w in each.windings)


def stretched(circuit: Circuit, texts: Sequence[str]) -> Circuit:
    """Each of `texts` is `LINE:FACTOR`."""
    for text in texts:
        line, _, factor = text.rpartition(":")
        try:
            times = float(factor)
        except ValueError:
            times = 0
        if not (line and 0 < times < inf):
            raise Refusal(f"--stretch takes LINE:FACTOR with a factor above zero, but is {quoted(text)}")
        circuit = circuit.stretched({as_declared(line, circuit.elements): times})
    return circuit


def named_meters(circuit: Circuit, choice: str | None) -> list[Meter]:
    """`all`, a number of PMUs, or a file of meters. By default all, or a few on a large feeder."""
    choice = choice or ("all" if len(circuit.nodes) <= MAX_NODES else str(_FEW_METERS))
    if choice == "all":
        return meters_everywhere(circuit)
    if choice.isdecimal() and int(choice):
        return spread_meters(circuit, int(choice))
    if not Path(choice).is_file():
        raise Refusal(f"--meters is all, a number from 1 or a file, and there is no file {quoted(choice)}")
    listed = read_meters(Path(choice), circuit.definition)
    require_acceptable({**circuit.definition, "meters": listed})
    return wired(listed)


def wired(declared: Sequence[dict[str, Any]]) -> list[Meter]:
    """Their noise is the simulation's, whatever a definition expects."""
    names = {field.name for field in fields(Meter)} - {"noise", "transformer_class"}
    return [Meter(**{name: meter[name] for name in names & meter.keys()}) for meter in declared]


def require_acceptable(definition: dict[str, Any]) -> None:
    try:
        validate_definition(definition)
    except ServiceError as error:
        raise Refusal(f"the service would not accept this feeder: {error.detail}") from None


def parse_switching(circuit: Circuit, text: str, *, close: bool) -> Change:
    """`ELEMENT@STEP`. A capacitor closes or opens one step."""
    given, _, step = text.rpartition("@")
    if not given or not step.isdecimal():
        example = quoted(f"{next(iter(circuit.elements))}@100")
        raise Refusal(f"{'--close' if close else '--open'} takes ELEMENT@STEP on this feeder, such as {example}")
    element = circuit.element(as_declared(given, circuit.elements), "line", "transformer", "capacitor")

    def operate(simulation: CircuitSimulation) -> None:
        if element.kind != "capacitor":
            (simulation.close if close else simulation.open)(element.id)
        elif simulation.circuit.state(element.id) != (len(element.entry["steps"]) if close else 0):
            simulation.switch_capacitor(element.id, on=close)

    return Change(int(step), f"{element.id} {'closes' if close else 'opens'}", operate)
