"""pandapower's elements as components, checked against the matrix that pandapower itself builds."""

import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from service.feeder.definition import validate_definition
from tests.ybus.networks.matrices import assert_same_admittance, declared_admittance
from ybus.networks import read_network
from ybus.refusal import Refusal

TAP = {"tap_side": "hv", "tap_neutral": 1, "tap_pos": 4, "tap_min": -8, "tap_max": 10, "tap_step_percent": 1.5}
RATIO = TAP | {"tap_changer_type": "Ratio"}
SECOND = {"tap2_side": "lv", "tap2_neutral": 0, "tap2_pos": -2, "tap2_min": -2, "tap2_max": 2, "tap2_step_percent": 2.5}
TABULAR = TAP | {"tap_changer_type": "Tabular", "tap_dependency_table": True, "id_characteristic_table": 7}
TABLE = {"id_characteristic": 7, "step": [3, 4], "voltage_ratio": [1.02, 1.04], "angle_deg": [1.0, 2.0]} | {
    f"{name}{side}_percent": values
    for side in ("", "_hv", "_mv", "_lv")
    for name, values in (("vk", [11.0, 13.0]), ("vkr", [0.3, 0.4]))
}
DECLARED_TAP = {"step": 0.015, "lowest": -9, "highest": 9, "position": 3}


def with_transformer(net, **fields):
    net["trafo_characteristic_table"] = pd.DataFrame(TABLE)
    pp.create_transformer_from_parameters(net, 0, 1, 10, 115, 20.5, 0.5, 10, 20, 0.6, name="spare", **fields)
    return net


def taps(model):
    return [winding["tap"] for each in model["transformers"] for winding in each["windings"] if "tap" in winding]


@pytest.mark.parametrize(
    ("fields", "declared", "noted"),
    [
        (RATIO | {"parallel": 2}, True, None),
        (RATIO | {"tap_side": "lv", "leakage_resistance_ratio_hv": 0.2, "leakage_reactance_ratio_hv": 0.9}, True, None),
        (TAP, False, "pandapower ignores"),
        (TAP | {"tap_changer_type": "Tabular"}, False, "pandapower ignores"),
        (RATIO | SECOND, True, "pandapower ignores"),
        (RATIO | SECOND | {"tap2_changer_type": "Ratio"}, True, "fixed where they stand"),
        (TABULAR, False, "fixed where they stand"),
        (RATIO | {"tap_side": "lv", "tap_changer_type": "Symmetrical", "tap_step_degree": 90}, False, "fixed"),
        (TAP | {"tap_changer_type": "Ideal"}, False, "fixed"),
        ({"shift_degree": 7.5}, False, None),
    ],
)
def test_a_transformer_beside_another_has_pandapowers_matrix(read, net, fields, declared, noted):
    with_transformer(net, **fields)
    for column in net.trafo.columns[net.trafo.columns.str.startswith("leakage")]:
        net.trafo[column] = net.trafo[column].fillna(0.5)
    imported = read(net)
    assert_same_admittance(imported.model, net)
    assert taps(imported.model) == [DECLARED_TAP] * declared
    assert [noted in note for note in imported.model_notes] == [True] * bool(noted)


def test_parallel_transformers_keep_their_own_shifts_in_the_simulation_too(read, net):
    imported = read(with_transformer(net, shift_degree=30))
    assert_same_admittance(imported.model, net)
    np.testing.assert_allclose(imported.grid.admittance, declared_admittance(imported.model)[0], atol=1e-9)


def test_a_file_from_before_tap_changers_had_types_is_read_as_pandapower_upgrades_it(net, tmp_path):
    with_transformer(net, **TAP).trafo.drop(columns="tap_changer_type", inplace=True)
    for version, declared in (("2.14.11", [DECLARED_TAP]), (pp.__format_version__, [])):
        net.version = net.format_version = version
        pp.to_json(net, str(tmp_path / "net.json"))
        model = read_network(tmp_path / "net.json").model
        assert_same_admittance(model, pp.from_json(str(tmp_path / "net.json")))
        assert taps(model) == declared


def test_a_position_that_its_table_lacks_is_refused(read, net):
    with pytest.raises(Refusal, match=r'"spare": trafo_characteristic_table has no row for id 7 at step 5'):
        read(with_transformer(net, **TABULAR | {"tap_pos": 5}))


