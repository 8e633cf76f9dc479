import numpy as np
import pytest

from service.feeder import archive
from service.feeder.entries import Batch
from service.feeder.joining import Joiner, health, unfinished
from service.limits import REMEMBERED_SAMPLES
from tests.service.feeder.streams import START, Join, chain, decode, share, shares

ALL = range(5)


def whole(seconds):
    return [share(second, *ALL) for second in seconds]


def test_a_whole_sample_goes_at_once():
    assert Join().send(whole([0])).seconds == [0]


def test_a_sample_goes_with_its_last_share():
    join = Join().send(shares([0], range(4)))
    assert join.seconds == []
    assert join.send([share(0, 4)]).buses_in(0) == list(ALL)
    assert join.tally.merged == 4
    join.assert_nothing_misjoined()


@pytest.mark.parametrize(("offset", "joined"), [(0.001, True), (-0.001, True), (0.0011, False), (-0.0011, False)])
def test_shares_are_joined_within_a_millisecond(offset, joined):
    assert bool(Join().send([share(0, 0, 1, 2), share(0, 3, 4, clock=offset)]).seconds) == joined


def test_a_whole_sample_waits_for_an_earlier_one():
    join = Join().send([share(0, 0, 1, 2, 3), *whole([1, 2])])
    assert join.seconds == []
    assert join.send([share(0, 4)]).seconds == [0, 1, 2]


def test_a_sample_goes_without_a_lost_share_once_wait_has_passed():
    join = Join().send([share(0, 0, 1, 2, 3), *whole(range(1, 11))])
    assert join.seconds == []
    assert join.send(whole([11])).seconds == list(range(12))
    assert join.buses_in(0) == [0, 1, 2, 3]
    assert join.events == []
    ((second, row, earlier),) = join.send([share(0, 4)]).late
    assert (second, row[:5].imag.tolist(), earlier[:5].tolist()) == (0, list(ALL), [True] * 4 + [False])


def test_a_repeat_counts_once_even_long_after_wait():
    join = Join().send(whole(range(100))).send(whole(range(100))).send(shares([3], ALL))
    assert (len(join.seconds), join.tally.duplicate, join.tally.late) == (100, 105, 0)
    assert join.problems == []


def test_a_repeat_is_known_throughout_the_horizon_in_little_room_and_is_late_beyond():
    seconds = np.arange(3 * REMEMBERED_SAMPLES) / 120
    join = Join(horizon=60).send(whole(seconds))
    stored = archive.pack(*join.joiner.to_state())
    join.joiner = Joiner(join.definition.channels, 10, 60)
    join.joiner.restore(*archive.unpack(stored))
    join.send(whole(seconds[-60 * 120 :])).send(whole([0.025]))
    assert (len(join.instants), join.tally.duplicate, join.tally.late) == (len(seconds), 60 * 120, 1)
    assert len(stored) < len(seconds)


def test_the_first_of_two_overlapping_shares_stands():
    overlapping = share(7, 2, 3, 4, clock=-7)
    row = Join().send([share(0, 0, 1, 2), overlapping]).rows[0]
    assert row[:5].real.tolist() == [0, 0, 0, 7, 7]


def test_an_older_whole_sample_is_used_within_the_horizon_and_late_beyond():
    join = Join(horizon=100).send(whole([199, 200, 195, 100, 99]))
    assert (join.seconds, join.instants, join.tally.late) == ([199, 200], [199, 200, 195, 100], 1)


