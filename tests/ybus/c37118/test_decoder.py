import cmath
import struct
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simulator.c37118 import Pmu, Stream
from tests.ybus.c37118.wire import T0, cfg_3_body, cfg_3_frames, sealed
from ybus.c37118 import Decoder
from ybus.c37118.quality import status_fault

seeded = settings(derandomize=True, deadline=None, max_examples=100, database=None)
PMU = Pmu("mill", 1, ["VA"], ["IA"], volts_step=0.1)
STREAM = Stream(7, [PMU])
BODY = STREAM.data_frame(T0, [[2400, 10j]])[14:-2]


def frames(count):
    return [STREAM.data_frame(T0 + k, [[2400 + k, 10j]]) for k in range(count)]


def decode(*pieces):
    decoder = Decoder()
    found = [data for piece in pieces for data in decoder.feed(piece)]
    return found + list(decoder.feed(b"", last=True)), decoder.losses


def values(reading):
    return [cmath.rect(*phasor) if phasor else np.nan for phasor in reading.phasors]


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


@pytest.mark.parametrize(
    ("code", "fault"), [(0x0, None), (0x5, None), (0x6, "more than 10 µs"), (0xB, "more than 10 µs"), (0xF, "failure")]
)
def test_the_quality_byte_is_no_part_of_the_time_and_tells_how_good_it_is(code, fault):
    (data,), _ = decode(STREAM.configuration_frame(T0), sealed(0xAA02, BODY, fracsec=code << 24 | 250_000))
    assert data.t == T0 + 0.25
    assert data.time_fault is None if fault is None else fault in data.time_fault
    assert (data.fault({"time_quality"}) is None) == (code != 0xF)


def test_a_fraction_beyond_the_time_base_is_no_time():
    (data,), _ = decode(STREAM.configuration_frame(T0), sealed(0xAA02, BODY, fracsec=1_000_000))
    assert data.time_fault == "FRACSEC beyond TIME_BASE"


def test_errors_modified_data_and_poor_clocks_spoil_a_reading_but_triggers_and_announcements_do_not():
    assert [bit for bit in range(16) if status_fault(1 << bit)] == [4, 5, 8, 9, 12, 13, 14, 15]
    assert [quality for quality in range(8) if not status_fault(quality << 6)] == [0, 1, 2, 3]
    assert [bit for bit in range(16) if status_fault(1 << bit, {"modified", "time_quality"})] == [12, 13, 14, 15]


NEW_YEAR = 1_483_228_800
PENDING, OCCURRED, DELETES = 0x10, 0x20, 0x40


