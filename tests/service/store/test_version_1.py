"""Every release must open `version-1.zip`. Never write it again: a new format gets a file of its own beside it.

It was made against an empty `ybus serve`:

    ybus simulate D --feeder ml --fast --passive --steps 1500 --trip 1400 --records 0.2
    ybus simulate D --feeder blind --fast --passive --steps 1500 --blind
    ybus simulate T --feeder rls --fast --steps 60 --method rls --noise paper
    ybus backup version-1.zip
"""

from pathlib import Path

import pytest

from simulator import MICRO_PMU, Simulation, grid_d, grid_t, paper_noise
from tests.servers import ybus
from tests.service.driving import Feeder

TRIPPED = grid_d().opened(*grid_d().trip)
FEEDERS = {"ml": (TRIPPED, MICRO_PMU, 1500), "blind": (grid_d(), MICRO_PMU, 1500)}
FEEDERS["rls"] = (grid_t(), paper_noise(grid_t()), 60)


@pytest.fixture(scope="module")
def restored(shared_service):
    run = ybus("restore", Path(__file__).with_name("version-1.zip"), "--url", shared_service.url)
    assert run.returncode == 0, run.stderr
    yield shared_service.http
    for name in FEEDERS:
        shared_service.http.delete(f"/v1/feeders/{name}")


@pytest.mark.parametrize("name", FEEDERS)
def test_a_feeder_of_version_1_knows_its_grid_and_goes_on_learning(restored, name):
    grid, meters, learnt = FEEDERS[name]
    feeder = Feeder(restored, grid, name=name)
    topology = feeder.read("topology")
    assert topology["samples"] == learnt
    assert grid.relative_error(feeder.admittance()) < 0.05
    feeder.simulation = Simulation(grid, meters=meters, seed=1, start=topology["t"] + 1)
    feeder.send(10)
    assert feeder.read("admittance")["samples"] == learnt + 10
    assert grid.relative_error(feeder.admittance()) < 0.05
    events = [(kind, *ends) for _, kind, *ends, _ in feeder.events()]
    assert events == ([("line_opened", *TRIPPED.trip)] if name == "ml" else [])
