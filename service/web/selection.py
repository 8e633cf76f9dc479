"""Part of a topology, for readers to whom a large feeder's thousands of lines are too much."""

from dataclasses import astuple, dataclass
from typing import Annotated, Literal

import orjson
from fastapi import Query

from estimator.results import LineState
from service.feeder.replies import LineKind, Reply, encode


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
        topology = orjson.loads(published)
        chosen = list(filter(self._admits, topology["lines"]))
        return encode(topology | {"lines": chosen[self.offset :][: self.limit], "total_lines": len(chosen)})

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


def _is_notable(line: Reply) -> bool:
    accused = bool(line["record"] and line["record"]["significant"])
    return line.get("kind") in ("switch", "regulator") or line["state"] == "open" or line["determined"] or accused
