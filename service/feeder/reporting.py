"""Turns the estimator's results into replies: per unit, with SI fields added for an `si` feeder."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict
from itertools import zip_longest
from math import isfinite
from typing import TYPE_CHECKING, Any

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.network import Capacitor, Line, Network, Transformer
from estimator.results import (
    EquipmentState,
    Estimate,
    Event,
    LineEstimate,
    Measured,
    MeterEstimate,
    Problem,
    RecordCheck,
    SeriesEstimate,
)
from service.feeder.definition import FeederDefinition
from service.feeder.replies import ElementKind, Reply

if TYPE_CHECKING:
    from estimator.design import Plan


class LineReplies:
    """Nearly all of a large model's lines keep their records, so each one's reply is kept until the line changes."""

    def __init__(self, definition: FeederDefinition) -> None:
        self._definition = definition
        self._made: dict[Hashable, Reply] = {}

    def of(self, lines: Sequence[LineEstimate]) -> list[Reply]:
        keys, before = list(map(_by_value, lines)), self._made
        self._made = {key: before.get(key) or _line(self._definition, x) for key, x in zip(keys, lines, strict=True)}
        return [self._made[key] for key in keys]


def topology(
    definition: FeederDefinition,
    estimate: Estimate,
    sample_problems: Sequence[Problem],
    lines: LineReplies | None = None,
) -> Reply:
    return {
        "status": estimate.status,
        "problems": [asdict(problem) for problem in (*sample_problems, *estimate.problems)],
        "expected_error": _number(estimate.expected_error),
        "modelled": definition.network().modelled,
        "lines": (lines or LineReplies(definition)).of(estimate.lines),
        "series": [_series(definition, series) for series in estimate.series],
        "equipment": [_equipment(definition, state) for state in estimate.equipment],
        "dead_buses": list(estimate.dead_buses),
    }


def meters(
    definition: FeederDefinition,
    estimate: Estimate,
    sample_problems: Sequence[Problem],
    last_seen: Mapping[str, float | None],
) -> Reply:
    """Every meter that reads something, whether or not the estimator has learnt anything of it yet."""
    channels, learnt = definition.channels, {meter.id: meter for meter in estimate.meters}
    own_problems = [problem for meter in estimate.meters for problem in meter.problems]
    blamed: defaultdict[str | None, list[Reply]] = defaultdict(list)
    for problem in dict.fromkeys([*sample_problems, *estimate.problems, *own_problems]):
        blamed[problem.meter].append(asdict(problem))
    entries = [
        {"id": meter.id, "bus": meter.bus, "device": meter.device or meter.id, "last_seen": last_seen[meter.id]}
        | _named(definition.meter_names, meter.id)
        | _learnt_of_meter(learnt.get(meter.id))
        | {"problems": blamed[meter.id]}
        for meter in channels.meters
        if channels.metered[channels.columns_of[meter.id]].any()
    ]
    return {"meters": entries, "transformer_class": _number(estimate.transformer_class)}


def event(definition: FeederDefinition, change: Event) -> Reply:
    reply: Reply = {"kind": change.kind, "t": float(change.t), "detected_t": float(change.detected_t)}
    if change.meter is not None:
        bus = next(meter.bus for meter in definition.channels.meters if meter.id == change.meter)
        return with_meter_name(definition, reply | {"meter": change.meter, "bus": bus, "detail": change.detail})
    reply |= _operation(change)
    network = definition.network()
    element = network.elements.get(change.element or "")
    if isinstance(element, Capacitor):
        return reply | {"element": element.id, **_named(definition.element_names, element.id), "bus": element.bus}
    if isinstance(element, Transformer) and change.kind == "tap_changed":
        return reply | _element(definition, element.id, element.windings[0].bus, element.windings[1].bus)
    if change.from_bus is None or change.to_bus is None:
        pairs = zip_longest(change.candidates, change.candidate_elements)
        candidates = [_element(definition, name, *ends) for ends, name in pairs]
        return reply | {"candidates": [each | {"kind": _kind(network, each["element"])} for each in candidates]}
    reply |= _element(definition, change.element, change.from_bus, change.to_bus)
    ohms = _ohms(definition, reply["from"])
    return reply | {"before": _line_value(change.before, ohms), "after": _line_value(change.after, ohms)}


def with_meter_name(definition: FeederDefinition, event: Reply) -> Reply:
    return event | _named(definition.meter_names, event["meter"])


def setpoints_reply(definition: FeederDefinition, plan: "Plan", round: int | None, t: float | None) -> Reply:
    setpoints = []
    for setpoint in plan.setpoints:
        entry: Reply = {"bus": setpoint.bus, "v": float(setpoint.v), "p": float(setpoint.p), "q": float(setpoint.q)}
        if si := definition.si:
            entry["v_volts"] = entry["v"] * si.volts(setpoint.bus)
            entry |= {"p_mw": entry["p"] * si.megawatts, "q_mvar": entry["q"] * si.megawatts}
        changes = {"dv": setpoint.dv, "dp": setpoint.dp, "dq": setpoint.dq}
        setpoints.append(entry | {name: change for name, change in changes.items() if change is not None})
    planned = {"status": plan.status, "setpoints": setpoints, "ders": [asdict(der) for der in plan.ders]}
    return hold_reply(definition, plan.reason, plan.detail, round, t) | planned


def hold_reply(
    definition: FeederDefinition, reason: str | None, detail: str | None, round: int | None, t: float | None
) -> Reply:
    # A controller that cannot reach the service lets go when the service would have told it to for lack of data.
    timing = {"round": round, "t": t, "valid_for": definition.design.stale_after}
    return {"status": "hold", "reason": reason, "detail": detail, **timing, "setpoints": [], "ders": []}


def _element(definition: FeederDefinition, line_id: str | None, start: str, end: str) -> Reply:
    """A line that nobody declared is named after its ends."""
    if not line_id:
        between = (
            name
            for name, line in definition.network().line_by_id.items()
            if {line.from_bus, line.to_bus} == {start, end}
        )
        line_id = next(between, f"{start}-{end}")
    return {"element": line_id, **_named(definition.element_names, line_id), "from": start, "to": end}


def _operation(change: Event) -> Reply:
    reply: Reply = {"dead_buses": list(change.dead_buses)} if change.dead_buses else {}
    if change.detail is not None:
        reply["detail"] = change.detail
    if change.steps is not None:
        reply["steps"] = int(change.steps)
    if change.on is not None:
        reply["on"] = bool(change.on)
    return reply


def _named(names: Mapping[str, str], key: str) -> Reply:
    return {"name": names[key]} if key in names else {}


def _line(definition: FeederDefinition, line: LineEstimate) -> Reply:
    line_id = _element(definition, line.id, line.from_bus, line.to_bus)["element"]
    network, ohms = definition.network(), _ohms(definition, line.from_bus)
    reply: Reply = {"id": line_id, "from": line.from_bus, "to": line.to_bus, "phases": line.phases or None}
    reply |= _named(definition.element_names, line_id)
    reply |= {"state": line.state, "determined": bool(line.determined)}
    reply |= {"assumed": bool(line.assumed), "kind": _kind(network, line_id)}
    reply |= _admittance(line.y, ohms) | _impedance(line.z, ohms)
    reply["charging"] = None if line.charging is None else _admittance(line.charging, ohms)
    recorded = _recorded_impedance(network, line_id)
    return reply | {"record": None if recorded is None else _record(recorded, line.record, ohms)}


def _by_value(line: LineEstimate) -> Hashable:
    return tuple(
        x.value.tobytes() + x.real_std.tobytes() + x.imag_std.tobytes() if isinstance(x, Measured) else x
        for x in vars(line).values()
    )


def _kind(network: Network, element_id: str) -> ElementKind:
    match network.elements.get(element_id):
        case Capacitor():
            return "capacitor"
        case Transformer(tap=tap):
            return "regulator" if tap else "transformer"
        case Line(switch=True):
            return "switch"
        case Line(connection=str()):
            return "transformer"
    return "line"


def _recorded_impedance(network: Network, element_id: str) -> ComplexArray | None:
    """A transformer's is the short-circuit impedance between its first two windings, for each coil."""
    element = network.elements.get(element_id)
    if isinstance(element, Transformer):
        coils, (first, second) = len(_coil_phases(network, element)) or 1, element.windings[:2]
        return complex(first.r + second.r, element.x[0]) * coils / element.rating * np.eye(coils, dtype=complex)
    return network.recorded_impedance(element) if isinstance(element, Line) else None