@pytest.mark.parametrize(
    ("seconds", "leap"),
    [
        ([(-1, PENDING), (0, PENDING), (0, OCCURRED | PENDING), (1, OCCURRED)], 1),
        ([(-1, PENDING), (-1, PENDING), (0, OCCURRED), (1, OCCURRED)], 1),
        ([(-1, PENDING), (-1, OCCURRED), (0, OCCURRED), (86_399, OCCURRED)], 1),
        ([(-2, PENDING | DELETES), (0, OCCURRED | DELETES)], None),
        ([(-1, 0), (0, 0)], None),
    ],
)
def test_only_the_frames_of_a_leap_second_are_marked_however_a_device_counts_it(seconds, leap):
    stamps = [(NEW_YEAR + second, flags << 24 | half) for second, flags in seconds for half in (0, 500_000)]
    found, _ = decode(STREAM.configuration_frame(T0), *(sealed(0xAA01, BODY, fracsec=f, soc=s) for s, f in stamps))
    assert [data.fault() for data in found] == ["leap second" if k // 2 == leap else None for k in range(len(stamps))]


FINE = Stream(7, [replace(PMU, floating=False, amps_step=0.01)])
COARSE = Stream(7, [replace(PMU, floating=False, amps_step=0.02)])


def amps(found):
    return [None if data.outdated else round(data.readings()[0].phasors[1][0]) for data in found]


def at_100_amps(stream, t, stat=0):
    return stream.data_frame(T0 + t, [[2400, 100]], [stat])


def test_a_configuration_holds_while_a_change_is_announced_and_no_longer():
    wire = [FINE.configuration_frame(T0), at_100_amps(FINE, 0), at_100_amps(FINE, 1, 0x0400)]
    wire += [FINE.configuration_frame(T0), at_100_amps(FINE, 2, 0x0400), at_100_amps(COARSE, 3), at_100_amps(COARSE, 4)]
    assert amps(decode(*wire, COARSE.configuration_frame(T0), at_100_amps(COARSE, 5))[0]) == [100] * 3 + [None] * 2 + [
        100
    ]


def test_a_new_configuration_that_comes_just_before_the_change_costs_no_frame():
    wire = [FINE.configuration_frame(T0), at_100_amps(FINE, 1, 0x0400), COARSE.configuration_frame(T0)]
    assert amps(decode(*wire, at_100_amps(COARSE, 2))[0]) == [100, 100]


@pytest.mark.parametrize(("t", "now", "expected"), [(9, 9, 50), (1, 11, None), (61, 1, None)])
def test_after_a_silence_datagrams_wait_for_their_configuration(t, now, expected):
    decoder = Decoder(patience=10)
    found = list(decoder.feed(FINE.configuration_frame(T0) + at_100_amps(FINE, 0), now=0))
    found += decoder.feed(at_100_amps(COARSE, t), now=now)
    found += decoder.feed(COARSE.configuration_frame(T0) + at_100_amps(COARSE, t + 1), now=now + 1)
    assert amps(found) == [100, expected, 100]


@pytest.mark.parametrize("floating", [False, True])
@pytest.mark.parametrize("pieces", [1, 2, 5])
def test_cfg_3_gives_long_names_phases_scales_and_angles_whole_or_in_fragments(floating, pieces):
    name = "Mühlenstraße, feeder 12"
    body = cfg_3_body(name, [("Sammelschiene 1", 0x04, 0.5, 0.25), ("Abgang 12", 0x0D, 0.01, 0)], floating)
    phasors = struct.pack(">4f" if floating else ">HhHh", 4800, 1 if floating else 10_000, 10_000, 0)
    (data,), losses = decode(*cfg_3_frames(body, pieces), sealed(0xAA02, bytes(2) + phasors + bytes(8)))
    (reading,) = data.readings()
    assert not losses
    assert reading.station.name == name
    assert [(c.name, c.is_current, c.component) for c in reading.station.channels] == [
        ("Sammelschiene 1", False, "a"),
        ("Abgang 12", True, "b"),
    ]
    assert np.ravel(reading.phasors) == pytest.approx([2400, 0.75, 100, 0])


@pytest.mark.parametrize("lost", range(4))
def test_a_cfg_3_that_lacks_a_fragment_is_not_used_and_the_next_one_is(lost):
    fragments = cfg_3_frames(cfg_3_body("mill", [("VA", 0x04, 1, 0)], False), 4)
    data = sealed(0xAA02, bytes(14))
    found, losses = decode(*fragments[:lost], *fragments[lost + 1 :], data, *fragments, data)
    assert len(found) == 1
    assert any("CFG-3" in cause and not cause.startswith("data") for cause in losses)


@seeded
@given(st.lists(st.tuples(st.integers(0, 200), st.binary(max_size=3)), max_size=3), st.binary(min_size=14, max_size=14))
def test_a_cfg_3_with_a_good_checksum_is_decoded_or_counted_whatever_it_holds(edits, payload):
    body = bytearray(cfg_3_body("mill", [("VA", 0x04, 1, 0)], False))
    for position, value in edits:
        body[position % len(body) : position % len(body) + 1] = value
    found, losses = decode(*cfg_3_frames(bytes(body), 2), sealed(0xAA02, payload))
    assert len(found) + sum(count for cause, count in losses.items() if cause.startswith("data frames")) == 1
    assert all(p is None or np.isfinite(p).all() for d in found for r in d.readings() for p in r.phasors)
