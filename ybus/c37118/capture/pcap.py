"""The packets in a capture file. Sources: the IETF's drafts of the pcap and pcapng formats."""

import struct
from collections.abc import Callable, Iterator

Read = Callable[[int], bytes]
Packet = tuple[int, bytes]
"""A link type, and the bytes that were captured."""

_PCAP_ORDERS = {
    b"\xa1\xb2\xc3\xd4": ">",
    b"\xd4\xc3\xb2\xa1": "<",
    # With nanoseconds
    b"\xa1\xb2\x3c\x4d": ">",
    b"\x4d\x3c\xb2\xa1": "<",
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_SECTION_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _OBSOLETE_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 2, 3, 6
# The interface's number, and the number of bytes captured
_PACKET_HEADERS = {_OBSOLETE_PACKET: "H10xI4x", _ENHANCED_PACKET: "I8xI4x"}
MAX_BLOCK_BYTES = 2**24
MAGICS = (*_PCAP_ORDERS, _SECTION)


class DamagedCapture(ValueError):
    """The file cannot be followed any further. The packets before this point are good."""


def packets(read: Read) -> Iterator[Packet]:
    magic = read(4)
    return _pcapng(read) if magic == _SECTION else _pcap(read, _PCAP_ORDERS[magic])


def _pcap(read: Read, order: str) -> Iterator[Packet]:
    # The high bits of the link type tell of a checksum after each packet, which IP's own length cuts off.
    link = struct.unpack(f"{order}16xI", _exactly(read, 20))[0] & 0xFFFF
    while first := read(1):
        (size,) = struct.unpack(f"{order}8xI4x", first + _exactly(read, 15))
        yield link, _exactly(read, size)


def _pcapng(read: Read) -> Iterator[Packet]:
    code, order = _SECTION, "<"
    links: list[int] = []
    while code:
        head = code + _exactly(read, 12 - len(code))
        if code == _SECTION:
            if head[8:] not in _SECTION_ORDERS:
                raise DamagedCapture("a section has no byte-order mark")
            order, links = _SECTION_ORDERS[head[8:]], []
        kind, size = struct.unpack_from(f"{order}II", head)
        block = head + _exactly(read, max(size - len(head), 0))
        if size < len(head) or block[-4:] != block[4:8]:
            raise DamagedCapture("a block's two lengths differ")
        try:
            if kind == _INTERFACE:
                links.append(struct.unpack_from(f"{order}H", block, 8)[0])
            elif kind == _SIMPLE_PACKET:
                yield links[0], block[12:-4]
            elif kind in _PACKET_HEADERS:
                interface, captured = struct.unpack_from(order + _PACKET_HEADERS[kind], block, 8)
                yield links[interface], block[28:-4][:captured]
        except (struct.error, IndexError):
            raise DamagedCapture("a packet's block is too short, or names no interface") from None
        code = read(4)


def _exactly(read: Read, size: int) -> bytes:
    if size > MAX_BLOCK_BYTES:
        raise DamagedCapture(f"a packet claims to have {size:,} bytes")
    if len(data := read(size)) < size:
        raise DamagedCapture("it ends within a packet")
    return data
