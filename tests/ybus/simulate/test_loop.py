import numpy as np
import pytest

from service.feeder.definition import validate_definition
from simulator import EXACT, Gaussian, Metering, Simulation, feeder_definition, grid_d, ieee_13, paper_noise
from ybus.simulate.loop import Loop
from ybus.simulate.session import listed_meters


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


def test_listed_meters_are_sent_in_their_own_units_and_signs():
    grid, sent = ieee_13(), []
    definition = feeder_definition(grid, units="si")
    definition["lines"][-1]["id"] = "transformer"
    next(bus for bus in definition["buses"] if bus["id"] == "634")["current"] = "load"
    definition["meters"] = [
        {"id": "head", "bus": "650", "measures": "voltage", "voltage": "line_to_line"},
        {"id": "feed", "bus": "634", "measures": "current", "through": "transformer", "reversed": True},
        {"id": "works", "bus": "634"},
    ]
    meters = Metering(EXACT, meters=listed_meters(validate_definition(definition), grid))
    simulation = Simulation(grid, loads=Gaussian(0), meters=meters)
    list(Loop(None, "any", simulation, definition, lambda t, v, i: sent.extend([v[0], i[0]]), paced=False).run(1))
    volts, amps = sent
    assert np.abs(volts[:3]) == pytest.approx([1.05 * 4160] * 3)
    assert amps[:3] == pytest.approx(amps[3:])
    assert volts[3:] * amps[3:].conj() == pytest.approx([160e3 + 110e3j, 120e3 + 90e3j, 120e3 + 90e3j])
