"""Samples and shares of a feeder that lists its meters."""

import json

import numpy as np
import pytest

from service.errors import ServiceError
from service.feeder.definition import validate_definition
from service.feeder.joining import Joiner, health
from service.feeder.layouts import Framing
from service.feeder.samples import decode_json, decode_rows
from tests.service.feeder.streams import NOW, START, SUBSTATION, Join, chain, decode, table

FEEDER = validate_definition(SUBSTATION | {"units": "pu"})
# Each reading is its column's number, from 1. The bus counts its injection as a load.
READINGS = {"hv": ([1, 2, 3], []), "tx": ([4, 5], [6, 7]), "pump": ([], [-8, -9, -10]), "tie": ([], [11])}
WHOLE = list(range(1, 12))


def share(*meters, second=0):
    sample = {"t": START + second, "meters": list(meters)}
    for place, name in enumerate("vi"):
        if values := [value for meter in meters for value in READINGS[meter][place]]:
            sample[name] = {"re": values, "im": [0] * len(values)}
    return sample


def rows(*values):
    return np.array([START, *np.array(values, complex).view(float)]).tobytes()


def read(decoded, definition=FEEDER):
    assert not decoded.rejected
    return np.nan_to_num(table(decoded, definition)[1][0].real).tolist()


def with_meters(*meters):
    by_id = {meter["id"]: meter for meter in SUBSTATION["meters"]}
    listed = [by_id[meter] if isinstance(meter, str) else meter for meter in meters]
    return validate_definition(SUBSTATION | {"units": "pu", "meters": listed})


def test_a_whole_sample_has_the_meters_voltages_and_then_their_currents():
    assert read(decode([share(*READINGS) | {"meters": None}], FEEDER)) == WHOLE
    assert read(decode_rows(rows(1, 2, 3, 4, 5, 6, 7, -8, -9, -10, 11), FEEDER, NOW)) == WHOLE


@pytest.mark.parametrize("named", [["tie,tx,hv"], ["tie", "tx", "hv"]])
def test_a_share_follows_the_order_in_which_it_names_its_meters(named):
    expected = [1, 2, 3, 4, 5, 6, 7, 0, 0, 0, 11]
    assert read(decode([share("tie", "tx", "hv")], FEEDER)) == expected
    assert read(decode_rows(rows(4, 5, 1, 2, 3, 11, 6, 7), FEEDER, NOW, Framing(named))) == expected
    body = json.dumps({"samples": [share("tie", "tx", "hv") | {"meters": None}]}).encode()
    assert read(decode_json(body, FEEDER, NOW, Framing(named))) == expected


def test_a_meter_whose_id_has_a_comma_can_be_named():
    feeder = with_meters("hv", {"id": "hv,2", "bus": "lv", "phases": "a"})
    assert read(decode_rows(rows(4, 5), feeder, NOW, Framing(["hv,2"])), feeder) == [0, 0, 0, 4, -5]


def test_a_feeder_that_lists_no_meters_has_one_named_after_each_bus():
    assert read(decode_rows(rows(2, 4), chain(2), NOW, Framing(["b1"])), chain(2)) == [0, 2, 0, 4]


def test_rows_that_state_their_widths_may_leave_out_what_json_may():
    feeder = chain(3, b1={"meter": "voltage"})
    assert read(decode_rows(rows(1, 2, 3, 4, 6), feeder, NOW, Framing((), 3, 2)), feeder) == [1, 2, 3, 4, 0, 6]
    (rejected,) = decode_rows(rows(1, 2, 3, 4, 5, 6), feeder, NOW, Framing((), 2, 4)).rejected
    assert "v has 2 values, but the feeder has 3 nodes" in rejected["detail"]


@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        ({"meters": ["TX"]}, "unknown_meter", 'no meter "TX"; it has ["hv", "tx", "pump", "tie"]'),
        ({"meters": ["lv"]}, "unknown_meter", 'bus "lv" has ["tx", "pump", "tie"]'),
        ({"meters": None, "buses": ["grid"]}, "invalid_sample", 'not "buses"; bus "grid" has ["hv"]'),
        ({"buses": ["lv"]}, "invalid_sample", "both"),
        ({"meters": "tx"}, "invalid_sample", "a list of meter ids"),
        ({"meters": [["tx"]]}, "invalid_sample", "a list of meter ids"),
        ({"meters": []}, "invalid_sample", "a list of meter ids"),
        ({"meters": ["tx", "tx"]}, "invalid_sample", 'meter "tx" is listed twice'),
        ({"meters": ["pump"]}, "wrong_length", 'v has 2 values, but its meters ["pump"] have no voltages'),
        ({"meters": None}, "wrong_length", 'have 5 voltages; list the meters it covers in "meters"'),
        ({"i": {"re": [1, 1], "im": [0, None]}}, "half_phasor", 'the phase a current of meter "tx"'),
    ],
)
def test_a_misused_share_is_refused_with_its_cause(change, code, words):
    decoded = decode([share("tx"), share("tx") | change], FEEDER)
    assert (decoded.accepted, decoded.rejected[0]["code"]) == (1, code)
    assert words in decoded.rejected[0]["detail"]


@pytest.mark.parametrize(
    ("named", "code", "words"),
    [
        (["tx,nobody"], "unknown_meter", '"nobody"'),
        (["tx,tx"], "invalid_parameter", "twice"),
        (["hv"], "wrong_length", "a row is 56 bytes"),
        ([], "wrong_length", "name them in ?meters="),
    ],
)
def test_misnamed_rows_are_refused_whole(named, code, words):
    with pytest.raises(ServiceError) as raised:
        decode_rows(rows(4, 5, 6, 7), FEEDER, NOW, Framing(named))
    assert raised.value.code == code
    assert words in raised.value.detail


def test_one_of_several_meters_at_a_bus_falls_silent_alone():
    join = Join(definition=FEEDER)
    join.send([share(meter, second=k) for k in range(20) for meter in READINGS if meter != "pump" or k < 2])
    assert (join.rows[0].real.tolist(), join.news) == (WHOLE, [("meter_silent", "pump")])
    (problem,) = join.problems
    assert (problem.meter, problem.bus) == ("pump", "lv")
    assert problem.detail.startswith('meter "pump" has sent nothing since')


def test_a_new_list_of_meters_keeps_what_waits_and_who_is_silent():
    join = Join(definition=FEEDER)
    join.send([share("hv", "tx", "tie", second=k) for k in range(20)] + [share("tx", "tie", second=20)])
    renamed = SUBSTATION["meters"][3] | {"id": "link"}
    join.definition = with_meters({"id": "new", "bus": "grid", "phases": "a"}, renamed, "pump", "tx", "hv")
    join.keep(join.joiner.redefine(join.definition.channels, 10))
    facts, arrays = join.joiner.to_state()
    join.joiner = Joiner(join.definition.channels, 10)
    join.joiner.restore(facts, arrays)
    assert [problem.meter for problem in join.problems] == ["pump"]
    assert health.last_seen(join.joiner) == {
        "new": None,
        "link": START + 20,
        "pump": None,
        "tx": START + 20,
        "hv": START + 19,
    }

    newcomer = {"t": START + 20, "meters": ["new"], "v": {"re": [12], "im": [0]}, "i": {"re": [13], "im": [0]}}
    join.send([share("tx", second=19), share("hv", second=20), newcomer])
    assert (join.seconds[-1], join.tally.duplicate) == (20, 1)
    assert np.nan_to_num(join.rows[-1].real).tolist() == [12, 4, 5, 1, 2, 3, 13, 11, 0, 0, 0, 6, 7]
