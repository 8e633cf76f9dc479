from collections import Counter

import numpy as np
import pytest

from service.feeder.definition import validate_definition
from simulator.c37118 import Pmu, Stream
from ybus.c37118 import Decoder
from ybus.gateway.buffer import Arrival
from ybus.gateway.config import MeterConfig
from ybus.gateway.mapping import Mapping, MappingError

DEFINITION = validate_definition(
    {
        "units": "si",
        "base_kv": 4.16,
        "base_mva": 1,
        "buses": [
            {"id": "sub", "kind": "slack", "phases": "abc"},
            {"id": "mill", "phases": "ca"},
            {"id": "farm", "phases": "a", "meter": "voltage"},
        ],
        "lines": [{"from": "sub", "to": "mill"}, {"from": "mill", "to": "farm"}],
    }
)
VOLTS, AMPS = ["V1LPM", "VALPM", "VBLPM", "VCLPM"], ["I1PM", "IAPM", "IBPM", "ICPM"]
PHASORS = [2400, 2401, 2402, 2403, 10, 11, 12, 13]


def mapped(pmus, meters=(), phasors=None, stats=None, definition=DEFINITION, accept=()):
    """The real parts of each share, by its buses, and the drops."""
    stream = Stream(7, pmus)
    wire = stream.configuration_frame(0) + stream.data_frame(5, phasors or [PHASORS] * len(pmus), stats)
    (data,) = Decoder().feed(wire)
    drops = Counter()
    shares = Mapping(definition, [MeterConfig(**meter) for meter in meters]).shares(Arrival("pdc", data, accept), drops)
    return {
        tuple(s["meters" if definition.meters else "buses"]): {q: s[q]["re"] for q in "vi" if q in s} for s in shares
    }, drops


def pmu(name, idcode=1):
    return Pmu(name, idcode, VOLTS, AMPS)


def test_a_station_named_like_a_bus_gives_that_buss_phases_in_its_order_and_only_what_it_meters():
    shares, drops = mapped([pmu("MILL"), pmu("farm")])
    assert shares == {("mill",): {"v": [2403, 2401], "i": [13, 11]}, ("farm",): {"v": [2401]}}
    assert not drops


def test_meters_choose_stations_channels_and_scales_and_two_may_share_a_bus():
    meters = [
        {"bus": "mill", "station": "Bay 2", "v": ["vblpm", "V1LPM"], "i": []},
        {"bus": "mill", "station": 9, "v": [], "i_scale": -2},
    ]
    assert mapped([pmu("Bay 2"), pmu("Bay 3", 9)], meters)[0] == {("mill",): {"v": [2402, 2400], "i": [-26, -22]}}


def test_a_bad_status_costs_its_own_station_a_missing_phasor_only_itself_and_a_trigger_nothing():
    phasors = [PHASORS, [*PHASORS[:7], np.nan]]
    shares, drops = mapped([pmu("sub"), pmu("mill")], phasors=phasors, stats=[0x2000, 0x0800])
    assert shares == {("mill",): {"v": [2403, 2401], "i": [None, 11]}}
    assert drops == {
        'frames of station "sub": clock not synchronised': 1,
        'phasors that station "mill" marked as missing': 1,
    }


@pytest.mark.parametrize(
    ("pmus", "meters", "cause"),
    [
        ([pmu("spare")], [], 'station "spare" (IDCODE 1), which no [[meter]] or bus is named for'),
        ([pmu("farm")], [{"bus": "farm", "v": "VX"}], 'no channels named "VX", among "V1LPM"'),
        ([Pmu("farm", 1, ["VALPM", "VAZPM"], [*AMPS, "x", "y"])], [], "2 channels are named like a phase a voltage"),
        ([pmu("farm")], [{"bus": "farm", "v": "IAPM"}], 'channel "IAPM" is a current by the stream'),
        ([Pmu("farm", 1, [], [*VOLTS, *AMPS])], [], 'channel "VALPM" is a current by the stream'),
        ([pmu("farm")], [{"bus": "farm", "source": "other"}], "no [[meter]]"),
    ],
)
def test_what_cannot_be_mapped_is_never_guessed_and_is_reported(pmus, meters, cause):
    shares, drops = mapped(pmus, meters)
    assert not shares
    assert cause in "".join(drops)


def test_a_voltage_far_from_one_per_unit_is_pointed_out(caplog):
    mapped([pmu("farm")], [{"bus": "farm", "v_scale": 1e-3}])
    assert 'bus "farm" reads 0.001 per unit' in caplog.text


@pytest.mark.parametrize(
    ("meter", "message"),
    [
        ({"bus": "mil"}, "does not have"),
        ({"bus": "sub", "v": "VA"}, "phases abc"),
        ({"bus": "farm", "i": "IA"}, "no current"),
    ],
)
def test_a_meter_that_does_not_fit_the_feeder_is_refused(meter, message):
    with pytest.raises(MappingError, match=message):
        Mapping(DEFINITION, [MeterConfig(**meter)])


LISTED = validate_definition(
    DEFINITION.document()
    | {
        "meters": [
            {"id": "busbar", "bus": "sub", "measures": "voltage", "voltage": "line_to_line"},
            {"id": "bay 1", "bus": "sub", "measures": "current", "through": "sub-mill", "reversed": True},
            {"id": "M7", "bus": "mill", "phases": "c"},
        ]
    }
)


def test_listed_meters_take_their_own_quantities_and_phases_and_several_may_share_a_station():
    relay = Pmu("relay", 1, ["VA", "VCA", "VAB", "VBC"], AMPS)
    meters = [{"id": "busbar", "station": "relay"}, {"id": "BAY 1", "station": 1}]
    shares, drops = mapped([relay, pmu("m7", 2)], meters, definition=LISTED)
    assert shares == {
        ("busbar",): {"v": [2402, 2403, 2401]},
        ("bay 1",): {"i": [11, 13]},
        ("M7",): {"v": [2403], "i": [13]},
    }
    assert not drops


def test_a_bus_stands_for_its_meter_only_if_it_has_just_one():
    assert list(mapped([pmu("mill")], [{"bus": "mill"}], definition=LISTED)[0]) == [("M7",)]
    with pytest.raises(MappingError, match='has 2 meters; give the id of one, such as "busbar", "bay 1"'):
        Mapping(LISTED, [MeterConfig(bus="sub")])


@pytest.mark.parametrize(("stat", "doubt"), [(0x0200, "modified"), (0x0140, "time_quality"), (0x0010, "time_quality")])
def test_modified_data_and_a_poor_clock_are_dropped_unless_accepted(stat, doubt):
    assert not mapped([pmu("farm")], stats=[stat])[0]
    assert mapped([pmu("farm")], stats=[stat], accept=[doubt])[0] == {("farm",): {"v": [2401]}}
