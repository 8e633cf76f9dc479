"""A byte stream's data frames, each paired with the configuration last sent for its IDCODE."""

from collections import Counter
from collections.abc import Iterator

from ybus.c37118.configuration import Configuration, ConfigurationError, parse_configuration
from ybus.c37118.data import DataFrame
from ybus.c37118.framing import Frame, FrameSplitter, Kind

MAX_STREAMS = 1024


class Decoder:
    """Never raises for what a stream holds. What it could not use is counted in `losses`, by cause."""

    def __init__(self) -> None:
        self.losses: Counter[str] = Counter()
        self._splitter = FrameSplitter()
        self._streams: dict[int, tuple[bytes, Configuration]] = {}
        self._announced: set[int] = set()

    def feed(self, data: bytes, *, last: bool = False) -> Iterator[DataFrame]:
        """The data frames that these bytes complete. `last` says that no frame continues past them."""
        skipped = self._splitter.skipped_bytes
        frames = self._splitter.feed(data, last=last)
        if self._splitter.skipped_bytes > skipped:
            self.losses["bytes outside any frame with a good checksum"] += self._splitter.skipped_bytes - skipped
        for frame in frames:
            if frame.kind == Kind.CFG_2:
                self._configure(frame)
            elif frame.kind == Kind.DATA and (paired := self._pair(frame)):
                yield paired
                self._announced.discard(frame.idcode)

    def configuration(self, idcode: int) -> Configuration | None:
        return self._streams[idcode][1] if idcode in self._streams else None

    def just_configured(self, idcode: int) -> bool:
        """Whether the data frame in hand is the first of its stream since a CFG-2."""
        return idcode in self._announced

    def forget(self, idcode: int) -> None:
        """Decode no more of this stream until its next CFG-2."""
        self._streams.pop(idcode, None)
        self._announced.discard(idcode)

    def _configure(self, frame: Frame) -> None:
        previous = self._streams.get(frame.idcode)
        self.forget(frame.idcode)
        if len(self._streams) >= MAX_STREAMS:
            self.losses[f"CFG-2 frames past the limit of {MAX_STREAMS} streams"] += 1
            return
        try:
            repeated = previous if previous and previous[0] == frame.payload else None
            self._streams[frame.idcode] = repeated or (frame.payload, parse_configuration(frame.payload))
            self._announced.add(frame.idcode)
        except ConfigurationError as error:
            self.losses[f"CFG-2 frames that cannot be used: {error}"] += 1

    def _pair(self, frame: Frame) -> DataFrame | None:
        configuration = self.configuration(frame.idcode)
        if configuration is None:
            self.losses["data frames with no CFG-2 to describe them"] += 1
        elif configuration.payload_bytes != len(frame.payload):
            self.losses["data frames of another size than their CFG-2 gives"] += 1
            self.forget(frame.idcode)
        else:
            return DataFrame(frame, configuration)
        return None
