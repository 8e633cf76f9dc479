import re
import sys

import pytest

from simulator import Circuit, ieee_13_with_equipment
from tests.opendss import ASSORTED, Oracle
from ybus.refusal import Refusal
from ybus.simulate import circuits


@pytest.mark.long
def test_a_master_file_is_simulated_and_its_export_corrects_it(run, client, feeder, tmp_path):
    options = "--fast", "--steps", 3000, "--stretch", "TRUNK:1.5", "--capacitor-period", 0
    summary = run("simulate", ASSORTED, "--feeder", feeder, *options, "--open", "capacitor.delta@2600")
    assert re.search(r"Reported +sample 260\d: capacitor switched: capacitor.delta", summary)
    assert re.search(r"Accused +line.trunk is [\d.]+ % off its record \(truly 50", summary)

    run("export", feeder, "--fresh", "--out", tmp_path / "edits.dss")
    edited, real = Oracle(ASSORTED, f'redirect "{tmp_path / "edits.dss"}"'), Oracle(ASSORTED)
    nodes = [("end", phase) for phase in "abc"]
    recorded = real.volts(nodes)
    taps = {each.id: each.position for each in client.topology(feeder).equipment}
    turns = 1 + 0.00625 * taps["transformer.three"]
    real.do(
        "line.trunk.geometry=pole length=3 units=mi", "open capacitor.delta 1", f"transformer.three.wdg=1 tap={turns}"
    )
    assert abs(edited.volts(nodes) - real.volts(nodes)).max() < 0.1 * abs(recorded - real.volts(nodes)).max()


def test_the_built_in_feeder_needs_no_extra(run, feeder, monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    summary = run("simulate", "ieee13-equipment", "--feeder", feeder, "--fast", "--steps", 200, "--meters", 3)
    assert "5 of 5 taps and capacitors" in summary


def test_meters_are_all_a_few_or_those_of_a_file(tmp_path):
    circuit = Circuit(ieee_13_with_equipment())
    (path := tmp_path / "meters.csv").write_text("id,bus,through\nhead,650,SUBSTATION\n")
    assert len(circuits.named_meters(circuit, None)) == len(circuit.definition["buses"])
    assert [meter.through for meter in circuits.named_meters(circuit, "3")] == [None, "671-692", "632-671"]
    assert [(meter.bus, meter.through) for meter in circuits.named_meters(circuit, str(path))] == [
        ("650", "substation")
    ]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--blind"], "--blind does not apply"),
        (["--meters", "0"], "--meters is all, a number from 1 or a file"),
        (["--meters", "40"], "places for only"),
        (["--stretch", "632-671:nan"], "LINE:FACTOR"),
        (["--open", "absent@3"], 'no line or transformer or capacitor "absent"'),
        (["--fail", "nowhere@3"], "is no meter"),
    ],
)
def test_options_that_do_not_suit_are_refused(run, options, cause):
    with pytest.raises(Refusal, match=cause):
        run("simulate", "ieee13-equipment", "--fast", "--steps", 10, *options)


def test_a_case_too_large_for_a_meter_on_each_bus_gets_a_few(run, client, feeder, tmp_path):
    buses = "".join(f"{k} {1 + 2 * (k == 1)} 0.004 0.001 0 0 1 1 0 12.47 1 1.1 0.9;\n" for k in range(1, 601))
    branches = "".join(f"{k // 2} {k} 0.002 0.003 0 0 0 0 0 0 1 -360 360;\n" for k in range(2, 601))
    tables = f"mpc.bus = [\n{buses}];\nmpc.gen = [1 0 0 9 -9 1 10 1 9 0];\nmpc.branch = [\n{branches}];\n"
    (case := tmp_path / "tree.m").write_text(f"function mpc = tree\nmpc.version = '2';\nmpc.baseMVA = 10;\n{tables}")
    run("simulate", case, "--feeder", feeder, "--fast", "--steps", 100)
    assert len(client.meters(feeder, fresh=True).meters) == 12
