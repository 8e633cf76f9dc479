"""Meters as sites have them, on transformers, parallel cables and long lines, with field noise."""

import numpy as np
import pytest

from simulator import FIELD_PMU, Bus, Grid, Line, Meter
from tests.estimator.bench import FieldBench


def site(connection=None, phases="abc"):
    buses = (
        Bus("mains", phases),
        Bus("board", phases, load=0.1 + 0.02j),
        Bus("shop", phases, load=0.2 + 0.05j),
    )
    lines = (
        Line("mains", "board", 0.01 + 0.04j, phases, id="transformer", connection=connection),
        Line("board", "shop", 0.04 + 0.02j, phases, id="old"),
        Line("board", "shop", 0.02 + 0.02j, phases, id="new"),
    )
    return Grid("site", buses, lines)


def metered(intake="line_to_neutral"):
    return FIELD_PMU.with_meters(
        [
            Meter("intake", "mains", measures="voltage", voltage=intake),
            Meter("feed", "board", through="transformer", reversed=True),
            Meter("cable", "board", measures="current", through="old", device="feed"),
            Meter("shop", "shop"),
        ]
    )


@pytest.mark.parametrize(
    ("connection", "phases", "intake"),
    [
        (None, "", "line_to_neutral"),
        ("Dyn1", "", "line_to_line"),
        ("Dyn11", "abc", "line_to_line"),
        ("YNyn0", "abc", "line_to_neutral"),
    ],
)
def test_a_transformer_and_two_parallel_cables_are_told_apart(connection, phases, intake):
    bench = FieldBench(site(connection, phases), meters=metered(intake)).run(1200)
    bench.assert_learnt(within=0.03)
    assert [line.id for line in bench.estimate.lines if line.determined] == ["transformer", "old", "new"]
    bench.simulation.open("new")
    assert bench.run(40).blamed == [("line_opened", "new")]


def test_one_clock_of_two_meters_is_one_event():
    bench = FieldBench(site(phases=""), meters=metered()).run(600)
    bench.simulation.step_clock("feed", 1)
    assert bench.run(60).blamed == [("meter_clock", "feed")]
    assert bench.meter("cable").clock.offset_deg == pytest.approx(1, abs=0.02)


def test_a_bus_may_have_a_meter_for_each_phase_and_a_spare():
    meters = [*metered().meters[:3], Meter("ca", "shop", phases="ca"), Meter("b", "shop", phases="b")]
    bench = FieldBench(site(), meters=FIELD_PMU.with_meters([*meters, Meter("spare", "shop", "voltage")])).run(1000)
    bench.assert_learnt(within=0.03)
    bench.simulation.change_ratio("spare", 1.01)
    assert bench.run(60).blamed == [("meter_faulty", "spare")]


def test_parallel_cables_with_no_meter_on_either_are_not_told_apart():
    bench = FieldBench(site(phases="")).run(600)
    assert [line.id for line in bench.estimate.lines if line.determined] == ["transformer"]
    assert "too_few_meters" in bench.codes
    assert bench.events == []


def test_a_wrong_connection_is_not_settled():
    bench = FieldBench(site("Dyn11"), meters=metered())
    bench.simulation = FieldBench(site("Dyn1"), meters=metered()).simulation
    assert bench.run(100).estimate.status != "settled"
    assert "phase_shift" in bench.codes


def test_a_long_lines_charging_is_learnt_from_its_two_ends():
    grid = Grid("link", (Bus("a"), Bus("b", load=0.8 + 0.2j)), (Line("a", "b", 0.01 + 0.08j, charging=0.15j, id="ab"),))
    meters = FIELD_PMU.with_meters([Meter("near", "a", through="ab"), Meter("far", "b", through="ab")])
    bench = FieldBench(grid, meters=meters).run(1500)
    bench.assert_learnt(within=0.03)
    charging = bench.estimate.lines[0].charging
    assert np.abs(charging.value.imag - 0.15) < 3 * charging.imag_std < 0.01
