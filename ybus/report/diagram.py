"""The feeder as SVG. Every state shows in a stroke or a shape, so that it survives a printer without colour."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ybus.display import has_own_id
from ybus.report.markup import Markup, tag
from ybus.report.places import Point, as_tree, by_coordinates, spanning_tree
from ybus.report.subject import Entry, Subject, is_accused, name_of

WIDTH, MOST_HEIGHT, MARGIN = 720, 700, 44
MOST_COLUMN, MOST_ROW = 150, 46
LETTER, LABEL_HEIGHT, LONGEST_LABEL = 5.8, 11, 28
# Past this many buses, only those with something to say get a dot and a name.
MOST_NAMED_BUSES = 150
_BOWS, _ENOUGH_CLEARANCE = (36, 56, 80, 110, 150, 200), 16

_SHAPES = {
    "source": "M-9 0a9 9 0 1 0 18 0a9 9 0 1 0-18 0M-5 0q2.5-6 5 0t5 0",
    "meter": "M0-6.5L6.5 0L0 6.5L-6.5 0z",
    "switch": "M-4-4h8v8h-8z",
    "transformer": "M-8.5 0a5.5 5.5 0 1 0 11 0a5.5 5.5 0 1 0-11 0M-2.5 0a5.5 5.5 0 1 0 11 0a5.5 5.5 0 1 0-11 0",
    "regulator": "M-6 0a6 6 0 1 0 12 0a6 6 0 1 0-12 0M-7 7L8-8M8-8h-4M8-8v4",
    "capacitor": "M0 0v9M-6 9h12v1h-12zM-6 13h12v1h-12zM0 14v4",
    "bus": "M-2.5 0a2.5 2.5 0 1 0 5 0a2.5 2.5 0 1 0-5 0",
}
_LEGEND = {
    "source": "Source",
    "meter": "Meter",
    "meter faulty": "Faulty meter",
    "switch closed": "Closed switch",
    "switch open": "Open",
    "transformer": "Transformer",
    "regulator": "Regulator, with its tap",
    "capacitor": "Capacitor",
    "line unknown": "State unknown",
    "line accused": "Wrong record",
    "line dead": "No supply",
}


@dataclass(frozen=True)
class _Mark:
    """`style` begins with its shape. Labels are placed in the order of their `rank`, for as long as there is room."""

    style: str
    at: Point
    label: str
    rank: int


def diagram(subject: Subject) -> Markup:
    buses = subject.definition.buses
    # A transformer of three windings is not among the lines.
    three = [each for each in subject.definition.transformers or () if len(each.windings) > 2]
    lines: list[Entry] = [*subject.lines]
    for each in three:
        ends = {"from": each.windings[0].bus, "id": each.id, "kind": "transformer", "state": each.normal or "closed"}
        lines += [ends | {"to": bus} for bus in dict.fromkeys(winding.bus for winding in each.windings[1:])]
    lines.sort(key=lambda line: (subject.normal_states.get(line.get("id", "")) or line["state"]) == "open")
    parents = spanning_tree(buses, [(line["from"], line["to"]) for line in lines])
    mapped = by_coordinates(buses, parents)
    places, height = _fitted(mapped or as_tree(parents), keep_shape=mapped is not None)

    strokes: defaultdict[str, list[str]] = defaultdict(list)
    marks = list(_bus_marks(subject, places))
    dead, joined = set(subject.topology.get("dead_buses", ())), set()
    accused = {line for section in filter(is_accused, subject.sections) for line in section.get("lines", ())}
    taps = {each["id"]: each["position"] for each in subject.equipment if each["kind"] == "tap"}
    for line in lines:
        near, far = (line["to"], line["from"]) if parents[line["from"]] == line["to"] else (line["from"], line["to"])
        straight = mapped is not None or (parents[far] == near and (near, far) not in joined)
        joined.add((near, far))
        span = places[near], places[far]
        path, middle = _way(*span, elbow=mapped is None) if straight else _arc(*span, places, height)
        state = "dead" if {near, far} <= dead else line["state"]
        strokes["accused" if is_accused(line) or line.get("id") in accused else state].append(path)
        marks += _line_marks(line, middle, taps, many=len(buses) > MOST_NAMED_BUSES)
    drawn = [tag("path", class_=f"line {style}", d="".join(paths)) for style, paths in sorted(strokes.items())]
    drawn += [_symbol(mark.style, mark.at) for mark in sorted(marks, key=lambda mark: -mark.rank) if mark.style]
    picture = tag(
        "svg",
        drawn,
        _labels(marks, height),
        viewBox=f"0 0 {WIDTH} {height:.0f}",
        role="img",
        aria_label="The feeder",
        class_="dense" if len(buses) > MOST_NAMED_BUSES else None,
    )
    used = {mark.style for mark in marks} | {f"line {style}" for style in strokes}
    return tag("figure", picture, tag("figcaption", (_key(style) for style in _LEGEND if style in used)))


def _fitted(places: dict[str, Point], *, keep_shape: bool) -> tuple[dict[str, Point], float]:
    xs, ys = zip(*places.values(), strict=True)
    left, top, width, height = min(xs), min(ys), max(xs) - min(xs), max(ys) - min(ys)
    across, down = (WIDTH - 2 * MARGIN) / (width or 1e-30), (MOST_HEIGHT - 2 * MARGIN) / (height or 1e-30)
    across, down = (min(across, down),) * 2 if keep_shape else (min(across, MOST_COLUMN), min(down, MOST_ROW))
    start = (WIDTH - across * width) / 2
    fitted = {bus: (start + across * (x - left), MARGIN + down * (y - top)) for bus, (x, y) in places.items()}
    return fitted, down * height + 2 * MARGIN


def _way(start: Point, end: Point, *, elbow: bool) -> tuple[str, Point]:
    """A line's path, and where its symbol stands."""
    (x0, y0), (x1, y1) = start, end
    if elbow:
        return f"M{x0:.1f} {y0:.1f}V{y1:.1f}H{x1:.1f}", ((x0 + x1) / 2, y1)
    return f"M{x0:.1f} {y0:.1f}L{x1:.1f} {y1:.1f}", ((x0 + x1) / 2, (y0 + y1) / 2)


