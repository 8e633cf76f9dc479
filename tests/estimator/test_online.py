"""The estimator as a stream: batching, asking and storing change nothing, and bad input is refused."""

import numpy as np
import pytest

from estimator import Bus, Estimator, Line, Network, NetworkError, conflict
from estimator.measurement.octaves import BANDS
from simulator import Simulation, generated_feeder, grid_d, ieee_13
from tests.bridge import network_of
from tests.estimator.bench import Bench


@pytest.fixture(scope="module")
def eventful():
    """Samples with a wild reading, lost frames, a silent meter and a trip."""
    simulation = Simulation(grid_d(), seed=2)
    parts = [simulation.run(200)]
    simulation.silent.add("8")
    parts.append(simulation.run(40))
    simulation.open("7", "10")
    parts.append(simulation.run(20))
    simulation.silent.clear()
    parts.append(simulation.run(60))
    v, i = np.vstack([part.v for part in parts]), np.vstack([part.i for part in parts])
    v[90, 4] *= 1.1
    v[[120, 150], [3, 9]] = np.nan
    return v, i


def _outcome(estimator, events):
    named = [(e.kind, e.from_bus, e.to_bus, e.t, e.detected_t) for e in events]
    return named, estimator.samples, estimator.outliers, estimator.estimate().status


@pytest.mark.parametrize("method", ["ml", "rls"])
@pytest.mark.parametrize("batch", [1, 37])
def test_batching_asking_and_storing_change_nothing(eventful, method, batch):
    network, (v, i) = network_of(grid_d()), eventful
    whole = Estimator(network, method=method)
    expected = _outcome(whole, whole.update(v, i))

    pieces, events = Estimator(network, method=method), []
    for first in range(0, len(v), batch):
        events += pieces.update(v[first : first + batch], i[first : first + batch])
        if first % 37 == 0 or 238 < first < 245:
            pieces.estimate()
            pieces = Estimator.from_arrays(pieces.to_arrays(), network, method=method)

    assert _outcome(pieces, events) == expected
    assert [event[:3] for event in expected[0]] == [("line_opened", "7", "10")]
    assert pieces.estimate().admittance == pytest.approx(whole.estimate().admittance, rel=1e-6, abs=1e-6)


def test_the_state_has_a_bound_however_many_samples_come():
    bench, channels = Bench(generated_feeder(4, seed=1), rate=120), 8
    factors, samples, fingerprints = 2 * BANDS * (2 * channels) ** 2 * 8, 200 * channels * 21, 2048 * 8
    gathered = 512 * (16 * channels + 32)
    for count in (2_000, 20_000, 200_000):
        arrays = bench.run(count).estimator.to_arrays()
        assert sum(array.nbytes for array in arrays.values()) < factors + samples + gathered + fingerprints + 10_000


@pytest.mark.parametrize("forgetting", [1.0, 0.8])
@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize("kind", ["constant", "zero", "random", "huge"])
def test_degenerate_samples_leave_finite_answers(kind, blind, forgetting):
    buses = [Bus("a", "slack"), Bus("b"), Bus("c"), Bus("d")]
    network = Network(buses, None if blind else [Line("a", "b"), Line("b", "c"), Line("a", "c"), Line("c", "d")])
    noise = np.random.default_rng(0).normal(size=(2, 70, 8)).view(complex)
    v, i = {
        "constant": (np.ones((70, 4)), np.zeros((70, 4))),
        "zero": 0 * noise,
        "random": noise,
        "huge": 1e11 * noise,
    }[kind]
    estimator = Estimator(network, forgetting=forgetting)
    estimator.update(v, i)
    estimate = estimator.estimate()

    assert estimate.status != "settled"
    assert np.isfinite(estimate.admittance).all()
    assert all(np.isfinite([x.y.value, x.y.real_std]).all() for x in estimate.lines if x.y)
    assert np.isfinite(estimator.information().matrix).all()


