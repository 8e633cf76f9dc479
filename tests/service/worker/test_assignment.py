from collections import Counter

from service.worker.assignment import owner

FEEDERS = [f"feeder-{k}" for k in range(2000)]
WORKERS = [f"small:host:{k}" for k in range(4)]


def test_feeders_spread_evenly():
    shares = Counter(owner(feeder, WORKERS) for feeder in FEEDERS)
    # Four standard deviations of a binomial share.
    assert all(abs(shares[worker] - 500) < 78 for worker in WORKERS)


def test_only_the_feeders_of_a_worker_that_leaves_move():
    moved = {feeder for feeder in FEEDERS if owner(feeder, WORKERS) != owner(feeder, reversed(WORKERS[1:]))}
    assert moved == {feeder for feeder in FEEDERS if owner(feeder, WORKERS) == WORKERS[0]}
