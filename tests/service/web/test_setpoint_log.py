import io
import zipfile

import pytest

from estimator.design import Setpoint
from service.feeder.replies import SetpointLog
from simulator import Controller, Controllers
from tests.servers import Service
from tests.service.driving import Feeder, problem

PATIENT = {"stale_after": 600}


def probe(feeder, controllers, rounds):
    """The replies that the controllers were given."""
    replies = []
    for _ in range(rounds):
        feeder.send(1)
        replies.append(feeder.read("setpoints"))
        controllers.obey([Setpoint(**each) for each in replies[-1]["setpoints"]])
    return replies


def with_room(feeder):
    """With limits that leave room for moves well above the noise."""
    for bus in feeder.definition["buses"][1:]:
        bus |= {"v_min": 0.8, "v_max": 1.2} | ({"q_min": -5, "q_max": 5} if bus.get("kind") == "der" else {})
    return feeder


def log_of(feeder, **parameters):
    log = feeder.get("setpoints/log", **parameters).raise_for_status().json()
    SetpointLog.model_validate(log)
    return log


@pytest.fixture
def probing(http):
    with Feeder(http, probes=True, design=PATIENT) as feeder:
        yield feeder


def test_the_log_has_each_round_as_it_was_fetched_and_what_a_late_der_then_did(probing):
    with_room(probing).declare().send(100)
    replies = probe(probing, Controllers(probing.simulation, {"3": Controller(delay=2)}), 12)
    rounds = log_of(probing, after=replies[0]["round"] - 1)["rounds"]

    assert [(each["round"], each["status"]) for each in rounds] == [(each["round"], each["status"]) for each in replies]
    for logged, reply in zip(rounds, replies, strict=True):
        assert all(a.items() >= b.items() for a, b in zip(logged["setpoints"], reply["setpoints"], strict=True))
        assert [(fetch["by"], fetch["address"]) for fetch in logged["fetched_by"]] == [("local", "127.0.0.1")]
    assert [(der["state"], der["delay"]) for der in rounds[-1]["ders"]] == [("following", 0), ("following", 2)]
    late = [each["setpoints"][1] for each in rounds]
    assert [each["measured"]["v"] for each in late[:-3]] == pytest.approx([each["v"] for each in late[:-3]], abs=5e-4)
    assert {each["followed"] for each in late[:-3]} - {None} == {True}
    assert [each["measured"] for each in late[-3:]] == [None] * 3
    assert log_of(probing, last=2)["rounds"] == rounds[-2:]


def test_looking_is_no_fetch_and_a_caller_is_listed_once(probing):
    probing.send(1)
    probing.read("setpoints", observe=True)
    assert log_of(probing)["rounds"][-1]["fetched_by"] == []
    for _ in range(3):
        probing.read("setpoints")
    assert len(log_of(probing)["rounds"][-1]["fetched_by"]) == 1


def test_the_log_outlasts_a_reset_and_the_new_planner_waits_for_the_old_setpoints_to_lapse(http, probing):
    [before] = probe(probing, Controllers(probing.simulation), 1)
    with_room(probing).declare(reset=True)
    replies = probe(probing, Controllers(probing.simulation), 11)
    assert before["setpoints"]
    assert [reply["reason"] for reply in replies[:8]] == ["baseline"] * 8
    assert replies[-1]["setpoints"]
    assert log_of(probing)["rounds"][0]["round"] == before["round"]
    http.delete(probing.path)
    assert log_of(probing.declare()) == {"rounds": [], "pauses": []}


def test_a_backup_carries_the_log_and_a_damaged_one_is_refused(http, probing):
    probe(probing, Controllers(probing.simulation), 3)
    for action in ("pause", "pause", "resume", "pause"):
        http.post(f"{probing.path}/setpoints/{action}")
    log, backup = log_of(probing), probing.get("backup").content
    assert [each["action"] for each in log["pauses"]] == ["pause", "resume", "pause"]
    http.delete(probing.path)
    for _ in range(2):
        http.put(f"{probing.path}/backup", content=backup, params={"replace": True}).raise_for_status()
        restored = log_of(probing)
        assert restored["pauses"] == log["pauses"]
        assert [each for each in restored["rounds"] if each["at"] <= log["pauses"][-1]["at"]] == log["rounds"]

    damaged = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(backup)) as whole, zipfile.ZipFile(damaged, "w") as copy:
        for name in whole.namelist():
            copy.writestr(name, whole.read(name).replace(b'"fetched"', b'"fetch"'))
    reply = http.put(f"{probing.path}/backup", content=damaged.getvalue(), params={"replace": True})
    assert problem(reply, 422) == "bad_backup"


@pytest.mark.long
def test_the_log_names_the_tokens_and_survives_a_kill(tmp_path):
    tokens = {"controller": "c" * 32, "operator": "o" * 32}
    grants = (f'[[tokens]]\nname = \'the "{role}"\'\ntoken = "{tokens[role]}"\nrole = "{role}"\n' for role in tokens)
    (tmp_path / "tokens.toml").write_text("".join(grants))
    controller, operator = ({"Authorization": f"Bearer {token}"} for token in tokens.values())
    with Service(tmp_path, token="a" * 32, tokens_file=tmp_path / "tokens.toml") as service:
        feeder = Feeder(service.http, probes=True, design=PATIENT).declare()
        feeder.send(1)
        assert service.http.get(f"{feeder.path}/setpoints?fresh=true", headers=controller).json()["setpoints"]
        assert problem(service.http.get(f"{feeder.path}/setpoints?observe=true", headers=controller), 403)
        service.http.post(f"{feeder.path}/setpoints/pause", headers=operator)
        before = log_of(feeder)
        service.kill()
        service.start()
        assert log_of(feeder) == before
    assert before["rounds"][-1]["fetched_by"][0]["by"] == 'the "controller"'
    assert before["pauses"][0]["by"] == 'the "operator"'
