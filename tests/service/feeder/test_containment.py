"""An estimator that raises costs only the samples on which it does."""

import os
from pathlib import Path

import numpy as np
import pytest

import service
from estimator import Estimator
from service.feeder.containment import EstimatorRaised
from service.feeder.definition import validate_definition
from service.feeder.pipeline import Pipeline
from simulator import Simulation, feeder_definition
from tests.servers import Service
from tests.service.driving import START, Feeder, small_grid

DEFINITION = validate_definition(feeder_definition(small_grid()))

# It raises after it has taken the samples, which is the worst case.
FAULT = """
from estimator import Estimator

sound = Estimator.update

def update(self, v, i, t):
    events = sound(self, v, i, t)
    if any(round(each - {start}) in {seconds} for each in t):
        raise ArithmeticError("no good")
    return events
"""


@pytest.fixture
def break_at(monkeypatch):
    def break_at(seconds):
        exec(FAULT.format(start=START, seconds=seconds), names := {})
        monkeypatch.setattr(Estimator, "update", names["update"])

    return break_at


def samples(count):
    run = Simulation(small_grid(), start=START).run(count)
    return run.t, run.v, run.i


def test_the_result_is_that_of_the_other_samples(break_at):
    t, v, i = samples(100)
    without, pipeline = Pipeline(DEFINITION), Pipeline(DEFINITION)
    without.take_rows(*(np.delete(array, [0, 70, 71], axis=0) for array in (t, v, i)))
    break_at({0, 70, 71})
    pipeline.take_rows(t, v, i)
    pipeline = Pipeline.load(pipeline.dump())
    assert np.allclose(pipeline.admittance()["g"], without.admittance()["g"], rtol=1e-6)
    assert [pipeline.counters()[name] for name in ("received", "samples", "incomplete", "failed")] == [100, 97, 3, 3]
    problem = pipeline.topology()["problems"][0]
    assert problem["code"] == "samples_failed"
    assert problem["detail"].startswith(
        "3 samples were left out, because the estimator raised ArithmeticError('no good')"
    )
    assert "2026-01-01 00:01:11" in problem["detail"]


def test_an_estimator_that_fails_on_everything_is_tried_ever_less_often_and_may_recover(break_at, monkeypatch):
    t, v, i = samples(1100)
    break_at(range(1000))
    attempts, update = [], Estimator.update
    monkeypatch.setattr(Estimator, "update", lambda *arguments: attempts.append(1) or update(*arguments))
    pipeline = Pipeline(DEFINITION)
    pipeline.take_rows(t[:2], v[:2], i[:2])
    pipeline.contained = False
    pipeline.take_rows(t[2:1000], v[2:1000], i[2:1000])
    assert len(attempts) < 250
    assert "learning has stopped" in pipeline.topology()["problems"][0]["detail"]
    pipeline.take_rows(t[1000:], v[1000:], i[1000:])
    assert 100 - 1000 / 64 <= pipeline.samples <= 100
    assert "learning has stopped" not in pipeline.topology()["problems"][0]["detail"]


def test_an_owner_who_keeps_no_copy_is_told_to_replay(break_at):
    break_at({3})
    pipeline = Pipeline(DEFINITION)
    pipeline.contained = False
    with pytest.raises(EstimatorRaised):
        pipeline.take_rows(*samples(5))


@pytest.mark.long
def test_a_running_feeder_goes_on(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(FAULT.format(start=START, seconds={45}) + "Estimator.update = update")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), str(Path(service.__file__).parents[1])]))
    with Service(tmp_path) as served, Feeder(served.http) as feeder:
        feeder.send(30)
        assert feeder.read("counters")["samples"] == 30
        feeder.send(10)
        feeder.send(20)
        counters = feeder.read("counters")
        assert (counters["samples"], counters["failed"], counters["backlog"]) == (59, 1, 0)
        assert feeder.read("topology")["problems"][0]["code"] == "samples_failed"
