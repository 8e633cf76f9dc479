"""Our reading of each field against that of TShark, which others wrote from the same standard."""

import math
import re
import shutil
import struct
import subprocess

import pytest

from tests.ybus.c37118.wire import capture, cfg_3_body, cfg_3_frames, ip, sealed, udp
from ybus.c37118 import Command, command_frame
from ybus.c37118.capture import Capture
from ybus.c37118.quality import status_fault

pytestmark = pytest.mark.skipif(not shutil.which("tshark"), reason="TShark is not installed")

NEW_YEAR = 1_483_228_800
STATS = [1 << bit for bit in range(16)] + [quality << 6 for quality in range(8)]
QUALITIES = [*range(12), 0xF, 0x10, 0x20, 0x50]


@pytest.fixture(scope="module")
def dissected(tmp_path_factory):
    """Our data frames, TShark's text for each of them, and its text for our commands."""
    body = cfg_3_body("mill", [("busbar", 0x04, 0.5, 0.25), ("feeder", 0x0E, 0.01, -0.5)], False)
    phasors = struct.pack(">HhHh8x", 4801, 10_000, 9_999, -20_000)
    flags = [(stat, 0) for stat in STATS] + [(0, quality) for quality in QUALITIES]
    data = [sealed(0xAA02, stat.to_bytes(2) + phasors, fracsec=q << 24, soc=NEW_YEAR) for stat, q in flags]
    frames = [*cfg_3_frames(body), *data, *(command_frame(7, command, 0) for command in Command)]
    path = tmp_path_factory.mktemp("wireshark") / "flags.pcap"
    path.write_bytes(capture([packet for frame in frames for packet in ip(*udp(frame))]))
    text = subprocess.run(["tshark", "-n", "-O", "synphasor", "-r", path], capture_output=True, text=True, check=True)
    _, *packets = re.split(r"^Frame \d+", text.stdout, flags=re.MULTILINE)[1:]
    return list(Capture(path).data_frames()), packets[: len(data)], packets[len(data) :]


def test_cfg_3_scales_angles_and_types_are_tsharks(dissected):
    (reading,), text = dissected[0][0].readings(), dissected[1][0]
    ours = [
        (channel.name, f"{size:.3f}", "VA"[channel.is_current], f"{math.degrees(angle):.3f}")
        for channel, (size, angle) in zip(reading.station.channels, reading.phasors, strict=True)
    ]
    assert ours == re.findall(r'Phasor #\d: "(\w+)", +([\d.]+)([VA]) \S *(-?[\d.]+)°', text)


def test_a_status_is_unusable_exactly_where_tshark_describes_a_fault(dissected):
    faults = r"PMU error|test mode|Synchronization lost|By arrival|modified by|Unlocked for|< 100 .s \(0x4|\d ms"
    for data, text in zip(*dissected[:2], strict=True):
        assert bool(status_fault(data.readings()[0].stat)) == bool(re.search(faults, text.partition("Flags")[2]))
        assert (data.change_flags() == [True]) == ("Within 1 minute" in text)


def test_a_time_is_unusable_exactly_where_tshark_describes_a_poor_clock_or_a_leap_second(dissected):
    for data, text in zip(*dissected[:2], strict=True):
        poor = re.search(r"Clock failure|time within (10\^-[1-4]|1|10) s", text)
        leap = re.search(r"(?is)occurred: False.*pending: True", text)
        assert bool(data.time_fault) == bool(poor or leap)


def test_tshark_understands_our_commands(dissected):
    meanings = ["data transmission off", "data transmission on", "send CFG-2 frame", "send CFG-3 frame"]
    for meaning, text in zip(meanings, dissected[2], strict=True):
        assert meaning in text
        assert "[correct]" in text