@pytest.mark.parametrize("first", [[0, 1, 2], [3, 4]])
@pytest.mark.parametrize("resumed", [False, True])
def test_two_backlogs_complete_each_other_in_any_order(first, resumed):
    join, second = Join().send(whole([0, 1] + [700, 701] * resumed)), sorted(set(ALL) - set(first))
    join.send([share(t, *first) for t in range(2, 602)])
    frames = shares(range(2, 602), second) * 2
    join.send([frames[k] for k in np.random.default_rng(0).permutation(len(frames))])
    assert sorted(join.instants) == list(range(602)) + [700, 701] * resumed
    assert (join.tally.late, join.tally.incomplete, join.tally.duplicate) == (0, 0, len(frames) // 2)
    final = dict(zip(join.seconds, join.rows, strict=True)) | {t: row for t, row, _ in join.late}
    assert all(row[:5].tolist() == [t + 1j * bus for bus in ALL] for t, row in final.items())
    assert "reset" not in str(join.problems)


def test_a_share_whose_sample_is_kept_no_longer_is_handed_over_alone(monkeypatch):
    monkeypatch.setattr(unfinished, "MAX_UNFINISHED_BYTES", 16 * 10 * 20)
    join = Join().send(whole([0, 1])).send([share(t, 0, 1, 2) for t in range(2, 100)])
    join.send([share(50, 2, 3), share(50, 4), share(50, 4)])
    handed = [(np.flatnonzero(~np.isnan(row[:5])).tolist(), earlier[:5].sum()) for _, row, earlier in join.late]
    assert (handed, join.tally.duplicate) == ([([3], 3), ([3, 4], 4)], 1)


@pytest.mark.parametrize("clock", [5, 50.004, 6 * 3.2e7])
@pytest.mark.parametrize("wild", [0, 1, 100])
@pytest.mark.parametrize("senders", [[ALL], [[0, 1, 2], [3, 4]]])
def test_one_wild_time_costs_no_other_sample(clock, wild, senders):
    frames = [share(k / 8, *buses, clock=clock * (k == wild)) for k in range(600) for buses in senders]
    join = Join()
    join.keep(join.joiner.take(Batch.from_entry(decode(frames, join.definition, now=START + 1e9).entry)))
    # A stamp that is wild by whole samples takes the place of the one that it names.
    lost = {wild / 8, wild / 8 + clock}
    assert set(join.instants) >= {k / 8 for k in range(600)} - lost
    assert len(join.seconds) >= 600 - (2 if clock > 10 or wild else 41)
    assert (join.tally.late, join.events, len(join.joiner.waiting)) == (0, [], 0)


def test_live_samples_stay_live_between_the_batches_of_a_backlog():
    join = Join().send(whole(range(10)))
    for step in range(5):
        join.send(whole([500 + step, *range(10 + 20 * step, 30 + 20 * step)]))
    assert (join.seconds[-4:], len(join.instants)) == ([501, 502, 503, 504], 115)


def test_a_stream_of_late_samples_is_a_problem_until_it_ends():
    join = Join().send(whole([4000, 4001, *range(20)]))
    assert [problem.code for problem in join.problems] == ["samples_late"]
    assert join.send(whole([4002])).problems == []


def test_a_silent_meter_is_named_and_no_longer_waited_for():
    join = Join().send(whole(range(5))).send(shares(range(5, 30), range(4)))
    assert [event[:4] for event in join.events] == [("meter_silent", "b4", 5, 17)]
    assert join.seconds == list(range(30))
    assert [(problem.code, problem.bus) for problem in join.problems] == [("meter_silent", "b4")]
    assert health.last_seen(join.joiner) == {**{f"b{k}": START + 29 for k in range(4)}, "b4": START + 4}


@pytest.mark.parametrize("delay", [-0.5, 0.5, 4.5])
def test_a_meter_that_returns_is_used_again_however_slow_it_is(delay):
    join = Join().send(shares(range(30), range(4)))
    arrivals = [(t + delay * (bus == 4), share(t, bus)) for t in range(30, 60) for bus in ALL]
    join.send([sent for _, sent in sorted(arrivals, key=lambda arrival: arrival[0])])
    assert join.news == [("meter_silent", "b4"), ("meter_back", "b4")]
    assert all(join.buses_in(second) == list(ALL) for second in range(36, 60))
    assert join.problems == []


def test_a_meter_that_never_spoke_is_named():
    join = Join().send(shares(range(15), range(4)))
    assert join.seconds == list(range(15))
    assert "never" in join.problems[0].detail
    assert health.last_seen(join.joiner)["b4"] is None


def test_one_dead_channel_is_named_and_no_longer_waited_for():
    samples = whole(range(20))
    for sample in samples:
        sample["i"]["re"][2] = sample["i"]["im"][2] = None
    join = Join().send(samples)
    assert (join.seconds, join.news) == (list(range(20)), [("meter_silent", "b2")])
    assert "no current" in join.problems[0].detail


def test_an_unmetered_bus_is_never_waited_for():
    join = Join(b2={"meter": "none"}, b3={"meter": "voltage"}).send(shares([0], [0, 1, 3, 4]))
    assert np.flatnonzero(np.isnan(join.rows[0])).tolist() == [2, 7, 8]
    assert join.send([share(1, 2)]).tally.empty == 1


def test_a_slower_meter_is_not_silent():
    join = Join().send([share(t, bus) for t in range(100) for bus in ALL if bus < 4 or t % 5 == 0])
    assert join.events == []
    assert join.seconds == list(range(len(join.seconds)))
    assert len(join.seconds) > 85


@pytest.mark.parametrize("seconds", [[0, 1, 2, 9000, 9001, 9002], range(0, 1200, 60)], ids=["gap", "slow"])
def test_samples_further_apart_than_wait_lose_nothing(seconds):
    join = Join().send(shares(seconds, ALL))
    assert join.seconds == list(seconds)
    assert not np.isnan(join.rows).any()
    assert join.events == []


@pytest.mark.parametrize("clock", [-START, -45, 0.3, 45, 86_400])
@pytest.mark.parametrize("since", [0, 20])
@pytest.mark.parametrize("bus", [0, 4])
def test_one_wrong_clock_harms_no_other(clock, since, bus):
    join = Join().send(
        [share(t, k, clock=clock if k == bus and t >= since else 0) for t in range(120) for k in ALL],
    )
    assert join.seconds == list(range(120))
    assert all(set(join.buses_in(second)) >= set(ALL) - {bus} for second in range(120))
    join.assert_nothing_misjoined()
    assert join.news == [("meter_silent", f"b{bus}")]
    assert ["check its clock" in problem.detail for problem in join.problems] == [True]
    assert len(join.joiner.waiting) <= 1


def test_a_clock_that_is_put_right_is_used_again():
    join = Join().send([share(t, k, clock=45 * (k == 0 and t < 40)) for t in range(120) for k in ALL])
    assert join.news == [("meter_silent", "b0"), ("meter_back", "b0")]
    assert join.buses_in(41) == list(ALL)
    join.assert_nothing_misjoined()


@pytest.mark.parametrize("buses", [[4], [3, 4]])
def test_a_burst_from_a_wrong_clock_does_not_move_time(buses):
    join = Join().send(whole(range(5))).send([share(t, *buses, clock=86_400) for t in range(5, 200)])
    assert join.send(whole(range(5, 10))).seconds == list(range(10))


def test_wild_stamps_do_not_add_up_to_a_majority():
    join = Join()
    for second in range(5):
        join.send([*whole([second]), share(second, second, clock=86_400)])
    assert join.send(whole([5])).seconds == list(range(6))


def test_a_device_far_ahead_of_the_others_with_a_right_clock_loses_nothing():
    join = Join().send(whole([0])).send(shares(range(1, 100), [0])).send(shares(range(1, 100), range(1, 5)))
    assert join.seconds == list(range(100))
    assert not np.isnan(join.rows).any()


@pytest.mark.parametrize("since", [0, 10])
def test_the_rest_carry_on_when_most_meters_die(since):
    join = Join().send([*whole(range(since)), *shares(range(since, since + 15), [0, 1])])
    assert [problem.code for problem in join.problems] == ["meters_stalled"]
    join.send(shares(range(since + 15, 50), [0, 1]))
    assert join.seconds == list(range(50))
    assert join.news == [("meter_silent", bus) for bus in ("b2", "b3", "b4")]
    assert join.send(shares(range(50, 55), ALL)).buses_in(54) == list(ALL)


def test_the_last_of_two_meters_reports_the_other():
    join = Join(2).send([share(0, 0, 1), *shares(range(1, 40), [0])])
    assert join.news == [("meter_silent", "b1")]


def test_silent_meters_take_over_when_the_live_ones_die():
    join = Join().send(shares(range(30), [0, 1, 2])).send(shares(range(30, 80), [3, 4]))
    assert join.seconds == list(range(80))
    assert {problem.bus for problem in join.problems} == {"b0", "b1", "b2"}


def test_a_fast_clock_does_not_take_over_while_the_others_pause():
    join = Join(wait=2).send([share(t, k, clock=30 * (k > 2)) for t in range(20) for k in ALL])
    join.send([share(t, 3, 4, clock=30) for t in range(20, 500)])
    assert join.send(shares([20], range(3))).seconds == list(range(21))


@pytest.mark.parametrize("clock", [0, 86_400])
def test_waiting_samples_are_bounded(clock):
    join = Join(wait=3600)
    join.joiner.waiting.capacity = 50
    for first in range(0, 600, 100):
        seconds = range(first, first + 100)
        join.send(
            [sent for t in seconds for sent in (share(t, 0, 1, 2, 3), share(t, 4, clock=clock))[: 1 + bool(clock)]]
        )
        assert len(join.joiner.waiting) <= 50
    assert join.seconds == list(range(len(join.seconds)))
    assert len(join.seconds) >= 550


def test_flushing_takes_what_waits():
    join = Join().send([share(0, 0, 1, 2), share(1, 0)])
    join.keep(join.joiner.flush())
    assert (join.seconds, join.tally.incomplete) == ([0], 1)


def test_declaring_a_meter_gone_frees_the_samples_that_wait_for_it():
    join = Join().send(shares(range(5), range(4)))
    assert join.keep(join.joiner.redefine(chain(b4={"meter": "none"}).channels, 10)).seconds == list(range(5))
    join.assert_nothing_misjoined()


@pytest.mark.parametrize("seed", range(25))
def test_shares_in_any_order_within_wait_all_count(seed):
    rng = np.random.default_rng(seed)
    count, wait = int(rng.integers(2, 7)), float(rng.choice([2, 10]))
    sent = shares(range(60), range(count))
    sent += [sent[k] for k in rng.integers(len(sent), size=40)]
    join = Join(count, wait=wait).send(sorted(sent, key=lambda frame: frame["t"] + wait * rng.random()))
    assert sorted(join.instants) == list(range(60))
    assert not np.isnan(join.rows).any()
    assert (join.tally.duplicate, join.tally.late, join.events) == (40, 0, [])
    join.assert_nothing_misjoined()


def unruly_stream(rng):
    """Spells of whole samples, and of shares that are lost, late, repeated, partial or wrongly stamped."""
    sent, second = [], 0
    for _ in range(8):
        seconds = range(second, second + int(rng.integers(5, 25)))
        second = seconds.stop + int(rng.choice([0, 0, 0, 100]))
        alive = [bus for bus in ALL if rng.random() < 0.75] or [0]
        if rng.random() < 0.4:
            sent += [share(t, *(ALL if rng.random() < 0.9 else alive)) for t in seconds]
            continue
        clocks = rng.choice([0, 0.3, 20, -20, 5000], 5, p=[0.8, 0.05, 0.05, 0.05, 0.05])
        spell = [share(t, bus, clock=clocks[bus]) for t in seconds for bus in alive for _ in range(rng.poisson(1.5))]
        spell = [frame | {"i": None} if rng.random() < 0.05 else frame for frame in spell]
        sent += sorted(spell, key=lambda frame: frame["v"]["re"][0] + rng.exponential(1))
    return sent


@pytest.mark.parametrize("seed", range(40))
def test_neither_batching_nor_a_restart_changes_anything(seed):
    rng = np.random.default_rng(seed)
    sent, wait = unruly_stream(rng), float(rng.choice([0, 1, 3]))
    at_once, in_pieces = Join(wait=wait).send(sent), Join(wait=wait)
    while sent:
        size = int(rng.integers(1, 12))
        in_pieces.send(sent[:size])
        sent = sent[size:]
        if rng.random() < 0.3:
            stored = archive.pack(*in_pieces.joiner.to_state())
            in_pieces.joiner = Joiner(in_pieces.definition.channels, wait)
            in_pieces.joiner.restore(*archive.unpack(stored))
    for name in ("instants", "events", "tally", "problems"):
        assert getattr(in_pieces, name) == getattr(at_once, name)
    np.testing.assert_equal(in_pieces.late, at_once.late)
    assert np.array_equal(in_pieces.rows, at_once.rows, equal_nan=True)
    assert archive.pack(*in_pieces.joiner.to_state()) == archive.pack(*at_once.joiner.to_state())
    assert len(set(at_once.instants)) == len(at_once.instants)
