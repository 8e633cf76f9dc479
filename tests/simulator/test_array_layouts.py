"""Arrays come from MATLAB and pandas in column-major order, and from slices with strides."""

from dataclasses import replace

import numpy as np
import pytest

from simulator import FIELD_PMU, Profiles, Simulation, feeder_definition, grid_d, ieee_13
from simulator.c37118 import FeederDevices

LAYOUTS = {
    "column-major": np.asfortranarray,
    "strided": lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
    "backwards": lambda array: np.flip(np.flip(array).copy()),
    "big-endian": lambda array: array.astype(array.dtype.newbyteorder(">")),
    "read-only": lambda array: np.broadcast_to(array, array.shape),
}
pytestmark = pytest.mark.parametrize("relaid", LAYOUTS.values(), ids=LAYOUTS)


def readings(grid, **options):
    samples = Simulation(grid, meters=FIELD_PMU, **options).run(20)
    return np.hstack([samples.v, samples.i])


def test_impedances_and_nominal_loads(relaid):
    grid = ieee_13()
    lines = tuple(replace(line, z=relaid(line.impedance)) for line in grid.lines)
    buses = tuple(replace(bus, load=relaid(np.array(bus.load))) for bus in grid.buses)
    other = replace(grid, buses=buses, lines=lines)
    assert readings(other.rescaled("650", "632", 2, "b")) == pytest.approx(
        readings(grid.rescaled("650", "632", 2, "b"))
    )
    assert feeder_definition(other, records=0.1) == feeder_definition(grid, records=0.1)
    assert other.relative_error(relaid(1.01 * grid.admittance)) == pytest.approx(0.01)


@pytest.mark.parametrize("buses", [None, ("2", "3", "4")])
def test_profiles(relaid, buses):
    kw = np.random.default_rng(0).uniform(10, 50, (8, 3))
    expected = readings(grid_d(), loads=Profiles(kw, buses))
    assert readings(grid_d(), loads=Profiles(relaid(kw), buses)) == pytest.approx(expected)


def test_a_demand_of_ones_own(relaid):
    class Ramp:
        def __init__(self, layout):
            self.layout = layout

        def start(self, grid, rng):
            return lambda m: self.layout(np.outer(np.linspace(0.5, 1, m), grid.nominal_load))

    assert readings(grid_d(), loads=Ramp(relaid)) == pytest.approx(readings(grid_d(), loads=Ramp(np.asarray)))


def test_phasors_for_c37118_devices(relaid):
    samples = Simulation(ieee_13()).run(3)
    frames = []
    with FeederDevices(feeder_definition(ieee_13())) as devices:
        devices.servers[0].send = frames.append
        devices.publish(samples.t, samples.v, samples.i)
        devices.publish(relaid(samples.t), relaid(samples.v), relaid(samples.i))
    assert frames[3:] == frames[:3] != []
