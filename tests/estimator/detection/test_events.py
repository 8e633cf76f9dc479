"""Line changes: named at once, with nothing forgotten and nothing invented."""

import numpy as np
import pytest

from simulator import (
    Gaussian,
    Households,
    Simulation,
    feeder_33,
    generated_feeder,
    grid_d,
    grid_t,
    ieee_13,
    paper_noise,
)
from tests.estimator.bench import Bench


def test_an_opening_is_named_by_its_second_sample_and_costs_no_accuracy():
    bench = Bench(feeder_33(meshed=True)).run(2000)
    error, admittance = bench.error, bench.simulation.grid.line("9", "10").admittance
    bench.simulation.open("9", "10")
    bench.run(10)

    (event,) = bench.events
    assert bench.happened == [("line_opened", {"9", "10"})]
    assert (event.t, event.detected_t) == (2000, 2001)
    assert event.before == pytest.approx(admittance, rel=0.1)
    assert not event.after.any()
    assert bench.line("9", "10").state == "open"
    bench.assert_identified(within=1.2 * error)
    assert bench.estimator.outliers == 0


def test_a_tie_that_was_never_closed_is_named_and_measured():
    bench = Bench(feeder_33()).run(500)
    bench.simulation.close("25", "29")
    bench.run(3)

    assert bench.happened == [("line_closed", {"25", "29"})]
    assert bench.events[0].after == pytest.approx(bench.simulation.grid.line("25", "29").admittance, rel=0.5)
    bench.run(50).assert_identified()


@pytest.mark.parametrize("blind", [False, True])
def test_a_load_transfer_within_one_sample_is_two_events(blind):
    bench = Bench(feeder_33(), blind=blind).run(1500)
    bench.simulation.close("8", "21")
    bench.simulation.open("7", "8")
    bench.run(3)

    assert bench.happened == [("line_closed", {"8", "21"}), ("line_opened", {"7", "8"})]
    bench.run(20).assert_identified(within=0.015)


def test_losing_one_of_two_cables_is_a_change_with_both_admittances():
    bench = Bench(feeder_33()).run(500)
    before = bench.simulation.grid.line("5", "6").admittance
    bench.simulation.rescale("5", "6", 2)
    bench.run(3)

    assert bench.happened == [("line_changed", {"5", "6"})]
    assert bench.events[0].before == pytest.approx(before, rel=0.02)
    assert bench.events[0].after == pytest.approx(before / 2, rel=0.05)
    bench.run(100).assert_identified()


def test_a_three_phase_line_that_loses_a_cable_keeps_its_shape():
    bench = Bench(ieee_13(), junctions=False).run(1000)
    bench.simulation.rescale("632", "671", 2)
    bench.run(10)

    assert bench.happened == [("line_changed", {"632", "671"})]
    assert bench.line("632", "671").y.value == pytest.approx(
        bench.simulation.grid.line("632", "671").admittance, rel=0.3
    )


@pytest.mark.parametrize("loops", [0, 2])
def test_one_open_phase_is_a_change(loops):
    grid = generated_feeder(30, seed=3, three_phase=True, loops=loops)
    line = next(line for line in (grid.lines[::-1] if loops else grid.lines[2:]) if len(line.phases) == 3)
    bench = Bench(grid).run(1000)
    bench.simulation.open(*line.ends, "b")
    bench.run(30)

    assert bench.happened == [("line_changed", set(line.ends))]
    assert not bench.events[0].after[1].any()
    assert bench.error < 3 * bench.estimate.expected_error


def test_a_faint_change_is_found_by_accumulating_evidence():
    bench = Bench(feeder_33()).run(3000)
    bench.simulation.rescale("17", "18", 1.4)
    bench.run(300)

    assert bench.happened == [("line_changed", {"17", "18"})]
    assert bench.events[0].t == pytest.approx(3000, abs=15)
    assert 3003 < bench.events[0].detected_t < 3200


def test_a_change_too_faint_for_the_window_is_found_at_a_later_refit():
    grid = feeder_33().rescaled("17", "18", 0.1)
    bench = Bench(grid).run(20_000)
    bench.simulation.rescale("17", "18", 2)
    assert bench.run(13_000).happened == [("line_changed", {"17", "18"})]


def test_a_trip_leaves_a_dead_part_unknown_and_a_recloser_brings_it_back():
    bench = Bench(feeder_33()).run(1000)
    error, kept = bench.error, bench.line("14", "15").y.value
    bench.simulation.open("12", "13")
    bench.run(40)

    assert bench.happened == [("line_opened", {"12", "13"})]
    assert bench.lines("unknown") == {frozenset((str(bus), str(bus + 1))) for bus in range(13, 18)}
    assert "dead_section" in bench.codes
    assert bench.line("14", "15").y.value == pytest.approx(kept, rel=0.01)

    bench.simulation.close("12", "13")
    bench.run(3)
    assert bench.happened[1:] == [("line_closed", {"12", "13"})]
    bench.assert_identified(within=1.2 * error)


def test_a_dead_part_may_return_through_a_tie():
    bench = Bench(feeder_33()).run(1000)
    bench.simulation.open("12", "13")
    bench.run(10).simulation.close("9", "15")
    bench.run(10)

    assert bench.happened == [("line_opened", {"12", "13"}), ("line_closed", {"9", "15"})]
    bench.assert_identified()


def test_a_recloser_that_hunts_keeps_the_state_bounded():
    bench = Bench(grid_d(), rate=120).run(400)
    sizes = []
    for _ in range(6):
        bench.simulation.open("7", "10")
        bench.run(3).simulation.close("7", "10")
        estimator = bench.run(3).estimator
        sizes.append((len(estimator.to_arrays()), len(estimator.information().names)))
    assert bench.happened == [("line_opened", {"7", "10"}), ("line_closed", {"7", "10"})] * 6
    assert len(set(sizes[1:])) == 1


