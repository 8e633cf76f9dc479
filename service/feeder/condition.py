"""What is wrong with a feeder now, in the few words that the list of feeders needs."""

from collections.abc import Mapping
from typing import Any

from service.feeder.definition import FeederDefinition
from service.feeder.replies import Reply

# These are part of a feeder's day, or end a trouble. Every other kind is an alarm, and waits to be acknowledged.
ROUTINE_KINDS = frozenset({"tap_changed", "capacitor_switched", "meter_back"})
# These say what is yet to be learnt, or what the list shows in other words. A feeder may have them for ever.
_LIMITS = ("no_samples", "too_few_samples", "too_few_meters", "too_little_excitation", "impedance_undetermined")
_NO_WARNING = frozenset({*_LIMITS, "no_current", "change_suspected", "dead_section"})


def is_alarm(event: Mapping[str, Any]) -> bool:
    return event["kind"] not in ROUTINE_KINDS


def element_of(line: Mapping[str, Any]) -> str | None:
    """The id of the element that an event or a candidate names. The first release gave only its ends."""
    return line.get("element") or (f"{line['from']}-{line['to']}" if line.get("from") else None)


def summarise(definition: FeederDefinition, topology: Reply) -> Reply:
    """`open` gives each open line's state on record. A blind feeder lists no open lines, and has None."""
    problems = topology["problems"]
    silent = {problem["meter"] for problem in problems if problem["code"] == "meter_silent"}
    faulty = {problem["meter"] for problem in problems if problem["code"] != "meter_silent"}
    normal = {name: line.normal for name, line in definition.network().line_by_id.items()}
    normal |= {transformer.id: transformer.normal or "closed" for transformer in definition.transformers or ()}
    open_lines = [line["id"] for line in topology["lines"] if line["state"] == "open"]
    return {
        "name": definition.name,
        "status": topology["status"],
        "expected_error": topology["expected_error"],
        "problems": len(problems),
        "warnings": sum(problem["meter"] is None and problem["code"] not in _NO_WARNING for problem in problems),
        "dead_buses": len(topology["dead_buses"]),
        "faulty_meters": len(faulty - {None}),
        "silent_meters": len(silent - {None}),
        "stale_after": definition.design.stale_after,
        "open": {name: normal.get(name) for name in open_lines} if normal else None,
    }
