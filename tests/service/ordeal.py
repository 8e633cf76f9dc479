"""Feeds a service while its processes are killed, and compares the outcome with an undisturbed run."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice

import httpx
import numpy as np

from tests.servers import eventually
from tests.service.driving import Feeder, metrics, rows

BATCH = 20
SWITCH_EVERY = 25
LINE = ("2", "4")
PAUSE = 0.02


def batches(feeder):
    """Grid T for ever, with one line opening and closing by turns."""
    simulation = feeder.simulation
    while True:
        for switch in (simulation.open, simulation.close):
            yield from (rows(simulation.run(BATCH)) for _ in range(SWITCH_EVERY))
            switch(*LINE)


def deliver(feeder, body):
    """Send as a gateway would, until acknowledged. Returns the number of attempts that ended in doubt."""
    attempts = []

    def acknowledged():
        attempts.append(body)
        status = feeder.post(body).status_code
        assert status in (202, 429, 503), status
        return status == 202

    eventually(acknowledged, ignoring=(httpx.TransportError,))
    return len(attempts) - 1


@dataclass(frozen=True)
class Outcome:
    """One feeder's run beside its undisturbed twin. `doubled` counts samples read from the log more than once."""

    acknowledged: int
    lost: int
    doubled: int
    repeats: int
    events: int
    same_events: bool
    gap: float

    @property
    def holds(self):
        return self.lost == self.doubled == 0 and self.same_events and self.gap < 1e-7


class Load:
    """Sends to each feeder from a thread of its own while the block runs."""

    def __init__(self, feeders):
        self._feeders, self._done = feeders, threading.Event()
        self.acknowledged = dict.fromkeys(feeders, 0)

    def _send(self, feeder):
        for body in batches(feeder):
            if self._done.is_set():
                return
            deliver(feeder, body)
            self.acknowledged[feeder] += 1
            time.sleep(PAUSE)

    def __enter__(self):
        self._pool = ThreadPoolExecutor(len(self._feeders))
        self._senders = [self._pool.submit(self._send, feeder) for feeder in self._feeders]
        return self

    def wait_for(self, count):
        """Until every feeder has had so many more batches acknowledged."""
        goal = {feeder: sent + count for feeder, sent in self.acknowledged.items()}
        eventually(lambda: all(self.acknowledged[f] >= goal[f] for f in goal) or any(s.done() for s in self._senders))

    def __exit__(self, *_):
        self._done.set()
        self._pool.shutdown()
        for sender in self._senders:
            sender.result()

    def outcome(self, feeder, seed):
        """Replay the same samples into a new feeder, batched otherwise and with nothing going wrong, and compare."""
        count = self.acknowledged[feeder]
        counters = eventually(lambda: feeder.read("counters"), ignoring=(httpx.HTTPError,))
        logged = metrics(feeder.http, feeder=feeder.name)["ybus_accepted_total"]
        with Feeder(feeder.http, seed=seed) as twin:
            bodies = islice(batches(twin), count)
            while body := b"".join(islice(bodies, 7)):
                deliver(twin, body)
            expected, events = twin.admittance(), twin.events()
        return Outcome(
            acknowledged=count * BATCH,
            lost=max(0, count * BATCH - counters["samples"], round(logged) - counters["received"]),
            doubled=max(0, counters["samples"] - count * BATCH, counters["received"] - round(logged)),
            repeats=counters["duplicate"] + counters["late"],
            events=len(events),
            same_events=feeder.events() == events,
            gap=float(np.linalg.norm(feeder.admittance() - expected) / np.linalg.norm(expected)),
        )


def _kill_and_restart(service, victims):
    service.kill(victims)
    if service.process in victims:
        service.start()


# The supervisor revives its children. When it dies itself, it is started again on the same directory.
FAULTS = {
    "the worker": lambda service: _kill_and_restart(service, [service.child("small-worker-1")]),
    "the web process": lambda service: _kill_and_restart(service, [service.child("web-1")]),
    "Redis": lambda service: _kill_and_restart(service, [service.child("redis")]),
    "the supervisor alone": lambda service: _kill_and_restart(service, [service.process]),
    "the service and Redis": lambda service: _kill_and_restart(service, service.family()),
}
