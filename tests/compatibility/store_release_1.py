"""How the stored feeders in `release-1/` were made: by the first release's own code, never by today's.

    git worktree add ../release-1 9027c8c
    PYTHONPATH=../release-1 python tests/compatibility/store_release_1.py FOLDER

Every later release must open these files, so they are never written again. A new format gets a folder of its own.

    data.tar.xz       the data folder of a `ybus serve` that was stopped with a backlog
    backup.zip        what `ybus backup` wrote just before
    replies.json.gz   what the release answered on that folder, once it had worked off the backlog
    estimators.npz    `Estimator.to_arrays()` after each scene's stored steps, under SCENE/NAME
    estimates.json.gz what those estimators answered
"""

import gzip
import json
import shutil
import sys
import tarfile
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scenes import SCENES, play

import estimator
from simulator import feeder_definition
from tests.bridge import network_of
from tests.servers import Service, eventually, ybus
from ybus import Client

ROUTES = ("", "/topology", "/admittance", "/events", "/counters", "/history", "/setpoints")


def store_feeders(folder, scratch):
    with Service(scratch / "first") as service, Client(service.url) as client:
        simulations = {name: scene.simulation() for name, scene in SCENES.items()}

        def send(name, steps):
            for samples in play(simulations[name], steps):
                client.send(name, samples.t, samples.v, samples.i)

        def declare(name, scene):
            client.declare(name, feeder_definition(scene.grid, scene.metering, method=scene.method, **scene.declared))

        for name, scene in SCENES.items():
            if scene.stored:
                declare(name, scene)
                send(name, scene.stored)
                client.setpoints(name, fresh=True)
                if scene.paused:
                    client.pause(name)
                client.topology(name, fresh=True)

        workers = [service.child("small-worker-1"), service.child("large-worker-1")]
        for worker in workers:
            worker.suspend()
        # Drops the superseded checkpoints. The backlog then lands in the append-only file, so both forms are there.
        redis = service.redis()
        redis.bgrewriteaof()
        eventually(lambda: (info := redis.info())["aof_rewrites"] and not info["aof_rewrite_in_progress"])
        for name, scene in SCENES.items():
            if not scene.stored:
                declare(name, scene)
            send(name, scene.backlog)
        ybus("backup", folder / "backup.zip", "--url", service.url).check_returncode()
        service.process.terminate()
        eventually(lambda: service.records("stopping"))
        service.kill(workers)
        service.process.wait()

    def anonymous(member):
        member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
        return None if member.name.endswith("/log") else member

    with tarfile.open(folder / "data.tar.xz", "w:xz") as archive:
        archive.add(service.data_dir, "data", filter=anonymous)
    shutil.copytree(service.data_dir, scratch / "second" / "data")
    with Service(scratch / "second") as service:

        def read(name, route):
            return service.http.get(f"/v1/feeders/{name}{route}", params={"fresh": True}).raise_for_status().json()

        write(folder / "replies.json.gz", {name: {route: read(name, route) for route in ROUTES} for name in SCENES})


def store_estimators(folder):
    arrays, answers = {}, {}
    for name, scene in SCENES.items():
        learner = estimator.Estimator(network_of(scene.grid, scene.metering, **scene.declared), method=scene.method)
        for samples in play(scene.simulation(), scene.stored):
            learner.update(samples.v, samples.i, samples.t)
        arrays |= {f"{name}/{key}": array for key, array in learner.to_arrays().items()}
        estimate = learner.estimate()
        answers[name] = {
            "counts": {key: getattr(learner, key) for key in ("samples", "incomplete", "outliers", "suspects", "t")},
            "status": estimate.status,
            "expected_error": estimate.expected_error,
            "g": estimate.admittance.real.tolist(),
            "b": estimate.admittance.imag.tolist(),
            "lines": [line_answer(line) for line in estimate.lines],
        }
    np.savez_compressed(folder / "estimators.npz", **arrays)
    write(folder / "estimates.json.gz", answers)


def line_answer(line):
    """As the service gives it."""
    answer = {"from": line.from_bus, "to": line.to_bus, "state": line.state, "determined": line.determined}
    y = line.y
    values = [None] * 4 if y is None else [x.tolist() for x in (y.value.real, y.value.imag, y.real_std, y.imag_std)]
    return answer | dict(zip(("g", "b", "g_std", "b_std"), values, strict=True))


def write(path, document):
    path.write_bytes(gzip.compress(json.dumps(document).encode(), mtime=0))


if __name__ == "__main__":
    if not find_spec("estimator.ml") or hasattr(estimator.Line, "connection"):
        sys.exit("PYTHONPATH must name a checkout of 9027c8c")
    (target,) = map(Path, sys.argv[1:])
    with TemporaryDirectory() as temporary:
        store_feeders(target.resolve(), Path(temporary))
    store_estimators(target)