def _arc(start: Point, end: Point, places: dict[str, Point], height: float) -> tuple[str, Point]:
    """Of a few arcs, the one that keeps furthest from other buses. One that passed through a bus would look joined."""
    a, b = complex(*start), complex(*end)
    others = np.array([complex(*place) for place in places.values() if place not in (start, end)] or [-1e9])
    share = np.linspace(0, 1, 41)

    def clearance(pull: complex) -> float:
        points = (1 - share) ** 2 * a + 2 * share * (1 - share) * pull + share**2 * b
        margins = (points.imag.min(), height - points.imag.max(), points.real.min(), WIDTH - points.real.max())
        return float(min(_ENOUGH_CLEARANCE, np.abs(points[:, None] - others).min(), *margins))

    normal = 1j * (b - a) / (abs(b - a) or 1)
    pull = max(((a + b) / 2 + side * bow * normal for bow in _BOWS for side in (1, -1)), key=clearance)
    middle = (a + 2 * pull + b) / 4
    return f"M{a.real:.1f} {a.imag:.1f}Q{pull.real:.1f} {pull.imag:.1f} {b.real:.1f} {b.imag:.1f}", (
        middle.real,
        middle.imag,
    )


def _bus_marks(subject: Subject, places: dict[str, Point]) -> Iterator[_Mark]:
    buses, listed = subject.definition.buses, subject.definition.meters is not None
    meters: defaultdict[str, list[Entry]] = defaultdict(list)
    for meter in subject.meters:
        meters[meter["bus"]].append(meter)
    for bus in buses:
        at, own = places[bus.id], meters[bus.id]
        if bus.kind == "slack":
            yield _Mark("source", (at[0] - 16, at[1]), "", 1)
        if own:
            faulty = any(meter["problems"] for meter in own)
            ids = [meter["id"] for meter in own if listed and meter["id"] != bus.id]
            label = ", ".join(ids) if len(buses) > MOST_NAMED_BUSES else bus.id + f" ({', '.join(ids)})" * bool(ids)
            yield _Mark("meter" + " faulty" * faulty, at, label or bus.id, 2 - faulty)
        elif len(buses) <= MOST_NAMED_BUSES:
            yield _Mark("bus", at, bus.id, 5)
    for each in subject.equipment:
        if each["kind"] == "capacitor":
            state = "off" if not each["position"] else "on" if each["highest"] == 1 else f"{each['position']} on"
            yield _Mark("capacitor", places[each["buses"][0]], f"{each.get('name') or _short(each['id'])} {state}", 3)


