import ast
import copy

import numpy as np
import pytest

from estimator import Estimator
from service.feeder.definition import validate_definition
from simulator import FIELD_PMU, Circuit
from tests.estimator.modelled.rig import FOUR_PMUS, RING_PMUS, Rig, ieee_13, ring


def sections(estimator):
    return {(run.buses[0], run.buses[-1]): run.z for run in estimator.estimate().series}


def spread(z):
    return np.hypot(z.real_std, z.imag_std).item()


def stored_bytes(estimator):
    return sum(array.nbytes for array in estimator.to_arrays().values())


def test_neither_batching_nor_asking_nor_a_checkpoint_changes_the_outcome():
    rig = Rig(ieee_13(), FOUR_PMUS, metering=FIELD_PMU.with_errors(lost_share=0.02))
    parts = [rig.simulation.run(400)]
    rig.simulation.tap("regulator-c", 1)
    parts.append(rig.simulation.run(300))
    v, i, t = (np.concatenate([getattr(part, name) for part in parts]) for name in "vit")
    events = rig.estimator.update(v, i, t)
    network, other, found = rig.estimator.network, Estimator(rig.estimator.network), []
    for rows in np.split(np.arange(700), [7, 31, 33, 200, 402, 404, 555]):
        found += other.update(v[rows], i[rows], t[rows])
        other.estimate()
        other = Estimator.from_arrays(other.to_arrays(), network)
    assert [(e.kind, e.t, e.detected_t) for e in found] == [(e.kind, e.t, e.detected_t) for e in events] != []
    assert other.information().x == pytest.approx(rig.estimator.information().x, rel=1e-4, abs=1e-7)


def test_many_operations_lose_nothing_and_leave_the_state_no_larger():
    busy, quiet = (Rig(Circuit(ring()), RING_PMUS).run(600) for _ in range(2))
    for turn in range(24):
        busy.simulation.switch_capacitor("bank", turn % 2 == 0)
        busy.run(128)
    quiet.run(24 * 128)
    assert busy.named == busy.operated
    for ends, z in sections(quiet.estimator).items():
        assert spread(sections(busy.estimator)[ends]) < 1.25 * spread(z)
    assert np.abs(busy.errors()[1]).max() < 3.5
    assert stored_bytes(busy.estimator) <= stored_bytes(quiet.estimator)


def test_late_samples_count_under_the_state_of_their_time():
    rig = Rig(ieee_13({"rg60-632": 1.2}), FOUR_PMUS).run(100)
    late, whole = rig.simulation.run(3000), copy.deepcopy(rig.estimator.to_arrays())
    rig.run(20).simulation.tap("regulator-a", 2)
    before = rig.run(30).estimate.series[0].record.deviation_std
    for rows in np.array_split(np.random.default_rng(0).permutation(3000), 5):
        rig.estimator.backfill(late.v[rows], late.i[rows], late.t[rows])
    in_order = Estimator.from_arrays(whole, rig.estimator.network)
    in_order.update(late.v, late.i, late.t)
    record = rig.estimate.series[0].record
    assert record.deviation_std < 0.7 * before
    assert record.deviation_std == pytest.approx(in_order.estimate().series[0].record.deviation_std, rel=0.25)
    assert record.deviation == pytest.approx(0.2, abs=0.02)
    assert (rig.estimator.samples, rig.run(300).named) == (3150, rig.operated)


def renamed(definition):
    text = repr(definition).replace("'w2'", "'church'").replace("'w-3'", "'church-lane'")
    return ast.literal_eval(text)


def with_a_new_customer(definition):
    definition["buses"].append({"id": "farm", "load": 0.001})
    definition["lines"].append({"id": "spur", "from": "w3", "to": "farm", "r": 1, "x": 1})
    return definition


def with_a_corrected_record(definition):
    line = next(line for line in definition["lines"] if line["id"] == "w-2")
    line |= {"r": line["r"] * 2, "x": line["x"] * 2}
    return definition


def without_a_meter(definition):
    return definition | {"meters": definition["meters"][:-1]}


@pytest.mark.parametrize("edit", [renamed, with_a_new_customer, with_a_corrected_record, without_a_meter])
def test_an_edit_keeps_what_was_learnt_and_the_states(edit):
    rig = Rig(Circuit(ring()).stretched({"w-2": 2}), RING_PMUS).run(3000)
    rig.simulation.switch_capacitor("bank", True)
    before = sections(rig.run(50).estimator)["source", "w4"]
    network = validate_definition(edit(copy.deepcopy(rig.simulation.definition))).network()
    rig.estimator.reconfigure(network)
    estimator = Estimator.from_arrays(rig.estimator.to_arrays(), network)
    samples = rig.simulation.run(100)
    assert estimator.update(samples.v[:, : network.channels.voltage_count], samples.i, samples.t) == []
    after = sections(estimator)["source", "w4"]
    assert abs(after.value - before.value).item() < spread(before)
    assert spread(after) < 1.2 * spread(before)
    assert [state.position for state in estimator.estimate().equipment] == [2]


def test_lines_that_were_learnt_with_no_model_are_kept_when_one_is_declared():
    circuit = Circuit(ring() | {"capacitors": []}).stretched({"w-2": 2})
    plain = [{key: line[key] for key in ("id", "from", "to")} for line in ring()["lines"]]
    rig = Rig(circuit, declared={"lines": plain}).run(600)
    assert not rig.estimator.network.modelled
    before = rig.line("w-2").z
    rig.estimator.reconfigure(validate_definition(rig.simulation.definition).network())
    assert rig.accused == ["w-2"]
    assert rig.line("w-2").z.value == pytest.approx(before.value, abs=spread(before))
