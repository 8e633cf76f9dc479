"""Late samples, against an estimator that was given the same ones in order."""

import numpy as np
import pytest

from estimator import Estimator
from simulator import FIELD_PMU, FieldLoads, Simulation, grid_d
from tests.bridge import network_of

GRID = grid_d()
SECOND_GATEWAY = np.tile(np.arange(13) >= 7, 2)


def recording(*lengths, **options):
    """Line 7–10 switches between one stretch and the next."""
    simulation, runs = Simulation(GRID, seed=4, **options), []
    for index, length in enumerate(lengths):
        if index:
            (simulation.open if index % 2 else simulation.close)(*GRID.trip)
        runs.append(simulation.run(length))
    t, v, i = (np.concatenate([getattr(run, name) for run in runs]) for name in "tvi")
    return t, np.hstack([v, i])


class Fed:
    def __init__(self, t, readings, method="ml", forgetting=None, **options):
        self.t, self.readings, self.events = t, readings, []
        self.settings = {"method": method, "forgetting": forgetting}
        self.estimator = Estimator(network_of(GRID, **options), **self.settings)

    def _given(self, rows, without):
        return *np.hsplit(np.where(without, np.nan, self.readings[rows]), 2), self.t[rows]

    def live(self, rows=slice(None), without=False):
        self.events += [(event.kind, event.t) for event in self.estimator.update(*self._given(rows, without))]
        return self

    def late(self, rows, earlier=False, without=False):
        earlier = np.broadcast_to(earlier, self.readings[rows].shape)
        self.estimator.backfill(*self._given(rows, without), earlier)
        return self

    def restarted(self):
        self.estimator = Estimator.from_arrays(self.estimator.to_arrays(), self.estimator.network, **self.settings)
        return self

    def assert_like(self, other, within):
        """`within` is a share of the expected error, for the estimate and for that error itself."""
        own, wanted = self.estimator.estimate(), other.estimator.estimate()
        gap = np.linalg.norm(own.admittance - wanted.admittance) / np.linalg.norm(wanted.admittance)
        assert gap < within * wanted.expected_error
        assert own.expected_error == pytest.approx(wanted.expected_error, rel=within / 2)
        assert (own.status, self.estimator.samples) == (wanted.status, other.estimator.samples)


@pytest.fixture(scope="module")
def quiet():
    return recording(1000)


@pytest.fixture(scope="module")
def undisturbed(quiet):
    return Fed(*quiet).live()


@pytest.mark.parametrize("first_live", [200, 1])
def test_late_samples_in_any_order_count_as_if_they_had_come_in_time(quiet, undisturbed, first_live):
    late = np.random.default_rng(0).permutation(np.r_[first_live:990])
    fed = Fed(*quiet).live(np.r_[:first_live, 990:1000]).late(late[:300]).restarted().late(late[300:])
    fed.assert_like(undisturbed, within=0.15)
    assert (fed.events, fed.estimator.outliers) == ([], 0)


@pytest.mark.parametrize("declared", [{}, {"blind": True}, {"method": "rls", "forgetting": 1}])
def test_a_completed_instant_counts_once(quiet, declared):
    fed = Fed(*quiet, **declared).live(np.r_[:200]).live(np.r_[200:800], without=SECOND_GATEWAY).live(np.r_[800:1000])
    fed.late(np.r_[200:800], earlier=~SECOND_GATEWAY).assert_like(Fed(*quiet, **declared).live(), within=0.25)
    assert (fed.events, fed.estimator.outliers, fed.estimator.incomplete) == ([], 0, 0)


def test_a_share_whose_other_part_is_gone_counts_alone(quiet, undisturbed):
    fed = Fed(*quiet).live(np.r_[:200]).live(np.r_[200:1000], without=SECOND_GATEWAY)
    before = fed.estimator.estimate().expected_error
    fed.late(np.r_[200:1000], earlier=~SECOND_GATEWAY, without=~SECOND_GATEWAY)
    assert undisturbed.estimator.estimate().expected_error < fed.estimator.estimate().expected_error < 0.9 * before
    assert fed.estimator.samples + fed.estimator.incomplete == 1000


def test_each_counts_under_the_topology_of_its_time_and_none_raises_an_event():
    t, readings = recording(600, 200, 700)
    fed = Fed(t, readings).live(np.r_[:400, 650:700, 850:900]).late(np.r_[400:650, 700:850]).live(np.r_[900:1500])
    fed.assert_like(Fed(t, readings).live(), within=0.15)
    assert (fed.events, fed.estimator.outliers) == ([("line_opened", t[650]), ("line_closed", t[850])], 0)


def test_wild_samples_and_those_of_a_topology_never_seen_are_outliers():
    t, readings = recording(400, 100, 300)
    readings[[250, 333], 20] *= 1.05
    fed = Fed(t, readings).live(np.r_[:200, 700:800]).late(np.r_[200:700])
    fed.assert_like(Fed(t, np.where(np.isin(t, t[np.r_[250, 333, 400:500]])[:, None], 0, readings)).live(), within=0.15)
    assert (fed.events, fed.estimator.outliers) == ([], 102)


def test_a_trip_is_proved_as_soon_while_late_samples_pour_in():
    t, readings = recording(900, 20)
    fed, plain = Fed(t, readings).live(np.r_[:200, 880]), Fed(t, readings).live(np.r_[:200, 880])
    for step in range(881, 920):
        fed.late(np.r_[200 + 16 * (step - 881) : 216 + 16 * (step - 881)]).live(np.r_[step])
        assert fed.events == plain.live(np.r_[step]).events
    assert fed.events == [("line_opened", t[900])]


def test_field_noise_and_lost_frames():
    t, readings = recording(1200, meters=FIELD_PMU, loads=FieldLoads(), rate=30)
    readings[700, 5] *= 1.0005
    readings[800:1100:10, [3, 16]] = np.nan
    fed = Fed(t, readings, accuracy=False).live(np.r_[:600, 1150:1200]).late(np.r_[600:1150])
    plain = Fed(t, readings, accuracy=False).live()
    assert fed.events == []
    assert 1 <= fed.estimator.outliers <= 3
    assert fed.estimator.samples > 0.98 * plain.estimator.samples
    estimate = fed.estimator.estimate()
    assert estimate.expected_error == pytest.approx(plain.estimator.estimate().expected_error, rel=0.25)
    assert GRID.relative_error(estimate.admittance) < 2.5 * estimate.expected_error
