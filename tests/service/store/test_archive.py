"""`ybus backup` and `ybus restore`."""

import copy
import io
import json
import zipfile

import numpy as np
import pytest

from tests.servers import ybus
from tests.service.driving import Feeder, problem, rows


def altered(archive, name, change):
    with zipfile.ZipFile(io.BytesIO(archive)) as old, zipfile.ZipFile(buffer := io.BytesIO(), "w") as new:
        for member in old.namelist():
            content = change(old.read(member)) if member == name else old.read(member)
            if content is not None:
                new.writestr(member, content)
    return buffer.getvalue()


@pytest.mark.long
def test_a_feeder_moves_to_another_server_with_its_backlog_and_carries_on(service, shared_service, tmp_path):
    file = tmp_path / "feeders.zip"
    with Feeder(service.http) as here:
        here.send(600)
        here.simulation.open("2", "4")
        here.send(20)
        service.http.post(f"{here.path}/setpoints/pause")
        here.read("topology")
        worker = service.child("small-worker-1")
        worker.suspend()
        try:
            here.simulation.close("2", "4")
            here.send(20)
            assert ybus("backup", file, "--url", service.url).stdout == f"saved {here.name}\n"
        finally:
            worker.resume()
        assert ybus("restore", file, "--url", shared_service.url).stdout == f"restored {here.name}\n"
        there = copy.copy(here)
        there.http, body = shared_service.http, rows(here.simulation.run(30))
        for feeder in (here, there):
            feeder.post(body)
        assert there.read("counters") == here.read("counters")
        assert [event[1] for event in there.events()] == ["line_opened", "line_closed"]
        assert there.events() == here.events()
        assert there.summary()["paused"]
        np.testing.assert_allclose(there.admittance(), here.admittance(), rtol=1e-9, atol=1e-9)

    again = ybus("restore", file, "--url", shared_service.url)
    assert (again.returncode, "--replace" in again.stderr) == (2, True)
    assert there.read("counters")["samples"] == 670
    assert ybus("restore", file, "--url", shared_service.url, "--replace").returncode == 0
    assert there.read("counters")["samples"] == 640
    shared_service.http.delete(there.path)


def test_replacing_a_feeder_neither_resumes_its_probing_nor_gives_an_event_id_twice(service):
    with Feeder(service.http) as feeder:
        feeder.send(300)
        for action in ("pause", "resume"):
            service.http.post(f"{feeder.path}/setpoints/{action}")
        archive = feeder.get("backup").content
        feeder.simulation.open("2", "4")
        feeder.send(20)
        assert [event[0] for event in feeder.events()] == [1]
        service.http.post(f"{feeder.path}/setpoints/pause")

        service.http.put(f"{feeder.path}/backup", params={"replace": True}, content=archive).raise_for_status()
        feeder.send(20)
        assert [event[:2] for event in feeder.events()] == [(2, "line_opened")]
        assert feeder.read("setpoints")["reason"] == "paused"


def from_a_later_release(manifest):
    return json.dumps(json.loads(manifest) | {"format": 2}).encode()


@pytest.mark.parametrize(
    ("member", "change", "code"),
    [
        ("manifest.json", from_a_later_release, "state_too_new"),
        ("manifest.json", lambda _: b"{}", "bad_backup"),
        ("state", lambda state: state[:-9], "state_damaged"),
        ("state", lambda _: None, "bad_backup"),
        ("log", lambda log: log + b"x", "bad_backup"),
        ("events.jsonl", lambda _: b'{"id": 7}', "bad_backup"),
    ],
)
def test_a_faulty_backup_overwrites_nothing(service, member, change, code):
    with Feeder(service.http) as feeder:
        feeder.send(10)
        feeder.read("state")
        archive = altered(feeder.get("backup").content, member, change)
        feeder.send(5)
        reply = service.http.put(f"{feeder.path}/backup", params={"replace": True}, content=archive)
        assert problem(reply, 422) == code
        assert feeder.read("admittance")["samples"] == 15


def test_a_failed_backup_leaves_the_last_one_whole(service, tmp_path):
    (file := tmp_path / "feeders.zip").write_bytes(b"yesterday")
    run = ybus("backup", file, "--url", service.url, "--feeder", "nobody")
    assert (run.returncode, 'no feeder "nobody"' in run.stderr) == (2, True)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"yesterday"]
    run = ybus("restore", file, "--url", service.url)
    assert (run.returncode, "not a whole backup" in run.stderr) == (2, True)
