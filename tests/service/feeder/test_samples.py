import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.errors import ServiceError, UnreadableState
from service.feeder.definition import validate_definition
from service.feeder.entries import Batch
from service.feeder.replies import Ack, SampleBatch, encode
from service.feeder.samples import decode_json, decode_rows
from service.limits import MAX_BODY_BYTES
from tests.service.feeder.streams import NOW, START, chain, decode, share, table

FEEDER = chain(3)
seeded = settings(derandomize=True, deadline=None, max_examples=120, database=None)


def good(**changes):
    return {"t": START, "v": {"re": [1, 1, 1], "im": [0, 0, 0]}, "i": {"mag": [1, 2, 3], "deg": [0, 90, 180]}} | changes


def refusal(decoder, body):
    with pytest.raises(ServiceError) as raised:
        decoder(body, FEEDER, NOW)
    return raised.value


def test_polar_and_rectangular_phasors_mix():
    t, rows = table(decode([good()], FEEDER), FEEDER)
    assert t == [START]
    assert np.allclose(rows, [[1, 1, 1, 1, 2j, -3]])


def test_volts_and_amps_become_per_unit_injections_at_each_level():
    feeder = chain(3, units="si", base_mva=3, base_kv=20, b1={"current": "load"}, b2={"base_kv": 0.4})
    volts, amps = [11547.0, 11547.0, 230.94], [86.603, 86.603, 4330.1]
    sample = {"t": START, "v": {"re": volts, "im": [0] * 3}, "i": {"mag": amps, "deg": [0] * 3}}
    assert np.allclose(table(decode([sample], feeder), feeder)[1], [[1, 1, 1, 1, -1, 1]], rtol=1e-4)


def test_a_share_follows_the_order_of_its_buses_and_their_phases():
    buses = [{"id": "a", "kind": "slack", "phases": "abc"}, {"id": "b", "phases": "cb"}]
    feeder = validate_definition({"units": "pu", "buses": buses})
    sample = {"t": START, "buses": ["b", "a"], "v": {"re": [4, 5, 1, 2, 3], "im": [0] * 5}}
    assert table(decode([sample], feeder), feeder)[1][0, :5].real.tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("currents", [[5, 7], [5, None, 7], [5, 0, 7]])
def test_an_unmetered_channel_may_be_left_out_or_hold_a_placeholder(currents):
    feeder = chain(3, b1={"meter": "voltage"})
    row = table(decode([good(i={"re": currents, "im": currents})], feeder), feeder)[1][0]
    assert np.array_equal(row[3:].real, [5, np.nan, 7], equal_nan=True)


def test_a_null_phasor_is_missing_and_the_rest_stands():
    row = table(decode([good(v={"re": [1, None, 1], "im": [0, None, 0]})], FEEDER), FEEDER)[1][0]
    assert np.flatnonzero(np.isnan(row)).tolist() == [1]


@pytest.mark.parametrize(
    "text", ["2026-01-01T00:00:00.25Z", "2026-01-01t01:30:00.250000000+01:30", "2025-12-31 19:00:00.25-05:00"]
)
def test_times_may_be_rfc_3339(text):
    assert table(decode([good(t=text)], FEEDER), FEEDER)[0] == [START + 0.25]


