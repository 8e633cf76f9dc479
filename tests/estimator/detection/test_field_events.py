"""What field meters and loads do unaided, what goes wrong with meters, and what happens to lines meanwhile."""

from copy import deepcopy

import pytest

from simulator import generated_feeder
from tests.estimator.bench import FieldBench

GRID = generated_feeder(10, seed=1, loops=1)


@pytest.fixture(scope="module")
def trained():
    return FieldBench(GRID).run(900)


@pytest.fixture
def bench(trained):
    return deepcopy(trained)


@pytest.mark.parametrize(
    ("fault", "meter", "arguments", "kind"),
    [
        ("step_clock", "5", [0.1], "meter_clock"),
        ("step_clock", "6", [-15], "meter_clock"),
        ("step_clock", "1", [2], "meter_clock"),
        ("stick", "5", [], "meter_faulty"),
        ("stick", "3", ["current"], "meter_faulty"),
        ("zero", "5", [], "meter_faulty"),
        ("zero", "10", [], "meter_faulty"),
        ("zero", "6", ["voltage"], "meter_faulty"),
        ("zero", "7", ["current"], "meter_faulty"),
        ("change_ratio", "5", [1.01, "voltage"], "meter_faulty"),
        ("change_ratio", "7", [2, "current"], "meter_faulty"),
    ],
)
def test_a_faulty_meter_is_named_and_no_line_is_blamed(bench, fault, meter, arguments, kind):
    getattr(bench.simulation, fault)(meter, *arguments)
    assert bench.run(60).blamed == [(kind, meter)]
    assert kind in {problem.code for problem in bench.meter(meter).problems}
    bench.simulation.repair(meter)
    assert bench.run(60).blamed == [(kind, meter)]
    assert bench.meter(meter).problems == ()
    bench.assert_learnt(within=0.03)


def test_load_steps_and_sags_raise_nothing(bench):
    for factor, depth, seconds in ((3, 0.3, 0.2), (0.1, 0.1, 2)):
        bench.simulation.scale_load("5", factor)
        bench.run(40).simulation.sag(depth, seconds)
        bench.run(100)
    assert bench.events == []
    bench.assert_learnt(within=0.03)


@pytest.mark.parametrize("ends", [GRID.trip, GRID.lines[0].ends])
def test_a_trip_and_its_reclosing_are_named(bench, ends):
    bench.simulation.open(*ends)
    bench.run(60).simulation.close(*ends)
    assert bench.run(60).happened == [("line_opened", set(ends)), ("line_closed", set(ends))]
    assert max(event.detected_t - event.t for event in bench.events) < 0.2
    bench.assert_learnt(within=0.03)


def test_a_tie_that_was_not_yet_proved_open_is_named_when_it_closes():
    bench = FieldBench(generated_feeder(10, seed=1, loops=1, ties=1)).run(500)
    assert bench.line("8", "10").state == "unknown"
    bench.simulation.close("8", "10")
    assert bench.run(60).happened == [("line_closed", {"8", "10"})]


def test_a_changed_impedance_is_named_and_learnt(bench):
    ends = GRID.lines[0].ends
    bench.simulation.rescale(*ends, 1.5)
    assert bench.run(200).happened == [("line_changed", set(ends))]
    bench.assert_learnt(within=0.03)
