"""Frames in a stream of bytes: where each begins, and whether it arrived intact."""

import re
import struct
from binascii import crc_hqx
from dataclasses import dataclass
from enum import IntEnum

# SYNC, FRAMESIZE, IDCODE, SOC, FRACSEC
_HEADER = struct.Struct(">HHHII")
_CHECKSUM_BYTES = 2
_SMALLEST_FRAME = _HEADER.size + _CHECKSUM_BYTES
# 0xAA, then the kind of frame and the edition of the standard: 1 for 2005, 2 for 2011.
_SYNC = re.compile(rb"\xaa[\x01\x02\x11\x12\x21\x22\x31\x32\x41\x42\x51\x52]")


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CFG_1 = 2
    CFG_2 = 3
    COMMAND = 4
    CFG_3 = 5


class Command(IntEnum):
    STOP = 1
    START = 2
    SEND_CFG_2 = 5
    SEND_CFG_3 = 6


@dataclass(frozen=True, slots=True)
class Frame:
    """`fracsec` is the low 24 bits of FRACSEC, and `time_quality` its high byte."""

    kind: Kind
    idcode: int
    soc: int
    fracsec: int
    time_quality: int
    payload: bytes


class FrameSplitter:
    """Finds the intact frames in bytes that arrive in pieces of any size. It holds back less than one frame."""

    def __init__(self) -> None:
        self.skipped_bytes = 0
        self._pending = b""

    def feed(self, data: bytes, *, last: bool = False) -> list[Frame]:
        """The frames that these bytes complete. `last` says that no more follow, as in a datagram or a file's end."""
        buffer = self._pending + data
        frames = []
        used = 0
        unfinished = None
        position = 0
        while sync := _SYNC.search(buffer, position):
            start = sync.start()
            size = int.from_bytes(buffer[start + 2 : start + 4])
            position = start + 1
            if start + max(size, _SMALLEST_FRAME) > len(buffer):
                # The search goes on, since a damaged FRAMESIZE would otherwise hold up 64 KiB of good frames.
                unfinished = start if unfinished is None else unfinished
            elif size >= _SMALLEST_FRAME and _checksum(buffer[start : start + size]) == 0:
                frames.append(_parse(buffer[start : start + size]))
                self.skipped_bytes += start - used
                used = position = start + size
                unfinished = None
        if last:
            unfinished = len(buffer)
        elif unfinished is None:
            unfinished = max(used, len(buffer) - buffer.endswith(b"\xaa"))
        self.skipped_bytes += unfinished - used
        self._pending = buffer[unfinished:]
        return frames


def command_frame(idcode: int, command: Command, now: float) -> bytes:
    body = command.to_bytes(2)
    edition = 2 if command == Command.SEND_CFG_3 else 1
    sync = 0xAA00 | Kind.COMMAND << 4 | edition
    frame = _HEADER.pack(sync, _SMALLEST_FRAME + len(body), idcode, int(now), 0) + body
    return frame + _checksum(frame).to_bytes(_CHECKSUM_BYTES)


def _checksum(data: bytes) -> int:
    """CRC-CCITT. Over a whole frame, its own checksum included, it is zero."""
    return crc_hqx(data, 0xFFFF)


def _parse(frame: bytes) -> Frame:
    sync, _, idcode, soc, fracsec = _HEADER.unpack_from(frame)
    payload = frame[_HEADER.size : -_CHECKSUM_BYTES]
    return Frame(Kind(sync >> 4 & 0x7), idcode, soc, fracsec & 0xFFFFFF, fracsec >> 24, payload)
