"""`ybus check` on a utility's model."""

import json

import pytest
from typer.testing import CliRunner

from service.feeder.definition import validate_definition
from tests.ybus.test_check import APP, NORTH
from ybus.coverage.naming import Naming
from ybus.coverage.typical import Typical


def forked():
    """Two like branches behind a switch each, which a meter at the source cannot tell apart, and a small spur."""
    buses = [{"id": "source", "kind": "slack"}, {"id": "regulated", "kind": "junction"}]
    buses += [{"id": "pole", "load": 0.1}, {"id": "fork", "load": 0.1}, {"id": "hut", "load": 0.02}]
    lines = [{"from": "regulated", "to": "pole", "r": 0.5, "x": 1}, {"from": "pole", "to": "fork", "r": 0.5, "x": 1}]
    lines.append({"id": "fuse", "from": "pole", "to": "hut", "switch": True, "normal": "closed"})
    for side in ("east", "west"):
        buses += [{"id": f"{side}{k}", "load": 0.1} for k in range(10)]
        lines.append({"id": side, "from": "fork", "to": f"{side}0", "switch": True, "normal": "closed"})
        lines += [{"from": f"{side}{k}", "to": f"{side}{k + 1}", "r": 0.1, "x": 0.2} for k in range(9)]
    windings = [{"bus": "source"}, {"bus": "regulated", "tap": {"position": 2}}]
    return {"units": "si", "base_mva": 10, "base_kv": 12.47, "buses": buses, "lines": lines} | {
        "transformers": [{"id": "regulator", "rating": 10, "x": [0.001], "windings": windings}],
        "meters": [{"id": "head", "bus": "source"}, {"id": "fork", "bus": "fork", "measures": "voltage"}],
    }


@pytest.fixture
def check(tmp_path):
    def check(definition, *options):
        (tmp_path / "feeder.json").write_text(json.dumps(definition))
        arguments = ["check", str(tmp_path / "feeder.json"), "--samples", "1000", *options]
        return CliRunner().invoke(APP, arguments, catch_exceptions=False).stdout

    return check


def test_each_operation_and_section_gets_its_verdict(check):
    answer = json.loads(check(forked(), "--json"))
    assert {each["element"]: (each["verdict"], set(each["candidates"])) for each in answer["operations"]} == {
        "regulator": ("named", {"regulator"}),
        "east": ("among_candidates", {"east", "west"}),
        "west": ("among_candidates", {"east", "west"}),
        "fuse": ("unseen", set()),
    }
    (section,) = answer["series"]
    assert (section["buses"], section["identified"]) == (["source", "regulated", "pole", "fork"], True)


def test_suggested_meters_can_be_declared_and_name_what_was_promised(check):
    definition, text = forked(), check(forked(), "--add", "2")
    rows = [row for row in text.splitlines() if row.startswith("{")]
    added = [json.loads(row[: row.rindex("}") + 1]) for row in rows]
    assert "fuse" in {meter["through"] for meter in added}
    assert rows[-1].split()[-2:] == ["4", "0"]
    assert "4 of 4 operations can be named" in check(definition | {"meters": definition["meters"] + added})


def test_a_switch_with_a_meter_through_it_is_named_though_it_feeds_one_load(check):
    buses = [{"id": "source", "kind": "slack"}, {"id": "mill", "load": 1.5}, {"id": "farm", "load": 0.6}]
    lines = [{"id": "main", "from": "source", "to": "mill", "r": 0.8, "x": 2}]
    lines.append({"id": "recloser", "from": "mill", "to": "farm", "switch": True, "normal": "closed"})
    meters = [{"id": "head", "bus": "source", "through": "main"}, {"id": "mill", "bus": "mill", "through": "recloser"}]
    text = check({"units": "si", "base_mva": 5, "base_kv": 12.47, "buses": buses, "lines": lines, "meters": meters})
    assert "1 of 1 operations can be named" in text
    assert "sections" not in text


@pytest.mark.parametrize(("mvar", "expected"), [(0.1, ("unseen", False)), (1, ("unseen", True)), (4, ("named", False))])
def test_a_capacitor_that_exact_records_would_tell_from_a_load_is_borderline(mvar, expected):
    buses = [{"id": "source", "kind": "slack", "phases": "abc"}, {"id": "mill", "phases": "abc", "load": 2}]
    definition = {"units": "si", "base_mva": 5, "base_kv": 12.47, "buses": buses} | {
        "lines": [{"from": "source", "to": "mill", "r": 0.8, "x": 2}],
        "capacitors": [{"id": "bank", "bus": "mill", "steps": [mvar], "on": 1}],
        "meters": [{"id": "head", "bus": "source"}, {"id": "mill", "bus": "mill", "measures": "voltage"}],
    }
    typical = Typical(validate_definition(definition).network())
    (prospect,) = Naming(typical).prospects(typical.live)
    assert (prospect.verdict, prospect.borderline) == expected


def test_an_open_switch_is_judged_by_its_closing(check):
    answer = json.loads(check(forked(), "--json", "--open", "fork,east0"))
    assert [each["action"] for each in answer["operations"] if each["element"] == "east"] == ["closes"]


def test_meters_are_added_in_turn_to_a_feeder_that_is_no_model(check):
    added = json.loads(check(NORTH, "--json", "--add", "2"))["added_meters"]
    assert [(each["bus"], each["identified"]) for each in added] == [("pole", 4), ("farm", 5)]


def test_a_suggested_meter_that_names_nothing_more_is_marked(check):
    assert "No further operation" not in check(forked(), "--add", "2")
    assert "No further operation is named by pmu-" in check(forked(), "--add", "3")


def test_asking_for_more_meters_than_have_a_place_is_answered(tmp_path):
    (tmp_path / "feeder.json").write_text(json.dumps(NORTH))
    result = CliRunner().invoke(APP, ["check", str(tmp_path / "feeder.json"), "--add", "20"])
    assert "--add asks for 20, but only" in result.stderr
