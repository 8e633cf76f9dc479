"""`ybus check`, as a user runs it."""

import json
import math
from copy import deepcopy

import pytest
from typer.testing import CliRunner

from simulator import MICRO_PMU, feeder_definition, generated_feeder
from tests.servers import ybus
from ybus.cli import build_app
from ybus.refusal import Refusal

APP = build_app()
NORTH = {
    "units": "si",
    "base_mva": 10,
    "base_kv": 12.47,
    "buses": [
        {"id": "substation", "kind": "slack"},
        {"id": "tee", "kind": "junction", "meter": "none"},
        {"id": "school"},
        {"id": "pole", "kind": "junction", "meter": "none"},
        {"id": "mill"},
        {"id": "farm", "meter": "none"},
    ],
    "lines": [
        {"from": "substation", "to": "tee", "r": 0.5, "x": 0.9},
        {"from": "tee", "to": "school", "r": 0.8, "x": 0.7},
        {"from": "tee", "to": "pole", "r": 0.4, "x": 0.5},
        {"from": "pole", "to": "mill", "r": 0.9, "x": 0.6},
        {"from": "mill", "to": "farm", "r": 1.5, "x": 0.9},
    ],
}


@pytest.fixture
def check(tmp_path):
    def check(definition, *options, loads=None, text=False, status=0):
        (tmp_path / "feeder.json").write_text(json.dumps(definition))
        if loads is not None:
            (tmp_path / "loads.json").write_text(json.dumps(loads))
            options += ("--loads", tmp_path / "loads.json")
        arguments = ["check", tmp_path / "feeder.json", *options, *([] if text else ["--json"])]
        result = CliRunner().invoke(APP, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output if text else json.loads(result.stdout)

    return check


def joined(*pairs, **fields):
    """A fully metered feeder with no records, whose first bus is the slack."""
    slack, *others = dict.fromkeys(bus for pair in pairs for bus in pair)
    buses = [{"id": slack, "kind": "slack"}, *({"id": bus} for bus in others)]
    return {"units": "pu", "buses": buses, "lines": [{"from": a, "to": b} for a, b in pairs], **fields}


def ends(lines):
    return [(line["from"], line["to"]) for line in lines]


def deviations(answer):
    return [line["relative_std"] for line in answer["lines"]]


def test_it_tells_what_is_identified_what_shows_as_a_sum_and_where_a_meter_helps(check):
    answer = check(NORTH)

    assert ends(x for x in answer["lines"] if x["identified"]) == [("substation", "tee"), ("tee", "school")]
    assert deviations(answer)[2:] == [None] * 3
    assert [run["buses"] for run in answer["series"]] == [["tee", "pole", "mill"]]
    assert [(x["bus"], x["identified"]) for x in answer["next_meters"]] == [("pole", 4), ("farm", 3), ("tee", 2)]
    assert (answer["samples"], answer["identified"], answer["expected_error"]) == (3600, 2, None)


def test_a_suggested_meter_gives_what_was_promised(check):
    promise, definition = check(NORTH)["next_meters"][0], deepcopy(NORTH)
    next(bus for bus in definition["buses"] if bus["id"] == promise["bus"])["meter"] = "both"
    answer = check(definition)

    assert answer["identified"] == promise["identified"]
    assert answer["typical_std"] == pytest.approx(promise["typical_std"], rel=0.01)


def test_one_line_is_known_as_well_as_ohms_law_says(check):
    """Two meters read a drop of 1 Ω · 2 MW / (12.47 kV)² per unit, each to 0.01 % and 0.01°."""
    definition = joined(("a", "b"), units="si", base_mva=10, base_kv=12.47)
    definition["lines"][0] |= {"r": 0.6, "x": 0.8}
    drop, noise = 2 / 12.47**2, math.sqrt(2) * math.hypot(1e-4, math.radians(0.01))
    answer = check(definition, "--samples", 400, "--spread", 0, loads={"b": [2, 0]})

    assert deviations(answer) == pytest.approx([noise / drop / math.sqrt(400)], rel=0.03)
    assert answer["next_meters"] == []


def test_four_times_the_samples_halve_the_error(check):
    few, many = (check(joined("ab", "bc"), "--samples", count)["expected_error"] for count in (1000, 4000))
    assert few / many == pytest.approx(2, rel=0.01)


def test_no_number_of_samples_splits_lines_in_series(check):
    assert check(NORTH, "--samples", 10**9)["identified"] == 2


def test_loads_that_never_vary_cannot_place_an_unmetered_junction(check):
    assert check(NORTH, "--spread", 0)["identified"] == 0


@pytest.mark.parametrize("three_phase", [False, True])
def test_ohms_and_megawatts_give_the_same_answer_as_per_unit(check, three_phase):
    grid, answers = generated_feeder(8, seed=1, three_phase=three_phase), []
    for units, base in (("pu", 1), ("si", grid.base_mw)):
        power = {bus.id: base * sum(bus.load) for bus in grid.buses}
        definition = feeder_definition(grid, MICRO_PMU, units=units, records=0)
        answers.append(check(definition, loads={bus: [s.real, s.imag] for bus, s in power.items()}))

    assert answers[0]["identified"] == len(grid.lines)
    assert deviations(answers[1]) == pytest.approx(deviations(answers[0]), rel=1e-6)


def test_a_bus_left_out_of_the_loads_draws_nothing_and_the_answer_says_so(check):
    feeder, loads = joined("ab", "bc"), {"b": [0.5, 0.2]}
    answer = check(feeder, loads=loads)

    assert [line["identified"] for line in answer["lines"]] == [True, False]
    assert answer["assumed"]["buses_without_load"] == ["c"]
    assert "no load at: c (--loads)" in check(feeder, loads=loads, text=True)


@pytest.mark.parametrize(
    ("options", "opened"),
    [((), [("c", "a")]), (("--open", "b,c"), [("b", "c")]), (("--open", "c,b"), [("b", "c")]), (("--meshed",), [])],
)
def test_the_line_that_closes_a_loop_is_open_unless_told_otherwise(check, options, opened):
    answer = check(joined("ab", "bc", "ca"), *options)

    assert ends(answer["assumed"]["open_lines"]) == opened
    assert set(ends(answer["lines"])) == {("a", "b"), ("b", "c"), ("c", "a")} - set(opened)
    assert answer["assumed"]["lines_without_record"] == 3


def test_the_text_holds_the_tables_and_the_assumptions(check):
    rows = [" ".join(line.split()) for line in check(NORTH, text=True).splitlines()]

    assert rows[0] == "After 3,600 samples, 2 of 5 closed lines are identified."
    assert "mill farm no -" in rows
    assert any(row.startswith("tee – pole – mill 0.") for row in rows)
    assert rows[rows.index("one more meter at lines identified typical uncertainty expected error") + 1][:6] == "pole 4"
    assert "loads are equal, and the worst voltage drop is 4 % (--loads)" in rows


def test_awkward_names_stay_text(check):
    a, b, c, d = "[bold]Åby[/]", "Mill, north", "變電所", "red\x1b[31m"
    feeder = joined((a, b), (b, c), (c, d), (d, a))
    options = "--open", f"{b},{c}"
    text = check(feeder, *options, loads={b: [0.1, 0], c: [0.1, 0]}, text=True)

    assert ends(check(feeder, *options)["lines"]) == [(a, b), (c, d), (d, a)]
    assert a in text
    assert f"open: {b} – {c}" in text
    assert "\x1b" not in text
    assert "no load at: red" in text


@pytest.mark.parametrize(
    ("definition", "options", "words"),
    [
        ({"units": "pu", "buses": joined("ab")["buses"]}, (), 'needs the "lines"'),
        (NORTH | {"method": "rls"}, (), 'bus "tee" has meter "none"'),
        (NORTH | {"base_kw": 1}, (), "base_kw"),
        (NORTH | {"lines": NORTH["lines"][:-1]}, (), 'bus "farm"'),
        (NORTH, ("--open", "tee,pole"), 'no closed lines lead from the slack to bus "pole"'),
        (NORTH, ("--open", "tee,farm"), '"tee,farm" names 0 declared lines'),
        (joined(("a", "b,c"), ("a", "a,b"), ("a,b", "c")), ("--open", "a,b,c"), "names 2 declared lines"),
    ],
)
def test_a_feeder_that_cannot_be_forecast_is_refused_with_the_cause(check, definition, options, words):
    with pytest.raises(Refusal, match=words):
        check(definition, *options)


@pytest.mark.parametrize(
    ("loads", "words"),
    [
        ([1, 2], "must be an object"),
        ({"mill": 1}, '"mill" must be two numbers'),
        ({"mill": ["1", 0]}, '"mill" must be two numbers'),
        ({"mill": [True, 0]}, '"mill" must be two numbers'),
        ({"mill": [math.nan, 0]}, "NaN is not a number"),
        ({"Mill": [1, 0]}, '"Mill", which is not declared'),
        ({"tee": [1, 0]}, '"tee" is declared as a junction'),
        ({"substation": [1, 0]}, '"substation" is declared as a slack'),
    ],
)
def test_loads_that_would_be_misread_are_refused(check, loads, words):
    with pytest.raises(Refusal, match=f"loads.json: .*{words}"):
        check(NORTH, loads=loads)


def test_kilowatts_given_as_megawatts_are_refused(check):
    with pytest.raises(Refusal, match="check their units"):
        check(NORTH, loads={"mill": [800, 300]})


@pytest.mark.parametrize("option", [("--samples", 0), ("--samples", 10**12), ("--spread", -1), ("--spread", "nan")])
def test_options_out_of_range_are_refused(check, option):
    assert option[0].lstrip("-") in check(NORTH, *option, text=True, status=2)


def test_a_missing_file_ends_the_program_with_status_2_and_one_line(tmp_path):
    result = ybus("check", tmp_path / "absent.json")

    assert (result.returncode, result.stdout) == (2, "")
    assert "absent.json" in result.stderr
    assert len(result.stderr.splitlines()) == 1


def test_an_implausible_value_is_warned_of_with_its_likely_cause(check):
    assert check(NORTH)["warnings"] == []
    slip = NORTH | {"base_mva": 10_000, "z_max": 1000}
    assert [warning["code"] for warning in check(slip)["warnings"]] == ["implausible_base_mva"]
    assert "warning: base_mva is 10000; if that is in kVA, give 10" in check(slip, text=True)
