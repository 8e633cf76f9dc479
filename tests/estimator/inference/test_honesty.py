"""Never confidently wrong: what cannot be known is not claimed, and a fault is named."""

from dataclasses import replace

import numpy as np
import pytest

from simulator import FIELD_PMU, Gaussian, Metering, feeder_33, generated_feeder, grid_d, grid_t, ieee_13
from tests.estimator.bench import Bench, FieldBench


def _blamed(bench):
    return {(problem.code, problem.bus) for problem in bench.estimate.problems}


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize("grid", [grid_d(), generated_feeder(18, seed=5, ties=2)], ids=["D", "generated"])
def test_no_claim_is_false_at_any_time(grid, blind):
    bench = Bench(grid, blind=blind, seed=1)
    for count in (1, 2, 6, 11, 20, 60, 200, 700):
        bench.run(count).assert_claims_hold()
        assert bench.estimate.status != "inconsistent"


@pytest.mark.parametrize("blind", [False, True])
def test_loads_that_hardly_move_settle_nothing(blind):
    bench = Bench(feeder_33(), loads=Gaussian(0.0005), blind=blind).run(300)

    bench.assert_claims_hold()
    assert bench.estimate.status == "learning"
    assert "too_little_excitation" in bench.codes


def test_a_line_with_no_current_is_unknown():
    bench = Bench(feeder_33().with_bus("18", load=0j), junctions=False).run(1000)

    assert bench.lines("unknown") == {frozenset(("17", "18"))}
    assert (bench.estimate.status, bench.codes) == ("learning", {"no_current"})


def test_an_undeclared_line_makes_the_model_inconsistent_until_it_is_declared():
    bench = Bench(grid_d())
    whole = bench.estimator.network
    bench.estimator.reconfigure(replace(whole, lines=[x for x in whole.lines if (x.from_bus, x.to_bus) != ("1", "6")]))
    bench.run(500)

    assert (bench.estimate.status, bench.codes) == ("inconsistent", {"model_misfit"})
    assert not bench.lines("closed") | bench.lines("open")
    assert bench.estimate.expected_error is None
    assert not any(line.determined or line.y for line in bench.estimate.lines)

    bench.estimator.reconfigure(whole)
    bench.assert_identified(within=0.1)


@pytest.mark.parametrize("seed", [0, 1])
def test_an_undeclared_line_is_no_change_although_few_field_samples_do_not_show_it(seed):
    meters = replace(FIELD_PMU, noise=replace(FIELD_PMU.noise, v_mag=8e-5, v_deg=5e-3))
    bench = FieldBench(feeder_33(), meters=meters, seed=seed)
    bench.simulation.close("12", "22")
    whole = bench.estimator.network
    lines = [line for line in whole.lines if {line.from_bus, line.to_bus} != {"12", "22"}]
    bench.estimator.reconfigure(replace(whole, lines=lines))
    bench.run(1200)

    assert (bench.estimate.status, bench.events) == ("inconsistent", [])


def test_shunts_under_the_laplacian_structure_are_pointed_out_and_can_be_allowed():
    bench = Bench(grid_t(), structure="laplacian").run(300)
    (problem,) = bench.estimate.problems

    assert (bench.estimate.status, problem.code) == ("inconsistent", "currents_unbalanced")
    assert '"structure": "symmetric"' in problem.detail

    bench.estimator.reconfigure(replace(bench.estimator.network, structure="symmetric"))
    bench.assert_identified(within=0.01)


@pytest.mark.parametrize("declared", [None, 0.05])
def test_transformer_errors_that_were_not_declared_are_learnt(declared):
    bench = Bench(feeder_33(), meters=Metering(transformer_class=0.5), declared=Metering(transformer_class=declared))
    bench.run(4000).assert_identified(within=0.05)
    assert np.mean(np.abs(bench.scores()) < 2) > 0.85
    assert bench.estimate.transformer_class in ([None] if declared else [0.3, 0.5, 1.0])


@pytest.mark.parametrize(
    ("factor", "code", "words"),
    [
        (-1, "current_reversed", "reversed"),
        (1e-3, "current_scale", "kA are being sent as A"),
        (2, "current_scale", "0.5"),
    ],
)
@pytest.mark.parametrize("bus", ["1", "8"])
def test_a_miswired_current_is_blamed_on_its_bus(bus, factor, code, words):
    def corrupt(_, i):
        i[:, bench.node(bus)] *= factor

    bench = Bench(grid_d())
    bench.run(200, corrupt)

    assert bench.estimate.status == "inconsistent"
    assert _blamed(bench) == {(code, bus)}
    assert words in bench.estimate.problems[0].detail


def test_two_miswired_currents_are_both_named_beside_shunts():
    grid = generated_feeder(20, seed=1, shunts=True)

    def corrupt(_, i):
        i[:, [4, 11]] *= [-1, 1e-3]

    blamed = _blamed(Bench(grid).run(300, corrupt))
    assert blamed == {("current_reversed", grid.buses[4].id), ("current_scale", grid.buses[11].id)}


@pytest.mark.parametrize("quantities", ["v", "i", "vi"])
def test_swapped_phases_are_blamed_on_their_bus(quantities):
    bench = Bench(ieee_13())
    nodes = [bench.node("675", "a"), bench.node("675", "c")]

    def corrupt(v, i):
        for values in ({"v": v, "i": i}[quantity] for quantity in quantities):
            values[:, nodes] = values[:, nodes[::-1]]

    assert _blamed(bench.run(200, corrupt)) == {("phases_swapped", "675")}


def test_a_voltage_in_the_wrong_unit_is_blamed_on_its_bus():
    def corrupt(v, _):
        v[:, 4] *= np.sqrt(3)

    assert ("voltage_scale", "5") in _blamed(Bench(grid_d()).run(100, corrupt))


def test_a_wrong_base_voltage_is_not_blamed_on_the_currents():
    def corrupt(v, i):
        v[:, :10] /= 1000
        i[:, :10] *= 1000

    assert _blamed(Bench(grid_d()).run(100, corrupt)) == {("voltage_scale", str(bus)) for bus in range(1, 11)}


def test_the_feeder_recovers_by_itself_when_the_wiring_is_mended():
    def corrupt(_, i):
        i[:, 7] *= -1

    bench = Bench(grid_d()).run(300, corrupt)
    assert bench.estimate.status == "inconsistent"

    bench.run(1200).assert_identified(within=0.1)
    assert bench.happened == []


@pytest.mark.parametrize("at", [5, 14, 24, 31])
def test_a_switch_among_the_first_samples_leaves_no_mark(at):
    bench = Bench(grid_d()).run(at)
    bench.simulation.open("1", "6")

    bench.run(500).assert_identified(within=0.1)
    assert bench.happened == ([("line_opened", {"1", "6"})] if at > 16 else [])
