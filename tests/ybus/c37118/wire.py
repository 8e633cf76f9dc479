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