@pytest.mark.parametrize(
    ("sample", "code", "words"),
    [
        (good(v={"re": [1, 1], "im": [0, 0]}), "wrong_length", "v has 2 values, but the feeder has 3 nodes"),
        (good(v={"re": [1, 1], "im": [0, 0, 0]}), "wrong_length", "2 values in re and 3 values in im"),
        (good(buses=["b1"]), "wrong_length", '["b1"] have 1 node'),
        (good(buses=["b0", "b1", "nowhere"]), "unknown_bus", '"nowhere"'),
        (good(buses=["b0", "b1", "\ud800"]), "unknown_bus", "ud800"),
        (good(buses=["b0", "b1", "b1"]), "invalid_sample", "twice"),
        (good(buses=[0, 1, 2]), "invalid_sample", "string"),
        (good(buses=[["b0"]]), "invalid_sample", "string"),
        (good(v={"re": [1, 1, None], "im": [0, 0, 0]}), "half_phasor", 'voltage of bus "b2"'),
        (good(i={"mag": [1, 1, 1], "deg": [0, None, 0]}), "half_phasor", 'current of bus "b1"'),
        (good(v={"re": [1, 1, 1]}), "half_phasor", "only re"),
        (good(v={"re": [1, 1, 1], "deg": [0, 0, 0]}), "invalid_sample", "re and im, or mag and deg"),
        (good(v={"mag": [1, 1, 1], "rad": [0, 0, 0]}), "unknown_field", '"rad"'),
        (good(v={"re": [1, float("inf"), 1], "im": [0, 0, 0]}), "infinite_value", '"b1"'),
        (good(v={"re": [1, 10**400, 1], "im": [0, 0, 0]}), "infinite_value", '"b1"'),
        (good(v={"mag": [1, 1, 1], "deg": [0, float("-inf"), 0]}), "infinite_value", '"b1"'),
        (good(v={"re": [1, 1e300, 1], "im": [0, 0, 0]}), "invalid_value", "per unit"),
        (good(v={"mag": [1, -1, 1], "deg": [0, 0, 0]}), "invalid_value", "negative"),
        (good(v={"re": [1, "1", 1], "im": [0, 0, 0]}), "invalid_value", "not a number"),
        (good(v={"re": [1, True, 1], "im": [0, 0, 0]}), "invalid_value", "true"),
        (good(v=None, i=None), "invalid_sample", "neither"),
        (good(t=NOW + 61), "future_time", "61 s ahead"),
        (good(t=START * 1000), "future_time", "not in ms"),
        (good(t=-1), "invalid_time", "1970"),
        (good(t=float("nan")), "invalid_time", "1970"),
        (good(t=True), "invalid_time", "true"),
        (good(t=None), "invalid_time", "missing"),
        (good(t="2026-01-01T00:00:00"), "invalid_time", "offset"),
        (good(t="2026-02-30T00:00:00Z"), "invalid_time", "RFC 3339"),
        (good(bus="b1"), "unknown_field", '"bus"'),
        (7, "invalid_sample", "object"),
    ],
)
def test_a_bad_sample_is_refused_alone_with_its_cause(sample, code, words):
    decoded = decode([share(1, 0), sample, share(2, 1, 2)], FEEDER)
    (rejected,) = Ack.model_validate_json(encode({"accepted": 2, "rejected": decoded.rejected})).rejected
    assert (decoded.accepted, rejected.index, rejected.code) == (2, 1, code)
    assert rejected.detail.startswith("sample 1: ")
    assert words in rejected.detail
    expected = table(decode([share(1, 0), share(2, 1, 2)], FEEDER), FEEDER)[1]
    assert np.array_equal(table(decoded, FEEDER)[1], expected, equal_nan=True)


def test_a_batch_with_nothing_usable_is_refused_with_its_rejections():
    with pytest.raises(ServiceError) as raised:
        decode([good(t=-1)], FEEDER).require_usable()
    assert (raised.value.status, raised.value.extra["rejected"][0]["index"]) == (422, 0)


@pytest.mark.parametrize(
    ("body", "status", "code"),
    [
        (b"", 400, "invalid_json"),
        (b'{"samples": [', 400, "invalid_json"),
        (b'{"samples": ["\xff"]}', 400, "invalid_json"),
        (b"[]", 422, "invalid_batch"),
        (b'{"samples": [], "feeder": 1}', 422, "unknown_field"),
        pytest.param(b"[" * 100_000, 400, "too_deep", id="unclosed"),
        pytest.param(b'{"samples": ' + b"[" * 50 + b"]" * 50 + b"}", 400, "too_deep", id="deep"),
        pytest.param(b'{"samples": [' + b"{}," * 3_000_000 + b"{}]}", 413, "too_large", id="objects"),
        pytest.param(b'{"samples": [' + b"0," * 500_000 + b"0]}", 413, "too_large", id="samples"),
        pytest.param(bytes(MAX_BODY_BYTES + 1), 413, "too_large", id="bytes"),
    ],
)
def test_an_unreadable_body_is_refused_whole(body, status, code):
    error = refusal(decode_json, body)
    assert (error.status, error.code) == (status, code)


