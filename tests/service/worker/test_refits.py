from collections import defaultdict
from itertools import pairwise

from service.worker.refits import AGE_BOUNDS, GROWTH, Refits


def counters(samples, **others):
    return defaultdict(int, samples=samples, **others)


def published_counts(batches, size, gap, forgetting=1.0, start=0):
    """The counts at which a steady stream is published, as a worker that is never late would do it."""
    refits, counts = Refits(0.0), []
    for k in range(1, batches + 1):
        refits.heard([k * gap], tally := counters(start + k * size), forgetting, k * gap)
        if refits.due_at < (k + 1) * gap:
            refits.published(tally, 1.0, max(k * gap, refits.due_at))
            counts.append(tally["samples"])
    return counts


def test_a_stream_is_published_whenever_it_has_grown_by_the_share_and_no_oftener():
    counts = published_counts(1000, size=24, gap=0.2)
    assert all(0 < later - (1 + GROWTH) * earlier <= 24 for earlier, later in pairwise(counts))
    assert counts[-1] > 24_000 / (1 + GROWTH)


def test_a_slow_stream_is_not_taken_to_have_paused_and_its_estimate_has_a_greatest_age():
    counts = published_counts(2000, size=1, gap=1.0, start=10**6)
    assert {later - earlier for earlier, later in pairwise(counts[5:])} == {AGE_BOUNDS[1]}


def test_under_forgetting_growth_is_measured_against_what_is_remembered():
    counts = published_counts(1000, size=1, gap=0.01, forgetting=0.99, start=10**6)
    assert {later - earlier for earlier, later in pairwise(counts)} <= {25, 26}


def test_a_sender_that_waits_to_see_each_batch_published_is_not_kept_ever_longer():
    refits, now, waits = Refits(0.0), 0.0, []
    for k in range(50):
        refits.heard([now], tally := counters(10**6 + k), 1.0, now)
        waits.append(max(0, refits.due_at - now))
        refits.published(tally, 0.1, now + waits[-1])
        now += waits[-1] + 0.1
    assert max(waits) < 1


def test_a_new_trouble_is_published_at_once():
    refits = Refits(0.0)
    refits.published(counters(10**6), 0.1, 0.0)
    refits.heard([1.0], counters(10**6 + 1), 1.0, 1.0)
    assert refits.due_at > 1
    refits.heard([1.0], counters(10**6 + 1, late=1), 1.0, 1.0)
    assert refits.due_at <= 1
