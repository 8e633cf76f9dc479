"""What the samples show, in plain words."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from service.feeder.parsing import moment
from ybus.display import counted, has_own_id, percent
from ybus.report.subject import Entry, Subject, is_accused, is_measured, label_of, name_of

_NAMED = 6
# A position is taken for known if the next one is this many standard deviations away.
_SURE = 4
_MORE_METERS = "`ybus check` shows where one more meter would help most"
_EXCITATION = "A longer recording, loads that vary more, or probing by DERs would help"


@dataclass(frozen=True)
class Group:
    """`otherwise` is said if there are no `findings`."""

    title: str
    findings: Sequence[str]
    otherwise: str


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].removesuffix('.')}."


def verdict(subject: Subject) -> str:
    topology = subject.topology
    if not topology["samples"]:
        return "No sample has been taken in, so this report holds only the records."
    words = {
        "settled": "The estimate has settled, and it explains the samples.",
        "learning": "The estimate has not settled, so take it as provisional.",
        "inconsistent": "The samples contradict the model. Trust no value here until the cause is mended.",
    }[topology["status"]]
    if topology["expected_error"] is not None and subject.definition.network().modelled:
        words += f" The expected error of the measured impedances is {percent(topology['expected_error'])}."
    elif topology["expected_error"] is not None:
        words += f" The expected error of the admittance matrix is {percent(topology['expected_error'])}"
        unmeasured = any(line["state"] == "closed" and not line["determined"] for line in subject.lines)
        words += ", which counts the tolerance of every record that was not measured." if unmeasured else "."
    return words.replace(" %", "\N{NO-BREAK SPACE}%")


def groups(subject: Subject) -> list[Group]:
    checked = sum((each.get("record") or {}).get("deviation") is not None for each in _impedances(subject))
    agreed = f"None of the {counted(checked, 'record')} that the samples could check is contradicted."
    has_states = any(subject.normal_states.values()) or any(each["recorded"] is not None for each in subject.equipment)
    return [
        Group("Wrong records", _wrong_records(subject), agreed if checked else "No record could be checked."),
        Group(
            "Wrong states",
            list(_wrong_states(subject)),
            "No state was found to differ from its record." if has_states else "No state is on record.",
        ),
        Group("Faulty meters", list(_faulty_meters(subject)), "No fault was found in any meter."),
        Group("What could not be determined", list(_undetermined(subject)), "Nothing."),
    ]


def _impedances(subject: Subject) -> list[Entry]:
    return [*subject.lines, *subject.sections]


def _kind(entry: Entry) -> str:
    return "Section" if "buses" in entry else str(entry.get("kind", "line")).capitalize()


def _some_of(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")


def _briefly(line: Entry) -> str:
    return label_of(line) if has_own_id(line.get("id"), line["from"], line["to"]) else name_of(line)


def _wrong_records(subject: Subject) -> list[str]:
    accused = sorted(filter(is_accused, _impedances(subject)), key=lambda each: -each["record"]["deviation"])
    return [_accusation(subject, each) for each in accused]


def _accusation(subject: Subject, entry: Entry) -> str:
    record = entry["record"]
    words = f"{_kind(entry)} {name_of(entry)} is {percent(record['deviation'])} from its record"
    if not record["outside_tolerance"]:
        words += ", which the declared tolerance allows"
    if record["r"] is not None and entry["r"] is not None:
        measured, recorded = (_own_impedance(subject, each) for each in (entry, record))
        per_phase = ", on average over its phases" if np.ndim(entry["r"]) else ""
        words += f". It measures {measured}, against {recorded} on record{per_phase}"
    if len(lines := entry.get("lines", ())) > 1:
        words += f". The meters cannot tell which of its parts is to blame: {_some_of(lines)}"
    return words + "."


def _own_impedance(subject: Subject, entry: Entry) -> str:
    r, x = (float(np.atleast_2d(entry[part + subject.suffix]).diagonal().mean()) for part in "rx")
    return f"{r:.3g} {'−' if x < 0 else '+'} j{abs(x):.3g} {subject.unit}"


def _wrong_states(subject: Subject) -> Iterator[str]:
    if dead := subject.topology.get("dead_buses"):
        yield f"{counted(len(dead), 'bus has', 'buses have')} no supply: {_some_of(dead)}."
    switchings = [event for event in subject.events if event["kind"] in ("line_opened", "line_closed")]
    last = {event.get("element"): event for event in switchings}
    counts = Counter(event.get("element") for event in subject.events)
    switched = Counter(event.get("element") for event in switchings)
    for line in subject.lines:
        state, name = line["state"], line.get("id")
        normal, event = subject.normal_states.get(name or ""), last.get(name)
        present = f"has been {state} since {moment(event['t'])}" if event else f"is {state}"
        if normal and state not in (normal, "unknown"):
            yield f"{_kind(line)} {name_of(line)} {present}, but is {normal} on record."
        elif not normal and state != "unknown" and switched[name] % 2:
            yield f"{_kind(line)} {name_of(line)} {present}, and was not so at first."
    for each in subject.equipment:
        if each["recorded"] not in (None, each["position"]):
            moves = f" It operated {counted(counts[each['id']], 'time')} in these samples." * bool(counts[each["id"]])
            if each["kind"] == "tap":
                state = f"Regulator {label_of(each)} is at tap {each['position']}, but at {each['recorded']}"
            else:
                state = f"Capacitor {label_of(each)} has {counted(each['position'], 'step')} on, but {each['recorded']}"
            yield f"{state} on record.{moves}"


def _is_known(equipment: Entry) -> bool:
    return equipment["position_std"] is not None and bool(_SURE * equipment["position_std"] < 1)


def _faulty_meters(subject: Subject) -> Iterator[str]:
    problems = [*subject.topology["problems"], *(each for meter in subject.meters for each in meter["problems"])]
    blamed = dict.fromkeys((each["meter"], each["detail"]) for each in problems if each.get("meter"))
    for meter, detail in blamed:
        yield f"Meter {subject.meter_name(meter)}: {detail.removesuffix('.')}."
    mended = {meter for meter, _ in blamed}
    for event in subject.events:
        if event["kind"] in ("meter_faulty", "meter_clock") and event["meter"] not in mended:
            mended.add(event["meter"])
            name, cause = subject.meter_name(event["meter"]), event.get("detail") or "it had a fault"
            yield f"Meter {name} shows no fault now, but at {moment(event['t'])}: {cause.removesuffix('.')}."


def _undetermined(subject: Subject) -> Iterator[str]:
    problems = [each for each in subject.topology["problems"] if not each.get("meter")]
    # An outage is among the wrong states.
    outage = "dead_section" if subject.topology.get("dead_buses") else None
    yield from (sentence(each["detail"]) for each in problems if each["code"] != outage)
    vague = [line for line in subject.lines if line["state"] == "closed" and not line["determined"]]
    vague = [line for line in vague if line.get("kind") != "switch"]
    if summed := [_briefly(line) for line in vague if line.get("id") in subject.in_sections]:
        yield (
            f"{counted(len(summed), 'line is', 'lines are')} seen only as part of a section's sum: {_some_of(summed)}. "
            "A voltage meter within a section would divide it."
        )
    explained = any(each["code"] == "impedance_undetermined" for each in problems)
    if not explained and (unseen := [_briefly(line) for line in vague if line.get("id") not in subject.in_sections]):
        yield (
            f"The impedance of {counted(len(unseen), 'line')} was not measured, and any record stands unchecked: "
            f"{_some_of(unseen)}. A meter beyond a line would measure it, and {_MORE_METERS}."
        )
    if sections := [name_of(section) for section in subject.sections if not is_measured(section)]:
        yield f"{counted(len(sections), 'section')} could not be measured: {_some_of(sections)}. {_EXCITATION}."
    if assumed := [_briefly(line) for line in subject.lines if line.get("assumed") and line.get("kind") == "switch"]:
        yield (
            f"The state of {counted(len(assumed), 'switch', 'switches')} is taken from the records, unproved: "
            f"{_some_of(assumed)}. A meter on a switch, or beyond it, would prove its state."
        )
    if unknown := [label_of(each) for each in subject.equipment if not _is_known(each)]:
        yield (
            f"The samples do not give the exact position of {_some_of(unknown)}. "
            "A voltage meter on each side of a regulator, or a current meter above a capacitor, would help."
        )
