import numpy as np

from service.feeder.timeline import MOST_FRAMES, Timeline, histories, unpack_frame

DAY = 86_400


def topology(t, r, state="closed"):
    line = {"id": "main", "state": state, "determined": True, "phases": "ab", "record": None}
    line |= {"r": [[r, 0.1], [0.1, 1]], "x": [[2, 0.2], [0.2, 2]], "r_std": [[0.01] * 2] * 2, "x_std": [[0.01] * 2] * 2}
    return {"t": t, "samples": int(t), "lines": [line], "series": []}


def test_a_season_of_drift_stays_bounded_and_leaves_no_long_gap():
    timeline, slots = Timeline(None), {}
    for t in np.arange(1.0, 90 * DAY, 3600).tolist():
        slots |= timeline.note(topology(t, 1 + t / (900 * DAY)))
        timeline = Timeline(timeline.index)
    (history,) = histories(map(unpack_frame, slots.values()), [], None)
    t = np.array([point["t"] for point in history["points"]])
    assert len(slots) == len(t) == MOST_FRAMES
    assert (t[0], t[-1]) == (1, 90 * DAY - 3599)
    assert np.diff(t).max() < 2 * DAY
    assert (t > 89 * DAY).sum() > 10
    np.testing.assert_allclose([point["r"] for point in history["points"]], np.c_[1 + t / (900 * DAY), t**0], 1e-5)


def test_a_frame_from_before_a_proof_does_not_undo_the_switching():
    timeline, slots = Timeline(None), {}
    for t, state in ((10.0, "closed"), (21.0, "closed"), (30.0, "open")):
        slots |= timeline.note(topology(t, 1, state))
    trip = {"kind": "line_opened", "element": "main", "t": 20.0, "detected_t": 22.0}
    (history,) = histories(map(unpack_frame, slots.values()), [trip], None)
    assert history["states"] == [{"t": 10, "state": "closed"}, {"t": 20, "state": "open"}]
