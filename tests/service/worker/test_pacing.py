import threading

import pytest

from service.worker.pacing import ALL_FEEDERS_SHARE, BURST, LONG_REFIT, LONGEST_GATHERING, Pace


def test_refits_take_a_bounded_share_of_the_core_after_a_burst():
    pace = Pace()
    starts = [pace.book_refit(0.1, now=100.0) for _ in range(200)]
    assert starts[: round(BURST / 0.1)] == [100.0] * round(BURST / 0.1)
    assert 100 * 0.1 / (starts[-1] - starts[-101]) == pytest.approx(ALL_FEEDERS_SHARE)


def test_refits_go_one_at_a_time_but_not_behind_one_that_never_ends():
    pace = Pace()
    assert [pace.start_refit(now) for now in (100, 101, 100 + LONG_REFIT)] == [True, False, True]
    pace.end_refit()
    assert pace.start_refit(100 + LONG_REFIT)


def test_batches_gather_and_counters_wait_only_on_a_busy_worker():
    pace = Pace()
    assert pace.gathering("alone") == 0
    alone = pace.report_interval
    assert 0 < max(pace.gathering(f"feeder-{k}") for k in range(500)) <= LONGEST_GATHERING
    assert alone < pace.report_interval < LONGEST_GATHERING


def test_a_long_turn_does_not_keep_the_next_feeder_waiting():
    pace, served = Pace(), threading.Event()

    def next_feeder():
        with pace.turn():
            served.set()

    with pace.turn():
        threading.Thread(target=next_feeder).start()
        assert served.wait(60)
