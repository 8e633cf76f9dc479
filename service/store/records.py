"""What a backup holds for operators: acknowledgements, the webhook's place, and the history of each element.

handling.json    each acknowledgement by its event's id, and under `delivered` the last id that the webhook took
timeline.json    the time of the frame in each slot
timeline/SLOT    a frame, as `service.feeder.timeline` packs it
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Self

import orjson
from pydantic import BaseModel, Field, TypeAdapter

from service.errors import Invalid
from service.feeder.timeline import MOST_FRAMES, PREFIX, histories
from service.limits import MIB

_LARGEST_FRAME = 64 * MIB


class _Acknowledgement(BaseModel):
    by: str
    at: float
    note: str


_Id = Annotated[str, Field(pattern="^[1-9][0-9]{0,15}$")]
_ACKNOWLEDGEMENTS = TypeAdapter(dict[_Id, _Acknowledgement])
_DELIVERED: TypeAdapter[int] = TypeAdapter(Annotated[int, Field(ge=0, lt=2**53)])
_TIMES: TypeAdapter[list[float]] = TypeAdapter(Annotated[list[float], Field(max_length=MOST_FRAMES)])


@dataclass(frozen=True)
class Records:
    """As Redis holds them. A backup of the first release has none."""

    handling: Mapping[str, bytes] = field(default_factory=dict)
    index: bytes = b"[]"
    frames: Sequence[bytes] = ()

    @classmethod
    def from_redis(cls, handling: list[bytes], index: bytes | None, frames: list[bytes]) -> Self:
        return cls(dict(zip(map(bytes.decode, handling[::2]), handling[1::2], strict=True)), index or b"[]", frames)

    def fields(self) -> Iterator[tuple[str, str, bytes]]:
        """Each as the name of its hash, its field and its value."""
        yield "meta", "timeline", self.index
        yield from (("results", f"{PREFIX}{slot}", frame) for slot, frame in enumerate(self.frames))
        yield from (("handling", name, value) for name, value in self.handling.items())

    def members(self) -> dict[str, bytes]:
        handling = orjson.dumps({name: orjson.Fragment(value) for name, value in self.handling.items()})
        frames = {f"timeline/{slot}": frame for slot, frame in enumerate(self.frames)}
        return {"handling.json": handling, "timeline.json": self.index, **frames}

    @classmethod
    def from_members(cls, members: Mapping[str, bytes]) -> Self:
        """Proves that they can be served."""
        try:
            handling = dict(orjson.loads(members.get("handling.json", b"{}")))
            _ACKNOWLEDGEMENTS.validate_python({k: v for k, v in handling.items() if k != "delivered"}, strict=True)
            _DELIVERED.validate_python(handling.get("delivered", 0), strict=True)
            times = _TIMES.validate_json(index := members.get("timeline.json", b"[]"), strict=True)
            if len(set(times)) < len(times):
                raise ValueError("two frames have one time")
            frames = [members[f"timeline/{slot}"] for slot in range(len(times))]
            for frame in frames:
                histories([orjson.loads(zlib.decompressobj().decompress(frame, _LARGEST_FRAME))], [], None)
        except (AttributeError, LookupError, TypeError, ValueError, zlib.error):
            raise Invalid("bad_backup", "the backup's acknowledgements or history of elements cannot be read") from None
        return cls({name: orjson.dumps(value) for name, value in handling.items()}, index, frames)
