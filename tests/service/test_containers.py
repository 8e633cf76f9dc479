"""The Dockerfile and the compose file, with their commands and settings run as plain processes on loopback."""

import json
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from tests.servers import SYSTEM_REDIS, RedisServer, Service, environment, eventually, free_port, ybus

ROOT = Path(__file__).parents[2]
COMPOSE = (ROOT / "docker-compose.yml").read_text()
LINES = [line for line in (ROOT / "Dockerfile").read_text().splitlines() if line and not line.startswith("#")]


def instructions(name):
    return [line.split(" ", 1)[1] for line in LINES if line.startswith(f"{name} ")]


def as_settings(variables):
    return {name.removeprefix("YBUS_").lower(): value for name, value in variables.items() if name.startswith("YBUS_")}


IMAGE_SETTINGS = as_settings(dict(pair.split("=") for pair in shlex.split(*instructions("ENV"))))


def test_the_image_holds_every_package_and_does_not_run_as_root():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    copied = {name for copy in instructions("COPY") if "--from" not in copy for name in copy.split()[:-1]}
    assert copied >= {*project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"], project["project"]["readme"]}
    assert all((ROOT / name).exists() for name in copied)
    assert int(*instructions("USER")) > 0
    assert instructions("EXPOSE") == [IMAGE_SETTINGS["port"]]
    assert instructions("VOLUME") == [IMAGE_SETTINGS["data_dir"]]


def test_the_image_does_not_start_without_a_token(tmp_path):
    assert json.loads(*instructions("ENTRYPOINT")) == ["ybus"]
    run = ybus(*json.loads(*instructions("CMD")), **IMAGE_SETTINGS | {"data_dir": tmp_path})
    assert (run.returncode, "needs tokens" in run.stderr) == (2, True)


def test_compose_has_no_default_secret_and_keeps_redis_private_and_persistent():
    compose = yaml.safe_load(COMPOSE)
    assert set(re.findall(r"\$\{(\w+)(..)", COMPOSE)) == {("YBUS_TOKEN", ":?"), ("REDIS_PASSWORD", ":?")}
    assert "ports" not in compose["services"]["redis"]
    assert compose["services"]["redis"]["volumes"] == [f"{name}:/data" for name in compose["volumes"]]


@pytest.mark.long
def test_the_three_services_of_compose_work_together(tmp_path):
    redis_port, port = free_port(), free_port()
    text = re.sub(r"\$\{(\w+):\?[^}]*\}", lambda match: f"the{match[1]}", COMPOSE)
    text = text.replace("@redis:6379", f"@127.0.0.1:{redis_port}").replace("//service:8000", f"//127.0.0.1:{port}")
    redis, service, simulator = (yaml.safe_load(text)["services"][name] for name in ("redis", "service", "simulator"))
    settings = IMAGE_SETTINGS | as_settings(service["environment"]) | {"host": "127.0.0.1", "port": port}
    check = json.loads(instructions("HEALTHCHECK")[0].partition("CMD ")[2])

    def healthy():
        return subprocess.run([sys.executable, *check[1:]], env=environment(**settings)).returncode == 0

    assert service["command"] == ["serve"]
    with Service(tmp_path, **settings) as running:
        assert not healthy()
        with RedisServer(tmp_path, *redis["command"][1:], binary=SYSTEM_REDIS, port=redis_port, url=settings["redis"]):
            eventually(healthy)
            command = [sys.executable, "-m", "ybus", *simulator["command"]]
            with subprocess.Popen(command, env=environment(**as_settings(simulator["environment"]))) as process:
                try:
                    eventually(lambda: any(f["samples"] for f in running.http.get("/v1/feeders").json()["feeders"]))
                finally:
                    process.terminate()