def _record(recorded: ComplexArray | None, check: RecordCheck | None, ohms: float | None) -> Reply:
    record = _pair("r", "x", recorded)
    if ohms:
        record |= _pair("r_ohm", "x_ohm", None if recorded is None else recorded * ohms)
    return record | {
        "deviation": _number(check.deviation) if check else None,
        "deviation_std": _number(check.deviation_std) if check else None,
        "significant": bool(check and check.significant),
        "outside_tolerance": bool(check and check.outside_tolerance),
    }


def _series(definition: FeederDefinition, series: SeriesEstimate) -> Reply:
    ohms, recorded = _ohms(definition, series.buses[0]), _summed_records(definition.network(), series)
    reply: Reply = {"buses": list(series.buses), "lines": list(series.lines), "phases": series.phases or None}
    reply |= {"determined": bool(series.determined)} | _impedance(series.z, ohms)
    return reply | {
        "record": None if recorded is None and not series.record else _record(recorded, series.record, ohms)
    }


def _summed_records(network: Network, series: SeriesEstimate) -> ComplexArray | None:
    """Each element counts in those of the section's phases that it has. None if a line lacks a record."""
    total = np.zeros(series.z.value.shape, complex)
    for element_id in series.lines:
        element, z = network.elements[element_id], _recorded_impedance(network, element_id)
        if z is None and _kind(network, element_id) != "switch":
            return None
        if z is not None and isinstance(element, Line | Transformer):
            own = network.line_phases(element) if isinstance(element, Line) else _coil_phases(network, element)
            chosen = np.array([[a == b for b in own or [""]] for a in series.phases or [""]], float)
            total += chosen @ z @ chosen.T
    return total if series.lines else None


