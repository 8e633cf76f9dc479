import contextlib
import random
import shutil
import subprocess
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simulator.c37118 import Pmu, Stream
from tests.shared import shared_path
from tests.ybus.c37118.wire import LINKS, T0, capture, ip, tcp, udp
from ybus.c37118.capture import Capture
from ybus.refusal import Refusal

seeded = settings(derandomize=True, deadline=None, max_examples=100, database=None)
STREAM = Stream(7, [Pmu("mill", 1, ["VA"], ["IA"])])
CONFIGURATION = STREAM.configuration_frame(T0)
FRAMES = [STREAM.data_frame(T0 + k, [[2400 + k, 10j]]) for k in range(6)]
OVER_UDP = [packet for frame in (CONFIGURATION, *FRAMES) for packet in ip(*udp(frame), most=48)]


@pytest.fixture(scope="module")
def decode(tmp_path_factory):
    """The voltages in a capture, less 2400, and what was skipped."""
    path = tmp_path_factory.mktemp("captures") / "capture"

    def decode(content):
        path.write_bytes(content)
        found = Capture(path)
        readings = [reading for data in found.data_frames() for reading in data.readings()]
        return [reading.phasors[0][0] - 2400 for reading in readings], "\n".join(found.skipped)

    return decode


@seeded
@given(
    link=st.sampled_from(list(LINKS)),
    form=st.sampled_from(["pcap", "pcapng"]),
    order=st.sampled_from("<>"),
    version=st.sampled_from([4, 6]),
    first=st.sampled_from([0, 2**32 - 100, 2**31]),
    seed=st.integers(0, 2**32),
)
def test_tcp_is_reassembled_however_it_was_cut_reordered_and_sent_again(
    decode, link, form, order, version, first, seed
):
    rng, wire = random.Random(seed), CONFIGURATION + b"".join(FRAMES)
    spans = list(pairwise([0, *sorted(rng.sample(range(len(wire)), 9)), len(wire)]))
    spans += [sorted(rng.sample(range(len(wire)), 2)) for _ in range(3)]
    segments = [tcp(first + 1 + start, wire[start:stop]) for start, stop in spans] + [udp(b"other traffic", 53)]
    rng.shuffle(segments)
    packets = [packet for segment in (tcp(first, flags=0x12), *segments) for packet in ip(*segment, version)]
    assert decode(capture(packets, link, form, order)) == ([0, 1, 2, 3, 4, 5], "")


def test_a_segment_that_the_capture_lost_costs_only_its_frames(decode):
    wire = CONFIGURATION + b"".join(FRAMES)
    lost = len(CONFIGURATION) + 2 * len(FRAMES[0]) + 5
    voltages, skipped = decode(capture(ip(*tcp(0, wire[:lost])) + ip(*tcp(lost + 10, wire[lost + 10 :]))))
    assert voltages == [0, 1, 3, 4, 5]
    assert "1 gaps in a TCP stream" in skipped


@pytest.mark.parametrize("version", [4, 6])
def test_fragments_of_a_datagram_are_joined_in_any_order(decode, version):
    packets = ip(*udp(CONFIGURATION), version, most=16)[::-1] + ip(*udp(FRAMES[1]), version)
    assert decode(capture(packets)) == ([1], "")


def test_data_by_udp_takes_its_configuration_from_its_own_host_by_tcp(decode):
    other = Stream(7, [Pmu("farm", 1, ["VA"], ["IA"], floating=False)])
    packets = ip(*tcp(0, CONFIGURATION)) + ip(*tcp(0, other.configuration_frame(T0)), host=2)
    packets += ip(*udp(FRAMES[1])) + ip(*udp(other.data_frame(T0, [[2407, 1]])), host=2)
    assert decode(capture(packets)) == ([1, 7], "")


@pytest.mark.parametrize("form", ["pcap", "pcapng"])
def test_a_capture_that_was_cut_short_gives_its_whole_packets(decode, form):
    voltages, skipped = decode(capture(OVER_UDP, form=form)[:-7])
    assert voltages == [0, 1, 2, 3, 4]
    assert "cut short" in skipped


@settings(seeded, max_examples=400)
@given(
    form=st.sampled_from(["pcap", "pcapng"]),
    link=st.sampled_from(list(LINKS)),
    edits=st.lists(st.tuples(st.integers(4, 1400), st.integers(0, 4), st.binary(max_size=4)), min_size=1, max_size=6),
)
def test_a_damaged_capture_gives_true_frames_or_a_refusal(decode, form, link, edits):
    content = bytearray(capture(OVER_UDP + ip(*tcp(5, CONFIGURATION + FRAMES[0]), 6, most=96), link, form))
    for start, length, inserted in edits:
        content[start : start + length] = inserted
    with contextlib.suppress(Refusal):
        assert set(decode(bytes(content))[0]) <= set(range(6))


@seeded
@given(start=st.sampled_from([b"", b"\xaa\x31", capture([]), capture([], form="pcapng")]), rest=st.binary(max_size=300))
def test_any_other_bytes_are_refused_as_holding_no_frame(decode, start, rest):
    with pytest.raises(Refusal, match=r"holds no C37\.118 data frame|gzip"):
        decode(start + rest)


@pytest.mark.parametrize(("name", "stream"), [("one-pmu-tcp", "one-pmu-rectangular"), ("one-pmu-udp", "one-pmu-polar")])
def test_real_captures_hold_the_frames_of_their_streams(name, stream):
    frames = [
        [data.frame for data in Capture(shared_path(f"data/c37118/{file}")).data_frames()]
        for file in (f"{name}.pcap", f"{stream}.bin")
    ]
    assert frames[0] == frames[1]


@pytest.mark.skipif(not shutil.which("editcap"), reason="Wireshark's editcap is not installed")
@pytest.mark.parametrize("form", ["pcapng", "nsecpcap"])
def test_the_files_that_wireshark_writes_are_read(decode, tmp_path, form):
    (tmp_path / "ours").write_bytes(capture(OVER_UDP))
    comment = ["-a", "2:a comment"] * (form == "pcapng")
    subprocess.run(["editcap", "-F", form, *comment, tmp_path / "ours", tmp_path / "theirs"], check=True)
    assert decode((tmp_path / "theirs").read_bytes()) == ([0, 1, 2, 3, 4, 5], "")