@pytest.mark.parametrize("phases", ["", "abc"])
def test_a_feeder_whose_every_line_is_open_is_answered(phases):
    network = Network([Bus("a", "slack", phases), Bus("b", phases=phases)], [Line("a", "b")])
    v = network.flat_voltage * np.repeat([1, 0.9], len(phases) or 1)
    estimator = Estimator(network)
    estimator.update(np.tile(v, (100, 1)), 1e-6 * np.random.default_rng(0).normal(size=(100, 2 * len(v))).view(complex))
    estimator = Estimator.from_arrays(estimator.to_arrays(), network)

    assert [line.state for line in estimator.estimate().lines] == ["open"]
    assert not estimator.estimate().admittance.any()
    assert all(name.startswith("gain") for name in estimator.information().names)

    y = np.eye(len(phases) or 1) * (10 - 20j)
    current = y @ (v[: len(y)] - v[len(y) :])
    events = estimator.update(np.tile(v, (3, 1)), np.tile(np.concatenate([current, -current]), (3, 1)))
    assert [event.kind for event in events] == ["line_closed"]


def test_the_information_matrix_inverts_to_the_reported_deviations():
    bench = Bench(grid_d()).run(2000)
    information, line = bench.estimator.information(), bench.line("1", "2")
    index = information.names.index("g[1,2]")

    assert information.x[index] == line.y.value.real.item()
    assert np.sqrt(np.linalg.inv(information.matrix)[index, index]) == pytest.approx(line.y.real_std.item(), rel=0.02)


def test_a_samples_information_gain_has_the_gradient_that_it_reports():
    estimator = Bench(ieee_13(), transformer_class=0.2).run(100).estimator
    gain, v = estimator.sample_information(), estimator.operating_point().v
    step = 1e-7 * np.random.default_rng(0).normal(size=2 * len(v)).view(complex)

    assert (gain(v + step)[0] - gain(v - step)[0]) / 2 == pytest.approx(np.vdot(gain(v)[1], step).real, rel=1e-3)


def test_going_from_rls_to_ml_keeps_what_was_learnt():
    bench = Bench(grid_d(), settings={"method": "rls"}).run(500)
    network = bench.estimator.network
    bench.estimator.reconfigure(network, method="ml")

    bench.assert_identified(within=0.1)
    assert "equal weight" in conflict(network, "ml", network, "rls")
    assert 'bus "2"' in conflict(network, "ml", Network([network.buses[0], Bus("x"), Bus("y")]), "ml")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.ones(3), np.ones(3)), "need 13 values"),
        ((np.ones((2, 13)), np.ones((2, 13)), [0.0]), "one finite time"),
        ((np.ones((2, 13)), np.ones((2, 13)), [1.0, 0.0]), "sample 1 goes back"),
    ],
)
def test_bad_samples_are_refused_and_change_nothing(arguments, words):
    estimator = Estimator(network_of(grid_d()))
    with pytest.raises(ValueError, match=words):
        estimator.update(*arguments)
    assert (estimator.samples, estimator.t) == (0, None)


@pytest.mark.parametrize(
    ("buses", "lines", "words"),
    [
        ([Bus("a"), Bus("b")], None, "exactly one bus"),
        ([Bus("a", "slack"), Bus("a")], None, '"a" is declared twice'),
        ([Bus("a", "slack", "abc"), Bus("b")], None, "has phases"),
        ([Bus("a", "slack"), Bus("b")], [Line("a", "c")], 'there is no bus "c"'),
        ([Bus("a", "slack"), Bus("b")], [Line("a", "b"), Line("b", "a")], "declared twice"),
        ([Bus("a", "slack"), Bus("b")], [Line("a", "b", z=0)], "zero or singular"),
        ([Bus("a", "slack", "abc"), Bus("b", phases="a")], [Line("a", "b", "ab")], 'which bus "b" lacks'),
    ],
)
def test_a_bad_declaration_names_its_fault(buses, lines, words):
    with pytest.raises(NetworkError, match=words):
        Network(buses, lines)
