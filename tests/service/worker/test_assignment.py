import random
from collections import Counter

from service.worker.assignment import SMALLEST_GAP, owner, to_hand_over

FEEDERS = [f"feeder-{k}" for k in range(2000)]
WORKERS = [f"small:host:{k}" for k in range(4)]


def test_feeders_spread_evenly():
    shares = Counter(owner(feeder, WORKERS) for feeder in FEEDERS)
    # Four standard deviations of a binomial share.
    assert all(abs(shares[worker] - 500) < 78 for worker in WORKERS)


def test_only_the_feeders_of_a_worker_that_leaves_move():
    moved = {feeder for feeder in FEEDERS if owner(feeder, WORKERS) != owner(feeder, reversed(WORKERS[1:]))}
    assert moved == {feeder for feeder in FEEDERS if owner(feeder, WORKERS) == WORKERS[0]}


def test_handing_over_evens_out_the_load_and_then_stops():
    chance = random.Random(1)
    for _ in range(50):
        held = [{f"heavy-{k}": chance.uniform(0.05, 0.3) for k in range(5)}, {f"light-{k}": 0.01 for k in range(20)}]
        for _ in range(10):
            busy, other = sorted(held, key=lambda loads: -sum(loads.values()))
            moves = to_hand_over(busy, sum(other.values()))
            other |= {name: busy.pop(name) for name in moves}
        assert moves == []
        assert sum(busy.values()) - sum(other.values()) <= max(SMALLEST_GAP, min(busy.values()) / 0.75)


def test_a_feeder_that_fills_a_worker_stays_and_its_neighbours_move():
    assert to_hand_over({"bulk": 0.8, "a": 0.05, "b": 0.05, "idle": 0.0}, 0.0) == ["a", "b"]
