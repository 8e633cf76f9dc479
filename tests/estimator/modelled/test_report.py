import numpy as np
import pytest

from benchmarks.scoring import within_two_deviations
from benchmarks.sections import QUIET, Trial
from simulator import Circuit, ieee_13_with_equipment
from tests.estimator.modelled.rig import FOUR_PMUS, RING_PMUS, Rig, ieee_13, ring
from tests.shared import shared_path
from ybus.networks.opendss import read_master


def test_a_line_whose_record_is_wrong_is_accused_and_its_neighbours_are_not():
    rig = Rig(ieee_13({"632-671": 1.4})).run(2000)
    assert rig.accused == ["632-671"]
    assert rig.line("632-671").record.deviation == pytest.approx(0.4, abs=0.02)


def test_a_wrong_section_is_accused_while_its_lines_keep_their_records():
    rig = Rig(Circuit(ring()).stretched({"w-2": 1.8, "w-3": 1.8}), RING_PMUS).run(4000)
    assert rig.accused == [("source", "w4")]
    section = next(run for run in rig.estimate.series if run.buses[-1] == "w4")
    assert section.lines == ("w-1", "w-2", "w-3", "w-4")
    assert section.record.deviation == pytest.approx(0.4, abs=0.08)
    line = rig.line("w-2")
    assert (line.determined, line.record) == (False, None)
    assert line.z.value.item() == pytest.approx(Circuit(ring()).impedance("w-2").item())


@pytest.mark.long
def test_what_the_model_gets_wrong_of_unmetered_loads_is_not_blamed_on_the_current_transformers():
    trial = Trial(read_master(shared_path("data/opendss/123Bus/IEEE123Switches.dss")).definition, pmus=16, seed=1)
    trial.run(QUIET)
    estimate = trial.estimator.estimate()
    assert estimate.transformer_class == 0.1
    assert np.mean([near for z, truth in trial.measured(estimate) for near in within_two_deviations(z, truth)]) > 0.88


def test_sections_and_voltages_are_as_near_as_they_say_though_loads_are_far_from_their_records():
    scores, voltages = [], []
    for seed in range(6):
        rig = Rig(Circuit(ring()).as_built(0.15, 0.7, seed=seed), RING_PMUS, seed=seed).run(2000)
        scores += rig.errors()[1].tolist()
        point, truth = rig.estimator.operating_point(), rig.simulation.voltages
        voltages += (np.abs(point.v - truth * np.exp(-1j * np.angle(truth[0]))) / point.v_std).tolist()
        assert point.v_std.max() < 0.01
    assert len(scores) >= 24
    assert np.mean(np.abs(scores) < 2) > 0.85
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.4
    assert 0.3 < np.sqrt(np.mean(np.square(voltages))) < 1.4


@pytest.mark.parametrize("recorded", [True, False], ids=["wrong", "missing"])
def test_taps_and_capacitors_are_found_where_the_record_is_wrong_or_missing(recorded):
    truth = ieee_13().with_state("regulator-a", 2).with_state("capacitor-675", 0)
    records = ieee_13_with_equipment()
    if not recorded:
        for capacitor in records["capacitors"]:
            del capacitor["on"]
        for transformer in records["transformers"]:
            transformer["windings"][1].get("tap", {}).pop("position", None)
    rig = Rig(truth, declared=records).run(300)
    assert rig.positions == {name: truth.state(name) for name in rig.positions}
    assert all(state.position_std < 0.5 for state in rig.estimate.equipment)
    assert (rig.named, rig.estimate.status) == ([], "settled")


def test_a_load_transfer_that_the_record_lacks_is_found():
    rig = Rig(Circuit(ring()).switched("tie", closed=True).switched("e-5", closed=False), RING_PMUS).run(600)
    assert [(rig.line(name).state, rig.line(name).assumed) for name in ("tie", "e-5")] == [
        ("closed", False),
        ("open", False),
    ]
    assert (rig.named, rig.estimate.status) == ([], "settled")


def test_lines_with_no_record_are_learnt_beside_equipment():
    lacking = ("e-1", "e-2", "w-3")
    rig = Rig(Circuit(ring()), declared={"lines": ring(unrecorded=lacking)["lines"]}).run(2000)
    for name in lacking:
        assert rig.line(name).z.value == pytest.approx(rig.simulation.circuit.impedance(name), rel=0.03)


def test_a_reversed_current_transformer_is_named_and_no_record_is_accused():
    meters = Rig(ieee_13(), FOUR_PMUS).simulation.definition["meters"]
    meters[2]["reversed"] = True
    rig = Rig(ieee_13(), FOUR_PMUS, declared={"meters": meters}).run(300)
    assert rig.estimate.status == "inconsistent"
    assert [(problem.code, problem.meter) for problem in rig.estimate.problems] == [("current_reversed", "tail")]
    assert rig.accused == []


def test_before_any_sample_the_matrix_is_the_records():
    rig = Rig(ieee_13(), FOUR_PMUS)
    truth = rig.simulation.circuit.admittance().toarray()
    # The two give a switch different stand-ins for no impedance.
    compared = (np.abs(truth) < 1e5) & (np.abs(rig.estimate.admittance) < 1e5)
    assert rig.estimate.admittance[compared] == pytest.approx(truth[compared], rel=1e-6, abs=1e-5)
    assert (rig.estimate.status, rig.estimate.problems[0].code) == ("learning", "no_samples")
