from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.regulators import feeder, regulated
from estimator import Estimator
from estimator.design import Planner, Situation
from estimator.design.controls import Controls
from estimator.design.equipment import Equipment
from estimator.design.guard import Guard
from estimator.design.readings import Readings
from service.feeder.definition import validate_definition
from simulator import FIELD_PMU, Circuit, CircuitSimulation, Gaussian, Meter, spread_meters
from simulator import Controls as Operating
from simulator.circuits.controls import Regulators

PLANNER, STEADY = Planner(), Gaussian(0)
REGULATORS = ("regulator-a", "regulator-b", "regulator-c")


class Bench:
    """The feeder under steady loads, with each regulator's band centred on what it senses, unless it is `shifted`.

    The estimator sees it once. After that the planner is shown the true state, and the taps as they truly are.
    """

    def __init__(self, definition=None, *, band=0.0167, shifted=0.0, declared=True, **options):
        definition = definition or feeder()
        for tap, sensed in zip(taps(definition), self._sensed(self._run(definition, **options)), strict=True):
            tap["regulation"] |= {"target": sensed - shifted, "band": band, "delay": 0.1}
        self.run = self._run(definition, controls=Operating(capacitor_seconds=None), **options)
        told = deepcopy(self.run.definition)
        for tap in () if declared else taps(told):
            del tap["regulation"]
        told = validate_definition(told)
        estimator, samples = Estimator(told.network()), self._run(definition, Gaussian(0.01), **options).run(40)
        estimator.update(samples.v, samples.i, samples.t)
        self.first, self.plan = replace(Situation.of(estimator, told.limits(), 0), ideal_controllers=True), None
        self.run.run()

    def situation(self):
        first, circuit, v = self.first, self.run.circuit, self.run.voltages
        i = circuit.admittance() @ v
        point = replace(first.point, t=self.run.t, v=v, i=i, v_std=0 * first.point.v_std, readings=None)
        equipment = tuple(replace(each, position=circuit.state(each.id)) for each in first.estimate.equipment)
        estimate = replace(first.estimate, equipment=equipment, admittance=circuit.admittance().toarray())
        return replace(first, point=point, estimate=estimate, round=self.run.count, previous=self.plan)

    def rounds(self, count):
        """The plans, and the magnitudes that each led to."""
        plans, voltages = [], []
        for _ in range(count):
            self.plan = PLANNER.plan(self.situation(), 60)
            self.run.obey(self.plan.setpoints)
            self.run.run()
            plans.append(self.plan)
            voltages.append(np.abs(self.run.voltages))
        return plans, np.array(voltages)

    def sensed(self):
        return self._sensed(self.run)

    @staticmethod
    def _sensed(run):
        return np.abs(Regulators(run.circuit, Operating(), 1).sensors(run.circuit) @ run.voltages).tolist()

    @staticmethod
    def _run(definition, loads=STEADY, *, metered=True, **options):
        circuit = Circuit(definition)
        ders = [Meter(f"der-{bus['id']}", bus["id"]) for bus in definition["buses"] if bus.get("kind") == "der"]
        meters = FIELD_PMU.with_meters([*spread_meters(circuit, 4), *ders, *(regulated(definition) if metered else ())])
        return CircuitSimulation(circuit, meters=meters, loads=loads, supply=None, rate=10, **options)


def taps(definition):
    return [each["windings"][1]["tap"] for each in definition["transformers"] if each["id"] in REGULATORS]


def bus(definition, name):
    return next(each for each in definition["buses"] if each["id"] == name)


def test_sensed_voltages_and_currents_are_the_simulators():
    bench = Bench()
    bench.run.tap("regulator-b", 2)
    situation = bench.situation()
    equipment, v, i = Equipment(situation.network, situation.estimate), situation.point.v, situation.point.i
    sensed = [abs(each.by_voltage @ v + each.by_injection @ i) for each in equipment.regulators()]
    assert sensed == pytest.approx(bench.sensed(), abs=1e-5)
    by_voltage, by_injection = equipment.currents([("671-692", "671")])
    switch = bench.run.circuit.elements["671-692"]
    assert by_voltage @ v + by_injection @ i == pytest.approx((switch.admittance @ v[switch.nodes])[:3], abs=1e-4)


def test_probing_stays_inside_a_band_that_it_would_otherwise_leave():
    bench, misled = Bench(band=0.007), Bench(band=0.007)
    misled.first = replace(misled.first, network=Bench(band=0.1).first.network)
    plans, voltages = bench.rounds(8)
    misled.rounds(8)
    assert plans[-1].status == "optimal"
    assert np.ptp(voltages, axis=0).max() > 0.002
    assert not bench.run.operations
    assert misled.run.operations


@pytest.mark.parametrize("lacking", ["declared", "metered"])
def test_moves_are_a_quarter_of_a_step_where_the_place_in_the_band_is_unknown(lacking):
    bench = Bench(**{lacking: False})
    before = np.abs(bench.run.voltages)
    assert 0.0005 < np.abs(bench.rounds(8)[1] - before).max() <= 0.00625 / 4


