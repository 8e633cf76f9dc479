"""The service's replies as text for a terminal. Names from users are printed as they are, never as markup."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
from rich.cells import cell_len

from ybus.client import Event, Line, Setpoints, Topology
from ybus.textfiles.decoding import printable

_ABSENT = "-"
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


def feeders_table(feeders: Sequence[Mapping[str, Any]]) -> str:
    rows = (
        (
            feeder["id"],
            feeder["status"],
            moment(feeder.get("t")),
            str(feeder.get("nodes", _ABSENT)),
            f"{feeder.get('samples') or 0:,}",
            percent(feeder.get("expected_error")),
            str(feeder.get("problems", _ABSENT)),
        )
        for feeder in feeders
    )
    headings = ("feeder", "status", "newest sample", "nodes", "samples", "expected error", "problems")
    return table(headings, rows, text_columns=3)


def verdict(topology: Topology) -> str:
    lines = [f"{topology.status}, expected error {percent(topology.expected_error)}"]
    lines += [f"problem ({problem.code}): {problem.detail}" for problem in topology.problems]
    return "\n".join(map(printable, lines))


def lines_table(topology: Topology) -> str:
    """A row for each line, or for each phase of one with its self-impedance. In ohms if the feeder is in SI."""
    ohms = any(getattr(line, "r_ohm", None) is not None for line in topology.lines)
    unit = "ohm" if ohms else "pu"
    headings = ["from", "to", "state", f"r ({unit})", f"x ({unit})", "uncertainty"]
    rows = [(*row, *_record_cells(line)) for line in topology.lines for row in _line_rows(line, ohms)]
    rows += (row for series in getattr(topology, "series", ()) for row in _series_rows(series, ohms))
    if any(getattr(line, "record", None) for line in topology.lines):
        headings += ["from record", "record"]
    return table(headings, (row[: len(headings)] for row in rows), text_columns=3)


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
    return heading + "\n" + table(("bus", *columns.values()), rows, text_columns=1)


def what_happened(event: Event) -> str:
    subject = event.bus or (f"{event.from_bus} – {event.to_bus}" if event.from_bus is not None else "")
    if candidates := getattr(event, "candidates", None):
        subject = "one of " + ", ".join(f"{line['from']} – {line['to']}" for line in candidates)
    return event.kind.replace("_", " ") + (f": {subject}" if subject else "")


def event_text(event: Event) -> str:
    return printable(f"{moment(event.t)}  {what_happened(event)}  (proved {event.detected_t - event.t:.4g} s later)")


def _line_rows(line: Line, ohms: bool) -> list[tuple[str, ...]]:
    return _impedance_rows(line.from_bus, line.to_bus, line.state, line.document(), ohms)


def _series_rows(series: Mapping[str, Any], ohms: bool) -> list[tuple[str, ...]]:
    rows = _impedance_rows(series["buses"][0], series["buses"][-1], "sum in series", series, ohms)
    return [(*row, _ABSENT, _ABSENT) for row in rows]


def _impedance_rows(start: str, end: str, state: str, values: Mapping[str, Any], ohms: bool) -> list[tuple[str, ...]]:
    r, x, r_std, x_std = (values.get(name + ("_ohm" if ohms else "")) for name in ("r", "x", "r_std", "x_std"))
    if r is None or x is None:
        return [(start, end, state, _ABSENT, _ABSENT, _ABSENT)]
    size, spread = np.hypot(r, x), np.hypot(r_std or 0, x_std or 0)
    relative = float(np.linalg.norm(spread) / np.linalg.norm(size)) if np.any(size) and np.any(spread) else None
    phases = [f" ({phase})" for phase in values.get("phases") or ""] or [""] * len(np.atleast_2d(r))
    return [
        (start, end + phase, state, f"{r_self:.4g}", f"{x_self:.4g}", percent(relative))
        for phase, r_self, x_self in zip(phases, np.atleast_2d(r).diagonal(), np.atleast_2d(x).diagonal(), strict=True)
    ]


def _record_cells(line: Line) -> tuple[str, str]:
    record = getattr(line, "record", None)
    if not record or record["deviation"] is None or line.state == "open":
        return _ABSENT, _ABSENT
    if record["outside_tolerance"]:
        return percent(record["deviation"]), "out of tolerance"
    return percent(record["deviation"]), "differs" if record["significant"] else "agrees"