def _coil_phases(network: Network, transformer: Transformer) -> str:
    """The phase at which each coil of its first winding begins."""
    first = transformer.windings[0]
    return "".join(coil.strip("ns")[:1] for coil in network.coils(first.bus, first.coils))


def _equipment(definition: FeederDefinition, state: EquipmentState) -> Reply:
    reply: Reply = {"id": state.id, "kind": state.kind, "position": int(state.position)}
    reply |= _named(definition.element_names, state.id)
    reply |= {"position_std": _number(state.position_std), "recorded": state.recorded}
    element = definition.network().elements[state.id]
    if isinstance(element, Transformer) and (tap := element.tap):
        buses = list(dict.fromkeys(winding.bus for winding in element.windings))
        ratio = 1 + tap.step * reply["position"]
        return reply | {"buses": buses, "lowest": tap.lowest, "highest": tap.highest, "ratio": ratio}
    assert isinstance(element, Capacitor)
    q = float(sum(element.steps[: state.position]))
    reply |= {"buses": [element.bus], "lowest": 0, "highest": len(element.steps), "on": reply["position"] > 0, "q": q}
    return reply | ({"q_mvar": q * definition.si.megawatts} if definition.si else {})


def _learnt_of_meter(meter: MeterEstimate | None) -> Reply:
    if meter is None:
        return {"received": None, "channels": [], "clock": None}
    channels = [
        vars(channel) | {"phase": channel.phase or None, "noise": [dict(vars(level)) for level in channel.noise]}
        for channel in meter.channels
    ]
    clock = vars(meter.clock) | {"wander": [dict(vars(level)) for level in meter.clock.wander]}
    return {"received": _number(meter.received), "channels": channels, "clock": clock}


def _admittance(y: Measured | None, ohms: float | None) -> Reply:
    return _measured("g", "b", y) | (_measured("g", "b", y, "_siemens", 1 / ohms) if ohms else {})


def _impedance(z: Measured | None, ohms: float | None) -> Reply:
    return _measured("r", "x", z) | (_measured("r", "x", z, "_ohm", ohms) if ohms else {})


def _line_value(y: ComplexArray | None, ohms: float | None) -> Reply | None:
    """An open line, or one with an open phase, has an admittance but no impedance."""
    if y is None:
        return None
    y = np.atleast_2d(y)
    z = np.linalg.inv(y).astype(complex) if np.isfinite(y).all() and np.linalg.matrix_rank(y) == len(y) else None
    reply = _pair("g", "b", y) | _pair("r", "x", z)
    if ohms:
        reply |= _pair("g_siemens", "b_siemens", y / ohms) | _pair("r_ohm", "x_ohm", None if z is None else z * ohms)
    return reply


def _ohms(definition: FeederDefinition, bus: str) -> float | None:
    return definition.si.ohms(bus) if definition.si else None


def _measured(real: str, imag: str, measured: Measured | None, unit: str = "", scale: float = 1) -> Reply:
    names = (f"{real}{unit}", f"{imag}{unit}", f"{real}_std{unit}", f"{imag}_std{unit}")
    if measured is None:
        return dict.fromkeys(names)
    parts = (measured.value.real, measured.value.imag, measured.real_std, measured.imag_std)
    return {name: _value(part, scale) for name, part in zip(names, parts, strict=True)}


def _pair(real: str, imag: str, value: ComplexArray | None) -> Reply:
    return dict.fromkeys((real, imag)) if value is None else {real: _value(value.real), imag: _value(value.imag)}


def _value(matrix: RealArray, scale: float = 1) -> Any:
    """A number for one conductor, and a matrix for several."""
    if matrix.size == 1:
        return _number(matrix.item() * scale)
    return (matrix * scale).tolist() if np.isfinite(matrix).all() else None


def _number(value: float | None) -> float | None:
    return float(value) if value is not None and isfinite(value) else None
