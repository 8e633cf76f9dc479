"""Every acknowledged sample counts exactly once. `benchmarks/faults.py` runs the same ordeals for longer."""

import pytest

from tests.servers import Service, alive, eventually
from tests.service.driving import Feeder
from tests.service.faults import OneAddress, OwnRedis, ordeal
from tests.service.ordeal import Stream


@pytest.mark.parametrize("site", [OwnRedis, OneAddress])
@pytest.mark.long
def test_each_fault_in_a_seeded_order_under_load_loses_and_doubles_nothing(site, tmp_path):
    _, (outcome,) = ordeal(site, tmp_path, seed=1, stream=Stream(pause=0.05))
    assert outcome.holds, outcome
    assert outcome.events >= 1


@pytest.mark.long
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
