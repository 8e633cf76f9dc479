import numpy as np
import pytest

from simulator import Gaussian, Households, Profiles, SimulationError, grid_d, grid_t, ieee_13


def draw(loads, grid, count):
    return loads.start(grid, np.random.default_rng(0))(count)


def test_gaussian_loads_have_their_spread_in_p_and_q_independently():
    demand = draw(Gaussian(0.1), grid_t(), 5000)[:, 3]
    assert demand.mean() == pytest.approx(0.7 + 0.7j, abs=0.01)
    assert np.cov(demand.real, demand.imag) == pytest.approx(0.07**2 * np.eye(2), abs=4e-4)


def test_households_peak_at_the_nominal_load_and_sleep_at_night():
    demand = draw(Households(days=2), grid_d(), 2880)[:, 1:]
    assert demand.real.max(axis=0) == pytest.approx(grid_d().nominal_load[1:].real)
    factor = demand.real / np.abs(demand)
    assert (factor.min(), factor.max()) == pytest.approx((0.85, 0.95), abs=1e-3)
    assert demand.imag.min() > 0
    evening, night = demand.real[60:180], demand.real[600:720]
    assert evening.mean() > 1.5 * night.mean()


def test_a_node_has_five_to_fifteen_homes():
    demand = draw(Profiles(np.eye(100)), ieee_13(junctions=False), 100)
    homes = np.count_nonzero(demand, axis=0)[ieee_13(junctions=False).nominal_load != 0]
    assert 5 <= homes.min() < homes.max() <= 15


def test_a_named_profile_is_its_buss_load_in_kw_and_repeats():
    grid = ieee_13()
    demand = draw(Profiles(np.array([[100.0], [250.0]]), ("646",)), grid, 3)
    assert demand[:, grid.bus_nodes("646")].real.sum(axis=1) * 10_000 / 3 == pytest.approx([100, 250, 100])
    assert demand[0, grid.bus_nodes("671")] == pytest.approx(grid.bus("671").load)


def test_a_junction_cannot_follow_a_profile():
    with pytest.raises(SimulationError, match='"680" is a junction'):
        draw(Profiles(np.ones((1, 1)), ("680",)), ieee_13(), 1)
