import copy
import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.errors import ServiceError
from service.feeder.definition import FeederDefinition, parse_definition, validate_definition
from tests.service.feeder.streams import SUBSTATION, chain

EXAMPLE = FeederDefinition.model_json_schema()["examples"][0]


def example(path="", value=None, base=EXAMPLE):
    """The specification's example, with `value` put at a path such as buses/1/kind."""
    document = target = copy.deepcopy(base)
    *parents, last = (int(step) if step.isdigit() else step for step in path.split("/"))
    for step in parents:
        target = target[step]
    if path:
        target[last] = value
    return document


def refusal(document):
    with pytest.raises(ServiceError) as raised:
        parse_definition(document if isinstance(document, bytes) else json.dumps(document).encode())
    return raised.value


def test_records_and_limits_become_per_unit():
    definition = validate_definition(example("lines/0/i_max", 228.02))
    assert definition.network().lines[0].z == pytest.approx((0.49 + 0.25j) / 16.02756)
    limits = definition.limits()
    assert (limits.buses["solar"].q_max, limits.buses["solar"].v_min) == (0.1, 0.97)
    assert limits.line_currents == {("substation", "school"): pytest.approx(0.5, rel=1e-4)}


def test_a_matrix_record_is_in_ohms_of_the_from_side_and_power_is_per_phase():
    buses = [{"id": "hv", "kind": "slack", "phases": "abc"}, {"id": "lv", "phases": "ab", "base_kv": 0.4, "q_max": 1}]
    line = {"from": "lv", "to": "hv", "r": [[0.16, 0], [0, 0.32]], "x": [[0.16, 0.08], [0.08, 0.16]]}
    definition = validate_definition({"units": "si", "base_mva": 1, "base_kv": 20, "buses": buses, "lines": [line]})
    assert np.allclose(definition.network().lines[0].z, [[1 + 1j, 0.5j], [0.5j, 2 + 1j]])
    assert definition.limits().buses["lv"].q_max == pytest.approx(3)


def test_a_bus_overrides_only_the_noise_that_it_names():
    noise = chain(noise={"v_mag": 0, "i_deg": 0.5}, b1={"noise": {"i_deg": 2}}).network().buses[1].noise
    assert (noise.v_mag, noise.i_deg, noise.v_deg) == (0, 2, 0.01)


def test_a_definition_without_meters_or_line_ids_is_stored_without_them():
    document = validate_definition(EXAMPLE).document()
    assert "meters" not in document
    assert set(document["lines"][1]) == {"from", "to", "tolerance"}


def test_meters_set_the_columns_and_their_bases():
    channels = validate_definition(SUBSTATION).channels
    assert (channels.voltages, channels.currents) == (5, 6)
    assert channels.columns_of == {"hv": [0, 1, 2], "tx": [3, 4, 5, 6], "pump": [7, 8, 9], "tie": [10]}
    assert channels.describe(2) == 'the phase ca voltage of meter "hv"'
    assert channels.describe(5) == 'the phase c current of meter "tx"'
    # Only the injection's sign follows the bus's `current`. The estimator undoes `reversed`.
    bases = [11_000] * 3 + [230.94] * 2 + [1443.4] * 2 + [-1443.4] * 3 + [1443.4]
    assert 1 / channels.scale == pytest.approx(bases, rel=1e-4)


def test_a_meter_takes_the_noise_that_it_leaves_out_from_its_bus_and_then_the_feeder():
    document = copy.deepcopy(SUBSTATION) | {"noise": {"v_mag": 0.1, "v_deg": 1, "i_deg": 1}}
    document["buses"][1]["noise"] = {"v_deg": 2, "i_deg": 2}
    document["meters"][1]["noise"] = {"i_deg": 3}
    network = validate_definition(document).network()
    noises = [network.meter_noise(meter) for meter in network.meters[:3]]
    assert [(n.v_mag, n.v_deg, n.i_deg) for n in noises] == [(0.1, 1, 1), (0.1, 2, 3), (0.1, 2, 2)]


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        ("meters/1/thru", "t1", 'meter "tx": unknown field "thru"; did you mean "through"?'),
        ("meters/1/through", "t3", 'the lines that end there are "t1", "t2"'),
        ("meters/1/measures", "power", 'meter "tx": measures: should be'),
        ("meters/1/noise", {"v_rad": 1}, 'meter "tx": unknown field "noise.v_rad"'),
        ("meters/1/id", "hv", 'meter "hv" is declared twice'),
        ("meters/2/reversed", True, "keep one of them"),
        ("meters", [], "meters is empty"),
        ("meters", [{"id": str(k), "bus": "lv"} for k in range(334)], "2,004 phasors"),
        ("lines/0/connection", "Dyn2", 'line "t1": connection "Dyn2" cannot be built'),
        ("lines/0/conection", "Dyn1", 'line "t1": unknown field "conection"'),
        ("lines/1/id", None, 'parallel lines need an "id" each'),
    ],
)
def test_a_refusal_names_the_meter_or_the_line(path, value, words):
    assert words in refusal(example(path, value, SUBSTATION)).detail


def test_each_method_has_its_own_default_forgetting():
    assert [chain(method=method).forgetting_factor for method in ("ml", "rls")] == [1, 0.8]


