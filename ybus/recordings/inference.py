"""A feeder definition worked out from a recording alone."""

import math
from typing import Any

import numpy as np

from estimator.arrays import RealArray
from service.errors import ServiceError
from service.feeder.definition import FeederDefinition, validate_definition
from ybus.recordings.recording import Recording
from ybus.recordings.series import ABSENT
from ybus.recordings.wiring import phases_of
from ybus.refusal import Refusal
from ybus.textfiles.decoding import quoted

_NOMINAL_KV = (
    *(0.208, 0.38, 0.4, 0.415, 0.48, 0.6, 0.69, 2.4, 3.3, 4.16, 4.8, 6, 6.6, 10, 11, 12.47, 13.2, 13.8, 15, 20, 22),
    *(24.9, 30, 33, 34.5, 66, 69, 110, 115, 132, 138, 220, 230, 345, 400, 500),
)
_NEAR_NOMINAL = 0.06
_ANOTHER_LEVEL = 1.2
_PER_UNIT_VOLTAGES = (0.7, 1.3)
# Lines to neutral start at 100 V and distribution voltages end near 40 kV, so a number below this is not volts.
_LEAST_VOLTS = 50
_RAREST_SHARE = 0.05
# Losses below this share of the supply may be the meters' error, so their sign proves nothing.
_CLEAR_LOSSES = 1e-3

Nodes = dict[tuple[str, str], dict[str, int]]
"""For each bus and phase, the series of its voltage and of its current."""


def infer_definition(recording: Recording) -> tuple[FeederDefinition, list[str]]:
    """A blind definition for the recording, and what was assumed to reach it."""
    nodes = _nodes(recording)
    buses: dict[str, dict[str, Any]] = {bus: {"id": bus} for bus, _ in nodes}
    if len(buses) < 2:
        raise Refusal(f"the files hold only bus {quoted(next(iter(buses)))}; give those of every bus together")
    for bus, phase in sorted(nodes):
        if phase:
            buses[bus]["phases"] = buses[bus].get("phases", "") + phase
    power = _mean_power(recording, nodes, list(buses))
    slack = list(buses)[int(np.argmax(abs(power)))]
    buses[slack]["kind"] = "slack"
    phased = any(phase for _, phase in nodes)
    assumed = [
        f"{len(buses)} buses, " + (f"with {len(nodes)} phases in all" if phased else "balanced"),
        f"the slack is {quoted(slack)}, through which the most power flows",
        _set_signs(power, buses, slack),
    ]
    document: dict[str, Any] = {"units": "pu", "buses": list(buses.values())}
    assumed.append(_set_units(recording, nodes, document, slack))
    assumed.append("any two buses may be joined, by lines without shunts, and the meters have a µPMU's noise")
    try:
        return validate_definition(document), assumed
    except ServiceError as error:
        raise Refusal(f"no feeder fits these files: {error.detail}") from None


def _nodes(recording: Recording) -> Nodes:
    catalogue, counts = recording.catalogue, recording.counts
    series, origins = catalogue.series, catalogue.origins
    heard = {one.meter for one, count in zip(series, counts, strict=True) if count}
    balanced = not any(one.phase in ("a", "b", "c", "3") for one in series)
    nodes: Nodes = {}
    for number, (one, phase) in enumerate(zip(series, phases_of(series, balanced), strict=True)):
        if phase is not None and one.meter not in heard and not catalogue.losses.get(number, ABSENT).startswith(ABSENT):
            raise Refusal(
                f"{origins[number]}: no reading of {one.owner} is usable, since all are {catalogue.losses[number]}; "
                "if the feeder does not include it, leave it out with --map NAME=ignore"
            )
        if phase is None or not counts[number]:
            continue
        if counts[number] < _RAREST_SHARE * counts.max():
            raise Refusal(
                f"{origins[number]}: {one} is in only {counts[number]:,} of {recording.length:,} samples; "
                "if the name is misspelt, correct it with --map OLD=NEW"
            )
        if nodes.setdefault((one.meter, phase), {}).setdefault(one.quantity, number) != number:
            raise Refusal(f"{origins[number]}: {one} is given in two kinds of unit; give a definition with --feeder")
    if not nodes:
        raise Refusal(f"{origins[0]}: the files hold neither phases nor the positive sequence")
    for channels in nodes.values():
        if len(channels) == 1:
            (number,) = channels.values()
            raise Refusal(
                f"{origins[number]}: {series[number]} has no {'current' if 'v' in channels else 'voltage'} beside it; "
                'a feeder with missing meters needs a definition with its "lines": give one with --feeder'
                + f"\n{recording.report}"
                * bool(recording.report)
            )
    return nodes


