"""Starting and stopping `ybus serve`."""

import json
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import psutil
import pytest
import trustme

from tests.servers import Service, alive, eventually, ybus
from tests.service.driving import Feeder, metrics


@pytest.mark.long
def test_sigterm_finishes_the_work_in_hand_and_a_restart_carries_on(tmp_path):
    # A path too long for a socket, with characters that mean something in a URL.
    with Service(tmp_path / ("50% #é " * 16)) as service, ThreadPoolExecutor(1) as pool:
        feeder = Feeder(service.http, probes=True).declare()
        waiting = pool.submit(feeder.read, "events", fresh=False, wait=300)
        feeder.send(200)
        feeder.read("setpoints")
        before, family = feeder.admittance(), service.family()
        assert service.child("solver") in family
        assert service.stop() == 0
        assert waiting.result()["events"] == []
        assert not any(map(alive, family))
        assert all(json.loads(line)["level"] == "info" for line in service.log().splitlines())

        service.start()
        assert np.array_equal(feeder.admittance(), before)
        feeder.send(5)
        assert feeder.read("admittance")["samples"] == 205


def test_a_directory_or_a_port_in_use_is_refused_clearly(shared_service, tmp_path):
    second = ybus("serve", "--port", 0, "--data-dir", shared_service.data_dir)
    assert (second.returncode, second.stdout) == (2, "")
    assert "in use by another `ybus serve`" in second.stderr
    third = ybus("serve", "--port", shared_service.settings["port"], "--data-dir", tmp_path)
    assert (third.returncode, third.stderr.count("\n")) == (2, 1)
    assert "already in use" in third.stderr
    assert shared_service.http.get("/readyz").status_code == 200


def test_its_own_redis_has_no_port_and_a_socket_for_its_owner_alone(shared_service):
    assert shared_service.child("redis").net_connections("inet") == []
    assert (shared_service.data_dir / "redis").stat().st_mode & 0o077 == 0


@pytest.mark.long
def test_several_workers_share_the_feeders_and_serve_tls(tmp_path):
    authority, certificate = trustme.CA(), tmp_path / "server.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(certificate)
    authority.configure_trust(trust := ssl.create_default_context())
    with (
        Service(tmp_path, "--workers", "2", "--port", "0", tls_cert=certificate, tls_key=certificate) as service,
        httpx.Client(base_url=service.announced, verify=trust, trust_env=False, timeout=60) as http,
    ):
        eventually(lambda: metrics(http)["ybus_workers"] == 4)
        # Twenty feeders all fall to one of two workers once in half a million runs.
        for feeder in [Feeder(http).declare() for _ in range(20)]:
            feeder.send(2)
            assert feeder.read("counters")["samples"] == 2
        assert {record["process"] for record in service.records("feeder taken")} == {"small-worker-1", "small-worker-2"}


def test_a_launched_service_ends_with_the_program_that_launched_it(tmp_path):
    program = f"""
import pathlib, time
from service.launch import running_service
with running_service(pathlib.Path({str(tmp_path)!r})) as url:
    print(url, flush=True)
    time.sleep(300)
"""
    with psutil.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, text=True) as parent:
        try:
            url = parent.stdout.readline().strip()
            assert httpx.get(f"{url}/readyz", trust_env=False, timeout=60).status_code == 200
            family = parent.children(recursive=True)
        finally:
            parent.kill()
    assert len(family) == 5
    eventually(lambda: not any(map(alive, family)))
