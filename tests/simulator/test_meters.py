import numpy as np
import pytest

from simulator import EXACT, MICRO_PMU, Metering, Noise, Simulation, grid_d, grid_t, ieee_13, paper_noise


def test_each_bus_has_the_noise_that_it_is_given():
    meters = Metering(MICRO_PMU, bus_noise={"4": Noise(v_mag=2e-3, v_deg=0.5, i_abs=1e-3)})
    samples = Simulation(grid_d(), meters=meters).run(5000)
    ratio = samples.v / samples.true_v
    assert np.abs(ratio).std(axis=0) == pytest.approx([1e-4] * 3 + [2e-3] + [1e-4] * 9, rel=0.05)
    assert np.angle(ratio, deg=True).std(axis=0) == pytest.approx([0.01] * 3 + [0.5] + [0.01] * 9, rel=0.05)
    error = (samples.i - samples.true_i)[:, 3]
    assert [error.real.std(), error.imag.std()] == pytest.approx([1e-3, 1e-3], rel=0.05)


def test_the_papers_noise_spares_the_voltages():
    samples = Simulation(grid_t(), meters=paper_noise(grid_t())).run(2000)
    assert (samples.v == samples.true_v).all()
    assert (samples.i - samples.true_i).real.std() == pytest.approx(1e-4, rel=0.05)


def test_transformer_errors_are_constant_and_within_their_class():
    samples = Simulation(grid_d(), meters=Metering(EXACT, transformer_class=0.2)).run(2)
    first, second = np.hstack([samples.v / samples.true_v, samples.i / samples.true_i])
    assert first == pytest.approx(second)
    assert 0.001 < np.abs(np.abs(first) - 1).max() <= 0.002
    assert 5 < 60 * np.abs(np.angle(first, deg=True)).max() <= 10


def test_absent_and_failed_meters_read_nan():
    grid = ieee_13()
    simulation = Simulation(grid, meters=Metering(channels={"684": "none", "611": "voltage", "652": "current"}))

    def missing(readings):
        return {grid.nodes[node][0] for node in np.flatnonzero(np.isnan(readings[0]))}

    simulation.silent.add("645")
    samples = simulation.run()
    assert (missing(samples.v), missing(samples.i)) == ({"684", "652", "645"}, {"684", "611", "645"})
    simulation.silent.clear()
    assert missing(simulation.run().v) == {"684", "652"}
