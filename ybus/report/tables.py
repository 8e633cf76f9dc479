"""The report's tables. A value is followed by one standard deviation."""

from collections.abc import Iterator, Sequence

import numpy as np

from service.feeder.parsing import moment
from ybus.client import Event
from ybus.display import counted, percent, state_text, what_happened, with_deviation
from ybus.display import moment as exact_moment
from ybus.report.markup import ABSENT, Content, Markup, table, tag
from ybus.report.subject import Entry, Subject, is_accused, is_measured, label_of, name_of

# Past these, a table keeps to what says more than the records do, or to the newest.
MOST_LINES, MOST_EVENTS = 300, 500


def _stacked(values: Sequence[str]) -> Content:
    return [tag("div", value) for value in values]


def _own(value: object) -> list[float]:
    return [] if value is None else list(np.atleast_2d(np.asarray(value)).diagonal())


def _impedance_cells(subject: Subject, entry: Entry) -> list[Content]:
    """Each phase's own impedance, beside its record."""
    record, suffix, measured = entry.get("record") or {}, subject.suffix, is_measured(entry)
    cells: list[Content] = []
    size = max(len(_own(entry["r"])), len(_own(record.get("r"))))
    phases = entry.get("phases") or ""
    cells.append(_stacked(phases) if len(phases) == size else phases)
    for part in "rx":
        values = zip(_own(entry.get(part + suffix)), _own(entry.get(f"{part}_std{suffix}")), strict=False)
        cells.append(_stacked([with_deviation(*value) for value in values]) if measured else ABSENT)
        cells.append(_stacked([f"{value:.4g}" for value in _own(record.get(part + suffix))]) or ABSENT)
    if record.get("deviation") is None or entry.get("state") == "open":
        unmeasured = not measured and entry.get("state", "closed") == "closed" and entry.get("kind") != "switch"
        return [*cells, tag("small", "not measured") if unmeasured else ABSENT]
    figure = with_deviation(record["deviation"], record["deviation_std"], 100) + " %"
    words = "out of tolerance" if record["outside_tolerance"] else "differs" if record["significant"] else "agrees"
    return [*cells, [tag("div", figure), tag("strong" if record["significant"] else "small", words)]]


def _impedance_table(subject: Subject, headings: Sequence[str], rows: list[list[Content]]) -> Markup:
    values = [f"{part}{words} ({subject.unit})" for part in "RX" for words in ("", " on record")]
    return table([*headings, "Phase", *values, "From record"], rows, text_columns=3)


def _says_more_than_its_record(line: Entry) -> bool:
    return (
        line["state"] != "closed"
        or line.get("kind") in ("switch", "regulator")
        or line["determined"]
        or is_accused(line)
    )


def lines(subject: Subject) -> Iterator[Markup]:
    shown = subject.lines
    if len(shown) > MOST_LINES:
        shown = list(filter(_says_more_than_its_record, shown))
    dead = set(subject.topology.get("dead_buses", ()))
    rows = [[name_of(line), state_text(line, dead), *_impedance_cells(subject, line)] for line in shown]
    yield _impedance_table(subject, ("Line", "State"), rows) if rows else tag("p", "No line has been found.")
    if hidden := len(subject.lines) - len(shown):
        yield tag("p", f"Left out: {counted(hidden, 'closed line')} that the meters do not measure singly.")


def sections(subject: Subject) -> Iterator[Markup]:
    yield tag("p", "A section runs between two neighbouring voltage meters. Only the sum of its lines can be measured.")
    rows = [
        [name_of(each), str(len(each.get("lines") or each["buses"][1:])), *_impedance_cells(subject, each)]
        for each in subject.sections
    ]
    yield _impedance_table(subject, ("Section", "Lines"), rows)


def equipment(subject: Subject) -> Markup:
    def row(each: Entry) -> list[Content]:
        kind = "regulator" if each["kind"] == "tap" else each["kind"]
        spread = "not measured" if each["position_std"] is None else f"± {each['position_std']:.2f}"
        operations = sum(event.get("element") == each["id"] for event in subject.events)
        recorded = ABSENT if each["recorded"] is None else str(each["recorded"])
        position = [f"{each['position']} ", tag("small", spread)]
        extent = f"{each['lowest']} to {each['highest']}"
        return [label_of(each), kind, " – ".join(each["buses"]), position, recorded, extent, f"{operations:,}"]

    headings = ("Element", "Kind", "At", "Tap, or steps on", "On record", "Range", "Operations")
    return table(headings, map(row, subject.equipment), text_columns=3)


def meters(subject: Subject) -> Markup:
    def largest(meter: Entry, quantity: str, field: str, spread: str, scale: float) -> str:
        channels = [each for each in meter["channels"] if each["quantity"] == quantity and each[field] is not None]
        worst = max(channels, key=lambda each: abs(each[field]), default=None)
        return with_deviation(worst[field], worst[spread], scale) if worst and worst[spread] else ABSENT

    def row(meter: Entry) -> list[Content]:
        errors = [
            largest(meter, quantity, *fields)
            for quantity in ("voltage", "current")
            for fields in (("ratio_error", "ratio_error_std", 100), ("angle_error_deg", "angle_error_std_deg", 1))
        ]
        faults = ", ".join(
            dict.fromkeys(each["code"].removeprefix("meter_").replace("_", " ") for each in meter["problems"])
        )
        state = tag("strong", faults) if faults else ABSENT
        return [subject.meter_name(meter["id"]), meter["bus"], state, percent(meter["received"]), *errors]

    errors = [f"Largest {quantity} {error}" for quantity in "VI" for error in ("ratio error (%)", "angle error (°)")]
    return table(("Meter", "Bus", "Fault", "Received", *errors), map(row, subject.meters), text_columns=3)


def events(subject: Subject) -> Iterator[Markup]:
    def row(document: Entry) -> list[Content]:
        event = Event.model_validate(document)
        handled: Content = ABSENT
        if seen := event.acknowledged:
            handled = [tag("div", f"{seen.by}, {moment(seen.at)}"), tag("div", seen.note, class_="note")]
        return [
            str(event.id),
            tag("time", exact_moment(event.t).replace("T", " ").removesuffix("Z")),
            what_happened(event),
            handled,
        ]

    if not subject.events:
        yield tag("p", "There were none.")
        return
    if len(subject.events) > MOST_EVENTS:
        yield tag("p", f"These are the last {MOST_EVENTS} of {len(subject.events):,}.")
    rows = map(row, subject.events[-MOST_EVENTS:])
    yield table(("No.", "Time (UTC)", "What happened", "Acknowledged"), rows, text_columns=4)
