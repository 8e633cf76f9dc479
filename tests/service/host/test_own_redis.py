"""Which server the service runs for itself, and what happens when its disk is full."""

import shutil
import sys
import tarfile
from pathlib import Path

import httpx
import pytest

from service.host.binaries import server_binary
from service.settings import CannotStart
from tests.servers import BUNDLED_VALKEY, SYSTEM_REDIS, RedisServer, Service, eventually, full_disk, small_disk
from tests.service.driving import Feeder, problem, rows
from tests.service.ordeal import deliver


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """The only directory in which a server can be found."""
    (directory := tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", str(directory))
    monkeypatch.setattr(sys, "executable", str(directory / "python"))
    return directory


@pytest.mark.skipif(SYSTEM_REDIS is None, reason="install redis-server")
def test_an_installed_server_is_preferred_but_never_given_data_that_it_cannot_read(programs, tmp_path):
    assert server_binary().path == BUNDLED_VALKEY
    (programs / "redis-server").symlink_to(SYSTEM_REDIS)
    assert server_binary().path == programs / "redis-server"

    with tarfile.open(Path(__file__).parents[2] / "compatibility/release-1/data.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    by_valkey = tmp_path / "data/redis"
    assert server_binary(by_valkey).path == BUNDLED_VALKEY
    with pytest.raises(CannotStart, match=r"format VALKEY080, which .* cannot read"):
        server_binary(by_valkey, programs / "redis-server")

    shutil.copy(BUNDLED_VALKEY, programs / "valkey-server")
    assert server_binary().path == server_binary(by_valkey).path == programs / "valkey-server"


def test_a_program_that_is_no_server_is_refused():
    with pytest.raises(CannotStart, match="does not run as Redis 7"):
        server_binary(None, Path(sys.executable))


@pytest.mark.long
def test_a_full_disk_is_named_and_waited_out(tmp_path):
    with small_disk(tmp_path / "data", 64), Service(tmp_path) as service:
        feeder = Feeder(service.http, probes=True).declare()
        feeder.send(500)
        feeder.read("counters")
        body = rows(feeder.simulation.run(100))
        with full_disk(service):
            replies = [feeder.post(body), service.http.get("/readyz"), feeder.get("setpoints")]
            assert [problem(reply, 503) for reply in replies] == ["disk_full"] * 3
            eventually(lambda: service.records("disk is full"))
        deliver(feeder, body)
        assert eventually(lambda: feeder.read("counters"), ignoring=(httpx.HTTPStatusError,))["samples"] == 600
        assert [record["child"] for record in service.records("process started")].count("redis") == 2


def test_a_full_disk_of_the_operators_redis_is_named_and_setpoints_hold(tmp_path):
    """Under `everysec` a server stays up, and refuses writes."""
    with (
        small_disk(disk := tmp_path / "redis", 16) as mounted,
        RedisServer(disk, "--appendfsync", "everysec") as server,
        Service(tmp_path, redis=server.url) as service,
    ):
        if not mounted:
            pytest.skip("mounting a tmpfs needs privileges")
        feeder = Feeder(service.http, probes=True).declare()
        with full_disk(service, disk):
            eventually(lambda: feeder.post(rows(feeder.simulation.run(50))).status_code == 503)
            assert problem(service.http.get("/readyz"), 503) == "disk_full"
            assert feeder.read("setpoints", fresh=False)["reason"] == "disk_full"
            eventually(lambda: service.records("disk is full"))
        eventually(lambda: service.http.get("/readyz").is_success)