def _line_marks(line: Entry, at: Point, taps: dict[str, int], *, many: bool) -> Iterator[_Mark]:
    own_id = _short(line["id"]) if has_own_id(line.get("id"), line["from"], line["to"]) else ""
    name, kind = line.get("name") or own_id, line.get("kind", "line")
    if line["state"] == "open":
        yield _Mark("switch open", at, name, 0)
    elif line.get("id") in taps:
        yield _Mark("regulator", at, f"{name} {taps[line['id']]:+d}", 3)
    elif kind == "switch":
        yield _Mark(f"switch {line['state']}", at, "" if many else name, 4)
    elif kind != "line" and not many:
        yield _Mark("transformer", at, name, 4)
    elif many and is_accused(line):
        yield _Mark("", at, name or name_of(line), 0)


def _short(element_id: str) -> str:
    """Its symbol already says what OpenDSS's class does."""
    kind, _, name = element_id.partition(".")
    return name if name and kind in ("line", "transformer", "capacitor") else element_id


def _symbol(style: str, at: Point) -> Markup:
    return tag(
        "path", class_=f"symbol {style}", d=_SHAPES[style.split()[0]], transform=f"translate({at[0]:.1f} {at[1]:.1f})"
    )


def _labels(marks: list[_Mark], height: float) -> Iterator[Markup]:
    taken = [(x - 5, y - 5, x + 5, y + 5) for mark in marks if mark.style != "bus" for x, y in [mark.at]]
    for mark in sorted((mark for mark in marks if mark.label), key=lambda mark: mark.rank):
        text = mark.label if len(mark.label) <= LONGEST_LABEL else mark.label[: LONGEST_LABEL - 1] + "…"
        (x, y), width = mark.at, LETTER * len(text)
        spots: list[Point] = [(-width / 2, -19), (8, -16), (8, 6), (-width - 8, -16), (-width - 8, 6), (-width / 2, 9)]
        spots += [(10, -5.5), (8, 18), (8, -28), (-width - 8, 18), (-width - 8, -28)] * (mark.style != "bus")
        for dx, dy in spots:
            left, top, right, bottom = box = (x + dx, y + dy, x + dx + width, y + dy + LABEL_HEIGHT)
            inside = left >= 0 and right <= WIDTH and top >= 0 and bottom <= height
            if inside and not any(left < r and right > x0 and top < b and bottom > y0 for x0, y0, r, b in taken):
                taken.append(box)
                yield tag("text", text, x=left + width / 2, y=bottom - 2, class_=mark.style.partition(" ")[0] or None)
                break


def _key(style: str) -> Markup:
    line = style.startswith("line")
    sample = tag("path", class_=style, d="M-12 0H12") if line else _symbol(style, (0, -9 * (style == "capacitor")))
    return tag("span", tag("svg", sample, viewBox="-12 -10 24 20"), _LEGEND[style])