@pytest.mark.parametrize("element", ["regulator-b", "capacitor-675"])
def test_an_operation_finds_the_allowance_kept_and_is_followed_by_a_new_baseline(element):
    definition = feeder()
    bus(definition, "675").update(v_max=1.061, v_min=0.965)
    bench = Bench(definition, band=0.1)
    limits = [bench.first.limits.at(name) for name, _ in bench.run.circuit.nodes]

    def operated(run):
        run.tap(element, 1) if element in REGULATORS else run.switch_capacitor(element, on=False)
        return run

    def beyond(run):
        v = np.abs(run.voltages)
        return np.maximum(v - [own.v_max for own in limits], [own.v_min for own in limits] - v).clip(min=0)

    twin = operated(CircuitSimulation(bench.run.circuit, loads=Gaussian(0), supply=None))
    unprobed, added = beyond(twin), []
    for plan in bench.rounds(10)[0]:
        twin.obey(plan.setpoints)
        added.append((beyond(twin) - unprobed).max())
    assert unprobed.max() > 0
    assert 0 < max(added) < 0.003
    operated(bench.run).run()
    plans, _ = bench.rounds(4)
    assert [plan.reason for plan in plans[:3]] == ["equipment_operated"] * 3
    assert element in plans[0].detail
    assert plans[3].memory["roster"]["baseline_age"] == 0


def test_a_regulator_outside_its_band_is_left_to_step_and_doubted_if_it_does_not():
    bench = Bench(shifted=0.012)
    bench.run = CircuitSimulation(Circuit(bench.run.circuit.definition), loads=STEADY, supply=None, rate=10)
    before = np.abs(bench.run.voltages)
    plans, voltages = bench.rounds(9)
    assert [plan.reason for plan in plans[:3]] == ["regulator_acting"] * 3
    assert 0 < np.abs(voltages - before).max() <= 0.00625 / 4


@pytest.mark.parametrize(
    ("shifted", "room", "holds"),
    [(0.007, 0.002, True), (0.007, 0.02, False), (-0.007, 0.002, False), (0, 0.002, False)],
)
def test_a_regulator_at_its_bands_edge_is_left_to_step_if_a_bus_is_near_that_limit(shifted, room, holds):
    # The band ends 0.00835 from its centre, and the class leaves the sensed voltage open by 0.003.
    definition = feeder() | {"transformer_class": 0.3}
    run = CircuitSimulation(Circuit(definition), loads=STEADY, supply=None)
    highest = max(abs(v) for (name, _), v in zip(run.circuit.nodes, run.voltages, strict=True) if name == "675")
    bus(definition, "675")["v_max"] = highest + room
    for each in definition["buses"][1:]:
        each["v_min"] = 0.9
    (plan,), _ = Bench(definition, shifted=shifted).rounds(1)
    assert plan.reason == ("regulator_acting" if holds else None)
    assert ("at the edge of its band" in (plan.detail or "")) == holds


def test_a_der_that_holds_its_voltage_is_probed_unless_it_is_tied_to_the_slack():
    definition = feeder("voltage")
    bus(definition, "680").update(q_min=-3, q_max=3)
    plans, voltages = Bench(definition, der_voltages={"680": 1.01}).rounds(8)
    assert plans[-1].status == "optimal"
    assert np.ptp(voltages, axis=0).max() > 0.001

    definition = feeder()
    bus(definition, "650")["kind"] = "der"
    plan = Bench(definition).rounds(1)[0][0]
    assert plan.reason == "model_unsuitable"
    assert '"650"' in plan.detail


def test_a_node_beyond_an_open_switch_is_no_outage_but_trips_are_not_predicted():
    definition = feeder()
    definition["buses"].append({"id": "spare", "kind": "junction", "phases": "abc"})
    definition["lines"].append({"id": "tie", "from": "675", "to": "spare", "switch": True, "normal": "open"})
    bench = Bench(definition)
    assert bench.rounds(3)[0][-1].status == "optimal"
    bench.first = replace(bench.first, limits=replace(bench.first.limits, trip_safe=True))
    assert bench.rounds(1)[0][0].reason == "model_unsuitable"


@pytest.mark.parametrize(("element", "at"), [("632-671", "632"), ("step-down", "633")])
def test_the_guard_reads_a_meter_through_a_line_or_a_transformer(element, at):
    def breaches(share):
        definition = feeder()
        meters = FIELD_PMU.with_meters([Meter("head", "source"), Meter("through", at, through=element)])
        run = CircuitSimulation(Circuit(definition), meters=meters, loads=Gaussian(0.01), supply=None)
        samples = run.run(40)
        entry = next(each for each in definition["lines"] + definition["transformers"] if each["id"] == element)
        entry["i_max"] = share * np.abs(samples.exact[-1] * run.bases)[-3:].max()
        declared = validate_definition(run.definition)
        estimator, network, limits = Estimator(declared.network()), declared.network(), declared.limits()
        estimator.update(samples.v, samples.i, samples.t)
        readings = Readings(network, estimator.operating_point())
        found = Guard(network, limits, readings, Controls(network, limits, readings)).breaches
        return [each.allowances for each in found if each.quantity == "current"]

    assert max(breaches(1 / 1.1)) == pytest.approx(2, abs=0.3)
    assert not breaches(1.05)
