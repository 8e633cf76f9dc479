"""What `ybus check` says of a utility's model, as JSON and as text."""

import json
from collections import Counter
from dataclasses import asdict
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from estimator import Network
from estimator.results import Measured
from ybus.coverage.naming import Naming, Prospect
from ybus.coverage.placement import Addition, additions
from ybus.coverage.rehearsal import rehearsed
from ybus.coverage.typical import LOAD_STEP, Typical
from ybus.display import percent, table
from ybus.textfiles.decoding import printable

Answer = dict[str, Any]

# Each of them is made up and taken in, so this bounds the wait.
MOST_SAMPLES = 108_000
_VERDICTS = {"named": "named", "among_candidates": "not told from", "unseen": "taken for a load"}


def coverage(network: Network, samples: int, spread: float, add: int) -> Answer:
    with threadpool_limits(1):
        typical = Typical(network)
        prospects = Naming(typical).prospects(typical.live)
        added = list(additions(typical, prospects, add)) if add else []
        estimate = rehearsed(typical, min(samples, MOST_SAMPLES), spread)
    opened = [line for line in network.lines or () if line.normal == "open"]
    closed = [line for line in estimate.lines if line.state != "open"]
    return {
        "samples": min(samples, MOST_SAMPLES),
        "assumed": {"spread": spread, "open_lines": [{"from": line.from_bus, "to": line.to_bus} for line in opened]},
        "identified": sum(bool(line.determined) for line in closed),
        "expected_error": estimate.expected_error,
        "lines": [
            {"id": line.id, "from": line.from_bus, "to": line.to_bus, **_measurement(line.z, line.determined)}
            for line in closed
        ],
        "series": [
            {"buses": list(section.buses), "lines": list(section.lines), **_measurement(section.z, section.determined)}
            for section in estimate.series
        ],
        **_counts(prospects),
        "operations": [asdict(each) | {"verdict": each.verdict} for each in prospects],
        "added_meters": list(map(_added, added)),
    }


def coverage_text(answer: Answer) -> str:
    operations, sections, lines = answer["operations"], answer["series"], answer["lines"]
    parts = []
    if operations:
        rows = [(x["element"], x["action"], _verdict_text(x)) for x in operations]
        headline = f"{answer['named']} of {len(operations)} operations can be named"
        narrowed = f", and {answer['among_candidates']} more narrowed to a few candidates"
        parts.append(headline + narrowed * bool(answer["among_candidates"]) + ".")
        parts.append(table(("element", "when it", "it is"), rows, text_columns=3))
    measured = f"{sum(x['identified'] for x in sections)} of {len(sections)} sections are measured"
    singly = f"{answer['identified']:,} of {len(lines):,} closed lines are measured singly"
    counts = f"{measured}, and {singly}" if sections else singly
    parts.append(f"After {answer['samples']:,} samples, {counts}.")
    paths = [(x["buses"][0], x["buses"][-1], len(x["buses"]) - 1, x) for x in sections]
    paths += [(x["from"], x["to"], 1, x) for x in lines if x["identified"]]
    if paths:
        cells = [
            (start, end, "yes" if x["identified"] else "no", str(count), percent(x["relative_std"]))
            for start, end, count, x in paths
        ]
        parts.append(table(("from", "to", "measured", "lines", "uncertainty of z"), cells, text_columns=3))
    if added := answer["added_meters"]:
        gains = [(_declared(x), str(x["named"]), str(x["among_candidates"])) for x in added]
        parts.append(table(('add to "meters", in turn', "named", "narrowed"), gains, text_columns=1))
        before = [answer, *added[:-1]]
        if idle := [x["id"] for x, y in zip(added, before, strict=True) if all(x[v] == y[v] for v in _VERDICTS)]:
            names = printable(", ".join(idle))
            parts.append(f"No further operation is named by {names}, placed where the voltage is least certain.")
    assumed = answer["assumed"]
    notes = [
        f"loads are as {assumed['loads']} (--loads), and the records may be 10 % wrong",
        f"each load wanders by {percent(assumed['spread'])} (--spread), and by {percent(LOAD_STEP)} between samples",
        "open: " + (", ".join(f"{x['from']} – {x['to']}" for x in assumed["open_lines"]) or "none") + " (--open)",
    ]
    return "\n\n".join([*parts, "Assumed:\n" + "\n".join(f"  {printable(note)}" for note in notes)])


def _verdict_text(operation: Answer) -> str:
    if operation["borderline"]:
        return "borderline: seen at times, and otherwise taken for a load"
    return " ".join([_VERDICTS[operation["verdict"]], ", ".join(operation["candidates"][1:])])


def _measurement(z: Measured | None, determined: bool) -> Answer:
    if z is None or not determined or not z.value.any():
        return {"identified": bool(determined), "relative_std": None}
    return {
        "identified": True,
        "relative_std": float(np.linalg.norm([z.real_std, z.imag_std]) / np.linalg.norm(z.value)),
    }


def _counts(prospects: list[Prospect]) -> dict[str, int]:
    counts = Counter[str](each.verdict for each in prospects)
    return {verdict: counts[verdict] for verdict in _VERDICTS}


def _added(addition: Addition) -> Answer:
    meter = addition.meter
    return {"id": meter.id, "bus": meter.bus, "through": meter.through, **_counts(addition.prospects)}


def _declared(added: Answer) -> str:
    return json.dumps({name: added[name] for name in ("id", "bus", "through")}, ensure_ascii=False)
