"""Feeders that declare no lines."""

import pytest

from simulator import feeder_33, generated_feeder
from tests.estimator.bench import FEEDER, Bench, FieldBench


@pytest.mark.parametrize("shape", [{}, {"three_phase": True}, {"junctions": 3}, {"loops": 2}], ids=str)
def test_feeders_with_no_lines_declared_are_identified(shape):
    Bench(generated_feeder(20, seed=3, **shape), blind=True, junctions=False).run(6000).assert_identified(within=0.08)


def test_five_loops_are_found_with_no_lines_declared():
    Bench(feeder_33(meshed=True), blind=True).run(6000).assert_identified(within=0.06)


def test_the_lines_are_found_under_field_noise_and_a_trip_is_named():
    bench = FieldBench(FEEDER, blind=True).run(1500)
    bench.assert_learnt(within=0.02)
    bench.simulation.open(*FEEDER.trip)
    assert bench.run(40).happened == [("line_opened", set(FEEDER.trip))]
