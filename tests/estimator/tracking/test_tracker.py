"""The stream under field noise: its outcome rests on the samples alone, and no sample stops it."""

import numpy as np
import pytest

from estimator import Estimator
from estimator.tracking.learnt import Learnt
from simulator import FIELD_PMU
from tests.estimator.bench import FEEDER, FieldBench


@pytest.fixture(scope="module")
def eventful():
    """Samples with lost frames, clock glitches, a clock step, a stuck meter and a trip, and what they lead to."""
    bench = FieldBench(FEEDER, meters=FIELD_PMU.with_errors(lost_share=0.02, glitch_share=0.002), seed=1)
    simulation, parts = bench.simulation, [bench.simulation.run(300)]
    for change in (
        lambda: simulation.step_clock("4", 3),
        lambda: simulation.stick("6"),
        lambda: simulation.open(*FEEDER.trip),
    ):
        change()
        parts.append(simulation.run(50))
    v, i, t = (np.concatenate([getattr(part, name) for part in parts]) for name in "vit")
    return v, i, t, bench.estimator, bench.estimator.update(v, i, t)


def outcome(estimator, events):
    return [(e.kind, e.meter, e.element, e.t, e.detected_t) for e in events], estimator.samples, estimator.outliers


@pytest.mark.parametrize("batch", [1, 23])
def test_batching_checkpoints_and_the_arrays_order_change_nothing(eventful, batch):
    v, i, t, whole, expected = eventful
    pieces, events = Estimator(whole.network), []
    for first in range(0, len(t), batch):
        rows = slice(first, first + batch)
        events += pieces.update(np.asfortranarray(v[rows]), np.asfortranarray(i[rows]), t[rows])
        if first % 23 == 0 or first % 50 == 5:
            pieces = Estimator.from_arrays(pieces.to_arrays(), whole.network)
    assert [event.kind for event in expected] == ["meter_clock", "meter_faulty", "line_opened"]
    assert outcome(pieces, events) == outcome(whole, expected)
    assert pieces.estimate().admittance == pytest.approx(whole.estimate().admittance, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("before", [0, 60])
def test_a_failure_of_the_arithmetic_costs_only_the_recent_samples(monkeypatch, before):
    def fail(_):
        raise np.linalg.LinAlgError

    bench = FieldBench(FEEDER).run(before)
    with monkeypatch.context() as patch:
        patch.setattr(Learnt, "refitted", fail)
        bench.run(60)
    assert 0 < bench.estimator.outliers < 120
    bench.run(500).assert_learnt(within=0.04)
    assert bench.events == []
