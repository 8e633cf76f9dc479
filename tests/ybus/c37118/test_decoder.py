import binascii
import cmath
import struct
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simulator.c37118 import Pmu, Stream
from ybus.c37118 import Decoder
from ybus.c37118.data import status_fault

seeded = settings(derandomize=True, deadline=None, max_examples=100, database=None)
T0 = 1_774_447_200
PMU = Pmu("mill", 1, ["VA"], ["IA"], volts_step=0.1)
STREAM = Stream(7, [PMU])


def frames(count):
    return [STREAM.data_frame(T0 + k, [[2400 + k, 10j]]) for k in range(count)]


def decode(*pieces):
    decoder = Decoder()
    found = [data for piece in pieces for data in decoder.feed(piece)]
    return found + list(decoder.feed(b"", last=True)), decoder.losses


def values(reading):
    return [cmath.rect(*phasor) if phasor else np.nan for phasor in reading.phasors]


def sealed(sync, body, idcode=7, fracsec=0):
    frame = struct.pack(">HHHII", sync, len(body) + 16, idcode, T0, fracsec) + body
    return frame + struct.pack(">H", binascii.crc_hqx(frame, 0xFFFF))


@seeded
@given(
    formats=st.lists(st.tuples(st.booleans(), st.booleans()), min_size=1, max_size=4),
    time_base=st.sampled_from([720, 1_000_000, 2**24 - 1]),
    seed=st.integers(0, 2**32),
    cuts=st.lists(st.floats(0, 1), max_size=30),
)
def test_every_format_survives_any_splitting_of_the_stream(formats, time_base, seed, cuts):
    pmus = [replace(PMU, idcode=k, polar=polar, floating=floating) for k, (polar, floating) in enumerate(formats)]
    stream = Stream(7, pmus, time_base=time_base)
    rng = np.random.default_rng(seed)
    sent = [2400, 100] * np.exp(1j * rng.uniform(-np.pi, np.pi, (5, len(pmus), 2)))
    sent[rng.random(sent.shape) < 0.1] = np.nan
    times = T0 + np.arange(5) / 30
    wire = stream.configuration_frame(T0) + b"".join(map(stream.data_frame, times, sent))
    edges = [0, *sorted(int(cut * len(wire)) for cut in cuts), len(wire)]

    found, losses = decode(*(wire[start:stop] for start, stop in pairwise(edges)))

    assert not losses
    np.testing.assert_allclose([data.t for data in found], times, rtol=0, atol=1e-6)
    np.testing.assert_allclose([[values(r) for r in data.readings()] for data in found], sent, rtol=1e-4)


@seeded
@given(victim=st.integers(0, 4), byte=st.integers(0, len(frames(1)[0]) - 1), flip=st.integers(1, 255))
def test_a_damaged_byte_costs_only_its_own_frame_and_holds_no_other_up(victim, byte, flip):
    sent = [bytearray(frame) for frame in frames(6)]
    sent[victim][byte] ^= flip
    decoder = Decoder()
    found = [data for piece in [STREAM.configuration_frame(T0), *sent] for data in decoder.feed(bytes(piece))]
    assert [data.t - T0 for data in found] == [k for k in range(6) if k != victim]
    assert decoder.losses.total() == len(sent[victim])


@seeded
@given(st.lists(st.binary(max_size=40) | st.binary(max_size=4).map(b"\xaa\x01".__add__), min_size=4, max_size=4))
def test_noise_between_frames_is_counted_and_costs_none(noise):
    wire = b"".join(junk + frame for junk, frame in zip(noise, frames(4), strict=True))
    found, losses = decode(STREAM.configuration_frame(T0), wire)
    assert [data.t - T0 for data in found] == [0, 1, 2, 3]
    assert losses.total() == sum(map(len, noise))


@seeded
@given(st.lists(st.tuples(st.integers(0, 80), st.integers(0, 255)), max_size=3), st.binary(min_size=22, max_size=22))
def test_a_frame_with_a_good_checksum_is_decoded_or_counted_whatever_it_holds(edits, payload):
    body = bytearray(STREAM.configuration_frame(T0)[14:-2])
    for position, value in edits:
        body[position % len(body)] = value
    found, losses = decode(sealed(0xAA31, bytes(body)), sealed(0xAA01, payload))
    assert len(found) + sum(count for cause, count in losses.items() if cause.startswith("data frames")) == 1
    assert all(phasor is None or np.isfinite(phasor).all() for d in found for phasor in d.readings()[0].phasors)


def test_0x8000_is_missing_in_an_angle_or_a_rectangular_part_but_is_a_magnitude():
    stream = Stream(7, [replace(PMU, floating=False), replace(PMU, floating=False, polar=False)])
    body = struct.pack(">5H4x5H4x", 0, 0x8000, 0, 5, 0x8000, 0, 0x8000, 1, 1, 0x8000)
    (data,), _ = decode(stream.configuration_frame(T0), sealed(0xAA01, body))
    assert [reading.phasors for reading in data.readings()] == [[(pytest.approx(3276.8), 0), None], [None, None]]


def test_a_new_configuration_applies_from_the_next_frame_and_only_to_its_own_idcode():
    coarse = Stream(7, [replace(PMU, floating=False, volts_step=1)])
    fine = Stream(7, [replace(PMU, floating=False)])
    other = replace(coarse, idcode=8)
    wire = [stream.configuration_frame(T0) for stream in (coarse, other)] + [coarse.data_frame(T0, [[2400, 1]])]
    wire += [fine.configuration_frame(T0), fine.data_frame(T0, [[2400, 1]]), other.data_frame(T0, [[2400, 1]])]
    found, _ = decode(*wire)
    assert [values(data.readings()[0])[0] for data in found] == pytest.approx([2400] * 3)


def test_the_quality_byte_is_no_part_of_the_time():
    body = frames(1)[0][14:-2]
    fracsecs = (0x0B000000 | 250_000, 0x0F000000, 1_000_000)
    found, _ = decode(STREAM.configuration_frame(T0), *(sealed(0xAA02, body, fracsec=f) for f in fracsecs))
    assert found[0].t == T0 + 0.25
    assert [data.time_fault for data in found] == [None, "clock failure", "FRACSEC beyond TIME_BASE"]


def test_only_the_top_four_status_bits_spoil_a_reading():
    assert [bit for bit in range(16) if status_fault(1 << bit)] == [12, 13, 14, 15]