def _mean_power(recording: Recording, nodes: Nodes, buses: list[str]) -> RealArray:
    """Each bus's active power as its meter counts it, over the samples that are whole."""
    v, i = ([channels[quantity] for channels in nodes.values()] for quantity in "vi")
    total, count = np.zeros(len(nodes)), 0
    for _, values in recording.samples():
        with np.errstate(over="ignore", invalid="ignore"):
            power = (values[:, v] * values[:, i].conj()).real
        whole = np.isfinite(power).all(axis=1)
        total += power[whole].sum(axis=0)
        count += int(whole.sum())
    if not count:
        rarest = min(v + i, key=lambda number: recording.counts[number])
        raise Refusal(
            f"at no time do all the buses have a reading; {recording.catalogue.series[rarest]}, from "
            f"{recording.catalogue.origins[rarest]}, is in {recording.counts[rarest]:,} of {recording.length:,} "
            "samples. Check its name, and that the files' times agree to 1 ms"
        )
    return np.bincount([buses.index(bus) for bus, _ in nodes], total / count).astype(float)


def _set_signs(power: RealArray, buses: dict[str, dict[str, Any]], slack: str) -> str:
    """Injections sum to the losses, which are small and positive. That tells which meters count consumption."""
    supply = power[list(buses).index(slack)]
    rest = power.sum() - supply
    rest_sign = -1 if abs(supply - rest) < abs(supply + rest) else 1
    slack_sign = -1 if supply < 0 and supply + rest_sign * rest < _CLEAR_LOSSES * supply else 1
    for name, bus in buses.items():
        if slack_sign * (1 if name == slack else rest_sign) < 0:
            bus["current"] = "load"
    if slack_sign == rest_sign == 1:
        return "currents are positive into the network"
    whose = "every bus" if rest_sign > 0 else "the slack" if slack_sign < 0 else "every bus but the slack"
    return f"the current of {whose} counts consumption as positive, since only then does the power balance"


def _set_units(recording: Recording, nodes: Nodes, document: dict[str, Any], slack: str) -> str:
    series, levels = recording.catalogue.series, recording.levels
    volts: dict[str, float] = {}
    for (bus, _), channels in nodes.items():
        volts[bus] = max(volts.get(bus, 0), levels[channels["v"]])
    first = next(channels["v"] for (bus, _), channels in nodes.items() if bus == slack)
    stated = {series[number].per_unit for channels in nodes.values() for number in channels.values()}
    if stated >= {True, False}:
        raise Refusal("some columns are per unit and some are not; give a definition with its bases with --feeder")
    if True in stated or (
        series[first].per_unit is None and _PER_UNIT_VOLTAGES[0] < volts[slack] < _PER_UNIT_VOLTAGES[1]
    ):
        return "values are per unit" + ", since the voltages are near 1" * (True not in stated)
    apparent = sum(levels[node["v"]] * levels[node["i"]] for (bus, _), node in nodes.items() if bus == slack)
    if not 0 < apparent < math.inf or (series[first].per_unit is None and volts[slack] < _LEAST_VOLTS):
        raise Refusal(
            f"{recording.catalogue.origins[first]}: {series[first]} averages {levels[first]:.4g}, which is neither "
            "per unit nor a feeder's volts; give the units, as in --units kV,A"
        )
    phases = 1 if series[first].phase in ("a", "b", "c") or "phases" in document["buses"][0] else 3
    kv, mva = _nominal_kv(volts[slack]), 10.0 ** round(math.log10(phases * apparent / 1e6))
    document.update(units="si", base_kv=kv, base_mva=mva)
    others = ""
    for bus in document["buses"]:
        ratio = volts[bus["id"]] / volts[slack]
        if volts[bus["id"]] > _LEAST_VOLTS and not 1 / _ANOTHER_LEVEL < ratio < _ANOTHER_LEVEL:
            bus["base_kv"] = _nominal_kv(volts[bus["id"]])
            others += f", with {bus['base_kv']:g} kV at {quoted(bus['id'])}"
    return f"values are RMS volts to neutral and amps; per unit is of {kv:g} kV and {mva:g} MVA{others}"


def _nominal_kv(volts_to_neutral: float) -> float:
    kv = math.sqrt(3) * volts_to_neutral / 1e3
    nearest = min(_NOMINAL_KV, key=lambda nominal: abs(nominal / kv - 1))
    return float(nearest if abs(nearest / kv - 1) < _NEAR_NOMINAL else f"{kv:.3g}")
