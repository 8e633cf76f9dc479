"""Grids that others made, from pandapower's collection: they share none of the habits of our own."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandapower
import pandapower.networks
import pytest

from estimator import Estimator
from service.feeder.definition import validate_definition
from simulator import EXACT, Gaussian, Simulation
from tests.ybus.networks.matrices import assert_same_admittance
from ybus.networks import read_network

SMALL = ("create_cigre_network_mv", "simple_mv_open_ring_net", "create_kerber_landnetz_freileitung_1", "case14")
# Its open tie has less voltage across it than a closed line of the same loop, and most drops vary less than the noise.
OBERRHEIN = "mv_oberrhein"


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    @cache
    def published(name):
        net, path = getattr(pandapower.networks, name)(), tmp_path_factory.mktemp(name) / "net.json"
        pandapower.to_json(net, str(path))
        return net, read_network(path, None)

    return published


@pytest.mark.parametrize("name", [*SMALL, OBERRHEIN])
def test_the_simulator_has_pandapowers_voltages_and_the_definition_its_matrix(published, name):
    net, imported = published(name)
    grid = imported.grid
    for bus, der in grid.ders.items():
        grid = grid.with_bus(bus, der=replace(der, spread=0))
    ours = np.abs(Simulation(grid, loads=Gaussian(0), meters=EXACT).run().v[0])
    pandapower.runpp(net, numba=False, tolerance_mva=1e-9)
    theirs = dict(zip(net.bus.name.astype(str), net.res_bus.vm_pu, strict=True))
    assert ours == pytest.approx([theirs[bus.id] for bus in grid.buses], abs=1e-6)
    assert_same_admittance(imported.model, net)


@pytest.mark.parametrize(
    ("name", "seed"), [*((name, seed) for name in SMALL for seed in (0, 1)), *((OBERRHEIN, seed) for seed in (0, 2))]
)
@pytest.mark.long
def test_the_estimator_starts_and_is_as_near_as_it_says(published, name, seed):
    _, imported = published(name)
    grid = imported.grid
    estimator = Estimator(validate_definition(imported.definition()).network())
    samples = Simulation(grid, seed=seed, slack_spread=1e-3).run(1500)
    assert estimator.update(samples.v, samples.i, samples.t) == []
    estimate = estimator.estimate()
    assert estimate.status != "inconsistent"
    assert grid.relative_error(estimate.admittance) < 3 * estimate.expected_error
    for line, true in zip(estimate.lines, grid.lines, strict=True):
        assert line.state in ("unknown", "closed" if true.closed else "open"), true.ends
