"""The history of each line, section and piece of equipment, in bounded space.

A frame holds every element at one moment. Frames stand in numbered slots, so that a new one costs one small write.
When the slots are full, the frame that leaves the smallest gap makes room, and the first is never dropped.
"""

import zlib
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from itertools import groupby
from math import sqrt
from operator import itemgetter
from typing import Any

import orjson

from service.feeder.condition import element_of
from service.feeder.definition import FeederDefinition
from service.feeder.replies import Reply, encode
from service.limits import MIB

PREFIX = "timeline:"
MOST_FRAMES, FEWEST_FRAMES = 200, 24
BYTES_KEPT = 2 * MIB
# A frame is due after a hundredth of the history's span, and at least every quarter of an hour of meter time.
SHARE_APART, LONGEST_APART = 0.01, 900.0

_IMPEDANCE = ("r", "x", "r_std", "x_std")
_STATE_AFTER = {"line_opened": "open", "line_closed": "closed"}
_MOVES = ("tap_changed", "capacitor_switched")

Sighting = tuple[float, Any]


class Timeline:
    """Decides which frames are kept. `index` is all that it must be given back."""

    def __init__(self, index: bytes | None) -> None:
        self._times: list[float] = orjson.loads(index) if index else []

    @property
    def index(self) -> bytes:
        """The time of the frame in each slot."""
        return orjson.dumps(self._times)

    def note(self, topology: Reply) -> dict[str, bytes]:
        """Offer a topology. Returns the slot to write, if a frame is due."""
        t, times = topology["t"], self._times
        if t is None:
            return {}
        if times and min(abs(t - kept) for kept in times) <= min(SHARE_APART * (t - min(times)), LONGEST_APART):
            return {}
        packed = zlib.compress(encode(frame_of(topology)), 1)
        slot = len(times)
        if slot >= min(MOST_FRAMES, max(FEWEST_FRAMES, BYTES_KEPT // len(packed))):
            slot = self._most_crowded()
        times[slot : slot + 1] = [t]
        return {f"{PREFIX}{slot}": packed}

    def _most_crowded(self) -> int:
        """A gap counts for less the older it is, so that recent days have more frames and old ones still have some."""
        order = sorted(range(len(self._times)), key=self._times.__getitem__)
        times = sorted(self._times)

        def gap(k: int) -> float:
            return (times[k + 1] - times[k - 1]) / sqrt(times[-1] - times[k - 1])

        return order[min(range(1, len(times) - 1), key=gap)]


def section_id(section: Mapping[str, Any]) -> str:
    return f"{section['buses'][0]}..{section['buses'][-1]}"


def frame_of(topology: Reply) -> Reply:
    elements: dict[Any, Reply] = {}
    for line in topology["lines"]:
        known = line["determined"] and line["state"] == "closed"
        elements[element_of({"element": line.get("id"), **line})] = {
            "kind": line.get("kind", "line"),
            "state": line["state"],
            **(_impedance(line) if known else {}),
        }
    for section in topology["series"]:
        elements[section_id(section)] = {
            "kind": "section",
            **(_impedance(section) if section.get("determined", True) else {}),
        }
    for each in topology.get("equipment", ()):
        kind = "regulator" if each["kind"] == "tap" else each["kind"]
        elements.setdefault(each["id"], {"kind": kind})["position"] = each["position"]
    return {"t": topology["t"], "samples": topology["samples"], "elements": elements}


def _impedance(line: Mapping[str, Any]) -> Reply:
    if any(line[name] is None for name in _IMPEDANCE):
        return {}
    names = [*_IMPEDANCE, *(f"{name}_ohm" for name in _IMPEDANCE if "r_ohm" in line)]
    record = line.get("record") or {}
    values = {name: _own(line[name]) for name in names}
    values |= {name: _rounded(record.get(name)) for name in ("deviation", "deviation_std")}
    return {"phases": line["phases"], "values": values}


def _own(value: float | list[list[float]]) -> Any:
    """Each phase's own term. A bad joint is on one phase, and would be diluted in a mean."""
    return [_rounded(row[k]) for k, row in enumerate(value)] if isinstance(value, list) else _rounded(value)


def _rounded(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.6g}")


def unpack_frame(packed: bytes) -> Reply:
    return dict(orjson.loads(zlib.decompress(packed)))


def histories(
    frames: Iterable[Reply], events: Iterable[Reply], wanted: frozenset[str] | None, lowering: Container[str] = ()
) -> list[Reply]:
    """The history of the `wanted` elements, or of all. Events give the exact times of changes between frames.

    `lowering` holds the regulators whose voltage falls as their tap's position rises.
    """
    found: dict[str, Reply] = {}
    sightings: defaultdict[tuple[str, str], list[Sighting]] = defaultdict(list)
    for frame in frames:
        for name, element in frame["elements"].items():
            if wanted is not None and name not in wanted:
                continue
            history = found.setdefault(name, {"id": name, "kind": element["kind"], "phases": None, "points": {}})
            for field in element.keys() & {"state", "position"}:
                sightings[name, field].append((frame["t"], element[field]))
            if "values" in element:
                history["phases"] = element["phases"]
                history["points"][frame["t"]] = {"t": frame["t"], "samples": frame["samples"], **element["values"]}
    changes: defaultdict[str | None, list[Reply]] = defaultdict(list)
    for event in events:
        changes[element_of(event)].append(event)
    for name, history in found.items():
        own = changes[name]
        switchings = [(event["t"], _STATE_AFTER[event["kind"]]) for event in own if event["kind"] in _STATE_AFTER]
        moves = [(event["t"], _steps(event, name in lowering)) for event in own if event["kind"] in _MOVES]
        history["points"] = [point for _, point in sorted(history["points"].items())]
        history["states"] = _changes("state", [*switchings, *_trusted(sightings[name, "state"], own)])
        history["positions"] = _changes("position", _walk(_trusted(sightings[name, "position"], own), moves))
    return list(found.values())


def lowering_taps(definition: FeederDefinition) -> set[str]:
    """More turns raise the voltage of their own winding, and lower that of the others."""
    lowering = set()
    for transformer in definition.transformers or ():
        for place, winding in enumerate(transformer.windings):
            if tap := winding.tap:
                regulated = place == tap.regulation.winding if tap.regulation else place > 0
                if regulated != (tap.step > 0):
                    lowering.add(transformer.id)
    return lowering


def _steps(event: Reply, lowering: bool) -> int:
    if event["kind"] == "tap_changed":
        return int(-event["steps"] if lowering else event["steps"])
    return int(abs(event.get("steps") or 1) * (1 if event["on"] else -1))


def _trusted(sightings: list[Sighting], events: list[Reply]) -> list[Sighting]:
    """A frame that was taken while a change awaited its proof still shows what was before it."""
    return [each for each in sightings if not any(event["t"] <= each[0] < event["detected_t"] for event in events)]


def _walk(sightings: list[Sighting], moves: list[Sighting]) -> list[Sighting]:
    """The position after each move, counted from the sighting before it, or else back from the first."""
    if not sightings:
        return []
    first, position = min(sightings)
    position -= sum(steps for t, steps in moves if t <= first)
    walked = []
    for t, seen, value in sorted([*((t, False, steps) for t, steps in moves), *((t, True, at) for t, at in sightings)]):
        position = value if seen else position + value
        walked.append((t, position))
    return walked


def _changes(field: str, sightings: list[Sighting]) -> list[Reply]:
    """Each value with the time from which it held."""
    runs = groupby(sorted(sightings, key=itemgetter(0)), key=itemgetter(1))
    return [{"t": next(run)[0], field: value} for value, run in runs]
