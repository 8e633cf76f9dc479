import pytest

from simulator import FIELD_PMU, Circuit, Controls, Gaussian, Metering, spread_meters
from tests.estimator.modelled.rig import FOUR_PMUS, RING_PMUS, Rig, ieee_13, ring
from tests.shared import shared_path
from ybus.networks.opendss import read_master


def operate(rig, pause=150):
    simulation = rig.run(600).simulation
    for operation, *arguments in (
        (simulation.tap, "regulator-b", 1),
        (simulation.switch_capacitor, "capacitor-675", False),
        (simulation.tap, "regulator-a", -2),
        (simulation.open, "671-692"),
        (simulation.close, "671-692"),
        (simulation.switch_capacitor, "capacitor-675", True),
    ):
        operation(*arguments)
        rig.run(pause)
    return rig


@pytest.mark.parametrize(
    ("meters", "options"),
    [
        pytest.param((), {}, id="a meter at every bus"),
        pytest.param(FOUR_PMUS, {}, id="four PMUs"),
        pytest.param(FOUR_PMUS, {"rate": 120}, id="120 a second"),
        pytest.param(FOUR_PMUS, {"metering": FIELD_PMU.with_errors(lost_share=0.15)}, id="lost frames"),
        pytest.param((), {"metering": Metering(), "loads": Gaussian(0.1), "supply": None}, id="white noise"),
    ],
)
def test_each_operation_gives_one_event_that_names_it_within_a_second(meters, options):
    rig = operate(Rig(ieee_13(), meters, **options))
    assert rig.named == rig.operated
    for event, operation in zip(rig.events, rig.simulation.operations, strict=True):
        assert 0 <= event.detected_t - operation.t < 1
    assert [(event.steps, event.on) for event in rig.events if event.steps] == [
        (1, None),
        (1, False),
        (-2, None),
        (1, True),
    ]
    assert rig.events[3].dead_buses == ("692", "675")
    assert rig.positions == {name: rig.simulation.circuit.state(name) for name in rig.positions}
    assert (rig.estimate.status, rig.accused) == ("settled", [])


def test_a_dead_section_is_named_for_as_long_as_it_is_dead():
    rig = Rig(ieee_13(), FOUR_PMUS).run(300)
    rig.simulation.open("671-692")
    assert rig.run(60).estimate.dead_buses == ("692", "675")
    assert rig.line("671-692").state == "open"
    rig.simulation.close("671-692")
    assert rig.run(60).estimate.dead_buses == ()


def test_the_breaker_at_the_head_is_named_though_it_leaves_one_meter_live_and_idle():
    circuit = Circuit(read_master(shared_path("data/opendss/123Bus/IEEE123Switches.dss")).definition).as_built(
        0.15, 0.7
    )
    rig = Rig(circuit, spread_meters(circuit, 4)).run(1000)
    for operation in (rig.simulation.open, rig.simulation.close) * 2:
        operation("line.sw1")
        rig.run(200)
    assert (rig.named, rig.estimate.status) == (rig.operated, "settled")


def test_load_transfers_are_named_one_switch_at_a_time_and_both_at_once():
    rig = Rig(Circuit(ring()), RING_PMUS).run(1500)
    for closed, opened in (("tie", None), (None, "e-5"), ("e-5", "tie"), ("tie", "w-5")):
        closed and rig.simulation.close(closed)
        opened and rig.simulation.open(opened)
        rig.run(200)
    assert rig.named == rig.operated


def test_regulators_and_capacitors_under_their_own_controls_are_followed():
    rig = Rig(ieee_13(), FOUR_PMUS, controls=Controls(capacitor_seconds=40)).run(3600)
    assert len(rig.operated) > 4
    assert sorted(rig.named) == sorted(rig.operated)


def test_switches_that_the_meters_cannot_tell_apart_are_all_listed():
    definition = ring()
    for line in definition["lines"]:
        if line["id"] == "w-6":
            line |= {"switch": True}
    definition["buses"] = [{"id": "w5", "kind": "junction"} if b["id"] == "w5" else b for b in definition["buses"]]
    rig = Rig(Circuit(definition), RING_PMUS).run(300)
    rig.simulation.open("w-6")
    rig.run(60)
    assert rig.named == [("change_unlocated", ("w-5", "w-6"))]
    assert {rig.line(name).state for name in ("w-5", "w-6")} == {"unknown"}
    rig.simulation.close("w-6")
    rig.run(60)
    assert rig.named[1:] == [("change_unlocated", ("w-5", "w-6"))]
    assert {rig.line(name).state for name in ("w-5", "w-6")} == {"closed"}


@pytest.mark.parametrize("meters", [(), FOUR_PMUS], ids=["every bus", "four PMUs"])
def test_loads_sags_and_gaps_give_no_event(meters):
    rig = Rig(ieee_13(), meters).run(600)
    for disturb, *arguments in (
        (rig.simulation.scale_load, "675", 2.5),
        (rig.simulation.sag, 0.3, 0.2),
        (rig.simulation.sag, 0.2, 3),
        (rig.simulation.run, 3000),
    ):
        disturb(*arguments)
        rig.run(200)
    assert (rig.named, rig.estimate.status) == ([], "settled")


@pytest.mark.parametrize(
    ("fault", "arguments", "kind"),
    [
        ("step_clock", [1.0], "meter_clock"),
        ("stick", [], "meter_faulty"),
        ("zero", [], "meter_faulty"),
        ("change_ratio", [1.02, "voltage"], "meter_faulty"),
    ],
)
def test_a_meters_fault_blames_the_meter_and_its_repair_nothing(fault, arguments, kind):
    rig = Rig(ieee_13(), FOUR_PMUS).run(600)
    getattr(rig.simulation, fault)("tail", *arguments)
    assert [problem.meter for problem in rig.run(300).estimate.problems] == ["tail"]
    rig.simulation.repair("tail")
    rig.run(100).simulation.tap("regulator-a", 1)
    assert rig.run(30).named == [(kind, "tail"), ("tap_changed", "regulator-a")]
    assert rig.estimate.problems == ()


def test_a_line_whose_impedance_changes_is_named_and_measured_again():
    rig = Rig(ieee_13()).run(1000)
    rig.simulation.circuit = rig.simulation.circuit.stretched({"632-671": 1.5})
    assert rig.run(1000).named == [("line_changed", "632-671")]
    assert rig.line("632-671").record.deviation == pytest.approx(0.5, abs=0.03)
