"""From a captured packet to the TCP segment or UDP datagram in it. Sources: RFC 791, 8200, 768 and 9293."""

import struct
from collections import Counter
from typing import NamedTuple

MAX_FRAGMENTED_DATAGRAMS = 64

_TCP, _UDP = 6, 17
_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
# By link type: where the EtherType stands, and where its payload begins. Ethernet, and Linux's two cooked captures.
_TYPED_LINKS = {1: (12, 14), 113: (14, 16), 276: (0, 20)}
# Where IP begins on loopback and raw links.
_BARE_LINKS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
_IPV6_OPTIONS, _IPV6_FRAGMENT = (0, 43, 60), 44
_LARGEST_DATAGRAM = 0xFFFF
_SYN = 0x02


class Flow(NamedTuple):
    """One direction of a conversation."""

    tcp: bool
    sender: bytes
    sender_port: int
    receiver: bytes
    receiver_port: int


class Segment(NamedTuple):
    """`sequence` numbers the payload's first byte, and `opens` marks a new connection. Both apply to TCP only."""

    flow: Flow
    payload: bytes
    sequence: int = 0
    opens: bool = False


class _Datagram(NamedTuple):
    """An IP packet's payload, which is a fragment if it has an `offset` or `more` follows."""

    sender: bytes
    receiver: bytes
    protocol: int
    identity: int
    offset: int
    more: bool
    payload: bytes


class Unwrapper:
    """Takes packets in the order of their capture. What may have hidden a stream is counted in `losses`."""

    def __init__(self, losses: Counter[str]) -> None:
        self._losses = losses
        self._fragments: dict[tuple[bytes, bytes, int], dict[int, _Datagram]] = {}

    def unwrap(self, link: int, packet: bytes) -> Segment | None:
        try:
            datagram = self._datagram(self._past_link(link, packet))
            if datagram and (datagram.offset or datagram.more):
                datagram = self._defragmented(datagram)
            return _segment(datagram) if datagram else None
        except struct.error:
            self._losses["packets that end within their headers"] += 1
            return None

    def _past_link(self, link: int, packet: bytes) -> bytes:
        if link in _BARE_LINKS:
            return packet[_BARE_LINKS[link] :]
        if link not in _TYPED_LINKS:
            self._losses[f"packets of link type {link}, which is not read"] += 1
            return b""
        at, start = _TYPED_LINKS[link]
        while packet[at : at + 2] in _VLAN_TYPES:
            at, start = start + 2, start + 4
        return packet[start:] if packet[at : at + 2] in _IP_TYPES else b""

    def _datagram(self, packet: bytes) -> _Datagram | None:
        version = packet[0] >> 4 if packet else None
        if version == 4:
            size, identity, fragment, protocol, sender, receiver = struct.unpack_from(">2xHHHxB2x4s4s", packet)
            # A card that splits segments itself leaves their length at 0.
            start, size = 4 * (packet[0] & 0xF), size or len(packet)
            offset, more = 8 * (fragment & 0x1FFF), fragment & 0x2000
        elif version == 6:
            size, protocol, sender, receiver = struct.unpack_from(">4xHBx16s16s", packet)
            start, size, identity, offset, more = 40, 40 + size, 0, 0, 0
            while protocol in _IPV6_OPTIONS:
                protocol, words = struct.unpack_from("BB", packet, start)
                start += 8 * (words + 1)
            if protocol == _IPV6_FRAGMENT:
                protocol, fragment, identity = struct.unpack_from(">BxHI", packet, start)
                start, offset, more = start + 8, fragment & 0xFFF8, fragment & 1
        else:
            return None
        if protocol not in (_TCP, _UDP):
            return None
        if size > len(packet):
            self._losses["ends of packets, cut off by the capture's snapshot length"] += 1
        return _Datagram(sender, receiver, protocol, identity, offset, bool(more), packet[start:size])

    def _defragmented(self, fragment: _Datagram) -> _Datagram | None:
        key = fragment.sender, fragment.receiver, fragment.identity
        parts = self._fragments.pop(key, {}) | {fragment.offset: fragment}
        payload = b""
        while (part := parts.get(len(payload))) and part.payload:
            payload += part.payload
            if not part.more:
                return parts[0]._replace(payload=payload)
        if sum(len(part.payload) + 1 for part in parts.values()) <= 2 * _LARGEST_DATAGRAM:
            self._fragments[key] = parts
        if len(self._fragments) > MAX_FRAGMENTED_DATAGRAMS:
            del self._fragments[next(iter(self._fragments))]
            self._losses["datagrams that lack a fragment"] += 1
        return None

    def close(self) -> None:
        if self._fragments:
            self._losses["datagrams that lack a fragment"] += len(self._fragments)


def _segment(datagram: _Datagram) -> Segment:
    sender_port, receiver_port = struct.unpack_from(">HH", datagram.payload)
    flow = Flow(datagram.protocol == _TCP, datagram.sender, sender_port, datagram.receiver, receiver_port)
    if not flow.tcp:
        return Segment(flow, datagram.payload[8:])
    sequence, words, flags = struct.unpack_from(">4xI4xBB", datagram.payload)
    opens = bool(flags & _SYN)
    return Segment(flow, datagram.payload[4 * (words >> 4) :], sequence + opens, opens)
