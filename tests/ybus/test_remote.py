"""The commands that talk to a service, as an operator runs them."""

import json
from importlib.metadata import version

import numpy as np
import pytest
from typer.testing import CliRunner

from simulator import grid_d
from tests.service.driving import Feeder
from ybus.cli import build_app
from ybus.client import ServiceWarning
from ybus.refusal import Refusal
from ybus.remote import service_at


@pytest.fixture
def ybus(service_url):
    def run(*arguments):
        environment = {"YBUS_URL": service_url}
        return (
            CliRunner().invoke(build_app(), list(map(str, arguments)), env=environment, catch_exceptions=False).stdout
        )

    return run


def test_help_keeps_its_brackets_and_shows_no_type_for_a_flag(ybus):
    assert ybus("--version") == f"ybus {version('ybus')}\n"
    assert "declare" in ybus("-h")
    text = " ".join(ybus("check", "-h").split())
    assert '{"school": [p, q]}' in text
    assert "--json Print JSON." in text


def test_a_feeder_from_its_declaration_to_its_deletion(ybus, shared_service, tmp_path):
    feeder = Feeder(shared_service.http, grid_d(), name="commanded", records=0.1)
    feeder.definition["name"] = "North Road"
    (path := tmp_path / "feeder.json").write_text(json.dumps(feeder.definition))
    ybus("declare", path, "--feeder", "commanded")
    feeder.send(300)
    feeder.simulation.open("7", "10")
    feeder.send(20)
    row = next(row for row in ybus("status", "--fresh").splitlines() if row.startswith("commanded “North Road”"))
    assert "1 alarm" in row
    assert ybus("status", "commanded", "--fresh").startswith("needs attention: 1 open line, 1 alarm")

    assert "acknowledged by local" in ybus("acknowledge", "commanded", 1, "--note", "crew\x1b[2J sent")
    listed = [row for row in ybus("events", "--all", "--kind", "line_opened").splitlines() if "commanded" in row]
    assert [row.partition("Z: ")[2] for row in listed] == [r"crew\x1b[2J sent"]
    assert ybus("events", "commanded", "--unacknowledged") == ""
    assert ybus("history", "commanded", "7-10", "--fresh").split()[-2:] == ["2026-01-01T00:05:00.000Z", "open"]

    ybus("export", "commanded", "--out", tmp_path / "y.npz", "--fresh")
    with np.load(tmp_path / "y.npz") as file:
        assert any(np.array_equal(file[name], feeder.admittance()) for name in file)
    assert ybus("export", "commanded", "--format", "matpower").startswith("function mpc")
    for command in ("pause", "resume"):
        ybus(command, "commanded")
        assert feeder.summary()["paused"] == (command == "pause")

    for wrong in (("topology", "comanded"), ("delete", "comanded"), ("backup", path, "--feeder", "comanded")):
        with pytest.raises(Refusal, match='no feeder "comanded"; the service has commanded'):
            ybus(*wrong)
    ybus("delete", "commanded")
    assert feeder.get("topology").status_code == 404


def test_a_look_at_the_status_is_not_logged_as_a_controllers_fetch(ybus, shared_service):
    with Feeder(shared_service.http, probes=True, design={"stale_after": 600}) as feeder:
        feeder.send(100)
        ybus("status", feeder.name, "--fresh")
        assert feeder.read("setpoints/log")["rounds"][-1]["fetched_by"] == []
        feeder.read("setpoints")
        assert feeder.read("setpoints/log")["rounds"][-1]["fetched_by"]


def test_the_client_and_the_commands_pass_on_the_services_warning(client, service_url, capsys):
    # No call of this release sends such a parameter, but one of a later release may.
    with pytest.warns(ServiceWarning, match='did you mean "fresh"'):
        client._request("GET", "/v1/feeders?frsh=true")
    with service_at(service_url) as commanded:
        for _ in range(2):
            commanded._request("GET", "/v1/feeders?frsh=true")
    (shown,) = capsys.readouterr().err.splitlines()
    assert shown.startswith('warning: the service ignored part of a request: unknown parameter "frsh"')


def test_declaring_an_edit_says_what_was_kept(ybus, shared_service, tmp_path):
    def declare(definition):
        (path := tmp_path / "feeder.json").write_text(json.dumps(definition))
        return ybus("declare", path, "--feeder", feeder.name).splitlines()[1:]

    with Feeder(shared_service.http, grid_d()) as feeder:
        edited = json.loads(json.dumps(feeder.definition).replace('"13"', '"farm"'))
        edited["buses"] += [{"id": f"s{k}", "kind": "junction"} for k in range(12)]
        edited["lines"] += [{"from": "5", "to": f"s{k}"} for k in range(12)]
        buses, lines, _ = declare(edited)
        assert buses == "  buses: kept 13; renamed 13 to farm; added s0, s1, s2, s3, s4, s5, s6, s7, s8, s9 and 2 more"
        assert "renamed 11-13 to 11-farm; added 5-s0," in lines
        assert declare(edited) == []
        assert "removed s0, s1," in declare(feeder.definition)[0]
