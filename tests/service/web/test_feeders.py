from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from simulator import grid_d
from tests.servers import eventually
from tests.service.driving import Feeder, problem


def test_a_new_feeder_answers_every_read_before_its_first_sample(http):
    feeder = Feeder(http)
    assert http.put(feeder.path, json=feeder.definition).status_code == 201
    assert feeder.read("topology", fresh=False)["status"] == "learning"
    for route in ("admittance", "state", "counters"):
        assert feeder.read(route, fresh=False)["samples"] == 0
    assert feeder.read("events", fresh=False) == {"events": [], "more": False, "last_id": 0}
    assert feeder.read("history", fresh=False) == {"points": []}
    assert http.delete(feeder.path).status_code == 204


def test_repeating_a_put_changes_nothing(http, feeder):
    feeder.send(100)
    before = feeder.admittance()
    for definition in (feeder.definition, http.get(feeder.path).json()):
        assert http.put(feeder.path, json=definition).status_code == 200
    assert np.array_equal(feeder.admittance(), before)


def test_a_change_keeps_what_was_learnt_and_takes_effect_in_order_with_the_samples(http, feeder):
    feeder.send(30)
    feeder.definition["design"] = {"period": 10}
    feeder.declare().send(30)
    assert feeder.read("admittance")["samples"] == 60
    assert http.get(feeder.path).json()["design"]["period"] == 10
    assert feeder.read("setpoints")["round"] == (feeder.simulation.t - 1) // 10


def test_another_grid_is_refused_until_a_reset_is_asked_for(http, feeder):
    feeder.send(20)
    other = Feeder(http, grid_d(), name=feeder.name)
    assert problem(http.put(feeder.path, json=other.definition), 409) == "definition_conflict"
    assert feeder.read("admittance")["samples"] == 20
    other.declare(reset=True).send(5)
    reply = other.read("admittance")
    assert (reply["samples"], len(reply["nodes"])) == (5, 13)


def test_a_refused_definition_names_its_field_and_declares_nothing(http):
    feeder = Feeder(http)
    reply = http.put(feeder.path, json=feeder.definition | {"colour": "red"})
    problem(reply, 422)
    assert "colour" in reply.json()["detail"]
    assert problem(http.get(feeder.path), 404) == "unknown_feeder"


@pytest.mark.parametrize("name", ["a{b}", "a:b", "-a", "a%0A", "é", "x" * 65])
def test_an_id_that_could_upset_a_key_or_a_header_is_refused(http, name):
    reply = http.put(f"/v1/feeders/{name}", json=Feeder(http).definition)
    assert problem(reply, 422) == "invalid_parameter"
    assert "up to 64 letters, digits" in reply.json()["detail"]


def test_the_list_sums_a_feeder_up(feeder):
    feeder.send(300)
    topology, summary = feeder.read("topology"), feeder.summary()
    assert 0 <= summary.pop("age") < 90
    assert all([summary.pop("revision"), summary.pop("published")])
    assert summary == {
        **{field: topology[field] for field in ("status", "samples", "t", "expected_error")},
        **{"id": feeder.name, "nodes": 6, "problems": len(topology["problems"])},
        **{"backlog": 0, "paused": False, "failure": None, "name": None, "silent": False, "warnings": 0},
        **{"unacknowledged": 0, "open_lines": [], "dead_buses": 0, "faulty_meters": 0, "silent_meters": 0},
    }


def test_deleting_a_busy_feeder_leaves_no_key_behind(shared_service, http):
    feeder, redis = Feeder(http).declare(), shared_service.redis()
    feeder.send(300)
    feeder.simulation.open("2", "4")
    feeder.send(5)
    feeder.read("topology")
    assert len(redis.keys(f"*{feeder.name}*")) == 6
    feeder.send(3000)
    http.delete(feeder.path).raise_for_status()
    eventually(lambda: feeder.name in [record["feeder"] for record in shared_service.records("feeder let go")])
    assert redis.keys(f"*{feeder.name}*") == []
    assert feeder.name not in http.get("/v1/feeders").text
    assert problem(http.delete(feeder.path), 404) == "unknown_feeder"


def test_a_name_can_be_used_again_at_once(http):
    for count in (7, 3, 5):
        with Feeder(http, name="again") as feeder:
            feeder.send(count)
            assert feeder.read("admittance")["samples"] == count


def test_of_simultaneous_declarations_one_creates_the_feeder(http):
    feeder = Feeder(http)
    with ThreadPoolExecutor(6) as pool:
        statuses = sorted(pool.map(lambda _: http.put(feeder.path, json=feeder.definition).status_code, range(6)))
    http.delete(feeder.path)
    assert statuses == [200] * 5 + [201]


def test_unknown_routes_and_methods_get_problem_documents(http):
    assert problem(http.get("/v1/nothing"), 404) == "not_found"
    reply = http.post("/v1/feeders/north")
    assert problem(reply, 405) == "method_not_allowed"
    assert reply.headers["allow"] == "GET, PUT, DELETE"
    assert reply.json()["detail"] == "this route does not take POST, only GET, PUT, DELETE"
    assert "no such route" in http.get("/v1/feeders/north/").json()["detail"]


def test_an_implausible_definition_is_accepted_with_warnings_and_its_reply_can_be_declared(http, feeder):
    assert "warnings" not in http.put(feeder.path, json=feeder.definition).json()
    feeder.definition["lines"][0] |= {"r": -0.1, "x": 0.1}
    reply = http.put(feeder.path, json=feeder.definition).raise_for_status().json()
    assert [warning["code"] for warning in reply["warnings"]] == ["negative_resistance"]
    assert http.put(feeder.path, json=reply).json() | {"changes": reply["changes"]} == reply
    assert "warnings" not in http.get(feeder.path).json()
