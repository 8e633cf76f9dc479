"""Every acknowledged sample counts exactly once. `benchmarks/faults.py` runs the same ordeal for longer."""

import random
import time

from tests.servers import Service, alive, eventually
from tests.service.driving import Feeder
from tests.service.ordeal import FAULTS, SWITCH_EVERY, Load


def test_kills_at_random_moments_under_load_lose_and_double_nothing(tmp_path):
    chance = random.Random(1)
    with Service(tmp_path, lease_seconds=1) as service:
        feeder = Feeder(service.http).declare()
        with Load([feeder]) as load:
            for fault in FAULTS.values():
                load.wait_for(SWITCH_EVERY)
                time.sleep(chance.uniform(0, 0.2))
                fault(service)
            load.wait_for(5)
        outcome = load.outcome(feeder, seed=0)
    assert outcome.holds, outcome
    assert outcome.events >= len(FAULTS) - 1


def test_serve_starts_although_its_last_redis_hangs_on(tmp_path):
    with Service(tmp_path) as service:
        feeder = Feeder(service.http).declare()
        feeder.send(30)
        orphan, family = service.child("redis"), service.family()
        orphan.suspend()
        service.kill([service.process])
        try:
            service.start()
            assert feeder.read("admittance")["samples"] == 30
            eventually(lambda: not any(map(alive, family)))
        finally:
            service.kill(family)