@pytest.mark.filterwarnings("ignore:invalid value encountered in divide")
@pytest.mark.parametrize(
    ("loss_side", "fields", "open_at"),
    [
        (None, RATIO, None),
        ("mv", RATIO | {"tap_side": "mv", "tap_at_star_point": True, "tap_step_degree": 0}, None),
        ("lv", RATIO | {"tap_side": "lv"}, 5),
        ("hv", TABULAR | {"tap_at_star_point": True}, None),
        ("star", RATIO | {"tap_at_star_point": True}, None),
    ],
)
def test_a_three_winding_transformer_is_one_component_with_pandapowers_matrix(read, net, loss_side, fields, open_at):
    net["trafo_characteristic_table"] = pd.DataFrame(TABLE)
    buses = pp.create_buses(net, 2, [30, 10], name=["works", "yard"])
    nameplate = (115, 31, 10.5, 40, 25, 15, 10, 11, 12, 0.3, 0.31, 0.32, 35, 0.9)
    pp.create_transformer3w_from_parameters(net, 0, *buses, *nameplate, shift_lv_degree=150, name="t", **fields)
    if loss_side:
        net.trafo3w["loss_side"] = loss_side
    if open_at:
        pp.create_switch(net, open_at, 0, "t3", closed=False)
    model = read(net).model
    assert_same_admittance(model, net)
    (transformer,) = model["transformers"]
    assert (transformer["id"], transformer["rating"], len(transformer["windings"])) == ("t", 40, 3)
    assert len(model["buses"]) == 6 + bool(open_at)


def test_switches_are_lines_and_a_cable_that_is_open_at_one_end_stays_charged(read, net):
    net.line["c_nf_per_km"] = 250.0
    pp.create_switch(net, 2, pp.create_bus(net, 20, name="annex"), "b", name="coupler", in_ka=0.63)
    model = read(net).model
    assert_same_admittance(model, net)
    coupler = {"id": "coupler", "from": "mill", "to": "annex", "switch": True, "i_max": 630, "normal": "closed"}
    assert model["lines"][0] == pytest.approx(coupler)
    assert model["buses"][-1] == {"id": "line.2 at farm", "base_kv": 20, "kind": "junction", "meter": "none"}
    assert model["lines"][1]["b"] == pytest.approx(2 * 250e-9 * 100 * np.pi)
    net.switch["closed"], model["lines"][-1]["normal"] = True, "closed"
    assert_same_admittance(model, net, tolerance=1e-5)


def test_shunts_are_capacitors_with_their_steps_or_reactors(read, net):
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.2, -0.7], "p_mw": [0.001, 0.002]}
    )
    pp.create_shunt(net, 1, -0.3, step=2, max_step=3, name="bank")
    pp.create_shunt(net, 2, -0.4, vn_kv=40, in_service=False)
    pp.create_shunt(net, 2, 0.5, p_mw=0.01, name="bank", max_step=2**31)
    pp.create_shunt(net, 3, -1, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0)
    model = read(net).model
    assert_same_admittance(model, net)
    found = [(each["id"], np.round(each["steps"], 9).tolist(), each["on"]) for each in model["capacitors"]]
    assert found == [("shunt.0", [0.3] * 3, 2), ("shunt.1", [0.1], 0), ("shunt.3", [0.2, 0.5], 2)]
    assert model["reactors"][0] == pytest.approx({"id": "shunt.2", "bus": "mill", "p": 0.01, "q": 0.5})


def test_limits_are_those_that_pandapowers_optimiser_keeps_and_its_fillers_are_none(read, net):
    pp.create_bus(net, 20, name="solar", min_vm_pu=0.92, max_vm_pu=1.08)
    pp.create_line_from_parameters(net, 3, 4, 1, 0.2, 0.1, 0, 0.3, max_loading_percent=60, name="spur")
    pp.create_gen(net, 4, 0.1, controllable=True, min_vm_pu=0.9, max_vm_pu=1.03)
    pp.create_gen(net, 2, 0.1, controllable=False)
    pp.create_ext_grid(net, 3)
    net.trafo["max_loading_percent"] = 80.0
    assert net.bus.max_vm_pu[1] == 2
    imported = read(net)
    for document in (imported.model, json.loads(json.dumps(imported.definition()))):
        definition = validate_definition(document)
        assert [(bus.v_min, bus.v_max) for bus in definition.buses[1:]] == [(0.95, 1.05)] * 3 + [(0.92, 1.03)]
        assert [bus.control for bus in definition.buses[2:]] == ["fixed", "fixed", "voltage"]
        amps = {line.to_bus: line.i_max for line in definition.lines}
        assert (amps["mill"], amps["solar"]) == pytest.approx((300, 180))
        assert amps["substation"] == pytest.approx(0.8 * 25e3 / 110 / 3**0.5)
