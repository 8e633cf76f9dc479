import psutil
import pytest

from service.feeder.definition import validate_definition
from service.feeder.pipeline import Pipeline
from service.worker import solver
from simulator import MICRO_PMU, Simulation, feeder_definition, grid_t
from tests.servers import alive


@pytest.fixture
def situation():
    pipeline = Pipeline(validate_definition(feeder_definition(grid_t(), MICRO_PMU)))
    samples = Simulation(grid_t(), meters=MICRO_PMU).run(300)
    pipeline.take_rows(samples.t, samples.v, samples.i)
    return pipeline.situation(None)


def test_a_solver_that_hangs_is_killed_and_the_round_holds(situation, monkeypatch):
    monkeypatch.setattr(solver, "LOADING_PATIENCE", 0.1)
    others, hung = psutil.Process().children(), solver.Solver(time_limit=1)
    hung.start()
    (process,) = set(psutil.Process().children()) - set(others)
    process.suspend()
    plan = hung.plan(situation)
    assert (plan.status, plan.reason, plan.setpoints) == ("hold", "solver_timeout", ())
    assert not alive(process)
