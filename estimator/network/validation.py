"""Refusing a declaration that cannot be used, with the cause."""

from collections import defaultdict
from typing import TYPE_CHECKING, get_args

import numpy as np

from estimator.network.channels import NEXT_PHASE
from estimator.network.components import Line, Measures, Meter, NetworkError, VoltageConnection
from estimator.network.equipment_checks import check_equipment
from estimator.network.windings import VectorGroup

if TYPE_CHECKING:
    from estimator.network.declaration import Network

_NO_IMPEDANCE = 'leave the record out, or declare it a "switch"'


def validate(network: "Network") -> None:
    _check_buses(network)
    for line in network.lines or ():
        _check_line(network, line)
    _check_line_ids(network)
    check_equipment(network)
    _refuse_twins("meter", [meter.id for meter in network.meters or ()])
    for meter in network.meters or ():
        _check_meter(network, meter)
    if not (network.channels.metered & network.channels.is_voltage).any():
        raise NetworkError("no bus has a voltage meter, so no impedance can be learnt")
    if network.blind and network.modelled:
        raise NetworkError('a feeder with capacitors or reactors must declare its "lines"')
    if network.blind:
        network.require_every_meter("a feeder with no lines declared", 'declare its "lines"')


def _check_buses(network: "Network") -> None:
    buses = network.buses
    if len(buses) < 2:
        raise NetworkError("a feeder needs at least two buses")
    _refuse_twins("bus", [bus.id for bus in buses])
    for bus in buses:
        _check_phases(f'bus "{bus.id}"', bus.phases)
        if bool(bus.phases) != bool(buses[0].phases):
            raise NetworkError(
                f'only one of buses "{buses[0].id}" and "{bus.id}" has phases; give them for all or for none'
            )
    slacks = [bus for bus in buses if bus.kind == "slack"]
    if len(slacks) != 1:
        raise NetworkError(f'exactly one bus must have kind "slack", but {len(slacks)} have')
    # A centre-tapped transformer makes two phases of one.
    for bus in () if network.transformers else buses:
        if unfed := set(bus.phases) - set(slacks[0].phases):
            raise NetworkError(f'bus "{bus.id}" has phase {min(unfed)}, which the slack "{slacks[0].id}" lacks')


def _check_line(network: "Network", line: Line) -> None:
    ends = (line.from_bus, line.to_bus)
    for end in ends:
        if end not in network.bus_index:
            raise NetworkError(f'line {line.name}: there is no bus "{end}"')
    if line.from_bus == line.to_bus:
        raise NetworkError(f"line {line.name} joins a bus to itself")
    phases = network.line_phases(line)
    _check_phases(f"line {line.name}", phases)
    if network.buses[0].phases and not phases:
        raise NetworkError(f"line {line.name} has no phase that both of its buses have")
    for end in ends:
        if absent := set(phases) - set(network.bus(end).phases):
            raise NetworkError(f'line {line.name} has phase {min(absent)}, which bus "{end}" lacks')
    if line.connection is not None:
        try:
            VectorGroup.parse(line.connection)
        except ValueError as error:
            raise NetworkError(f'line {line.name}: connection "{line.connection}" {error}') from None
        if len(phases) in (1, 2):
            raise NetworkError(f'line {line.name}: a "connection" needs all three phases, but it has "{phases}"')
    if line.normal not in (None, "closed", "open"):
        raise NetworkError(f'line {line.name}: "normal" must be closed or open')
    size = len(phases) or 1
    _check_record(network, line, size)
    if line.charging is not None:
        charging = np.array(line.charging)
        if charging.shape not in ((), (size, size)) or not np.isfinite(charging).all():
            raise NetworkError(f"line {line.name}: its charging must be one finite number or a {size} × {size} matrix")


def _check_record(network: "Network", line: Line, size: int) -> None:
    z = network.recorded_impedance(line)
    if z is None:
        return
    if z.shape != (size, size):
        raise NetworkError(f"line {line.name}: its record must be one number or a {size} × {size} matrix")
    if not np.isfinite(z).all() or (np.abs(z - z.T) > 1e-3 * np.abs(z)).any():
        raise NetworkError(f"line {line.name}: its recorded impedance must be finite and symmetric")
    if not line.switch and np.linalg.svd(z, compute_uv=False)[-1] < 1e-12:
        raise NetworkError(f"line {line.name}: its recorded impedance is zero or singular; {_NO_IMPEDANCE}")


def _check_line_ids(network: "Network") -> None:
    _refuse_twins("line", [line.id for line in network.lines or () if line.id is not None])
    between: dict[frozenset[str], list[Line]] = defaultdict(list)
    for line in network.lines or ():
        parallel = between[frozenset((line.from_bus, line.to_bus))]
        parallel.append(line)
        if len(parallel) > 1 and any(other.id is None for other in parallel):
            ends = f'"{line.from_bus}"–"{line.to_bus}"'
            raise NetworkError(f'line {ends} is declared twice; parallel lines need an "id" each')


def _check_meter(network: "Network", meter: Meter) -> None:
    name = f'meter "{meter.id}"'
    if meter.bus not in network.bus_index:
        raise NetworkError(f'{name}: there is no bus "{meter.bus}"')
    for field, allowed in (("measures", get_args(Measures)), ("voltage", get_args(VoltageConnection))):
        if getattr(meter, field) not in allowed:
            raise NetworkError(f'{name}: "{field}" must be one of {", ".join(allowed)}')
    if meter.transformer_class is not None and not meter.transformer_class >= 0:
        raise NetworkError(f'{name}: "transformer_class" must not be negative')
    if meter.through is not None:
        _check_through(network, meter)
    phases, at_bus = network.meter_phases(meter), network.bus(meter.bus).phases
    _check_phases(name, phases)
    if at_bus and not phases:
        raise NetworkError(f'{name} has no phases; leave "phases" out for all of them')
    if absent := set(phases) - set(at_bus):
        raise NetworkError(f'{name} has phase {min(absent)}, which bus "{meter.bus}" lacks')
    if meter.through is not None and meter.measures != "voltage":
        conductors = network.terminals(network.elements[meter.through])[meter.bus]
        if absent := set(phases) - set(conductors):
            raise NetworkError(f'{name} has phase {min(absent)}, which "{meter.through}" lacks there')
    if meter.voltage == "line_to_line" and meter.measures != "current":
        for phase in phases:
            if (other := NEXT_PHASE[phase]) not in at_bus:
                raise NetworkError(
                    f'{name} reads the voltage {phase}{other}, but bus "{meter.bus}" lacks phase {other}'
                )


def _check_through(network: "Network", meter: Meter) -> None:
    element = network.elements.get(meter.through or "")
    if element is not None and meter.bus in network.terminals(element):
        return
    ending = [name for name, other in network.elements.items() if meter.bus in network.terminals(other)]
    fault, choices = "is no line at" if element is None else "does not end at", ", ".join(f'"{x}"' for x in ending)
    kinds = "lines" if set(ending) <= set(network.line_ids) else "elements"
    raise NetworkError(
        f'meter "{meter.id}": "{meter.through}" {fault} bus "{meter.bus}"; '
        f"the {kinds} that end there are {choices or 'none'}"
    )


def _check_phases(owner: str, phases: str) -> None:
    if not set(phases) <= set("abc") or len(set(phases)) < len(phases):
        raise NetworkError(f'{owner}: phases "{phases}" must be letters of "abc", each at most once')


def _refuse_twins(kind: str, ids: list[str]) -> None:
    seen: set[str] = set()
    for name in ids:
        if name in seen:
            raise NetworkError(f'{kind} "{name}" is declared twice')
        seen.add(name)
