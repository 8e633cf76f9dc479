"""Feeds a service while things go wrong, and compares the outcome with an undisturbed run."""

import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice, pairwise

import httpx
import numpy as np

from tests.servers import eventually
from tests.service.driving import Feeder, metrics, rows

SWITCH_EVERY = 25
LINE = ("2", "4")


@dataclass(frozen=True)
class Stream:
    """Samples in a batch, seconds between two, and batches between two switchings."""

    batch: int = 20
    pause: float = 0.02
    switch_every: int = SWITCH_EVERY


def batches(feeder, stream):
    """Grid T for ever, with one line opening and closing by turns."""
    simulation = feeder.simulation
    while True:
        for switch in (simulation.open, simulation.close):
            yield from (rows(simulation.run(stream.batch)) for _ in range(stream.switch_every))
            switch(*LINE)


def insist(request):
    """Ask as a gateway would, until the service has acknowledged."""

    def acknowledged():
        reply = request()
        assert reply.is_success or reply.status_code in (429, 503), reply.text
        return reply.is_success and reply

    return eventually(acknowledged, ignoring=(httpx.TransportError,))


def deliver(feeder, body):
    insist(lambda: feeder.post(body))


def redeclare(feeder, definition):
    insist(lambda: feeder.http.put(feeder.path, json=definition))
    feeder.definition = definition


@dataclass(frozen=True)
class Outcome:
    """One feeder's run beside its undisturbed twin. `doubled` counts samples read from the log more than once."""

    acknowledged: int
    lost: int
    doubled: int
    repeats: int
    events: int
    same_events: bool
    same_settings: bool
    gap: float

    @property
    def holds(self):
        return self.lost == self.doubled == 0 and self.same_events and self.same_settings and self.gap < 1e-7


class Load:
    """Sends to each feeder from a thread of its own while the block runs, with any edits between its batches."""

    def __init__(self, feeders, stream=None):
        self.feeders, self._done, self._stream = feeders, threading.Event(), stream or Stream()
        self.acknowledged = dict.fromkeys(feeders, 0)
        self._wanted_edits = {feeder: deque() for feeder in feeders}
        self._edits = {feeder: [(0, feeder.definition)] for feeder in feeders}
        self._paused = dict.fromkeys(feeders, False)

    def _send(self, feeder):
        for body in batches(feeder, self._stream):
            while self._wanted_edits[feeder]:
                redeclare(feeder, self._wanted_edits[feeder].popleft()(feeder.definition))
                self._edits[feeder].append((self.acknowledged[feeder], feeder.definition))
            if self._done.is_set():
                return
            deliver(feeder, body)
            self.acknowledged[feeder] += 1
            time.sleep(self._stream.pause)

    def edit(self, feeder, change):
        self._wanted_edits[feeder].append(change)

    def pause_or_resume(self, feeder):
        """The last one that was acknowledged must have held, through whatever has happened since."""
        assert self._pause_holds(feeder), "a pause was lost"
        self._paused[feeder] = paused = not self._paused[feeder]
        insist(lambda: feeder.http.post(f"{feeder.path}/setpoints/{'pause' if paused else 'resume'}"))

    def _pause_holds(self, feeder):
        listed = insist(lambda: feeder.http.get("/v1/feeders")).json()["feeders"]
        return next(entry["paused"] for entry in listed if entry["id"] == feeder.name) == self._paused[feeder]

    def __enter__(self):
        self._pool = ThreadPoolExecutor(len(self.feeders))
        self._senders = [self._pool.submit(self._send, feeder) for feeder in self.feeders]
        return self

    def wait_for(self, count):
        """Until every feeder has had so many more batches acknowledged."""
        goal = {feeder: sent + count for feeder, sent in self.acknowledged.items()}
        eventually(lambda: all(self.acknowledged[f] >= goal[f] for f in goal) or any(s.done() for s in self._senders))
        for sender in self._senders:
            if sender.done():
                sender.result()

    def __exit__(self, *_):
        self._done.set()
        self._pool.shutdown()
        for sender in self._senders:
            sender.result()

    def outcome(self, feeder, seed):
        """Replay the same samples and edits into a new feeder, batched otherwise and undisturbed, and compare."""
        count = self.acknowledged[feeder]
        counters = settled(feeder)
        logged = metrics(feeder.http, feeder=feeder.name)["ybus_accepted_total"]
        twin = Feeder(feeder.http, seed=seed)
        bodies = batches(twin, self._stream)
        for (start, definition), (end, _) in pairwise([*self._edits[feeder], (count, None)]):
            redeclare(twin, definition)
            stretch = islice(bodies, end - start)
            while body := b"".join(islice(stretch, 37)):
                deliver(twin, body)
        settled(twin)
        expected, events = twin.admittance(), twin.events()
        same_definition = feeder.http.get(feeder.path).json() == feeder.http.get(twin.path).json()
        twin.http.delete(twin.path)
        return Outcome(
            acknowledged=count * self._stream.batch,
            lost=max(0, count * self._stream.batch - counters["samples"], round(logged) - counters["received"]),
            doubled=max(0, counters["samples"] - count * self._stream.batch, counters["received"] - round(logged)),
            repeats=counters["duplicate"] + counters["late"],
            events=len(events),
            same_events=feeder.events() == events,
            same_settings=same_definition and self._pause_holds(feeder),
            gap=float(np.linalg.norm(feeder.admittance() - expected) / np.linalg.norm(expected)),
        )


def settled(feeder):
    """Its counters, once a backlog of any length has been taken."""
    return eventually(lambda: feeder.read("counters"), patience=1800, ignoring=(httpx.HTTPError,))
