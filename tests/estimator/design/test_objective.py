import numpy as np
import pytest

from estimator.design.objective import LeastSquaresGain
from estimator.rls.literal import PublishedRls
from estimator.rls.recursion import Rls, free_directions
from simulator import EXACT, Simulation, feeder_33


@pytest.mark.parametrize("laplacian", [False, True])
@pytest.mark.parametrize("seen", [0, 2, 40])
def test_the_gain_and_its_gradient_are_those_of_the_dense_log_det(seen, laplacian):
    rng = np.random.default_rng(seen)
    voltages = 1 + 0.05 * rng.normal(size=(seen + 3, 12)).view(complex)
    rls = Rls(6, laplacian=laplacian, forgetting=0.8)
    rls.update(voltages[:seen], voltages[:seen])
    gain = LeastSquaresGain(rls.voltage_factor(), free_directions(6, laplacian=laplacian), 0.8)
    published, information = PublishedRls(6, laplacian=laplacian, forgetting=0.8), rls.information_matrix()
    for v in voltages[seen:]:
        a = published.regressor(v)
        dense = np.linalg.slogdet(0.8 * information + a.conj().T @ a)[1]
        assert gain(v)[0] == pytest.approx(dense - np.linalg.slogdet(0.8 * information)[1], rel=1e-8)
        assert published.log_det(information, v)[0] == pytest.approx(dense, rel=1e-8)
        assert gain(v)[1] == pytest.approx(published.log_det(information, v)[1], rel=1e-6)


def test_the_gain_is_finite_where_forgetting_has_left_almost_no_information():
    samples = Simulation(feeder_33(), meters=EXACT).run(2)
    rls = Rls(33, laplacian=False, forgetting=0.8)
    rls.update(np.tile(samples.v[0], (500, 1)), np.tile(samples.i[0], (500, 1)))
    gain = LeastSquaresGain(rls.voltage_factor(), np.eye(33), 0.8)
    (repeated, _), (new, gradient) = gain(samples.v[0]), gain(samples.v[1])
    # One more of the same is a fifth of what is remembered, in each of 33 equations.
    assert repeated == pytest.approx(33 * np.log(1 / 0.8), rel=1e-3)
    assert repeated < new < np.inf
    assert np.isfinite(gradient).all()
