import pytest

from service.feeder.definition import validate_definition
from service.feeder.plausibility import warnings
from simulator import feeder_33, feeder_definition, grid_d, grid_t, ieee_13
from tests.service.feeder.streams import SUBSTATION
from tests.service.feeder.test_definition import EXAMPLE, example
from tests.service.feeder.test_reporting import MODEL
from tests.shared import shared_path
from ybus.networks.opendss import read_master

RECORDED = SUBSTATION | {"lines": [line | {"r": 1.2, "x": 6} for line in SUBSTATION["lines"]]}
PER_UNIT = example("units", "pu")
UTILITY = example("buses/0/base_kv", 230, MODEL.document())


def doubts(document):
    return {warning.code: warning.detail for warning in warnings(validate_definition(document))}


@pytest.mark.parametrize("units", ["pu", "si"])
@pytest.mark.parametrize("grid", [grid_d, grid_t, feeder_33, ieee_13])
def test_published_grids_get_no_warning(grid, units):
    assert doubts(feeder_definition(grid(), units=units, records=0)) == {}


@pytest.mark.parametrize("document", [EXAMPLE, RECORDED, UTILITY, PER_UNIT | {"base_kv": 400, "base_mva": 1000}])
def test_sound_definitions_get_no_warning(document):
    assert doubts(document) == {}


@pytest.mark.parametrize(
    ("base", "path", "value", "code", "words"),
    [
        (EXAMPLE, "base_kv", 12660, "implausible_base_kv", "if that is in volts, give 12.66"),
        (EXAMPLE, "base_kv", 480, "implausible_base_kv", "give 0.48"),
        (EXAMPLE, "base_kv", 7.2, "implausible_base_kv", "between lines, 12.47"),
        (EXAMPLE, "base_kv", 0.01266, "implausible_base_kv", "12.66 V"),
        (RECORDED, "buses/1/base_kv", 400, "implausible_base_kv", 'bus "lv": base_kv is 400'),
        (EXAMPLE, "base_mva", 10_000, "implausible_base_mva", "in kVA, give 10"),
        (EXAMPLE, "base_mva", 500_000, "implausible_base_mva", "in VA, give 0.5"),
        (EXAMPLE, "lines/0/r", -0.49, "negative_resistance", 'line "substation"–"school"'),
        (EXAMPLE, "lines/0/x", -0.25, "negative_reactance", "g and b"),
        (EXAMPLE, "lines/0/r", 490, "implausible_impedance", "not milliohms"),
        (PER_UNIT, "lines/0/r", 1.5, "implausible_impedance", "if it is in ohms"),
        (RECORDED, "lines/0", RECORDED["lines"][0] | {"r": 0.0016, "x": 0.008}, "implausible_impedance", "by 756.2"),
        (EXAMPLE, "lines/0/tolerance", 10, "implausible_tolerance", "give 0.1"),
        (EXAMPLE, "lines/0/i_max", 0.4, "implausible_current_limit", "not kA"),
        (PER_UNIT, "lines/0/i_max", 400, "implausible_current_limit", "per unit"),
        (EXAMPLE, "buses/2/q_max", 500, "implausible_power_limit", "not kW or kvar"),
        (EXAMPLE, "buses/2/v_max", 7.6, "implausible_voltage_limit", "per unit"),
        (EXAMPLE, "buses/2/v_step", 1, "implausible_voltage_limit", "give 0.01"),
        (EXAMPLE, "noise", {"v_mag": 0.01}, "implausible_noise", "0.01 % is 1e-4"),
        (RECORDED, "meters/0/noise", {"v_abs": 0.5}, "implausible_noise", 'meter "hv": noise.v_abs'),
        (EXAMPLE, "transformer_class", 0.005, "implausible_transformer_class", "give 0.5"),
        (EXAMPLE, "forgetting", 0.01, "implausible_forgetting", "give 0.99"),
        (EXAMPLE, "design", {"target_error": 2}, "implausible_target_error", "give 0.02"),
        (RECORDED, "lines/1/connection", "Dyn1", "phase_shifts_disagree", "leave 60°"),
        (UTILITY, "buses/2/load", 1200, "implausible_power", 'bus "town": its load is 1263; powers are in MW'),
        (UTILITY, "capacitors/0/steps", [600], "implausible_power", "not kW and kvar"),
        (UTILITY, "lines/0/b", 40, "implausible_charging", "not microsiemens"),
        (UTILITY, "transformers/0/x", [8], "implausible_impedance", "give 0.08"),
        (UTILITY, "transformers/0/windings/0/ratio", 55, "implausible_ratio", "its own base_kv"),
        (
            UTILITY,
            "transformers/0/windings/1/tap/regulation",
            {"target": 126, "band": 2},
            "implausible_regulation",
            "1.05",
        ),
        (RECORDED, "meters/0/reversed", True, "no_effect", "measures no current"),
        (RECORDED, "meters/2/through", "t1", "no_effect", 'current "load" is ignored'),
        (RECORDED, "buses/0/meter", "none", "no_effect", 'meter "none" is ignored'),
    ],
)
def test_a_slip_gets_one_warning_with_its_likely_cause(base, path, value, code, words):
    found = doubts(example(path, value, base))
    assert list(found) == [code]
    assert words in found[code]


@pytest.mark.parametrize("master", ["13Bus/IEEE13Nodeckt.dss", "37Bus/ieee37.dss"])
def test_the_ieee_feeders_get_no_warning(master):
    document = read_master(shared_path(f"data/opendss/{master}"), 120).definition
    assert doubts(document | {"meters": [{"id": "head", "bus": document["buses"][0]["id"]}]}) == {}


def test_a_vector_group_behind_a_declared_transformer_closes_no_loop():
    assert doubts(example("lines/0/connection", "Dyn1", UTILITY)) == {}


def test_a_slip_in_every_line_is_said_once():
    document = feeder_definition(feeder_33(), units="si", records=0)
    for line in document["lines"]:
        line["r"] *= -1
    assert doubts(document)["negative_resistance"].endswith(f"(and {len(document['lines']) - 1} more like it)")


def test_20_kv_is_not_taken_for_34_5_kv_from_line_to_neutral():
    assert doubts(example("base_kv", 20, EXAMPLE)) == {}
