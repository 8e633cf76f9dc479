"""Edits of a grid that is being learnt. Each is made in the simulator too, and its truth is the measure."""

from dataclasses import replace

import numpy as np
import pytest

from estimator import Estimator
from simulator import Bus, Line, Metering, Simulation, grid_d, paper_noise
from tests.bridge import network_of
from tests.estimator.bench import Bench

GRID = grid_d()
Z = GRID.line("2", "3").impedance


def without(grid, bus):
    buses, lines = (b for b in grid.buses if b.id != bus), (x for x in grid.lines if bus not in x.ends)
    return replace(grid, buses=tuple(buses), lines=tuple(lines))


def with_lateral(grid, scale=0.2):
    buses, line = (*grid.buses[:3], Bus("new", load=0.02 + 0.01j), *grid.buses[3:]), Line("5", "new", scale * Z)
    return replace(grid, buses=buses, lines=(line, *grid.lines))


def with_split_line(grid):
    lines = [x for x in grid.lines if set(x.ends) != {"2", "3"}] + [
        Line("2", "new", Z / 4),
        Line("new", "3", Z * 3 / 4),
    ]
    return replace(grid, buses=(*grid.buses, Bus("new", load=0.02 + 0.01j)), lines=tuple(lines))


def renamed(grid, names):
    lines = [
        replace(x, from_bus=names.get(x.from_bus, x.from_bus), to_bus=names.get(x.to_bus, x.to_bus)) for x in grid.lines
    ]
    buses = [replace(bus, id=names.get(bus.id, bus.id)) for bus in grid.buses]
    return replace(grid, buses=(buses[0], *buses[:0:-1]), lines=tuple(lines[::-1]), trip=None)


def edit(bench, grid, meters=None, **options):
    """The estimator is stored and opened too, as after any edit in a service."""
    old, settings = bench.simulation, {"method": bench.estimator.method}
    bench.simulation = Simulation(grid, meters=meters, seed=old.count, start=old.t)
    bench.estimator.reconfigure(network := network_of(grid, bench.simulation.metering, **options))
    bench.estimator = Estimator.from_arrays(bench.estimator.to_arrays(), network, **settings)


def impedances(bench, names=None):
    names = names or {}
    return {
        frozenset(names.get(bus, bus) for bus in (x.from_bus, x.to_bus)): (
            x.z.value.item(),
            np.hypot(x.z.real_std, x.z.imag_std).item(),
        )
        for x in bench.estimate.lines
        if x.z and x.determined
    }


JUNCTION = GRID.with_bus("11", load=0)
EDITS = {
    "a lateral is built": (GRID, with_lateral(GRID), None),
    "a lateral goes": (GRID, without(GRID, "4"), None),
    "a junction loses a lateral": (JUNCTION, without(JUNCTION, "12"), None),
    "a line is split": (GRID, with_split_line(GRID), None),
    "a loop is cut": (GRID, replace(GRID, lines=tuple(x for x in GRID.lines if set(x.ends) != {"1", "6"})), None),
    "a load goes": (GRID, JUNCTION, None),
    "a meter goes": (GRID, GRID, Metering(channels={"5": "none"})),
}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_keeps_the_other_lines_honestly_and_raises_no_event(name):
    old, new, meters = EDITS[name]
    bench = Bench(old, seed=2).run(3000)
    before = impedances(bench)
    edit(bench, new, meters)
    after, kept = impedances(bench), before.keys() & bench.truly_closed
    assert len(kept) >= 10
    for line in kept:
        assert abs(after[line][0] - before[line][0]) < 1.5 * before[line][1], line
        assert 0.85 < after[line][1] / before[line][1] < 1.75, line

    bench.run(1500).assert_identified()
    assert (bench.events, bench.estimator.samples, bench.estimator.outliers) == ([], 4500, 0)
    assert np.abs(bench.scores()).max() < 4


def test_new_names_and_a_new_order_change_nothing_and_keep_the_past_topologies():
    names = {"7": "market", "8": "school", "13": "farm"}
    bench = Bench(GRID).run(600)
    bench.simulation.open(*GRID.trip)
    before = impedances(bench.run(200), names)
    edit(bench, renamed(bench.simulation.grid, names))
    after = impedances(bench)
    assert after.keys() == before.keys()
    assert all(after[line] == pytest.approx(before[line], rel=0.01) for line in before)

    bench.simulation.close("market", "10")
    assert bench.run(5).happened == [("line_opened", {"7", "10"}), ("line_closed", {"market", "10"})]


def test_a_new_meter_is_used_from_its_first_sample():
    bench = Bench(GRID, meters=Metering(channels={"4": "none"})).run(500)
    assert not bench.line("3", "4").determined
    edit(bench, GRID)
    assert bench.run(2500).line("3", "4").determined
    assert bench.events == []


def test_a_blind_feeder_finds_the_line_to_a_new_bus_and_keeps_the_others():
    bench = Bench(GRID, blind=True).run(1500)
    before = impedances(bench)
    edit(bench, with_lateral(GRID, 1), blind=True)
    bench.run(300).assert_identified()
    assert all(impedances(bench)[line][1] < 1.2 * before[line][1] for line in before)
    assert bench.happened in ([], [("line_closed", {"5", "new"})])


@pytest.mark.parametrize("grid", [renamed(GRID, {"7": "market"}), without(GRID, "4")], ids=["renamed", "cut"])
def test_least_squares_goes_on_from_its_estimate(grid):
    bench = Bench(GRID, meters=paper_noise(GRID), settings={"method": "rls"})
    before = bench.run(300).error
    edit(bench, grid, bench.simulation.metering)
    assert bench.error < 1.5 * before < 0.1
