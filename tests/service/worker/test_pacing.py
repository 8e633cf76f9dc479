import threading

import pytest

from service.worker.pacing import ALL_FEEDERS_SHARE, ONE_FEEDERS_SHARE, Pace


@pytest.mark.parametrize(("feeders", "cost", "share"), [(1, 1.0, ONE_FEEDERS_SHARE), (50, 0.1, ALL_FEEDERS_SHARE)])
def test_publishing_takes_a_bounded_share_of_the_core(feeders, cost, share):
    pace = Pace()
    for _ in range(2):
        intervals = [pace.interval(f"feeder-{k}", cost) for k in range(feeders)]
    assert sum(cost / interval for interval in intervals) == pytest.approx(share)


def test_batches_gather_only_on_a_busy_worker():
    pace = Pace()
    pace.interval("alone", 0.01)
    assert pace.gathering == 0
    for k in range(50):
        pace.interval(f"feeder-{k}", 0.1)
    assert 0 < pace.gathering <= 0.25


def test_a_long_turn_does_not_keep_the_next_feeder_waiting():
    pace, served = Pace(), threading.Event()

    def next_feeder():
        with pace.turn():
            served.set()

    with pace.turn():
        threading.Thread(target=next_feeder).start()
        assert served.wait(60)