@pytest.mark.parametrize("meters", [None, paper_noise(grid_t())])
def test_a_line_takes_its_charging_with_it(meters):
    bench = Bench(grid_t(), meters=meters, loads=Gaussian(0.05)).run(50)
    bench.simulation.open("2", "6")
    bench.run(3).simulation.close("2", "6")
    bench.run(3)

    assert bench.happened == [("line_opened", {"2", "6"}), ("line_closed", {"2", "6"})]
    bench.assert_identified()


def test_a_change_of_charging_cannot_pass_a_weakened_line_off_as_open():
    bench = Bench(grid_t(), loads=Gaussian(0.1)).run(2000)
    bench.simulation.rescale("4", "5", 2)

    assert bench.run(30).happened == [("line_changed", {"4", "5"})]


def test_events_are_raised_under_rls_with_no_lines_declared():
    grid = grid_d()
    bench = Bench(grid, meters=paper_noise(grid), blind=True, settings={"method": "rls"}).run(100)
    bench.simulation.open(*grid.trip)

    assert bench.run(2).happened == [("line_opened", set(grid.trip))]


def test_a_change_that_fits_no_line_is_relearnt():
    bench = Bench(feeder_33()).run(500)
    for a, b in (("3", "4"), ("13", "14"), ("19", "20"), ("27", "28")):
        bench.simulation.rescale(a, b, 2)
    bench.run(600)

    assert bench.happened == [("change_unlocated", set())]
    assert bench.events[0].t == 500
    bench.assert_identified()


def _fault(bench, bus):
    """A shunt to ground that no meter sees: the voltages sag, and the slack feeds it."""

    def corrupt(v, i):
        impedance = np.linalg.inv(bench.simulation.admittance[1:, 1:])[:, bench.node(bus) - 1]
        current = 0.5 * v[:, bench.node(bus)] / impedance[bench.node(bus) - 1]
        v[:, 1:] -= np.outer(current, impedance)
        i[:, 0] += current

    return corrupt


@pytest.mark.parametrize("rate", [1, 120])
def test_a_fault_that_clears_is_no_event_and_costs_nothing(rate):
    bench = Bench(feeder_33(), rate=rate).run(1000)
    error = bench.error
    bench.run(10, _fault(bench, "18")).run(5)

    assert bench.happened == []
    assert bench.estimator.outliers == 10
    bench.assert_identified(within=1.1 * error)


def test_a_trip_is_named_after_the_fault_that_caused_it():
    bench = Bench(feeder_33(), rate=120).run(1000)
    bench.run(8, _fault(bench, "16")).simulation.open("14", "15")
    bench.run(3)

    assert bench.happened == [("line_opened", {"14", "15"})]
    assert bench.events[0].t == pytest.approx(1008 / 120)
    assert bench.estimator.outliers == 8


@pytest.mark.parametrize("blind", [False, True])
def test_wild_readings_are_left_out_from_the_very_first_samples(blind):
    def corrupt(v, i):
        v[2, 17] *= 10
        i[5, 8] *= -1
        v[20, 3] = 0
        v[40:42, 17] *= 1.05
        i[300, 0] = 1e9

    bench = Bench(feeder_33(), blind=blind).run(1500, corrupt)

    assert bench.happened == []
    assert bench.estimator.outliers == 6
    bench.assert_identified(within=0.015)


def test_load_steps_and_an_off_nominal_frequency_raise_nothing():
    grid = feeder_33()
    bench = Bench(grid)
    for scale in (0.1, 1.2, 0.3):
        scaled = grid
        for bus in grid.buses:
            scaled = scaled.with_bus(bus.id, load=bus.load * scale)
        samples = Simulation(scaled, seed=int(10 * scale), frequency_offset_hz=0.31).run(600)
        bench.events += bench.estimator.update(samples.v, samples.i)

    assert bench.happened == []
    assert bench.estimator.outliers == 0
    bench.assert_identified()


def test_household_loads_raise_nothing():
    bench = Bench(grid_d(), loads=Households(), seed=4).run(3000)

    assert bench.happened == []
    assert bench.estimator.outliers == 0


def _warm(bench, lines, steps):
    """Resistance rises by 0.5 % every hundred samples. Forty steps are a conductor that warms by 50 K."""
    cold = {ends: complex(bench.simulation.grid.line(*ends).z) for ends in lines}
    for step in range(1, steps + 1):
        for ends, z in cold.items():
            bench.simulation.rescale(*ends, (z + 0.005 * z.real * step) / bench.simulation.grid.line(*ends).z)
        bench.run(100)


@pytest.mark.parametrize("every_line", [False, True])
@pytest.mark.long
def test_drift_is_followed_with_forgetting_and_is_no_switch(every_line):
    bench = Bench(feeder_33(), settings={"forgetting": 0.995}).run(1000)
    _warm(
        bench,
        [line.ends for line in bench.simulation.grid.lines] if every_line else [("2", "3")],
        15 if every_line else 40,
    )

    assert bench.happened == []
    assert bench.line("2", "3").z.value == pytest.approx(bench.simulation.grid.line("2", "3").z, rel=0.015)
    assert bench.lines("closed") == bench.truly_closed


@pytest.mark.long
def test_drift_without_forgetting_is_reported_and_a_trip_is_still_named():
    bench = Bench(feeder_33()).run(1000)
    _warm(bench, [line.ends for line in bench.simulation.grid.lines], steps=10)
    assert bench.happened == []
    assert "drifting" in bench.codes

    bench.simulation.open("15", "16")
    assert bench.run(3).happened == [("line_opened", {"15", "16"})]
