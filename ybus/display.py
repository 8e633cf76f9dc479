"""The service's replies as text for a terminal. Names from users are printed as they are, never as markup."""

from collections.abc import Container, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from math import floor, log10
from typing import Any

import numpy as np
from rich.cells import cell_len

from ybus.client import Equipment, Event, Line, Meter, Meters, Setpoints, Topology
from ybus.client.replies import Channel
from ybus.textfiles.decoding import printable

_ABSENT = "-"
_MOST_NAMES = 8
# Past this, a table keeps to the lines that say more than their records do.
_MOST_LINES = 500
_PER_UNIT_SETPOINT = {"v": "v (pu)", "p": "p (pu)", "q": "q (pu)"}
_SI_SETPOINT = {"v": "v (pu)", "p_mw": "p (MW)", "q_mvar": "q (Mvar)"}


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], *, text_columns: int) -> str:
    """Aligned columns: the first `text_columns` to the left, and the numbers after them to the right."""
    cells = [[printable(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def padded(column: int, cell: str) -> str:
        padding = " " * (widths[column] - cell_len(cell))
        return cell + padding if column < text_columns else padding + cell

    return "\n".join("  ".join(padded(*cell) for cell in enumerate(row)).rstrip() for row in cells)


def percent(fraction: float | None) -> str:
    if fraction is None:
        return _ABSENT
    return f"{100 * fraction:.3g} %" if fraction < 9.99 else "> 999 %"


def moment(t: float | None) -> str:
    if t is None:
        return _ABSENT
    try:
        return datetime.fromtimestamp(t, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    except (OverflowError, ValueError, OSError):
        return f"{t:g} s"


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{_figure(seconds / length, digits=3)} {unit}"
    return f"{_figure(seconds, digits=3)} s"


def feeders_table(feeders: Sequence[Mapping[str, Any]]) -> str:
    rows = (
        (
            labelled(feeder["id"], feeder.get("name")),
            feeder["status"],
            attention(feeder) or _ABSENT,
            moment(feeder.get("t")),
            str(feeder.get("nodes", _ABSENT)),
            f"{feeder.get('samples') or 0:,}",
            percent(feeder.get("expected_error")),
            str(feeder.get("problems", _ABSENT)),
        )
        for feeder in feeders
    )
    headings = ("feeder", "status", "attention", "newest sample", "nodes", "samples", "expected error", "problems")
    return table(headings, rows, text_columns=4)


def attention(feeder: Mapping[str, Any]) -> str:
    """What is wrong now, from a feeder's entry in the list. It is empty if nothing is."""
    counts = (
        (feeder.get("dead_buses"), "dead bus", "dead buses"),
        (len(feeder.get("open_lines", ())), "open line", "open lines"),
        (feeder.get("unacknowledged"), "alarm", "alarms"),
        (feeder.get("faulty_meters"), "faulty meter", "faulty meters"),
        (feeder.get("silent_meters"), "silent meter", "silent meters"),
    )
    words = [counted(*count) for count in counts if count[0]] + ["silent"] * bool(feeder.get("silent"))
    return ", ".join(words)


def counted(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def labelled(identifier: str, name: str | None) -> str:
    """An id, with the name for people beside it."""
    return f"{identifier} “{name}”" if name else identifier


def verdict(topology: Topology) -> str:
    lines = [f"{topology.status}, expected error {percent(topology.expected_error)}"]
    lines += [f"problem ({problem.code}): {problem.detail}" for problem in topology.problems]
    if topology.dead_buses:
        lines.append(f"without supply: {_some_of(topology.dead_buses)}")
    return "\n".join(map(printable, lines))


def lines_table(topology: Topology) -> str:
    """The lines, sections and equipment. A line of several phases has a row for each, with its self-impedance."""
    ohms = any(getattr(line, "r_ohm", None) is not None for line in topology.lines)
    lines = topology.lines if len(topology.lines) <= _MOST_LINES else list(filter(_telling, topology.lines))
    unit, sections = "ohm" if ohms else "pu", getattr(topology, "series", ())
    dead = set(topology.dead_buses)
    headings = ["line", "from", "to", "state", f"r ({unit})", f"x ({unit})", "uncertainty", "from record", "record"]
    rows = [row for line in lines for row in _line_rows(line, ohms, dead)]
    rows += (row for series in sections for row in _series_rows(series, ohms))
    named = any(line.name or has_own_id(line.id, line.from_bus, line.to_bus) for line in lines)
    recorded = any(getattr(line, "record", None) for line in lines) or any(each.get("record") for each in sections)
    shown = slice(0 if named else 1, None if recorded else -2)
    parts = [table(headings[shown], (row[shown] for row in rows), text_columns=3 + named)]
    if hidden := len(topology.lines) - len(lines):
        parts.append(f"{hidden:,} more lines are closed and were not measured singly; --json lists them")
    if topology.equipment:
        headings = ["equipment", "kind", "at", "position", "range", "on record"]
        parts.append(table(headings, map(_equipment_row, topology.equipment), text_columns=3))
    return "\n\n".join([*parts, *_charging_table(topology, ohms)])


def meters_text(reply: Meters) -> str:
    """A table of the meters, one of their channels, and what is wrong with them."""
    headings = ("meter", "bus", "device", "last seen", "received", "clock steps", "offset (°)", "wander (°)")
    parts = [table(headings, map(_meter_row, reply.meters), text_columns=4)]
    if rows := [(meter.id, *_channel_row(channel)) for meter in reply.meters for channel in meter.channels]:
        errors = ("ratio error (%)", "angle error (°)", "noise, fastest", "noise, slowest")
        parts.append(table(("meter", "channel", *errors), rows, text_columns=2))
    notes = [f"problem ({problem.code}): {problem.detail}" for meter in reply.meters for problem in meter.problems]
    if reply.transformer_class is not None:
        notes.insert(0, f"the samples show instrument transformers of class {reply.transformer_class:.2g}")
    return "\n\n".join(filter(None, [*parts, "\n".join(map(printable, notes))]))


def counters_text(counters: Mapping[str, Any]) -> str:
    counts = (f"{name.replace('_', ' ')} {value:,}" for name, value in counters.items() if type(value) is int)
    return ", ".join(counts)


def setpoints_text(reply: Setpoints) -> str:
    heading = printable(f"setpoints: {reply.status}" + (f" ({reply.reason})" if reply.reason else ""))
    if not reply.setpoints:
        detail = getattr(reply, "detail", None)
        return heading + (f": {printable(detail)}" if detail else "")
    columns = _SI_SETPOINT if hasattr(reply.setpoints[0], "p_mw") else _PER_UNIT_SETPOINT
    rows = ((each.bus, *(f"{getattr(each, name):.4f}" for name in columns)) for each in reply.setpoints)
    absent = (printable(f'"{der["bus"]}" {der["detail"]}') for der in getattr(reply, "ders", ()) if der["detail"])
    return "\n".join([heading, table(("bus", *columns.values()), rows, text_columns=1), *absent])


def what_happened(event: Event) -> str:
    subject = labelled(event.meter or event.bus or "", event.name)
    if event.from_bus is not None and event.to_bus is not None:
        subject = line_name(event.element, event.from_bus, event.to_bus, event.name)
    elif event.element is not None:
        subject = line_name(event.element, event.bus or "", event.bus or "", event.name)
    if candidates := getattr(event, "candidates", None):
        subject = "one of " + ", ".join(map(_candidate_name, candidates))
    dead = event.dead_buses and f"supply lost at {_some_of(event.dead_buses)}"
    return ": ".join(filter(None, [event.kind.replace("_", " "), subject, _movement(event), event.detail, dead or ""]))


def _candidate_name(candidate: Mapping[str, Any]) -> str:
    return line_name(candidate.get("element"), candidate["from"], candidate["to"], candidate.get("name"))


def line_name(line_id: str | None, start: str, end: str, name: str | None = None) -> str:
    """A capacitor's two ends are one bus."""
    place = start if start == end else f"{start} – {end}"
    return f"{labelled(line_id or '', name)} ({place})" if has_own_id(line_id, start, end) else labelled(place, name)


def event_text(event: Event) -> str:
    text = f"{moment(event.t)}  {what_happened(event)}  (proved {_duration(event.detected_t - event.t)} later)"
    if seen := event.acknowledged:
        text += f"  acknowledged by {seen.by} at {moment(seen.at)}" + (f": {seen.note}" if seen.note else "")
    return printable(text)


def history_text(history: Mapping[str, Any]) -> str:
    """A table of an element's impedance, with a row for each phase, and one of its states."""
    parts, points = [], history["points"]
    if points:
        suffix, unit = ("_ohm", "ohm") if "r_ohm" in points[-1] else ("", "pu")
        rows = []
        for point in points:
            values = (np.atleast_1d(point.get(name + suffix)).tolist() for name in ("r", "r_std", "x", "x_std"))
            for phase, r, r_std, x, x_std in zip(history["phases"] or _ABSENT * 3, *values, strict=False):
                impedance = with_deviation(r, r_std), with_deviation(x, x_std)
                rows.append((moment(point["t"]), phase, *impedance, percent(point["deviation"])))
        parts.append(table(("time", "phase", f"r ({unit})", f"x ({unit})", "from record"), rows, text_columns=2))
    if states := [(moment(change["t"]), str(change["state"])) for change in history["states"]]:
        parts.append(table(("since", "state"), states, text_columns=2))
    return "\n\n".join(parts) or "no history so far: the samples have shown neither its impedance nor its state"


def has_own_id(line_id: str | None, start: str, end: str) -> bool:
    """Whether it says more than the line's ends."""
    return line_id not in (None, "", f"{start}-{end}")


def _some_of(buses: Sequence[str]) -> str:
    others = len(buses) - _MOST_NAMES
    return ", ".join(buses[:_MOST_NAMES]) + (f" and {others:,} more" if others > 0 else "")


def _movement(event: Event) -> str:
    count = abs(event.steps or 1)
    steps = f"{count} step{'s' * (count > 1)}"
    if event.on is not None:
        return f"{steps} " * (count > 1) + ("on" if event.on else "off")
    return f"{steps} {'up' if event.steps > 0 else 'down'}" if event.steps else ""


def _telling(line: Line) -> bool:
    return line.state != "closed" or line.kind != "line" or getattr(line, "determined", True)


def _equipment_row(each: Equipment) -> tuple[str, ...]:
    measured = " (not measured)" if each.position_std is None else f" ± {_figure(each.position_std)}"
    recorded = _ABSENT if each.recorded is None else str(each.recorded)
    at, extent = " – ".join(each.buses), f"{each.lowest} to {each.highest}"
    return labelled(each.id, getattr(each, "name", None)), each.kind, at, f"{each.position}{measured}", extent, recorded


def _charging_table(topology: Topology, ohms: bool) -> list[str]:
    suffix, unit, scale = ("_siemens", "µS", 1e6) if ohms else ("", "pu", 1)
    rows = []
    for line in topology.lines:
        if (charging := getattr(line, "charging", None)) and charging["b"] is not None:
            b, b_std = (scale * np.atleast_2d(charging[name + suffix] or 0).diagonal() for name in ("b", "b_std"))
            phases = [f" ({phase})" for phase in getattr(line, "phases", None) or ""] or [""]
            name = line_name(line.id, line.from_bus, line.to_bus, line.name)
            rows += [(name + phase, with_deviation(*value)) for phase, *value in zip(phases, b, b_std, strict=False)]
    return [table(("charging of", f"b ({unit})"), rows, text_columns=1)] if rows else []


def _meter_row(meter: Meter) -> tuple[str, ...]:
    cells = (labelled(meter.id, meter.name), meter.bus, meter.device, moment(meter.last_seen), percent(meter.received))
    if (clock := meter.clock) is None:
        return (*cells, _ABSENT, _ABSENT, _ABSENT)
    wander = f"{_figure(clock.wander[0].angle_deg)} in {clock.wander[0].seconds:.2g} s" if clock.wander else _ABSENT
    return (*cells, str(clock.steps), _figure(clock.offset_deg, digits=3), wander)


def _channel_row(channel: Channel) -> tuple[str, ...]:
    levels = [f"{_figure(x.magnitude, 100)} %, {_figure(x.angle_deg)}° in {x.seconds:.3g} s" for x in channel.noise]
    return (
        f"{channel.quantity} {channel.phase or ''}".strip(),
        with_deviation(channel.ratio_error, channel.ratio_error_std, 100),
        with_deviation(channel.angle_error_deg, channel.angle_error_std_deg),
        levels[0] if levels else _ABSENT,
        levels[-1] if levels else _ABSENT,
    )


def with_deviation(value: float | None, std: float | None, scale: float = 1) -> str:
    """Both are rounded where the deviation has its second digit."""
    if value is None or not std:
        return _figure(value, scale, digits=4)
    decimals = max(0, 1 - floor(log10(scale * std)))
    return f"{scale * value:z.{decimals}f} ± {scale * std:.{decimals}f}"


def _figure(value: float | None, scale: float = 1, digits: int = 2) -> str:
    return _ABSENT if value is None else np.format_float_positional(scale * value, digits, fractional=False, trim="-")


def state_text(line: Mapping[str, Any], dead: Container[str]) -> str:
    """A line between two `dead` buses has no supply, whatever its own state."""
    is_dead = line["from"] in dead and line["to"] in dead
    return f"{line['state']}{' (assumed)' if line.get('assumed') else ''}{', no supply' if is_dead else ''}"


def _line_rows(line: Line, ohms: bool, dead: Container[str]) -> list[tuple[str, ...]]:
    values = line.document()
    rows = _impedance_rows(line.from_bus, line.to_bus, state_text(values, dead), values, ohms)
    return [(labelled(line.id or _ABSENT, line.name), *row, *_record_cells(values)) for row in rows]


def _series_rows(series: Mapping[str, Any], ohms: bool) -> list[tuple[str, ...]]:
    state = "sum in series" + " (not measured)" * (not series.get("determined", True))
    rows = _impedance_rows(series["buses"][0], series["buses"][-1], state, series, ohms)
    return [(_ABSENT, *row, *_record_cells(series)) for row in rows]


def _impedance_rows(start: str, end: str, state: str, values: Mapping[str, Any], ohms: bool) -> list[tuple[str, ...]]:
    r, x, r_std, x_std = (values.get(name + ("_ohm" if ohms else "")) for name in ("r", "x", "r_std", "x_std"))
    if r is None or x is None:
        return [(start, end, state, _ABSENT, _ABSENT, _ABSENT)]
    size, spread = np.hypot(r, x), np.hypot(r_std or 0, x_std or 0)
    relative = float(np.linalg.norm(spread) / np.linalg.norm(size)) if np.any(size) and np.any(spread) else None
    phases = [f" ({phase})" for phase in values.get("phases") or ""]
    if len(phases) != (count := len(np.atleast_2d(r))):
        # A transformer's rows are its coils, which need not be its phases.
        phases = [""] * count
    return [
        (start, end + phase, state, f"{r_self:.4g}", f"{x_self:.4g}", percent(relative))
        for phase, r_self, x_self in zip(phases, np.atleast_2d(r).diagonal(), np.atleast_2d(x).diagonal(), strict=True)
    ]


def _record_cells(values: Mapping[str, Any]) -> tuple[str, str]:
    record = values.get("record")
    if not record or record["deviation"] is None or values.get("state") == "open":
        return _ABSENT, _ABSENT
    if record["outside_tolerance"]:
        return percent(record["deviation"]), "out of tolerance"
    return percent(record["deviation"]), "differs" if record["significant"] else "agrees"
