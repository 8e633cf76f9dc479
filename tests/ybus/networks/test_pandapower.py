import json
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as cases
import pandas as pd
import pytest

from service.feeder.definition import validate_definition
from simulator import EXACT, Gaussian, Simulation
from tests.ybus.networks.matrices import assert_same_admittance
from ybus.commands import init
from ybus.networks import read_network
from ybus.refusal import Refusal


def assert_same_voltages(imported, net):
    grid = imported.grid
    for bus, der in grid.ders.items():
        grid = grid.with_bus(bus, der=replace(der, spread=0))
    ours = np.abs(Simulation(grid, loads=Gaussian(0), meters=EXACT).run().v[0])
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    theirs = dict(zip(net.bus.name.astype(str), net.res_bus.vm_pu, strict=True))
    real = [k for k, bus in enumerate(grid.buses) if bus.id not in imported.unmetered]
    assert ours[real] == pytest.approx([theirs[grid.buses[k].id] for k in real], abs=1e-7)
    validate_definition(imported.definition(records=0))


def test_a_network_of_five_voltage_levels_has_pandapowers_voltages(read):
    net = cases.example_multivoltage()
    net.xward["in_service"] = False
    net.trafo3w[["tap_pos", "tap_changer_type", "pfe_kw", "i0_percent"]] = [2, "Ratio", 30.0, 0.5]
    imported = read(net)
    assert_same_voltages(imported, net)
    assert_same_admittance(imported.model, net)


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_taps_magnetising_parallel_branches_and_shunts_have_pandapowers_voltages(read, net, side):
    tap = {"tap_side": side, "tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 0, 1, 10, 115, 20.5, 0.5, 10, 20, 0.6, parallel=2, **tap)
    pp.create_line_from_parameters(net, 2, 1, 3, 0.3, 0.4, 250, 0.2, parallel=2)
    net.line["c_nf_per_km"] = 250
    pp.create_shunt(net, 3, -0.4, vn_kv=21, step=2, max_step=2)
    pp.create_ward(net, 2, 0.1, 0.1, 0.2, 0.3)
    pp.create_motor(net, 3, 0.2, 0.8, efficiency_percent=90)
    pp.create_sgen(net, 3, 0.5, 0.1, scaling=0.5)
    pp.create_storage(net, 2, -0.3, 1)
    pp.create_switch(net, 3, pp.create_bus(net, 20, name="barn"), "b", z_ohm=0.5)
    pp.create_gen(net, 4, 0.4, vm_pu=1.0)
    imported = read(net)
    assert_same_voltages(imported, net)
    assert_same_admittance(imported.model, net)
    assert imported.definition()["structure"] == "symmetric"
    assert 'trafo 0 "main" with trafo 1' in imported.notes[0]


def test_the_definition_has_every_switchable_line_with_its_record_and_limit(read, net):
    pp.create_sgen(net, 3, 0.5, controllable=True, min_q_mvar=-1, max_q_mvar=1)
    imported = read(net)
    definition = imported.definition(records=0)
    assert imported.notes == []
    assert (definition["units"], definition["base_kv"], definition["structure"]) == ("si", 110, "laplacian")
    assert [(bus["id"], bus["kind"], bus.get("base_kv")) for bus in definition["buses"]] == [
        ("grid", "slack", None),
        ("substation", "junction", 20),
        ("mill", "load", 20),
        ("farm", "der", 20),
    ]
    farm = definition["buses"][3]
    assert (farm["control"], farm["q_min"], farm["q_max"]) == ("power", pytest.approx(-1.2), pytest.approx(0.8))
    tie, transformer = definition["lines"][2:]
    assert tie == pytest.approx({"from": "substation", "to": "farm", "r": 0.6, "x": 0.3, "i_max": 300})
    assert transformer["r"] == pytest.approx(0.003 * 110**2 / 25)
    assert not imported.grid.line("substation", "farm").closed


def test_a_closed_coupler_merges_its_buses_and_an_open_one_is_a_line_with_no_record(read, net):
    annex = pp.create_bus(net, 20, name="annex")
    pp.create_load(net, annex, 1)
    pp.create_switch(net, 2, annex, "b")
    pp.create_switch(net, 3, pp.create_bus(net, 20, name="spare"), "b", closed=False)
    imported = read(net)
    assert '"annex" into "mill"' in imported.notes[0]
    assert imported.grid.bus("mill").load == pytest.approx(0.3 + 0.05j)
    assert {"from": "farm", "to": "spare"} in imported.definition(records=0)["lines"]


def test_what_cannot_be_modelled_is_named_and_its_bus_is_no_junction(read, net):
    pp.create_svc(net, 1, 1, -10, 1, 145, name="compensator")
    pp.create_bus(net, 20, name="ruin", in_service=False)
    pp.create_bus(net, 20, name="island")
    net.trafo["shift_degree"] = 155
    imported = read(net)
    for named in ('svc 0 "compensator"', '"ruin"', '"island"', 'trafo 0 "main" (5°)'):
        assert any(named in note for note in imported.notes)
    assert imported.definition()["buses"][1]["kind"] == "load"


@pytest.mark.parametrize(
    ("degrees", "group", "connection"),
    [(150, None, "Dyn5"), (150, "Yzn", "Dyn5"), (-30, "YNd5", "YNd11"), (180, "Dyn", "YNyn6"), (0, "YNyn0", None)],
)
def test_a_transformers_shift_is_declared_as_its_vector_group(read, net, degrees, group, connection):
    net.trafo["shift_degree"], net.trafo["vector_group"] = degrees, group
    imported = read(net)
    assert imported.definition()["lines"][-1].get("connection") == connection
    assert imported.notes == []
    pp.runpp(net, numba=False, calculate_voltage_angles=True, init="dc")
    v = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()
    power = -(net.res_bus.p_mw + 1j * net.res_bus.q_mvar).to_numpy() / net.sn_mva
    np.testing.assert_allclose(v * (imported.grid.admittance @ v).conj(), power, atol=1e-7)


def test_profiles_rows_named_by_text_and_nan_in_a_type_change_nothing(read, net):
    plain = read(net).definition(records=0)
    net["profiles"] = {"load": pd.DataFrame({"H0": np.linspace(0, 1, 400_000)})}
    net["loadcases"] = pd.DataFrame({"pload": [1.0, 0.1]}, index=["hL", "n1"])
    net.load.index = ["mill's", "farm's"]
    net.std_types["line"]["odd"] = {"r_ohm_per_km": 0.1, "q_mm2": float("nan")}
    assert read(net).definition(records=0) == plain


def test_each_source_has_its_own_feeder(read, net):
    other, beyond = pp.create_buses(net, 2, 20, name=["other", "beyond"])
    pp.create_ext_grid(net, other)
    pp.create_lines_from_parameters(net, [other, beyond], [beyond, 3], 1, 0.2, 0.1, 0, 0.3, in_service=[True, False])
    assert len(read(net).grid.buses) == 4
    assert 'which --slack selects: "other"' in read(net).notes[0]
    assert [bus.id for bus in read(net, "other").grid.buses] == ["other", "beyond"]


def test_buses_with_no_name_or_the_same_name_get_ids_of_their_own(read, net):
    net.bus["name"] = [None, "Zürich", "A", "A"]
    assert [bus.id for bus in read(net).grid.buses] == ["0", "Zürich", "A (2)", "A (3)"]


def test_no_module_that_the_file_names_is_imported(net, tmp_path, monkeypatch):
    (tmp_path / "named_by_the_file.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "net.json").write_text(pp.to_json(net).replace("pandas.core.frame", "named_by_the_file"))
    assert len(read_network(tmp_path / "net.json").grid.buses) == 4


@pytest.mark.parametrize(
    ("table", "field", "value", "cause"),
    [
        ("line", "to_bus", 99, "line 0: its to_bus is 99, which the bus table lacks"),
        ("line", "r_ohm_per_km", None, "line 0 has no r_ohm_per_km"),
        ("line", "length_km", "2,5", 'length_km must be a number, not "2,5"'),
        ("line", "in_service", "no", "in_service must be true or false"),
        ("bus", "vn_kv", 0, 'bus 0 "grid": vn_kv must be above zero'),
        ("line", "r_ohm_per_km", 1e308, "too large or too small"),
        ("trafo", "vkr_percent", 50, "vkr_percent is above vk_percent"),
        ("ext_grid", "in_service", False, "name the slack with --slack"),
    ],
)
def test_a_bad_value_is_refused_by_name(small_original, tmp_path, table, field, value, cause):
    document = json.loads(pp.to_json(small_original))
    frame = json.loads(document["_object"][table]["_object"])
    frame["data"][0][frame["columns"].index(field)] = value
    document["_object"][table]["_object"] = json.dumps(frame)
    (tmp_path / "net.json").write_text(json.dumps(document))
    with pytest.raises(Refusal, match=cause):
        read_network(tmp_path / "net.json")


@pytest.mark.parametrize(
    ("name", "cause"), [("a.json", "not a pandapower network"), ("a.p", "pickle"), ("a.xlsx", "expected pandapower")]
)
def test_other_files_are_refused(tmp_path, name, cause):
    (tmp_path / name).write_text('{"buses": []}')
    with pytest.raises(Refusal, match=cause):
        read_network(tmp_path / name)


def test_a_feeder_definition_in_place_of_its_network_is_recognised(tmp_path):
    (tmp_path / "feeder.json").write_text('{"units": "pu", "buses": []}')
    with pytest.raises(Refusal, match=r"is a feeder definition.*--definition"):
        read_network(tmp_path / "feeder.json")


def test_init_lists_open_lines_last_even_after_transformers(net, tmp_path, capsys):
    pp.to_json(net, str(tmp_path / "net.json"))
    init.command(tmp_path / "net.json")
    ends = [(line["from"], line["to"]) for line in json.loads(capsys.readouterr().out)["lines"]]
    assert ends == [("substation", "mill"), ("mill", "farm"), ("grid", "substation"), ("substation", "farm")]
