"""Feeders with fewer meters than buses, and meters that come and go."""

from dataclasses import replace

import numpy as np
import pytest

from estimator import Estimator, NetworkError
from estimator.inference.forecast import Survey
from simulator import Metering, feeder_33, generated_feeder, grid_d, ieee_13
from tests.bridge import network_of
from tests.estimator.bench import Bench


def radial_33(junctions=()):
    grid = feeder_33()
    for bus in junctions:
        grid = grid.with_bus(bus, load=0j)
    return replace(grid, lines=tuple(line for line in grid.lines if line.closed))


def unmetered(*buses):
    return Metering(channels=dict.fromkeys(buses, "none"))


def test_neighbouring_junctions_need_no_meter():
    Bench(radial_33(("2", "3", "6")), meters=unmetered("2", "3", "6")).run(3000).assert_identified(within=0.025)


def test_buses_may_lack_either_channel_or_both():
    meters = Metering(channels={"13": "none", "29": "none", "8": "current", "21": "voltage"})
    bench = Bench(feeder_33(), meters=meters).run(3000)

    bench.assert_identified(within=0.015)
    point, truth = bench.run(1).estimator.operating_point(), bench.simulation.run(1).true_v[0]
    assert point.inferred == tuple(bench.node(bus) for bus in ("8", "13", "29"))
    assert np.abs(point.v) == pytest.approx(np.abs(truth), abs=0.02)


def test_a_three_phase_feeder_may_lack_meters():
    bench = Bench(ieee_13().with_bus("680", load=0.01 + 0j), meters=unmetered("684", "645")).run(3000)

    assert bench.lines("closed") == bench.truly_closed
    assert np.mean(np.abs(bench.scores()) < 2.5) > 0.9
    # Bus 645 has no load on phase c, so that phase's two lines show only their sum.
    assert not bench.line("632", "645").determined


def test_lines_in_series_are_known_only_by_their_sum():
    grid = radial_33(("14",))
    bench = Bench(grid, meters=unmetered("14")).run(1000)
    (run,) = bench.estimate.series

    assert run.buses == ("13", "14", "15")
    assert run.z.value == pytest.approx(grid.line("13", "14").z + grid.line("14", "15").z, rel=0.005)
    assert run.z.real_std < 0.005 * abs(run.z.value)
    assert [(x.state, x.determined, x.z) for x in (bench.line("13", "14"), bench.line("14", "15"))] == [
        ("closed", False, None)
    ] * 2


def test_a_line_that_the_meters_do_not_determine_keeps_its_record():
    bench = Bench(radial_33(), meters=unmetered("18"), records=0.2).run(500)
    line = bench.line("17", "18")
    declared = next(x for x in bench.estimator.network.lines if x.to_bus == "18")

    assert (line.determined, line.record) == (False, None)
    assert line.z.value == pytest.approx(declared.z, rel=0.01)
    assert line.z.real_std / abs(line.z.value) == pytest.approx(declared.tolerance, rel=0.1)


def test_lines_to_two_unmetered_leaves_are_not_called_closed():
    bench = Bench(grid_d(), meters=unmetered("12", "13")).run(500)

    assert {frozenset(("11", "12")), frozenset(("11", "13"))} <= bench.lines("unknown")
    assert "too_few_meters" in bench.codes


def test_a_change_that_fits_two_lines_names_both_and_picks_neither():
    bench = Bench(radial_33(("14",)), meters=unmetered("14")).run(500)
    bench.simulation.open("14", "15")
    (event,) = bench.run(20).events

    assert event.kind == "change_unlocated"
    assert event.candidates == (("13", "14"), ("14", "15"))
    assert event.detected_t <= 503
    assert bench.line("13", "14").state == bench.line("14", "15").state == "unknown"


def test_a_trip_just_behind_an_unmetered_load_is_named():
    bench = Bench(radial_33(), meters=unmetered("13")).run(500)
    bench.simulation.open("13", "14")

    assert bench.run(3).happened == [("line_opened", {"13", "14"})]


def test_learning_and_events_go_on_while_a_meter_is_silent_and_it_is_used_when_it_returns():
    bench = Bench(feeder_33()).run(100)
    early = bench.estimate.expected_error
    bench.simulation.silent.add("13")
    bench.run(2000).simulation.close("25", "29")

    assert bench.run(3).happened == [("line_closed", {"25", "29"})]
    bench.assert_identified(within=early / 2)

    silent = bench.line("12", "13").z.real_std
    bench.simulation.silent.clear()
    assert bench.run(2000).line("12", "13").z.real_std < silent / 1.5
    assert bench.estimator.operating_point().inferred == ()
    assert (bench.estimator.samples, bench.estimator.outliers) == (4103, 0)


@pytest.mark.parametrize(("loss", "unusable"), [(0.01, 0.02), (0.15, 0.7)])
def test_lost_frames_leave_the_intervals_honest(loss, unusable):
    def lose(v, i):
        lost = np.random.default_rng(1).random(v.shape) < loss
        v[lost] = i[lost] = np.nan

    bench = Bench(grid_d()).run(500 if loss > 0.1 else 1500, lose)

    bench.assert_claims_hold()
    assert bench.error < 3 * bench.estimate.expected_error
    assert bench.happened == []
    assert np.std(bench.scores()) < 1.6
    assert bench.estimator.outliers == 0
    assert bench.estimator.incomplete <= unusable * bench.simulation.count


@pytest.mark.parametrize(("options", "words"), [({"method": "rls"}, 'method "rls"'), ({"blind": True}, "no lines")])
def test_rls_and_blind_feeders_refuse_a_missing_meter(options, words):
    with pytest.raises(NetworkError, match=f'bus "5" has meter "none", but .*{words}'):
        Estimator(
            network_of(grid_d(), unmetered("5"), blind=options.get("blind", False)), method=options.get("method", "ml")
        )


def test_the_forecast_matches_what_the_samples_then_give():
    grid, meters = generated_feeder(20, seed=2, junctions=2), unmetered()
    loads = {bus.id: np.sum(bus.load) for bus in grid.buses}
    forecast = Survey(network_of(grid, meters, records=1e-9), 2000, loads=loads).forecast()

    assert forecast.identified == 19
    assert forecast.expected_error == pytest.approx(
        Bench(grid, meters=meters).run(2000).estimate.expected_error, rel=0.15
    )


def test_the_forecast_puts_the_next_meter_where_it_identifies_most():
    survey = Survey(network_of(radial_33(("14", "6")), unmetered("14", "6"), records=1e-9), 3000)
    now, added = survey.forecast(), dict(survey.additions())

    assert {(x.from_bus, x.to_bus) for x in now.lines if not x.identified} == {("13", "14"), ("14", "15")}
    assert [buses for buses, _ in now.series] == [("13", "14", "15")]
    assert {bus: forecast.identified for bus, forecast in added.items()} == {"6": 30, "14": 32}
