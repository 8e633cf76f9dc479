"""A feeder of more than 500 nodes, through the routes."""

import numpy as np
import pytest

from service.feeder import replies
from tests.service.driving import problem
from tests.service.feeder.streams import START
from tests.service.feeder.test_large_feeders import METERED, long_feeder

PATH, COUNT, SAMPLES = "/v1/feeders/long", 600, 200


def flows():
    """Every node's voltage and injection, by summing the currents along the chain."""
    rng = np.random.default_rng(0)
    drawn = 0.5 / COUNT * (1 - 0.3j) * (1 + 0.002 * rng.normal(size=(SAMPLES, COUNT - 1)).cumsum(axis=0))
    carried = drawn[:, ::-1].cumsum(axis=1)[:, ::-1]
    v = 1 - np.pad((0.05 + 0.1j) / COUNT * carried.cumsum(axis=1), ((0, 0), (1, 0)))
    return np.hstack([v, carried[:, :1], -drawn]) * (1 + 1e-4 * rng.normal(size=(SAMPLES, 4 * COUNT)).view(complex))


@pytest.fixture(scope="module")
def read(shared_service):
    """It lists no meters, and gets whole rows and then rows with no placeholders."""
    http, definition = shared_service.http, long_feeder(COUNT, listed=False)
    definition["buses"][METERED[1]] |= {"kind": "der"}
    http.put(PATH, json=definition).raise_for_status()
    t, phasors, kind = START + np.arange(SAMPLES) / 30, flows(), {"Content-Type": "application/octet-stream"}
    metered = np.ascontiguousarray(phasors[:, [*METERED, *(COUNT + node for node in METERED)]])
    for rows, values, counts in ((slice(50), phasors, {}), (slice(50, None), metered, {"voltages": 3, "currents": 3})):
        body = np.column_stack([t, values.view(float)])[rows].tobytes()
        http.post(f"{PATH}/samples", content=body, params=counts, headers=kind).raise_for_status()
    yield lambda route, **parameters: http.get(f"{PATH}/{route}", params={"fresh": True, **parameters})
    http.delete(PATH)


def test_the_admittance_is_sparse_and_the_topology_lists_every_line(read):
    admittance = replies.SparseAdmittance.model_validate_json(read("admittance").content)
    assert (admittance.samples, len(admittance.entries.row)) == (SAMPLES, 3 * COUNT - 2)
    assert len(replies.Topology.model_validate_json(read("topology").content).lines) == COUNT - 1
    assert [meter["id"] for meter in read("meters").json()["meters"]] == [f"b{node}" for node in METERED]


def test_the_state_gives_every_voltage_within_its_deviation(read):
    state = replies.State.model_validate_json(read("state").content)
    assert state.information is None
    found = np.array(state.voltages.mag) * np.exp(1j * np.radians(state.voltages.deg))
    assert (np.abs(found - flows()[-1, :COUNT]) < 4 * np.array(state.voltages.std)).all()
    assert max(state.voltages.std) < 0.02


@pytest.mark.parametrize("route", ["admittance", "state"])
def test_the_dense_form_is_refused(read, route):
    assert problem(refusal := read(route, form="dense"), 422) == "too_large_for_dense"
    assert "form=sparse" in refusal.json()["detail"]


def test_setpoints_hold(read):
    assert read("setpoints").json()["reason"] == "too_large"
