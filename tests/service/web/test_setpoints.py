from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.servers import eventually
from tests.service.driving import START, Feeder

PATIENT = {"stale_after": 600}


@pytest.fixture
def probing(http):
    """Grid T in the middle of a round of a thousand samples."""
    with Feeder(http, probes=True, design={"period": 1000, **PATIENT}) as feeder:
        feeder.send(int(1000 - START % 1000) + 300)
        yield feeder


def held(reply):
    assert (reply["status"], reply["setpoints"]) == ("hold", [])
    return reply["reason"]


def test_all_who_poll_within_a_round_get_the_same_numbers(probing):
    first = probing.read("setpoints")
    assert first["status"] in ("starting", "optimal")
    assert [setpoint["bus"] for setpoint in first["setpoints"]] == ["2", "3"]
    assert first["round"] == (probing.simulation.t - 1) // 1000
    probing.send(50)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda fresh: probing.read("setpoints", fresh), [True, False] * 2)) == [first] * 4
    probing.send(1000)
    assert probing.read("setpoints")["round"] == first["round"] + 1


def test_a_round_is_solved_without_being_asked_for(probing):
    eventually(lambda: probing.read("setpoints", fresh=False)["setpoints"])


def test_a_pause_holds_at_once_and_probing_resumes_on_the_newest_round(http, probing):
    before = probing.read("setpoints")
    assert http.post(f"{probing.path}/setpoints/pause").json() == {"paused": True}
    assert held(probing.read("setpoints", fresh=False)) == "paused"
    http.post(f"{probing.path}/setpoints/resume")
    assert probing.read("setpoints", fresh=False) == before
    http.post(f"{probing.path}/setpoints/pause")
    probing.send(1000)
    assert held(probing.read("setpoints")) == "paused"
    http.post(f"{probing.path}/setpoints/resume")
    after = probing.read("setpoints")
    assert (after["round"], len(after["setpoints"])) == (before["round"] + 1, 2)


def test_a_reset_does_not_undo_an_operators_pause(http, probing):
    http.post(f"{probing.path}/setpoints/pause")
    probing.declare(reset=True).send(10)
    assert held(probing.read("setpoints")) == "paused"


def test_setpoints_hold_while_data_are_stale_and_resume_by_themselves(http):
    with Feeder(http, probes=True, design={"stale_after": 1}) as feeder:
        assert held(feeder.read("setpoints")) == "no_samples"
        feeder.send(300)
        eventually(lambda: feeder.read("setpoints")["reason"] == "stale")
        eventually(lambda: feeder.send(1) and feeder.read("setpoints")["setpoints"])


def test_a_trip_withdraws_the_rounds_setpoints_with_its_event(probing):
    assert probing.read("setpoints")["setpoints"]
    probing.simulation.open("2", "4")
    probing.send(3)
    assert probing.read("events", fresh=False, wait=60)["events"]
    assert held(probing.read("setpoints", fresh=False)) == "line_switched"
    probing.simulation.close("2", "4")
    eventually(lambda: probing.send(1000) and probing.read("setpoints")["setpoints"])


def test_new_limits_take_effect_within_the_round(probing):
    before = probing.read("setpoints")
    for bus in probing.definition["buses"]:
        if bus.get("kind") == "der":
            bus["control"] = "fixed" if bus["id"] == "2" else "voltage"
    after = probing.declare().read("setpoints")
    assert after["round"] == before["round"]
    assert after["setpoints"] != before["setpoints"]


def test_a_feeder_without_a_der_says_so(feeder):
    feeder.send(3)
    assert held(feeder.read("setpoints")) == "no_der"


def test_a_hung_solver_delays_no_samples_and_its_death_reaches_no_controller(shared_service, probing):
    first = probing.read("setpoints")
    solver = shared_service.child("solver")
    solver.suspend()
    try:
        probing.send(1000)
        assert probing.read("admittance")["t"] == probing.simulation.t - 1
        assert probing.read("setpoints", fresh=False) == first
    finally:
        solver.kill()
    reply = probing.read("setpoints")
    # The kill may come before the round has reached the solver, and then the next solver takes it.
    assert reply["setpoints"] or held(reply) == "solver_failed"
    probing.send(1000)
    assert probing.read("setpoints")["setpoints"]
