"""A utility's model with its equipment, as the samples have corrected it, read back by each tool."""

import copy

import numpy as np
import pytest

from estimator.network import Capacitor, Transformer
from estimator.network.primitives import primitive
from estimator.results import EquipmentState, Estimate, LineEstimate, Measured
from service.errors import ServiceError
from service.feeder import reporting
from service.feeder.definition import validate_definition
from tests.service.exports.networks import exported
from tests.service.exports.test_models import matpower_admittance, opendss_admittance, pandapower_admittance

TAP = {"step": 0.0125, "lowest": -2, "highest": 4, "position": 0}
LEVELS = {"grid": 33, "yard": 11, "town": 11, "mill": 0.4, "works": 0.69}
BALANCED = {
    "units": "si", "base_mva": 5, "base_kv": 11, "frequency_hz": 50,
    "buses": [{"id": bus, "base_kv": kv, "kind": "slack" if kv == 33 else "load"} for bus, kv in LEVELS.items()],
    "lines": [
        {"id": "cable", "from": "yard", "to": "town", "r": 0.4, "x": 0.3, "b": 1e-4, "normal": "closed"},
        {"id": "tie", "from": "town", "to": "yard", "switch": True, "normal": "closed", "i_max": 630},
    ],
    "transformers": [
        {"id": "main", "rating": 10, "x": [0.1], "i_max": 140, "windings": [
            {"bus": "grid", "r": 0.004, "g": 1e-3, "b": -4e-3, "ratio": 1.01},
            {"bus": "yard", "r": 0.002, "shift_deg": 150, "tap": TAP},
        ]},
        {"id": "plant", "rating": 2, "x": [0.06, 0.07, 0.03], "windings": [
            {"bus": "town", "r": 0.003, "tap": TAP},
            {"bus": "mill", "r": 0.004, "shift_deg": 30, "ratio": 1.02},
            {"bus": "works", "r": 0.005, "b": -2e-3},
        ]},
    ],
    "capacitors": [{"id": "bank", "bus": "town", "steps": [0.1, 0.2], "on": 2}],
    "reactors": [{"id": "coil", "bus": "yard", "p": 0.01, "q": 0.1}],
}  # fmt: skip
POSITIONS = {"main": 2, "plant": -1, "bank": 1}


def in_phases():
    document = copy.deepcopy(BALANCED)
    for bus in document["buses"]:
        bus["phases"] = "abc"
    main, plant = (transformer["windings"] for transformer in document["transformers"])
    del main[1]["shift_deg"], plant[1]["shift_deg"]
    main[0]["coils"], plant[0]["coils"] = ["ab", "bc", "ca"], ["ac", "ba", "cb"]
    document["capacitors"][0]["coils"], document["reactors"][0]["coils"] = ["as", "bs", "cs"], ["ab"]
    return document


def corrected(document):
    """The tie has opened, the taps and the capacitor have moved, and two records were 20 % low."""
    truth = copy.deepcopy(document)
    truth["lines"][0] |= {"r": 0.48, "x": 0.36}
    truth["transformers"][0]["x"] = [0.12]
    network, definition = validate_definition(truth).network(), validate_definition(document)
    y, lines, states = np.zeros((len(network.nodes),) * 2, complex), [], []
    for name, element in network.elements.items():
        own = primitive(network, element, POSITIONS.get(name, 0))
        y[np.ix_(own.nodes, own.nodes)] += own.admittance() * (name != "tie")
        if isinstance(element, Transformer | Capacitor):
            kind = "tap" if isinstance(element, Transformer) else "capacitor"
            states.append(EquipmentState(name, kind, POSITIONS[name], 0.1, 0))
        if name in ("cable", "tie", "main"):
            z = None if name == "tie" else Measured(own.impedance, 0 * own.impedance.real, 0 * own.impedance.real)
            ends, phases = network.terminals(element), network.buses[0].phases
            lines.append(LineEstimate(*ends, phases, "closed" if z else "open", None, z, True, id=name))
    estimate = Estimate(y, "settled", (), 0.001, tuple(lines), equipment=tuple(states))
    return y, definition, {"samples": 100}, reporting.topology(definition, estimate, [])


def without_star(y, size):
    return y[:size, :size] - y[:size, size:] @ np.linalg.solve(y[size:, size:], y[size:, :size])


def test_pandapower_has_the_equipment_as_its_own_elements(tmp_path):
    import pandapower

    network = corrected(BALANCED)
    net = pandapower.from_json(str(exported(tmp_path, "pandapower", network)))
    pandapower_admittance(net)
    np.testing.assert_allclose(without_star(net._ppc["internal"]["Ybus"].toarray(), 5), network[0], atol=1e-9)
    assert (net.trafo.tap_pos[0], net.trafo3w.tap_pos[0], net.trafo.sn_mva[0]) == (2, -1, 10)
    assert net.trafo.max_loading_percent[0] == pytest.approx(100 * 140 / (10e3 / 3**0.5 / 33.33))
    assert (net.switch.closed[0], net.switch.in_ka[0]) == (False, pytest.approx(0.63))


def test_matpower_has_the_equipment_as_branches_and_shunts(tmp_path):
    network = corrected(BALANCED)
    case, found = matpower_admittance(exported(tmp_path, "matpower", network))
    np.testing.assert_allclose(without_star(found, 5), network[0], atol=1e-9)
    assert case.bus.VA.tolist() == [0, -150, -150, -180, -150, -150]


@pytest.mark.parametrize("phases", [False, True])
def test_opendss_has_the_equipment_coil_by_coil(tmp_path, phases):
    network = corrected(in_phases() if phases else BALANCED)
    found = opendss_admittance(exported(tmp_path, "opendss", network), network[1], tolerance=0.1)
    positive = np.kron(np.eye(5), np.exp(-2j * np.pi / 3 * np.arange(3))[:, None] / np.sqrt(3))
    np.testing.assert_allclose(found if phases else positive.conj().T @ found @ positive, network[0], atol=2e-5)


def test_opendss_refuses_a_shift_that_no_winding_gives(tmp_path):
    document = copy.deepcopy(BALANCED)
    document["transformers"][0]["windings"][1]["shift_deg"] = 4
    with pytest.raises(ServiceError, match='lags by 4°, which transformer "main" needs'):
        exported(tmp_path, "opendss", corrected(document))
