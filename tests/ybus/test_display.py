"""The tables of the terminal, from what the service's pipeline replies."""

import re
from dataclasses import replace

import orjson
import pytest

from service.feeder.definition import validate_definition
from service.feeder.pipeline import Pipeline
from service.feeder.replies import encode
from simulator import Bus, Grid, Line, Simulation, feeder_definition, paper_noise
from ybus.client import Setpoints, Topology
from ybus.display import history_text, lines_table, setpoints_text

LOAD = 0.2 + 0.1j
CHAIN = Grid(
    "chain",
    (Bus("source"), *(Bus(name, load=LOAD) for name in "abcd")),
    tuple(Line(start, end, 0.01 + 0.02j) for start, end in zip(("source", *"abc"), "abcd", strict=True)),
    base_mva=10,
    base_kv=20,
)


def cells(text):
    return [re.split(r" {2,}", row) for row in text.splitlines()]


def shown(grid, definition):
    samples = Simulation(grid, meters=paper_noise(grid)).run(200)
    pipeline = Pipeline(validate_definition(definition))
    pipeline.take_rows(samples.t, samples.v * grid.base_volts, samples.i * grid.base_amps)
    return cells(lines_table(Topology.model_validate(orjson.loads(encode(pipeline.topology())))))


def test_the_table_says_which_records_are_wrong():
    definition = feeder_definition(CHAIN, paper_noise(CHAIN), units="si")
    assert shown(CHAIN, definition)[0][-1] == "uncertainty"
    for line, factor in zip(definition["lines"], (1, 1.25, 3), strict=False):
        line |= {"r": 0.4 * factor, "x": 0.8 * factor}
    headings, right, near, far, unrecorded = shown(CHAIN, definition)
    assert headings[-2:] == ["from record", "record"]
    assert right[-1] == "agrees"
    assert near[-2:] == ["20 %", "differs"]
    assert far[-2:] == ["66.7 %", "out of tolerance"]
    assert unrecorded[-2:] == ["-", "-"]


def test_setpoints_are_in_the_units_of_their_limits():
    def rows(**setpoint):
        return cells(setpoints_text(Setpoints(status="optimal", valid_for=30, setpoints=[setpoint])))[1:]

    per_unit = {"bus": "solar", "v": 1.01, "p": 0.05, "q": 0.02}
    assert rows(**per_unit) == [["bus", "v (pu)", "p (pu)", "q (pu)"], ["solar", "1.0100", "0.0500", "0.0200"]]
    headings, values = rows(**per_unit, p_mw=0.5, q_mvar=0.2)
    assert (headings[2:], values[2:]) == (["p (MW)", "q (Mvar)"], ["0.5000", "0.2000"])


def test_a_hold_gives_its_cause():
    hold = Setpoints(status="hold", reason="infeasible", detail='bus "mill" is dead', valid_for=30, setpoints=[])
    assert setpoints_text(hold) == 'setpoints: hold (infeasible): bus "mill" is dead'


def test_lines_that_are_known_only_in_series_show_their_sum():
    grid = replace(CHAIN, buses=tuple(Bus("b") if place == 2 else bus for place, bus in enumerate(CHAIN.buses)))
    definition = feeder_definition(grid, paper_noise(grid), units="si")
    definition["buses"][2] |= {"kind": "junction", "meter": "none"}
    start, end, state, r, x, uncertainty = shown(grid, definition)[-1]
    assert ({start, end}, state) == ({"a", "c"}, "sum in series")
    assert (float(r), float(x)) == pytest.approx((0.8, 1.6), rel=0.01)
    assert 0 < float(uncertainty.removesuffix(" %")) < 1


def test_an_empty_history_says_so():
    assert history_text({"points": [], "states": []}).startswith("no history so far")
