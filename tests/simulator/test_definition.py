import json

import numpy as np
import pytest

from service.feeder.definition import parse_definition
from simulator import Metering, Noise, feeder_33, feeder_definition, generated_feeder, grid_d, grid_t, ieee_13


def declared(grid, *arguments, **options):
    return parse_definition(json.dumps(feeder_definition(grid, *arguments, **options)).encode())


def test_a_definition_tells_neither_impedances_nor_switch_states():
    changed = feeder_33().opened("7", "8").closed("12", "22").rescaled("2", "3", 1.5)
    assert feeder_definition(changed) == feeder_definition(feeder_33())
    assert "lines" not in feeder_definition(changed, blind=True)


@pytest.mark.parametrize("units", ["pu", "si"])
@pytest.mark.parametrize("grid", [grid_t(), grid_d(), ieee_13(), generated_feeder(30, three_phase=True, ders=2)])
def test_the_service_reads_exact_records_and_limits_back_in_either_unit(grid, units):
    definition = declared(grid, units=units, records=0)
    network = definition.network()
    assert network.nodes == grid.nodes
    for line, true in zip(network.lines, grid.lines, strict=True):
        assert network.recorded_impedance(line) == pytest.approx(true.impedance)
    megawatts = definition.si.megawatts if definition.si else 1
    assert [bus.q_max / megawatts for bus in definition.buses if bus.kind == "der"] == pytest.approx(
        [der.q_max for der in grid.ders.values()]
    )


def test_records_are_wrong_by_their_tolerance():
    grid = generated_feeder(200)
    lines = feeder_definition(grid, records=0.1)["lines"]
    errors = [line["r"] / true.z.real - 1 for line, true in zip(lines, grid.lines, strict=True)]
    assert np.std(errors) == pytest.approx(lines[0]["tolerance"], rel=0.2)


def test_meters_are_declared_as_installed():
    meters = Metering(bus_noise={"3": Noise(v_mag=0.01)}, channels={"5": "none"}, transformer_class=0.5)
    network = declared(grid_d(), meters).network()
    assert (network.bus("3").noise.v_mag, network.bus("5").meter, network.transformer_class) == (0.01, "none", 0.5)