def test_a_definition_read_back_is_the_same_definition():
    definition = validate_definition(EXAMPLE)
    assert validate_definition(definition.document()) == parse_definition(definition.encoded) == definition
    assert validate_definition(example("wait", 3)) != definition


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        ("forgeting", 0.9, 'unknown field "forgeting"; did you mean "forgetting"?'),
        ("buses/1/vmin", 0.9, 'bus "school": unknown field "vmin"; did you mean "v_min"?'),
        ("buses/1/noise", {"v_rad": 1}, 'bus "school": unknown field "noise.v_rad"'),
        ("lines/1/from_bus", "a", 'line "school"–"solar": unknown field "from_bus"'),
        ("design", {"zzz": 1}, "the fields are period, target_error, stale_after"),
        ("base_kv", None, 'units "si" needs base_kv'),
        ("base_mva", float("nan"), "base_mva: should be a finite number"),
        ("forgetting", 0, "forgetting: should be greater than 0, but is 0"),
        ("wait", "10", 'wait: should be a valid number, but is "10"'),
        ("wait", True, "wait: should be a valid number"),
        ("buses/1/kind", "slack", 'exactly one bus must have kind "slack"'),
        ("buses/1/kind", "pv", "bus \"school\": kind: should be 'slack', 'load', 'der' or 'junction'"),
        ("buses/1/id", 7, "buses[1]: id: should be a valid string"),
        ("buses/1/id", "\ud800", "id: should be a valid string"),
        ("buses/1", [], "buses[1]: it must be a JSON object"),
        ("buses/2/q_min", 2, 'bus "solar": q_min 2 is above q_max 1'),
        ("lines/0/from", "nowhere", 'there is no bus "nowhere"'),
        ("lines/0/x", None, "needs both r and x"),
        ("lines/0/r", "0.4", "r must be a finite number, or a matrix"),
        ("lines/0/r", [[1, 2], [3]], "square"),
        ("lines/0/r", [[1]], "both be numbers, or both matrices"),
        ("lines", [], "leave the field out"),
        ("buses", [{"id": str(k)} for k in range(20_001)], "at most 20,000 are allowed, but there are 20,001"),
        ("buses", [{"id": str(k), "phases": "abc"} for k in range(6667)], "20,001 nodes"),
    ],
)
def test_a_refusal_names_the_field_and_its_bus_or_line(path, value, words):
    error = refusal(example(path, value))
    assert error.status == 422
    assert words in error.detail


@pytest.mark.parametrize("change", [{"method": "rls"}, {"lines": None}])
def test_rls_and_blind_feeders_need_every_meter(change):
    assert 'bus "school" has meter "none"' in refusal(example("buses/1/meter", "none") | change).detail


@pytest.mark.parametrize(
    ("body", "code"),
    [
        (b'{"units": "pu", "units": "si"}', "invalid_json"),
        (b'{"units": ', "invalid_json"),
        (b"null", "invalid_definition"),
        (b"[" * 17 + b"]" * 17, "too_deep"),
        pytest.param(b" " * 17_000_000, "too_large", id="large"),
        pytest.param(b"[" + b"{}," * 2_000_000 + b"0]", "too_large", id="containers"),
    ],
)
def test_an_unreadable_definition_is_refused(body, code):
    assert refusal(body).code == code


def test_a_refusal_survives_the_way_to_another_process():
    error = pickle.loads(pickle.dumps(refusal(b"null")))
    assert (error.status, error.code, str(error)) == (422, "invalid_definition", "a definition must be a JSON object")


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        ("base_mva", 5, "base_mva"),
        ("buses/2/base_kv", 0.4, '"solar" has base_kv'),
        ("buses/1/current", "load", "opposite sign"),
    ],
)
def test_a_change_to_what_the_samples_meant_is_a_conflict(path, value, words):
    assert words in validate_definition(example(path, value)).conflict_with(validate_definition(EXAMPLE))


@pytest.mark.parametrize(
    ("path", "value"), [("lines/0/r", 0.6), ("noise", {"v_deg": 0.1}), ("buses/2/v_max", 1.1), ("units", "pu")]
)
def test_records_noise_limits_and_units_may_change(path, value):
    assert validate_definition(example(path, value)).conflict_with(validate_definition(EXAMPLE)) is None


FIELDS = FeederDefinition.model_json_schema()
PATHS = [*FIELDS["properties"], "buses/0", "lines/0"]
PATHS += [f"buses/1/{field}" for field in FIELDS["$defs"]["BusDefinition"]["properties"]]
PATHS += [f"lines/0/{field}" for field in FIELDS["$defs"]["LineDefinition"]["properties"]]


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(
    st.sampled_from(PATHS),
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "ab", "school"]),
        lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["id", "v_mag", "period"]), inner),
        max_leaves=3,
    ),
)
def test_any_value_in_any_field_is_usable_or_clearly_refused(path, value):
    try:
        outcome = parse_definition(json.dumps(example(path, value)).encode())
    except ServiceError as error:
        outcome = error
    if isinstance(outcome, ServiceError):
        assert (outcome.status, bool(outcome.detail)) == (422, True)
    else:
        assert np.isfinite(outcome.channels.scale).all()
        assert len(outcome.limits().buses) == 3
