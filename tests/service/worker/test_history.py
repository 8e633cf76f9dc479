import json

import numpy as np

from service.worker import history


def test_a_long_history_stays_bounded_and_keeps_its_start_and_its_recent_detail(monkeypatch):
    monkeypatch.setattr(history, "SECONDS_APART", 0)
    kept = history.History(None)
    for samples in range(1, 20_001):
        kept.note(float(samples), samples, 1 / samples)
    counts = [point["samples"] for point in json.loads(history.History(kept.encode()).encode())["points"]]
    assert len(counts) <= history.POINTS_KEPT
    assert (counts[0], counts[-100:]) == (1, list(range(19_901, 20_001)))
    assert 0 < min(np.diff(counts)) <= max(np.diff(counts)) < 20_000 / 10
