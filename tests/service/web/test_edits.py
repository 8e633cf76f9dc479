"""A PUT that changes the network of a running feeder."""

import signal

from simulator import MICRO_PMU, Simulation, feeder_definition, generated_feeder, grid_d
from tests.estimator.test_reconfiguration import renamed, with_lateral, without
from tests.service.driving import Feeder, problem, rows


def rebuild(feeder, grid):
    feeder.simulation = Simulation(grid, meters=MICRO_PMU, seed=1, start=feeder.simulation.t)
    feeder.definition = feeder_definition(grid, MICRO_PMU, limits=False) | {"design": {"period": 1e6}}
    return feeder.http.put(feeder.path, json=feeder.definition)


def deviations(feeder):
    return {line["id"]: line["r_std"] for line in feeder.read("topology")["lines"] if line["state"] == "closed"}


def test_an_edit_keeps_lines_and_events_and_the_backlog_is_read_as_it_was_sent(shared_service):
    with Feeder(shared_service.http, grid_d()) as feeder:
        feeder.send(1500)
        feeder.simulation.open("7", "10")
        feeder.send(500)
        before, events, worker = deviations(feeder), feeder.events(), shared_service.child("small-worker-1")
        worker.send_signal(signal.SIGSTOP)
        try:
            feeder.send(50)
            stale = rows(feeder.simulation.run(3))
            reply = rebuild(
                feeder, renamed(with_lateral(without(without(feeder.simulation.grid, "4"), "8")), {"13": "farm"})
            )
            assert problem(feeder.post(stale), 422) == "wrong_length"
            feeder.send(50)
        finally:
            worker.send_signal(signal.SIGCONT)

        buses, lines = (reply.json()["changes"][kind] for kind in ("buses", "lines"))
        assert (buses["added"], buses["removed"], buses["renamed"]) == (["new"], ["4", "8"], {"13": "farm"})
        assert (lines["added"], len(lines["removed"]), lines["renamed"]) == (["5-new"], 2, {"11-13": "11-farm"})
        after = deviations(feeder)
        for name in before.keys() - set(lines["removed"]):
            assert 0.8 < after[lines["renamed"].get(name, name)] / before[name] < 1.5, name
        counters = feeder.read("counters")
        assert (counters["samples"], counters["outliers"], feeder.summary()["nodes"]) == (2100, 0, 12)
        assert feeder.events() == events != []
        assert "changes" not in feeder.http.put(feeder.path, json=reply.json()).raise_for_status().json()


def test_a_refusal_names_the_bus_at_fault(http, feeder):
    feeder.definition["buses"][3]["base_kv"] = 11
    reply = http.put(feeder.path, json=feeder.definition)
    assert (problem(reply, 409), 'bus "4" has base_kv 11' in reply.json()["detail"]) == ("definition_conflict", True)


def test_a_feeder_that_outgrows_its_workers_moves_to_the_others(http):
    grid = generated_feeder(65)
    with Feeder(http, without(grid, grid.buses[-1].id)) as feeder:
        feeder.send(2)
        assert feeder.read("counters")["samples"] == 2
        rebuild(feeder, grid).raise_for_status()
        feeder.send(2)
        assert (feeder.read("counters")["samples"], feeder.summary()["nodes"]) == (4, 65)
