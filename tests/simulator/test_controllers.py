import numpy as np
import pytest

from estimator.design import Setpoint
from simulator import EXACT, Controller, Controllers, Gaussian, Simulation, SimulationError, grid_d

ORDERS = [1.01, 1.02, 0.99, None, None, None]


def voltages(controller, changes=()):
    """Of the DER at bus 6, whose own setting is 1, after each of `ORDERS`."""
    simulation = Simulation(grid_d(), loads=Gaussian(0), meters=EXACT)
    controllers, found = Controllers(simulation, {"6": controller}), []
    for round, v in enumerate(ORDERS):
        controllers.change("6", **dict(changes).get(round, {}))
        controllers.obey([Setpoint("6", v, 0, 0, dv=v - 1)] if v else [])
        found.append(abs(simulation.run(1).true_v[0, 5]))
    return found


@pytest.mark.parametrize(
    ("controller", "expected"),
    [
        (Controller(), [1.01, 1.02, 0.99, 1, 1, 1]),
        (Controller(delay=2), [1, 1, 1.01, 1.02, 0.99, 1]),
        (Controller(poll_every=2), [1.01, 1.01, 0.99, 0.99, 1, 1]),
        (Controller(v_offset=0.005), [1.015, 1.025, 0.995, 1, 1, 1]),
        (Controller(v_offset=0.005, relative=True), [1.01, 1.02, 0.99, 1, 1, 1]),
        (Controller(ramp=0.004), [1.004, 1.008, 1.004, 1, 1, 1]),
        (Controller(saturation=0.012), [1.01, 1.012, 0.99, 1, 1, 1]),
        (Controller(deaf=True), [1] * 6),
    ],
)
def test_a_controller_moves_its_der_as_its_fault_says(controller, expected):
    assert voltages(controller) == pytest.approx(expected)


def test_a_frozen_controller_keeps_its_last_setpoint():
    assert voltages(Controller(), {2: {"frozen": True}}) == pytest.approx([1.01] + [1.02] * 5)


def test_an_offline_der_injects_nothing_until_it_is_back():
    simulation = Simulation(grid_d(), loads=Gaussian(0), meters=EXACT)
    controllers, before = Controllers(simulation), simulation.run(1).true_v
    controllers.change("6", offline=True)
    controllers.obey([Setpoint("6", 1.02, 0, 0)])
    sample = simulation.run(1)
    assert sample.true_v[0, 5] * np.conj(sample.true_i[0, 5]) == pytest.approx(-grid_d().nominal_load[5], abs=1e-8)
    controllers.change("6", offline=False)
    assert simulation.run(1).true_v == pytest.approx(before)


def test_a_controller_needs_a_der():
    with pytest.raises(SimulationError, match='bus "4", which has no DER'):
        Controllers(Simulation(grid_d()), {"4": Controller()})
