"""Turns the estimator's results into replies: per unit, with SI fields added for an `si` feeder."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from itertools import zip_longest
from math import isfinite
from typing import TYPE_CHECKING, Any

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.results import (
    Estimate,
    Event,
    Information,
    LineEstimate,
    Measured,
    MeterEstimate,
    Problem,
    SeriesEstimate,
)
from service.feeder.definition import FeederDefinition
from service.feeder.replies import Reply

if TYPE_CHECKING:
    from estimator.design import Plan


def admittance(definition: FeederDefinition, estimate: Estimate) -> Reply:
    nodes, y = definition.network().nodes, estimate.admittance
    reply: Reply = {"nodes": [f"{bus}.{phase}" if phase else bus for bus, phase in nodes]}
    reply |= {"g": _plain(y.real), "b": _plain(y.imag)}
    if si := definition.si:
        siemens = np.outer([si.amps(bus) for bus, _ in nodes], [1 / si.volts(bus) for bus, _ in nodes])
        reply |= {"g_siemens": _plain(y.real * siemens), "b_siemens": _plain(y.imag * siemens)}
    return reply


def topology(definition: FeederDefinition, estimate: Estimate, sample_problems: Sequence[Problem]) -> Reply:
    return {
        "status": estimate.status,
        "problems": [asdict(problem) for problem in (*sample_problems, *estimate.problems)],
        "expected_error": _number(estimate.expected_error),
        "lines": [_line(definition, line) for line in estimate.lines],
        "series": [_series(definition, series) for series in estimate.series],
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
    if change.from_bus is None or change.to_bus is None:
        candidates = zip_longest(change.candidates, change.candidate_elements)
        return reply | {"candidates": [_element(definition, element, *ends) for ends, element in candidates]}
    reply |= _element(definition, change.element, change.from_bus, change.to_bus)
    ohms = _ohms(definition, reply["from"])
    return reply | {"before": _line_value(change.before, ohms), "after": _line_value(change.after, ohms)}


def with_meter_name(definition: FeederDefinition, event: Reply) -> Reply:
    return event | _named(definition.meter_names, event["meter"])


def state(definition: FeederDefinition, information: Information) -> Reply:
    return {
        "method": definition.method,
        "names": list(information.names),
        "x": _parts(information.x),
        "information": _parts(information.matrix),
        "factor": _parts(information.factor),
    }


def setpoints_reply(definition: FeederDefinition, plan: "Plan", round: int | None, t: float | None) -> Reply:
    setpoints = []
    for setpoint in plan.setpoints:
        entry: Reply = {"bus": setpoint.bus, "v": float(setpoint.v), "p": float(setpoint.p), "q": float(setpoint.q)}
        if si := definition.si:
            entry["v_volts"] = entry["v"] * si.volts(setpoint.bus)
            entry |= {"p_mw": entry["p"] * si.megawatts, "q_mvar": entry["q"] * si.megawatts}
        setpoints.append(entry)
    return hold_reply(definition, plan.reason, plan.detail, round, t) | {"status": plan.status, "setpoints": setpoints}


def hold_reply(
    definition: FeederDefinition, reason: str | None, detail: str | None, round: int | None, t: float | None
) -> Reply:
    # A controller that cannot reach the service lets go when the service would have told it to for lack of data.
    timing = {"round": round, "t": t, "valid_for": definition.design.stale_after}
    return {"status": "hold", "reason": reason, "detail": detail, **timing, "setpoints": []}


def _element(definition: FeederDefinition, line_id: str | None, start: str, end: str) -> Reply:
    """A line that nobody declared is named after its ends."""
    if not line_id:
        between = (
            name
            for name, line in definition.network().line_by_id.items()
            if {line.from_bus, line.to_bus} == {start, end}
        )
        line_id = next(between, f"{start}-{end}")
    return {"element": line_id, **_named(definition.line_names, line_id), "from": start, "to": end}


def _named(names: Mapping[str, str], key: str) -> Reply:
    return {"name": names[key]} if key in names else {}


def _line(definition: FeederDefinition, line: LineEstimate) -> Reply:
    line_id = _element(definition, line.id, line.from_bus, line.to_bus)["element"]
    declared, ohms = definition.network().line_by_id.get(line_id), _ohms(definition, line.from_bus)
    reply: Reply = {"id": line_id, "from": line.from_bus, "to": line.to_bus, "phases": line.phases or None}
    reply |= _named(definition.line_names, line_id)
    reply |= {"state": line.state, "determined": bool(line.determined)}
    reply |= _admittance(line.y, ohms) | _impedance(line.z, ohms)
    reply["charging"] = None if line.charging is None else _admittance(line.charging, ohms)
    recorded = definition.network().recorded_impedance(declared) if declared else None
    if recorded is None:
        return reply | {"record": None}
    check = line.record
    record = _pair("r", "x", recorded) | (_pair("r_ohm", "x_ohm", recorded * ohms) if ohms else {})
    record |= {
        "deviation": _number(check.deviation) if check else None,
        "deviation_std": _number(check.deviation_std) if check else None,
        "significant": bool(check and check.significant),
        "outside_tolerance": bool(check and check.outside_tolerance),
    }
    return reply | {"record": record}


def _series(definition: FeederDefinition, series: SeriesEstimate) -> Reply:
    reply: Reply = {"buses": list(series.buses), "phases": series.phases or None}
    return reply | _impedance(series.z, _ohms(definition, series.buses[0]))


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


def _parts(array: RealArray | ComplexArray | None) -> Reply | None:
    if array is None:
        return None
    return {"re": _plain(array.real), "im": _plain(array.imag) if np.iscomplexobj(array) else None}


def _plain(array: Any) -> RealArray:
    """Large arrays stay arrays, which orjson writes many times faster than lists if they are contiguous."""
    return np.ascontiguousarray(array, float)