def test_brackets_in_a_name_are_not_nesting():
    assert decode([good(buses=['\\"' + "[" * 50])], FEEDER).rejected[0]["code"] == "unknown_bus"


def test_a_cut_row_is_refused_with_the_size_of_a_row():
    assert "104 bytes" in refusal(decode_rows, bytes(150)).detail


def test_the_specified_example_is_accepted():
    definition = validate_definition(type(FEEDER).model_json_schema()["examples"][0])
    assert decode(SampleBatch.model_json_schema()["examples"][0]["samples"], definition).accepted == 2


@pytest.mark.parametrize(
    ("damage", "code"), [(lambda e: e[:-3], "state_damaged"), (lambda e: b"\2" + e[1:], "state_too_new")]
)
def test_an_unreadable_entry_is_refused(damage, code):
    with pytest.raises(UnreadableState) as raised:
        Batch.from_entry(damage(decode([good()], FEEDER).entry))
    assert raised.value.code == code


@pytest.mark.parametrize("seed", range(20))
def test_binary_rows_and_json_agree(seed):
    rng = np.random.default_rng(seed)
    feeder = chain(3, units="si", base_mva=1, base_kv=0.4, b1={"meter": str(rng.choice(["both", "current", "none"]))})
    rows = np.column_stack([START + np.arange(30.0), rng.normal(size=(30, 12))])
    rows[:, 1:][np.repeat(rng.random((30, 6)) < 0.1 * (seed % 3), 2, axis=1)] = np.nan
    rows[rng.integers(30, size=seed % 4), rng.integers(13, size=seed % 4)] = rng.choice([np.nan, np.inf, 1e200])
    samples = [
        {"t": row[0], "v": {"re": row[1:7:2], "im": row[2:7:2]}, "i": {"re": row[7::2], "im": row[8::2]}}
        for row in rows.tolist()
    ]
    binary, text = decode_rows(rows.tobytes(), feeder, NOW), decode(samples, feeder)
    assert binary.rejected == text.rejected
    assert binary.accepted == 30 - len(binary.rejected)
    for ours, theirs in zip(table(binary, feeder), table(text, feeder), strict=True):
        assert np.array_equal(ours, theirs, equal_nan=True)


anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["b0", "b1", "", "re"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["re", "im", "mag", "deg"]), inner),
    max_leaves=6,
)
values = st.lists(st.floats() | anything, min_size=3, max_size=3)
phasors = st.fixed_dictionaries({"re": values, "im": values}) | st.fixed_dictionaries({"mag": values, "deg": values})
changes = st.dictionaries(st.sampled_from(["t", "buses", "v", "i"]), anything | phasors, max_size=2)


@seeded
@given(st.lists(changes, max_size=3))
def test_any_json_sample_is_accepted_as_finite_or_rejected(changed):
    decoded = decode([good(**change) for change in changed], FEEDER)
    assert decoded.accepted + len({entry["index"] for entry in decoded.rejected}) == len(changed)
    assert json.loads(encode(decoded.rejected)) == decoded.rejected
    assert not decoded.accepted or np.isfinite(Batch.from_entry(decoded.entry).values).all()


@seeded
@given(st.lists(st.floats(), min_size=12, max_size=12), st.binary(min_size=104, max_size=104))
def test_any_binary_row_is_accepted_as_finite_or_rejected(numbers, noise):
    decoded = decode_rows(np.array([START, *numbers]).tobytes() + noise, FEEDER, NOW)
    assert decoded.accepted + len(decoded.rejected) == 2
    assert not decoded.accepted or np.isfinite(Batch.from_entry(decoded.entry).values).all()
