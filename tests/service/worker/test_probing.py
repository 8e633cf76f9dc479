import json

from estimator.design import Plan, Setpoint
from service.feeder.definition import validate_definition
from service.feeder.pipeline import Pipeline
from service.store.lease import Checkpoint
from service.worker.probing import Probing
from simulator import Simulation, feeder_definition, grid_t

PLAN = Plan("optimal", setpoints=(Setpoint("2", 1.0, 0.5, 0.1),), memory={"margin": 0.01})


def solved():
    pipeline, samples = Pipeline(validate_definition(feeder_definition(grid_t()))), Simulation(grid_t()).run(3)
    pipeline.take_rows(samples.t, samples.v, samples.i)
    probing = Probing(Checkpoint({}, None, None))
    probing.solved(pipeline, PLAN, pipeline.round, pipeline.t)
    return pipeline, probing


def after_a_restart(probing):
    return Probing(Checkpoint(probing.changes, None, None))


def test_a_solved_round_is_not_solved_again_after_a_restart():
    pipeline, probing = solved()
    assert not after_a_restart(probing).due(pipeline)
    assert after_a_restart(probing).situation(pipeline).previous == PLAN


def test_a_switching_is_told_to_the_planner_even_after_a_restart():
    pipeline, probing = solved()
    probing.notice(pipeline, [{"kind": "meter_silent"}])
    assert not probing.due(pipeline)
    probing.notice(pipeline, [{"kind": "line_opened"}])
    assert after_a_restart(probing).due(pipeline)
    assert after_a_restart(probing).situation(pipeline).switched


def test_a_solver_that_dies_costs_the_planner_neither_its_memory_nor_the_news_of_a_switching():
    pipeline, probing = solved()
    probing.notice(pipeline, [{"kind": "line_opened"}])
    probing.solved(pipeline, Plan("hold", "solver_failed", "its process ended"), pipeline.round, pipeline.t)
    situation = probing.situation(pipeline)
    assert (situation.previous.memory, situation.switched) == (PLAN.memory, True)


def test_a_round_is_withdrawn_when_the_model_turns_inconsistent():
    pipeline, probing = solved()
    probing.review(pipeline, "settled")
    assert not probing.due(pipeline)
    probing.review(pipeline, "inconsistent")
    reply = json.loads(probing.changes["setpoints"])
    assert (reply["reason"], reply["setpoints"], probing.due(pipeline)) == ("inconsistent", [], True)
