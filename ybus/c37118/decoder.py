"""A byte stream's data frames, each paired with the configuration last sent for its IDCODE."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

from ybus.c37118.configuration import Configuration, ConfigurationError, parse_configuration
from ybus.c37118.data import DataFrame
from ybus.c37118.framing import Frame, FrameSplitter, Kind
from ybus.c37118.leap import is_leap_second

MAX_STREAMS = 1024
MAX_CONFIGURATION_BYTES = 2**22
# A change is announced for this long, so a longer silence can hide a whole announcement.
ANNOUNCEMENT_SECONDS = 60.0
MISSED_FRAMES_IN_A_SILENCE = 3
_WHOLE, _FIRST_FRAGMENT, _LAST_FRAGMENT = 0, 1, 0xFFFF


@dataclass
class _Stream:
    """`doubt` says why the configuration may no longer hold. `renewed` is that it changed during an announcement."""

    payload: bytes
    configuration: Configuration
    heard_at: float | None
    doubt: str | None = None
    renewed: bool = False
    just_configured: bool = True
    previous: DataFrame | None = None
    newest: tuple[int, int] = (0, 0)
    announcing: set[int] = field(default_factory=set)


class Decoder:
    """Never raises for what a stream holds. What it could not use is counted in `losses`, by cause.

    With datagrams, nothing but a silence shows that a device has restarted. After one of `patience` seconds, frames
    are marked as `outdated` until their configuration is sent again.
    """

    def __init__(self, patience: float | None = None) -> None:
        self.losses: Counter[str] = Counter()
        self.frame_count = 0
        self._patience = patience
        self._splitter = FrameSplitter()
        self._streams: dict[int, _Stream] = {}
        self._fragments: dict[int, tuple[int, bytearray]] = {}
        self._partner: Decoder | None = None

    def feed(self, data: bytes, *, last: bool = False, now: float | None = None) -> Iterator[DataFrame]:
        """The data frames that these bytes complete, which arrived at the time `now`.

        `last` says that no frame continues past them.
        """
        skipped = self._splitter.skipped_bytes
        frames = self._splitter.feed(data, last=last)
        if self._splitter.skipped_bytes > skipped:
            self.losses["bytes outside any frame with a good checksum"] += self._splitter.skipped_bytes - skipped
        self.frame_count += len(frames)
        for frame in frames:
            if frame.kind == Kind.CFG_2:
                self._configure(frame, frame.payload, now)
            elif frame.kind == Kind.CFG_3 and (payload := self._joined(frame)) is not None:
                self._configure(frame, payload, now)
            elif frame.kind == Kind.DATA and (stream := self._stream_of(frame)):
                yield self._pair(frame, stream, now)
                stream.just_configured = False

    def configuration(self, idcode: int) -> Configuration | None:
        """The stream's configuration, unless there is none or it may be outdated."""
        stream = self._streams.get(idcode)
        return stream.configuration if stream and not stream.doubt else None

    def is_announcing(self, idcode: int) -> bool:
        """Whether the stream's newest frame says that its configuration is about to change."""
        return idcode in self._streams and bool(self._streams[idcode].announcing)

    def just_configured(self, idcode: int) -> bool:
        """Whether the data frame in hand is the first of its stream since a configuration frame."""
        return idcode in self._streams and self._streams[idcode].just_configured

    def forget(self, idcode: int) -> None:
        """Decode no more of this stream until its next configuration frame."""
        self._streams.pop(idcode, None)

    def borrow_from(self, partner: Self) -> None:
        """Use the partner's configurations for streams that send none, as when commands go by TCP and data by UDP."""
        self._partner = partner

    @property
    def is_configured(self) -> bool:
        return bool(self._streams)

    def _joined(self, frame: Frame) -> bytes | None:
        """The payload of a CFG-3, once its last fragment is in."""
        index, piece = int.from_bytes(frame.payload[:2]), frame.payload[2:]
        count, earlier = self._fragments.pop(frame.idcode, (0, bytearray()))
        if count and index == _LAST_FRAGMENT:
            return bytes(earlier + piece)
        if count and index != count + 1:
            self.losses["fragments of a CFG-3 that was never completed"] += count
            count, earlier = 0, bytearray()
        if index == _WHOLE:
            return piece
        held = sum(len(part) for _, part in self._fragments.values()) + len(earlier) + len(piece)
        if index == count + _FIRST_FRAGMENT and held <= MAX_CONFIGURATION_BYTES and len(self._fragments) < MAX_STREAMS:
            earlier += piece
            self._fragments[frame.idcode] = index, earlier
        else:
            self.losses["fragments of a CFG-3 that was never completed"] += count + 1
        return None

    def _configure(self, frame: Frame, payload: bytes, now: float | None) -> None:
        name = "CFG-3" if frame.kind == Kind.CFG_3 else "CFG-2"
        stream = self._streams.pop(frame.idcode, None)
        if len(self._streams) >= MAX_STREAMS:
            self.losses[f"{name} frames past the limit of {MAX_STREAMS} streams"] += 1
            return
        if stream is None or stream.payload != payload:
            try:
                configuration = parse_configuration(payload, cfg_3=frame.kind == Kind.CFG_3)
            except ConfigurationError as error:
                self.losses[f"{name} frames that cannot be used: {error}"] += 1
                return
            stream = stream or _Stream(payload, configuration, now)
            stream.payload, stream.configuration, stream.renewed = payload, configuration, bool(stream.announcing)
        stream.heard_at, stream.doubt, stream.previous, stream.just_configured = now, None, None, True
        self._streams[frame.idcode] = stream

    def _stream_of(self, frame: Frame) -> _Stream | None:
        stream = self._streams.get(frame.idcode)
        if stream is None and self._partner:
            stream = self._partner._streams.get(frame.idcode)
        if stream is None:
            self.losses["data frames with no CFG-2 or CFG-3 to describe them"] += 1
        elif stream.configuration.payload_bytes != len(frame.payload):
            self.losses["data frames of another size than their configuration gives"] += 1
            self.forget(frame.idcode)
        else:
            return stream
        return None

    def _pair(self, frame: Frame, stream: _Stream, now: float | None) -> DataFrame:
        data = DataFrame(frame, stream.configuration)
        if self._was_silent(stream, data, now):
            stream.doubt = "configuration not sent again since a silence"
        if _announcement_ends(stream, data):
            stream.doubt = "configuration changed, and the new one not yet sent"
        stamp = frame.soc, frame.fracsec
        leap = is_leap_second(frame.soc, frame.time_quality, repeated=stamp <= stream.newest)
        stream.previous, stream.heard_at, stream.newest = data, now, stream.newest if leap else stamp
        return replace(data, outdated=stream.doubt, in_leap_second=leap) if stream.doubt or leap else data

    def _was_silent(self, stream: _Stream, data: DataFrame, now: float | None) -> bool:
        if self._patience is None:
            return False
        usual = MISSED_FRAMES_IN_A_SILENCE * stream.configuration.period
        by_arrival = 0.0 if now is None or stream.heard_at is None else now - stream.heard_at
        by_stamps = data.t - stream.previous.t if stream.previous else 0.0
        patience = min(self._patience, ANNOUNCEMENT_SECONDS)
        return by_arrival > max(patience, usual) or by_stamps >= max(ANNOUNCEMENT_SECONDS, usual)


def _announcement_ends(stream: _Stream, data: DataFrame) -> bool:
    """Whether a change takes effect with this frame, to a configuration that has not been sent.

    New scales need not change a frame's size, so only the clearing of STAT bit 10 gives them away.
    """
    flags = data.change_flags()
    cleared = {k for k in stream.announcing if k >= len(flags) or flags[k] is False}
    stream.announcing = (stream.announcing - cleared) | {k for k, flag in enumerate(flags) if flag}
    if not cleared:
        return False
    unknown, stream.renewed = not stream.renewed, False
    return unknown
