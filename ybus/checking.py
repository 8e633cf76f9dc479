"""What `ybus check` answers, as JSON and as text."""

import sys
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from numpy.linalg import LinAlgError
from rich.console import Console
from rich.progress import track

from estimator import Network, NetworkError
from estimator.inference.forecast import ASSUMED_DROP, Forecast, Survey
from estimator.network import Load, Meter
from service.feeder.definition import FeederDefinition
from ybus.coverage import coverage, coverage_text
from ybus.display import percent, table
from ybus.refusal import Refusal
from ybus.textfiles import read_definition, read_json
from ybus.textfiles.decoding import printable
from ybus.warning import warn_of

_SUGGESTIONS = 5
_CONSUMING = ("load", "der")


def check(
    path: Path, samples: int, spread: float, loads: Path | None, opened: Sequence[str] | None, add: int = 0
) -> dict[str, Any]:
    definition = read_definition(path)
    warnings, network = warn_of(definition), definition.estimated[0]
    consumption = None if loads is None else _read_loads(loads, definition, network)
    open_lines = None if opened is None else [_line_named(network, name) for name in opened]
    try:
        if network.modelled:
            answer = coverage(_as_assumed(network, consumption, open_lines), samples, spread, add)
            answer["assumed"]["loads"] = "declared" if loads is None else "given"
        else:
            answer = _identification(network, samples, spread, consumption, open_lines, add)
    except (NetworkError, LinAlgError) as error:
        raise Refusal(f"{path}: {error}") from None
    if (placed := len(answer["added_meters"])) < add:
        print(f"note: --add asks for {add}, but only {placed} more meters have a place to go", file=sys.stderr)
    return {"warnings": warnings, **answer}


def _identification(
    network: Network,
    samples: int,
    spread: float,
    consumption: dict[str, complex] | None,
    open_lines: list[tuple[str, str]] | None,
    add: int,
) -> dict[str, Any]:
    """For a feeder whose every line is learnt from the samples."""
    surveyed = partial(Survey, samples=samples, spread=spread, loads=consumption, open_lines=open_lines)
    survey = surveyed(network)
    now, ranked = survey.forecast(), _ranked(survey)
    added: list[dict[str, Any]] = []
    further, with_more = ranked, network
    while further and len(added) < add:
        bus, forecast = further[0]
        added.append({"bus": bus, **_summary(forecast)})
        with_more = _with_meter(with_more, bus)
        further = _ranked(surveyed(with_more)) if len(added) < add else []
    return {
        "samples": samples,
        "assumed": {
            "spread": spread,
            "loads": "equal" if consumption is None else "given",
            "buses_without_load": [
                bus.id
                for bus in network.buses
                if consumption is not None and bus.kind in _CONSUMING and not consumption.get(bus.id)
            ],
            "open_lines": [{"from": a, "to": b} for a, b in survey.open_lines],
            "lines_without_record": sum(line.z is None for line in network.lines or ()),
        },
        **_summary(now),
        "lines": [{"from": line.pop("from_bus"), "to": line.pop("to_bus"), **line} for line in map(asdict, now.lines)],
        "series": [{"buses": list(buses), "relative_std": std} for buses, std in now.series],
        "next_meters": [{"bus": bus, **_summary(forecast)} for bus, forecast in ranked[:_SUGGESTIONS]],
        "added_meters": added,
    }


