import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simulator import Simulation, SimulationError, generated_feeder
from tests.bridge import network_of


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(4, 80), st.integers(0, 1000), st.sampled_from(["mv", "lv"]), st.booleans(), st.booleans())
def test_any_size_gives_a_radial_feeder_with_sensible_voltages(nodes, seed, level, three_phase, shunts):
    grid = generated_feeder(nodes, seed=seed, level=level, three_phase=three_phase, shunts=shunts)
    assert len(network_of(grid).nodes) == nodes
    assert len(grid.lines) == len(grid.buses) - 1
    assert np.allclose(grid.admittance.sum(axis=1), 0) != shunts
    assert np.abs(np.abs(Simulation(grid).run(5).true_v) - 1).max() < 0.07


def test_a_large_feeder_has_all_that_was_asked_for():
    grid = generated_feeder(500, three_phase=True, ties=3, loops=2, ders=4, short_lines=5, junctions=6)
    kinds = [grid.kind(bus.id) for bus in grid.buses]
    assert (kinds.count("der"), kinds.count("junction")) == (4, 6)
    assert {len(bus.phases) for bus in grid.buses} == {1, 2, 3}
    closed = [line.closed for line in grid.lines]
    assert (closed.count(False), closed.count(True)) == (3, len(grid.buses) + 1)
    sizes = np.array([np.abs(line.impedance).max() for line in grid.lines])
    assert np.count_nonzero(sizes < np.median(sizes) / 20) == 5
    assert 0.95 < np.abs(Simulation(grid).run(5).true_v).min() < 0.995


@pytest.mark.parametrize("options", [{"nodes": 1}, {"nodes": 5, "ders": 5}, {"nodes": 4, "ties": 9}])
def test_an_impossible_feeder_is_refused(options):
    with pytest.raises(SimulationError):
        generated_feeder(**options)
