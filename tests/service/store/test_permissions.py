"""What an ACL must allow, and what is said when it does not."""

import re
from importlib.resources import files
from pathlib import Path

import pytest

from service.store.address import Address, without_secrets
from service.store.scripts import SCRIPTED, commands_in
from tests.servers import RedisServer, Service, eventually, ybus
from tests.service.driving import Feeder, problem, rows

PAGE = (Path(__file__).parents[3] / "docs/scaling.md").read_text()
RULES = re.search(r"ACL SETUSER ybus (.*?)```", PAGE, re.DOTALL)[1].replace("PASSWORD", "5ecre7").split()


def test_the_manual_lists_every_command_that_a_script_calls():
    called = {command for lua in (files("service.store") / "lua").iterdir() for command in commands_in(lua.read_text())}
    assert called <= SCRIPTED.keys()
    assert {f"+{command.lower()}" for command in SCRIPTED} <= set(RULES)


@pytest.mark.long
def test_the_manuals_rules_suffice_and_a_missing_one_is_named_and_damages_nothing(tmp_path):
    with RedisServer(tmp_path / "redis") as server:
        server.client.execute_command("ACL", "SETUSER", "ybus", *RULES)
        url = server.url.replace("//", "//ybus:5ecre7@")
        with Service(tmp_path, redis=url) as service, Feeder(service.http) as feeder:
            feeder.send(10)
            feeder.read("state")
            server.client.execute_command("ACL", "SETUSER", "ybus", "-hset")
            reply = feeder.post(body := rows(feeder.simulation.run(5)))
            assert (problem(reply, 503), "HSET" in reply.json()["detail"]) == ("store_forbids", True)
            run = ybus("serve", "--port", 0, redis=url)
            assert (run.returncode, "does not allow HSET" in run.stderr) == (2, True)
            eventually(lambda: service.records("Redis refuses the service's user"))
            server.client.execute_command("ACL", "SETUSER", "ybus", "+hset")
            feeder.post(body).raise_for_status()
            assert [feeder.read("counters")[name] for name in ("samples", "received")] == [15, 15]


def test_a_url_names_sentinels_their_primary_and_both_logins():
    url = "rediss+sentinel://me:p%40ss@one,[::1]:7000/my%20grid/2?sentinel_password=other&ssl_ca_certs=/ca.pem"
    options = {"username": "me", "password": "p@ss", "db": 2, "ssl_ca_certs": "/ca.pem"}
    sentinels = (("one", 26379), ("::1", 7000))
    assert Address.parse(url) == Address(sentinels, True, options, "my grid", {"password": "other"})
    assert without_secrets(url) == "rediss+sentinel://one,[::1]:7000/my%20grid/2"


@pytest.mark.parametrize("url", ["redis+sentinel://:5ecre7@one", "redis+sentinel://:5ecre7@a:x/grid", "db:6379"])
def test_a_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(ValueError, match="expected redis://") as refusal:
        Address.parse(url)
    assert "5ecre7" not in str(refusal.value)
