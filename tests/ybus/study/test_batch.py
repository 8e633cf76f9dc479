import numpy as np
import pytest
from scipy.optimize import minimize

from estimator.rls.literal import PublishedRls, vech
from estimator.rls.recursion import Rls
from simulator import Simulation, grid_d, paper_noise
from ybus.study.batch import BatchFit


@pytest.fixture(scope="module")
def samples():
    return Simulation(grid_d(), meters=paper_noise(grid_d()), seed=1).run(100)


def test_batch_least_squares_is_the_recursion_without_forgetting_or_prior(samples):
    rls = Rls(13, laplacian=False, forgetting=1)
    rls.prior_weight = 0
    rls.update(samples.v, samples.i)
    assert BatchFit(samples.v, samples.i).least_squares() == pytest.approx(rls.admittance(), abs=1e-6)


def test_the_adaptive_lasso_finds_the_lines_and_beats_least_squares(samples):
    grid, fit = grid_d(), BatchFit(samples.v, samples.i)
    lasso = fit.adaptive_lasso()
    assert (lasso[grid.admittance != 0] != 0).all()
    assert (lasso[grid.admittance == 0] == 0).mean() > 0.9
    assert grid.relative_error(lasso) < grid.relative_error(fit.least_squares())


def test_reweighting_reaches_the_minimum_that_a_general_optimiser_finds():
    rng = np.random.default_rng(0)
    v, noise = rng.normal(size=(2, 8, 6)).view(complex)
    i = v @ np.array([[2, -2, 0], [-2, 3, -1], [0, -1, 1]]) + 0.2 * noise
    fit, shape = BatchFit(v, i), PublishedRls(3, laplacian=False, forgetting=1)
    a, ols = np.vstack([shape.regressor(sample) for sample in v]), vech(fit.least_squares())

    def cost(parts):
        x = parts.view(complex)
        return np.linalg.norm(i.ravel() - a @ x) ** 2 + 2.0 * np.abs(x / ols).sum()

    found = fit._lasso(2.0)
    assert (found == 0).sum() == 1
    assert cost(found.view(float)) <= minimize(cost, ols.view(float)).fun * (1 + 1e-4)
