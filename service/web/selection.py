"""Part of a topology, for readers to whom a large feeder's thousands of lines are too much."""

from dataclasses import astuple, dataclass
from functools import lru_cache
from typing import Annotated, Literal

import orjson
from fastapi import Query

from estimator.results import LineState
from service.feeder.replies import LineKind, Reply, encode
from service.limits import MIB

_FILTERED = ("id", "from", "to", "kind", "state", "determined")


@dataclass(frozen=True)
class Selection:
    """A line must pass every filter that is given, by any of that filter's values."""

    element: Annotated[list[str] | None, Query(description="Only the line with this id. It may be repeated.")] = None
    bus: Annotated[list[str] | None, Query(description="Only lines that end here. It may be repeated.")] = None
    kind: Annotated[list[LineKind] | None, Query(description="It may be repeated.")] = None
    state: Annotated[list[LineState] | None, Query(description="It may be repeated.")] = None
    record: Annotated[Literal["significant"] | None, Query(description="Only lines whose record is accused.")] = None
    determined: Annotated[bool | None, Query(description="Only lines that were measured, or were not.")] = None
    notable: Annotated[
        bool | None, Query(description="Only switches, regulators, and lines that are open, measured or accused.")
    ] = None
    offset: Annotated[int | None, Query(ge=0, le=2**53, description="Skip so many of the chosen lines.")] = None
    limit: Annotated[int | None, Query(ge=0, le=2**53, description="Give at most so many of them.")] = None

    @property
    def whole(self) -> bool:
        return all(value is None for value in astuple(self))

    def of(self, published: bytes) -> bytes:
        topology, lines = (_remembered if len(published) > MIB else _indexed)(published)
        chosen = [encoded for line, encoded in lines if self._admits(line)]
        page = list(map(orjson.Fragment, chosen[self.offset :][: self.limit]))
        return encode(topology | {"lines": page, "total_lines": len(chosen)})

    def _admits(self, line: Reply) -> bool:
        # A result that the first release published has no ids or kinds.
        return (
            (self.element is None or line.get("id", f"{line['from']}-{line['to']}") in self.element)
            and (self.bus is None or line["from"] in self.bus or line["to"] in self.bus)
            and (self.kind is None or line.get("kind", "line") in self.kind)
            and (self.state is None or line["state"] in self.state)
            and (self.record is None or bool(line["record"] and line["record"]["significant"]))
            and self.determined in (None, line["determined"])
            and self.notable in (None, _is_notable(line))
        )


def _indexed(published: bytes) -> tuple[Reply, list[tuple[Reply, bytes]]]:
    """The topology without its lines, and each of those as what the filters read and as it is sent."""
    topology, lines = orjson.loads(published), []
    for line in topology["lines"]:
        record = line["record"] and {"significant": line["record"]["significant"]}
        light = {name: line[name] for name in _FILTERED if name in line} | {"record": record}
        # orjson's own bytes keep kilobytes of spare room each.
        lines.append((light, bytes(memoryview(orjson.dumps(line)))))
    return topology | {"lines": []}, lines


# A dashboard asks every second, and parsing megabytes would hold up the samples that this process takes in.
_remembered = lru_cache(maxsize=4)(_indexed)


def _is_notable(line: Reply) -> bool:
    accused = bool(line["record"] and line["record"]["significant"])
    return line.get("kind") in ("switch", "regulator") or line["state"] == "open" or line["determined"] or accused
