"""Puts the report together: the findings first, then what supports them."""

import time
from collections.abc import Iterator
from importlib.metadata import version
from importlib.resources import files

from service.feeder.parsing import moment
from ybus.display import counted
from ybus.report import findings, tables
from ybus.report.diagram import diagram
from ybus.report.markup import Content, Markup, tag
from ybus.report.subject import Subject

_MOST_FINDINGS, _MOST_SOURCES = 15, 20
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_LEFT_OUT = {
    "outliers": "as outliers",
    "repeats": "as exact repeats",
    "suspects": "that await judgement",
    "incomplete": "for lack of channels",
    "duplicate": "that were sent twice",
    "late": "that came too late",
    "ahead": "from a clock far ahead",
    "backlog": "that wait in the backlog",
}
_CONVENTIONS = (
    "± is one standard deviation. With several phases, each phase's own impedance is given, and a transformer's is "
    "seen from its first winding. The distance from the record is ‖z − z₀‖ / ‖z₀‖, with the mutual terms. "
    "A record is called wrong only where noise would explain the distance less than once in 10,000."
)


def render(subject: Subject) -> bytes:
    title = f"Feeder report: {subject.title}"
    style = Markup((files(__package__) / "report.css").read_text(encoding="utf-8"))
    head = Markup(
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
    )
    body = tag(
        "body",
        tag("header", tag("h1", title), tag("p", _extent(subject))),
        _section("Findings", _findings(subject)),
        _section("Diagram", diagram(subject), whole=True),
        _section("Sections", tables.sections(subject)) if subject.sections else None,
        _section("Regulators and capacitors", tables.equipment(subject)) if subject.equipment else None,
        _section("Lines", [tag("p", _CONVENTIONS), tables.lines(subject)]),
        _section("Meters", tables.meters(subject)),
        _section("Events", tables.events(subject)),
        _section("What this rests on", _basis(subject), whole=True),
    )
    return (
        "<!doctype html>\n" + tag("html", tag("head", head, tag("title", title), tag("style", style)), body, lang="en")
    ).encode()


def _section(title: str, content: Content, *, whole: bool = False) -> Markup:
    return tag("section", tag("h2", title), content, aria_label=title, class_="whole" if whole else None)


def _extent(subject: Subject) -> str:
    topology = subject.topology
    span = f" from {moment(subject.start)} to" if subject.start is not None else " up to"
    return counted(topology["samples"], "sample") + (
        f"{span} {moment(topology['t'])}" if topology["t"] is not None else ""
    )


def _findings(subject: Subject) -> Iterator[Markup]:
    yield tag("p", findings.verdict(subject), class_=f"verdict {subject.topology['status']}")
    for group in findings.groups(subject):
        count = len(group.findings)
        yield tag("h3", group.title, f" ({count:,})" * bool(count))
        items = [tag("li", _with_code(finding)) for finding in group.findings[:_MOST_FINDINGS]]
        if count > _MOST_FINDINGS:
            items.append(tag("li", f"And {count - _MOST_FINDINGS:,} more, which the tables show."))
        yield tag("ul", items) if items else tag("p", group.otherwise)


def _with_code(text: str) -> Content:
    before, command, after = text.partition("`ybus check`")
    return [before, tag("code", "ybus check") if command else None, after]


def _basis(subject: Subject) -> Markup:
    definition, counters = subject.definition, subject.counters
    sizes = [counted(len(definition.buses), "bus", "buses"), counted(len(subject.meters), "meter")]
    sizes.append(counted(len(definition.lines), "declared line") if definition.lines else "no declared lines")
    if definition.bases:
        sizes.append(f"bases of {definition.base_mva:g} MVA and {definition.base_kv:g} kV")
    left_out = [f"{counters[name]:,} {why}" for name, why in _LEFT_OUT.items() if counters.get(name)]
    method = "Maximum likelihood" if definition.method == "ml" else "Recursive least squares"
    memory = definition.forgetting_factor
    method += ", over all samples" if memory == 1 else f", with a forgetting factor of {memory:g}"
    sources = list(subject.sources)
    if len(sources) > _MOST_SOURCES:
        sources[_MOST_SOURCES - 2 : -1] = [f"… {len(sources) - _MOST_SOURCES + 1:,} more …"]
    facts: dict[str, Content] = {
        "Source": [tag("div", source) for source in sources],
        "Samples": _extent(subject),
        "Left out": "; ".join(left_out) or "None",
        "Feeder": ", ".join(sizes),
        "Method": method,
        "Notes": [tag("div", findings.sentence(note)) for note in subject.notes],
        "Written": f"{moment(int(time.time()))} by ybus {version('ybus')}",
    }
    return tag("dl", ([tag("dt", name), tag("dd", value)] for name, value in facts.items() if value))
