"""Frames that the simulator does not make, packed field by field."""

import binascii
import struct

T0 = 1_774_447_200


def sealed(sync, body, idcode=7, fracsec=0, soc=T0):
    frame = struct.pack(">HHHII", sync, len(body) + 16, idcode, soc, fracsec) + body
    return frame + struct.pack(">H", binascii.crc_hqx(frame, 0xFFFF))


def cfg_3_body(station, phasors, floating):
    """One station with polar phasors, each (name, type, scale, angle), and one analog and one digital word."""
    names = [station, *(phasor[0] for phasor in phasors), "analog", *(f"bit {k}" for k in range(16))]
    station_name, *channel_names = (bytes([len(name.encode())]) + name.encode() for name in names)
    return b"".join(
        [
            struct.pack(">IH", 1_000_000, 1),
            station_name,
            struct.pack(">H16s4H", 1, bytes(range(16)), 1 | floating << 1, len(phasors), 1, 1),
            *channel_names,
            *(struct.pack(">HBBff", 0, kind, 0, scale, angle) for _, kind, scale, angle in phasors),
            struct.pack(">ffHH", 1, 0, 0, 0xFFFF),
            struct.pack(">fffciiHH", 47.4, 8.5, 400, b"P", 40_000, 20_000, 1, 3),
            struct.pack(">h", 50),
        ]
    )


def cfg_3_frames(body, count=1):
    indices = [0] if count == 1 else [*range(1, count), 0xFFFF]
    size = -(-len(body) // count)
    return [sealed(0xAA52, struct.pack(">H", index) + body[k * size :][:size]) for k, index in enumerate(indices)]


def tcp(sequence, payload=b"", flags=0x18, port=4712):
    return 6, struct.pack(">HHIIBBHHH", port, 50_000, sequence % 2**32, 0, 5 << 4, flags, 65_535, 0, 0) + payload


def udp(payload, port=4713):
    return 17, struct.pack(">4H", port, 50_000, 8 + len(payload), 0) + payload


def ip(protocol, payload, version=4, host=1, most=1480):
    """The packets of one datagram, which is fragmented past `most` bytes."""
    packets = []
    for start in range(0, len(payload), most):
        part, more = payload[start : start + most], start + most < len(payload)
        if version == 4:
            header = struct.pack(">BxHHHBB2x", 0x45, 20 + len(part), 9, more << 13 | start // 8, 64, protocol)
            packets.append(header + bytes([192, 0, 2, host, 192, 0, 2, 99]) + part)
        else:
            whole = len(payload) <= most
            part = part if whole else struct.pack(">BxHI", protocol, start | more, 9) + part
            header = struct.pack(">B3xHBB", 0x60, len(part), protocol if whole else 44, 64)
            packets.append(header + b"".join(b"\x20\x01\x0d\xb8" + n.to_bytes(12) for n in (host, 99)) + part)
    return packets


LINKS = {
    "ethernet": (1, lambda kind, packet: (bytes(12) + kind + packet).ljust(60, b"\0")),
    "vlan": (1, lambda kind, packet: bytes(12) + b"\x81\x00\x00\x05" + kind + packet),
    "cooked": (113, lambda kind, packet: bytes(14) + kind + packet),
    "cooked 2": (276, lambda kind, packet: kind + bytes(18) + packet),
    "raw": (101, lambda kind, packet: packet),
}


def capture(packets, link="ethernet", form="pcap", order="<"):
    number, wrap = LINKS[link]
    frames = [wrap(b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd", packet) for packet in packets]
    if form == "pcap":
        records = (struct.pack(f"{order}4I", T0, k, len(f), len(f)) + f for k, f in enumerate(frames))
        return struct.pack(f"{order}IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 2**18, number) + b"".join(records)

    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack(f"{order}II", kind, len(body) + 12) + body + struct.pack(f"{order}I", len(body) + 12)

    blocks = [block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))]
    blocks += [block(1, struct.pack(f"{order}HHI", number, 0, 0))]
    return b"".join(
        blocks + [block(6, struct.pack(f"{order}5I", 0, 0, k, len(f), len(f)) + f) for k, f in enumerate(frames)]
    )
