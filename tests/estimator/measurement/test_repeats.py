"""A recording that is played in a loop."""

import pytest

from tests.estimator.bench import FEEDER, FieldBench


def test_a_loop_narrows_no_deviation_and_hides_no_change():
    bench = FieldBench(FEEDER)
    clip, estimator = bench.simulation.run(500), bench.estimator
    bench.simulation.open(*FEEDER.trip)
    tripped = bench.simulation.run(40)
    assert estimator.update(clip.v, clip.i, clip.t) == []
    once = bench.estimate.expected_error
    for turn in (1, 2, 3):
        assert estimator.update(clip.v, clip.i, clip.t + turn * 500 / 30) == []
    assert estimator.repeats == 1500
    assert "repeated_samples" in bench.codes
    assert bench.estimate.expected_error == pytest.approx(once, rel=0.2)
    assert [event.kind for event in estimator.update(tripped.v, tripped.i, tripped.t + 50)] == ["line_opened"]
