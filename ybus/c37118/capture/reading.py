"""A capture's conversations, each through a decoder of its own. Streams are found on any port, by their frames."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ybus.c37118.capture import pcap
from ybus.c37118.capture.internet import Flow, Segment, Unwrapper
from ybus.c37118.capture.tcp import Reassembly
from ybus.c37118.data import DataFrame
from ybus.c37118.decoder import ANNOUNCEMENT_SECONDS, Decoder
from ybus.c37118.framing import FrameSplitter
from ybus.refusal import Refusal
from ybus.textfiles.compression import open_bytes

MAX_FLOWS = 1024
_READ_BYTES = 2**16


def is_capture(head: bytes) -> bool:
    """Whether a file that begins so is one. Text may pass one checksum by chance, but not two."""
    return head.startswith(pcap.MAGICS) or len(FrameSplitter().feed(head)) > (0 if head.startswith(b"\xaa") else 1)


@dataclass
class _Conversation:
    decoder: Decoder
    reassembly: Reassembly | None


class Capture:
    """`losses` counts what could not be used, by cause, and `position` the bytes on disk that have been read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.position = 0
        self.losses: Counter[str] = Counter()
        self._conversations: dict[Flow, _Conversation] = {}
        self._configured: dict[bytes, Decoder] = {}

    @property
    def skipped(self) -> list[str]:
        return [f"skipped {count:,} {cause}" for cause, count in self.losses.items()]

    def data_frames(self) -> Iterator[DataFrame]:
        """Raises Refusal if there is none."""
        found = False
        with open_bytes(self.path) as (raw, content):
            is_packets = content.peek(4).startswith(pcap.MAGICS)
            for data in self._from_packets(content.read) if is_packets else self._from_bytes(content.read):
                found, self.position = True, raw.tell() if raw.seekable() else 0
                yield data
        if not found:
            raise Refusal("; ".join([f"{self.path} holds no C37.118 data frame that can be decoded", *self.skipped]))

    def _from_bytes(self, read: pcap.Read) -> Iterator[DataFrame]:
        decoder = Decoder()
        while piece := read(_READ_BYTES):
            yield from decoder.feed(piece)
        yield from decoder.feed(b"", last=True)
        self.losses += decoder.losses

    def _from_packets(self, read: pcap.Read) -> Iterator[DataFrame]:
        unwrapper = Unwrapper(self.losses)
        try:
            for link, packet in pcap.packets(read):
                if segment := unwrapper.unwrap(link, packet):
                    yield from self._take(segment)
        except pcap.DamagedCapture as error:
            self.losses[f"remainder of the capture, which is damaged or cut short: {error}"] += 1
        unwrapper.close()
        for flow in list(self._conversations):
            yield from self._end(flow)

    def _take(self, segment: Segment) -> Iterator[DataFrame]:
        flow = segment.flow
        earlier = self._conversations.get(flow)
        if segment.opens and earlier and earlier.reassembly and earlier.reassembly.first != segment.sequence:
            yield from self._end(flow)
        # Taken out and put back, so that the first is the one heard from longest ago.
        conversation = self._conversations.pop(flow, None) or _begin(segment)
        self._conversations[flow] = conversation
        decoder = conversation.decoder
        if partner := self._configured.get(flow.sender):
            decoder.borrow_from(partner)
        if conversation.reassembly is None:
            yield from decoder.feed(segment.payload, last=True)
        else:
            for piece in conversation.reassembly.add(segment.sequence, segment.payload):
                yield from self._feed(decoder, piece)
        if decoder.is_configured and (flow.sender in self._configured or len(self._configured) < MAX_FLOWS):
            self._configured[flow.sender] = decoder
        if len(self._conversations) > MAX_FLOWS:
            idle = (each for each, other in self._conversations.items() if not other.decoder.is_configured)
            yield from self._end(next(idle, next(iter(self._conversations))))

    def _feed(self, decoder: Decoder, piece: bytes) -> Iterator[DataFrame]:
        if not piece:
            decoder.losses["gaps in a TCP stream, where the capture lacks packets"] += 1
        return decoder.feed(piece, last=not piece)

    def _end(self, flow: Flow) -> Iterator[DataFrame]:
        conversation = self._conversations.pop(flow)
        decoder = conversation.decoder
        for piece in conversation.reassembly.close() if conversation.reassembly else ():
            yield from self._feed(decoder, piece)
        yield from decoder.feed(b"", last=True)
        # Other traffic is no loss.
        if decoder.frame_count:
            self.losses += decoder.losses


def _begin(segment: Segment) -> _Conversation:
    if segment.flow.tcp:
        return _Conversation(Decoder(), Reassembly(segment.sequence))
    return _Conversation(Decoder(patience=ANNOUNCEMENT_SECONDS), None)
