import numpy as np
import pytest

from simulator import Simulation, feeder_definition, grid_d, paper_noise
from ybus.simulate.loop import Loop


def test_the_grid_obeys_setpoints_and_returns_to_local_control_on_a_hold(client, feeder):
    grid, sent = grid_d(), []
    definition = feeder_definition(grid, paper_noise(grid))
    client.declare(feeder, definition)

    def send(t, v, i):
        sent.extend(np.abs(v[:, [5, 9]]))
        return client.send(feeder, t, v, i)

    loop = Loop(client, feeder, Simulation(grid, meters=paper_noise(grid)), definition, send, paced=False)
    ordered = [[each.v for each in client.setpoints(feeder).setpoints] for _ in loop.run(12)]
    assert np.array(sent[1:]) == pytest.approx(np.array(ordered[:-1]))
    assert np.ptp(ordered, axis=0).min() > 1e-3
    client.pause(feeder)
    list(loop.run(14))
    assert sent[-1] == pytest.approx([1, 1])
    assert loop.rounds["hold (paused)"] == 2
