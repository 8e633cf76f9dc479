from types import SimpleNamespace

import numpy as np
import pytest

from service.feeder.definition import validate_definition
from simulator import (
    FIELD_PMU,
    Circuit,
    CircuitSimulation,
    Controls,
    Gaussian,
    Meter,
    SimulationError,
    ieee_13_with_equipment,
    spread_meters,
)

CIRCUIT = Circuit(ieee_13_with_equipment())


def steady(circuit=CIRCUIT, *meters, **options):
    return CircuitSimulation(circuit, meters=FIELD_PMU.with_meters(meters), loads=Gaussian(0), supply=None, **options)


def test_the_channels_are_those_of_the_definition():
    meters = [Meter("coil", "671", voltage="line_to_line"), Meter("bank", "611", through="capacitor-611")]
    simulation = steady(CIRCUIT, *spread_meters(CIRCUIT, 4), *meters)
    declared = validate_definition(simulation.definition).network().channels
    assert [(c.meter.id, c.quantity, c.phase) for c in simulation.channels] == [
        (c.meter.id, c.quantity, c.phase) for c in declared
    ]
    volts = dict(zip(((c.meter.id, c.quantity) for c in simulation.channels), simulation.bases, strict=True))
    assert volts["coil", "voltage"] == pytest.approx(4160)


def test_the_currents_at_a_bus_add_up_in_every_sample():
    through = [Meter(name, "675", "current", name) for name in ("692-675", "capacitor-675")]
    meters = FIELD_PMU.with_meters([Meter("bus", "675"), *through])
    _, injected, line, bank = np.hsplit(CircuitSimulation(CIRCUIT, meters=meters).run(50).exact, 4)
    assert injected.std(axis=0).min() > 1e-4
    assert injected == pytest.approx(line + bank, abs=1e-9)


def test_a_stretched_line_drops_its_true_impedance_and_keeps_its_record():
    circuit = CIRCUIT.stretched({"632-671": 1.4})
    simulation = steady(circuit, Meter("near", "632", through="632-671"), Meter("far", "671", "voltage"))
    near, far, current = simulation.run().exact.reshape(3, 3)
    assert near - far == pytest.approx(1.4 * CIRCUIT.impedance("632-671") @ current)
    assert circuit.impedance("632-671") == pytest.approx(1.4 * CIRCUIT.impedance("632-671"))
    assert simulation.definition["lines"] == ieee_13_with_equipment()["lines"]


def test_operations_on_demand_are_logged_and_show_in_the_next_sample():
    simulation = steady(CIRCUIT, Meter("regulated", "rg60", "voltage"), Meter("end", "675", "voltage"))
    before = np.abs(simulation.run(3).exact[-1])
    simulation.tap("regulator-b", -2)
    tapped = np.abs(simulation.run().exact[0])
    assert (tapped - before)[:3] == pytest.approx([0, -0.0125, 0], abs=1e-4)
    simulation.switch_capacitor("capacitor-675", on=False)
    assert (np.abs(simulation.run().exact[0]) < tapped - 0.005)[3:].all()
    simulation.open("671-692")
    assert not simulation.run().exact[0, 3:].any()
    assert [(each.step, each.kind, each.steps) for each in simulation.operations] == [
        (3, "tap_changed", -2),
        (4, "capacitor_switched", -1),
        (5, "line_opened", 0),
    ]
    with pytest.raises(SimulationError, match="cannot go to -1; its range is 0 to 1"):
        simulation.switch_capacitor("capacitor-675", on=False)


def test_a_regulator_waits_out_its_delay_after_a_capacitor_drops_out():
    simulation = steady(controls=Controls(capacitor_seconds=100), rate=1)
    simulation.run(250)
    later = [each for each in simulation.operations if each.step >= 100]
    assert (later[0].step, later[0].element, later[0].steps) == (100, "capacitor-675", -1)
    assert (later[1].step, later[1].kind, later[1].steps) == (115, "tap_changed", 1)
    assert simulation.circuit.state("capacitor-675") == 1


def test_samples_and_operations_do_not_depend_on_the_batches():
    whole, split = (CircuitSimulation(CIRCUIT, controls=Controls(capacitor_seconds=40), rate=2) for _ in range(2))
    assert whole.run(400).i == pytest.approx(np.vstack([split.run(size).i for size in (1, 79, 7, 313)]), abs=1e-10)
    assert whole.operations == split.operations
    assert {each.kind for each in whole.operations} == {"tap_changed", "capacitor_switched"}


def test_a_meter_on_an_element_elsewhere_is_refused_with_those_at_its_bus():
    with pytest.raises(SimulationError, match="the elements that do are 692-675, capacitor-675"):
        steady(CIRCUIT, Meter("m", "675", through="632-671"))


@pytest.mark.parametrize("control", ["power", "voltage"])
def test_a_der_meets_its_setpoint_and_then_lets_go(control):
    definition = ieee_13_with_equipment()
    next(bus for bus in definition["buses"] if bus["id"] == "680").update(kind="der", control=control)
    simulation = steady(Circuit(definition), Meter("der", "680"))
    local = simulation.run().exact
    simulation.obey([SimpleNamespace(bus="680", v=1.01, p=0.3, q=0.2)])
    v, i = simulation.run().exact.reshape(2, 3)
    assert np.vdot(i, v).real == pytest.approx(0, abs=1e-6)
    if control == "power":
        assert np.vdot(i, v).imag == pytest.approx(0.2, abs=1e-6)
    else:
        assert np.abs(v) == pytest.approx(1.01)
    simulation.obey([])
    assert simulation.run().exact == pytest.approx(local)
    with pytest.raises(SimulationError, match='"675", which has no DER'):
        simulation.obey([SimpleNamespace(bus="675")])
