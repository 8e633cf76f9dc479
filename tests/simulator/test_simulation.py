import numpy as np
import pytest

from simulator import (
    EXACT,
    Der,
    Gaussian,
    Households,
    Metering,
    Simulation,
    SimulationError,
    feeder_33,
    grid_d,
    ieee_13,
)


def power(samples, grid, bus):
    return (samples.true_v * samples.true_i.conj())[:, grid.bus_nodes(bus)].sum(axis=1)


@pytest.mark.parametrize("loads", [Gaussian(), Households(days=1)])
def test_samples_depend_on_the_seed_and_not_on_the_batches(loads):
    def readings(seed, size):
        meters = Metering(transformer_class=0.2)
        simulation = Simulation(grid_d(), loads=loads, meters=meters, seed=seed, slack_spread=1e-3)
        return np.vstack([np.column_stack([b.t, b.v, b.i]) for b in simulation.batches(1500, size)])

    assert np.abs(readings(1, 1500) - readings(1, 7)).max() < 1e-7
    assert np.abs(readings(1, 1500) - readings(2, 1500)).max() > 1e-3


def test_switching_changes_only_the_line_and_can_be_undone():
    simulation = Simulation(grid_d())
    before, y = simulation.admittance, 1 / grid_d().line("7", "10").z
    simulation.open("10", "7")
    expected = np.zeros_like(before)
    expected[np.ix_([6, 9], [6, 9])] = [[y, -y], [-y, y]]
    assert before - simulation.admittance == pytest.approx(expected)
    simulation.close("7", "10")
    simulation.rescale("7", "10", 2)
    assert before - simulation.admittance == pytest.approx(expected / 2)


def test_an_island_is_dead_even_with_a_der_and_comes_back():
    simulation = Simulation(feeder_33().with_bus("15", der=Der(p=0.01, v=0.95)))
    simulation.open("7", "8")
    samples = simulation.run(3)
    assert not samples.true_v[:, 7:18].any()
    assert not samples.true_i[:, 7:18].any()
    assert np.abs(np.delete(samples.true_v, range(7, 18), axis=1)).min() > 0.9
    simulation.close("12", "22")
    assert np.abs(simulation.run().true_v).min() > 0.9


def test_a_trip_at_the_substation_leaves_only_the_slack_alive():
    simulation = Simulation(feeder_33(), meters=EXACT)
    simulation.open("1", "2")
    assert simulation.run().v[0] == pytest.approx([1] + [0] * 32)


def test_an_open_phase_carries_nothing_and_the_others_keep_their_impedance():
    grid = ieee_13()
    simulation = Simulation(grid, meters=EXACT)
    simulation.open("671", "692", "b")
    samples = simulation.run(2)
    block = -simulation.admittance[np.ix_(grid.bus_nodes("671"), grid.bus_nodes("692"))]
    assert not block[1].any()
    assert np.linalg.inv(block[::2, ::2]) == pytest.approx(grid.line("671", "692").z[::2, ::2])
    assert np.abs(samples.v[:, grid.bus_nodes("675", "b")]).max() < 0.01
    assert np.abs(samples.v[:, grid.bus_nodes("675", "ac")]).min() > 0.85
    assert samples.i == pytest.approx(samples.v @ simulation.admittance.T)


def test_rescaling_one_phase_leaves_the_rest_of_the_matrix():
    before = ieee_13().line("650", "632").z
    assert ieee_13().rescaled("650", "632", 2, "c").line("650", "632").z / before == pytest.approx(
        1 + np.diag([0, 0, 1])
    )


def test_a_der_holds_its_setpoint_on_every_phase_and_then_returns_to_local_control(setpoint):
    grid = ieee_13().with_bus("675", der=Der(p=0.03, q=0.01))
    simulation = Simulation(grid, loads=Gaussian(0))
    local = power(simulation.run(), grid, "675")
    assert local == pytest.approx(0.03 + 0.01j - sum(grid.bus("675").load))
    simulation.obey([setpoint("675", v=1.01, p=0.5)])
    samples = simulation.run()
    assert np.abs(samples.true_v[0, grid.bus_nodes("675")]) == pytest.approx([1.01] * 3)
    assert power(samples, grid, "675").real == pytest.approx(local.real), "it has no range of p"
    simulation.obey([])
    assert power(simulation.run(), grid, "675") == pytest.approx(local)


@pytest.mark.parametrize(("grid", "bus"), [(ieee_13(), "646"), (feeder_33(), "18")])
def test_a_power_controlled_der_sets_the_injection_of_its_bus(grid, bus, setpoint):
    simulation = Simulation(grid.with_bus(bus, der=Der(control="power", p_min=0, p_max=0.1)))
    simulation.obey([setpoint(bus, v=1.2, p=0.02, q=-0.01)])
    assert power(simulation.run(5), grid, bus) == pytest.approx([0.02 - 0.01j] * 5)


def test_a_fixed_der_ignores_setpoints(setpoint):
    simulation = Simulation(grid_d().with_bus("6", der=Der(v=0.99, control="fixed")))
    simulation.obey([setpoint("6", v=1.02)])
    assert abs(simulation.run().true_v[0, 5]) == pytest.approx(0.99)


def test_off_nominal_frequency_turns_whole_samples():
    steady = Simulation(grid_d(), rate=10, start=1.7e9).run(5)
    turning = Simulation(grid_d(), rate=10, start=1.7e9, frequency_offset_hz=0.5).run(5)
    assert turning.t - 1.7e9 == pytest.approx(np.arange(5) / 10, abs=1e-6)
    assert turning.true_i == pytest.approx(steady.true_i * np.exp(1j * np.radians(18 * np.arange(5)))[:, None], 1e-5)


def test_the_slack_varies_by_its_spread():
    assert Simulation(grid_d(), slack_spread=1e-3).run(2000).true_v[:, 0].std() == pytest.approx(1e-3, rel=0.1)


def test_mistakes_are_named(setpoint):
    simulation = Simulation(grid_d())
    with pytest.raises(SimulationError, match='no line between "1" and "13"'):
        simulation.open("1", "13")
    with pytest.raises(SimulationError, match='no phase "a"'):
        simulation.open("1", "2", "a")
    with pytest.raises(SimulationError, match='bus "3", which has no DER'):
        simulation.obey([setpoint("3")])