def as_text(answer: dict[str, Any]) -> str:
    if "operations" in answer:
        return coverage_text(answer)
    lines, assumed = answer["lines"], answer["assumed"]
    headline = (
        f"After {answer['samples']:,} samples, {answer['identified']} of {len(lines)} closed lines are identified"
    )
    if answer["expected_error"] is not None:
        headline += f", and the matrix's expected error is {percent(answer['expected_error'])}"
    rows = [(x["from"], x["to"], "yes" if x["identified"] else "no", percent(x["relative_std"])) for x in lines]
    parts = [f"{headline}.", table(("from", "to", "identified", "uncertainty of z"), rows, text_columns=3)]
    if answer["series"]:
        rows_in_series = [(" – ".join(run["buses"]), percent(run["relative_std"])) for run in answer["series"]]
        parts.append(table(("in series, seen only as a sum", "uncertainty of z"), rows_in_series, text_columns=1))
    for name, heading in (("next_meters", "one more meter at"), ("added_meters", "more meters, in turn at")):
        if not answer[name]:
            continue
        gains = [
            (x["bus"], str(x["identified"]), percent(x["typical_std"]), percent(x["expected_error"]))
            for x in answer[name]
        ]
        today = ("(none)", str(answer["identified"]), percent(answer["typical_std"]), percent(answer["expected_error"]))
        headings = (heading, "lines identified", "typical uncertainty", "expected error")
        parts.append(table(headings, [*gains, today], text_columns=1))
    notes = [f"loads vary independently by {percent(assumed['spread'])} (--spread)"]
    if assumed["loads"] == "equal":
        notes.append(f"loads are equal, and the worst voltage drop is {percent(ASSUMED_DROP)} (--loads)")
    if assumed["buses_without_load"]:
        notes.append("no load at: " + ", ".join(assumed["buses_without_load"]) + " (--loads)")
    if assumed["open_lines"]:
        notes.append(
            "open: " + ", ".join(f"{x['from']} – {x['to']}" for x in assumed["open_lines"]) + " (--open, --meshed)"
        )
    if assumed["lines_without_record"]:
        notes.append(f"lines with no r and x on record ({assumed['lines_without_record']}) have one typical impedance")
    return "\n\n".join([*parts, "Assumed:\n" + "\n".join(f"  {printable(note)}" for note in notes)])


def _ranked(survey: Survey) -> list[tuple[str, Forecast]]:
    console = Console(stderr=True)
    trials = track(
        survey.additions(),
        "Trying a meter at each bus",
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    return sorted(trials, key=lambda trial: (-trial[1].identified, trial[1].typical_std))


def _with_meter(network: Network, bus_id: str) -> Network:
    if network.meters is None:
        return replace(
            network, buses=[replace(bus, meter="both") if bus.id == bus_id else bus for bus in network.buses]
        )
    unused_id = max((meter.id for meter in network.meters), key=len) + "+"
    return replace(network, meters=[*network.meters, Meter(unused_id, bus_id)])


def _as_assumed(
    network: Network, consumption: dict[str, complex] | None, open_lines: list[tuple[str, str]] | None
) -> Network:
    """With the options' loads and states in place of those on record."""
    if consumption is not None:
        loads = {bus: (Load(power),) for bus, power in consumption.items() if power}
        unloaded = {bus.id for bus in network.buses if bus.kind in _CONSUMING} - loads.keys()
        buses = [
            replace(bus, kind="junction" if bus.id in unloaded else bus.kind, loads=loads.get(bus.id, ()))
            for bus in network.buses
        ]
        network = replace(network, buses=buses)
    if open_lines is not None:
        lines = [
            replace(line, normal="open" if (line.from_bus, line.to_bus) in open_lines else "closed")
            for line in network.lines or ()
        ]
        network = replace(network, lines=lines)
    return network


def _summary(forecast: Forecast) -> dict[str, Any]:
    return {
        "identified": forecast.identified,
        "typical_std": forecast.typical_std,
        "expected_error": forecast.expected_error,
    }


def _line_named(network: Network, name: str) -> tuple[str, str]:
    """Matched against the declared lines, since a bus's name may hold a comma itself."""
    ends = [(line.from_bus, line.to_bus) for line in network.lines or ()]
    matches = [(a, b) for a, b in ends if name in (f"{a},{b}", f"{b},{a}")]
    if len(matches) != 1:
        raise Refusal(f'--open "{name}" names {len(matches)} declared lines; give one line\'s two buses as FROM,TO')
    return matches[0]


def _read_loads(path: Path, definition: FeederDefinition, network: Network) -> dict[str, complex]:
    document = read_json(path)
    if not isinstance(document, dict):
        raise Refusal(f'{path}: the loads must be an object such as {{"school": [0.2, 0.05]}}')
    base = definition.si.megawatts if definition.si else 1
    for bus, power in document.items():
        pair = isinstance(power, list) and len(power) == 2
        if not (pair and all(type(part) in (int, float) and abs(part) < 1e9 for part in power)):
            raise Refusal(f'{path}: the load of bus "{bus}" must be two numbers, [p, q]')
        if bus not in network.bus_index:
            raise Refusal(f'{path}: there is a load for bus "{bus}", which is not declared')
        if any(power) and (kind := network.bus(bus).kind) not in _CONSUMING:
            raise Refusal(f'{path}: bus "{bus}" is declared as a {kind}, so it cannot have a load')
    return {bus: complex(*power) / base for bus, power in document.items()}
