"""The structured sums of method `ml`, against the dense formulas that they stand for."""

from dataclasses import replace

import numpy as np
import pytest

from estimator.fit.covariance import matrix_variance
from estimator.fit.solver import Fit, optimise
from estimator.measurement.conditioning import frames_of, in_slack_frame
from estimator.measurement.statistics import Statistics
from estimator.network.branches import series_branches
from estimator.network.layout import Layout
from estimator.network.model import Model
from estimator.topology.exchanges import exchanges
from estimator.topology.selection import learn
from simulator import Metering, Simulation, generated_feeder
from tests.bridge import network_of


def fitted(meters=None, count=60, **shape):
    grid = generated_feeder(10, seed=1, **shape)
    network, samples = network_of(grid, meters), Simulation(grid, meters=meters).run(count)
    layout = Layout(network)
    frames = in_slack_frame(layout, frames_of(layout, samples.t, np.hstack([samples.v, samples.i])))
    return learn(layout, [Statistics.of(frames, 0)]).fit


def shifted(model, step):
    values = step.view(complex)
    moved = model.with_y(model.branches.y + model.branches.matrices(values[len(model.gains) :]))
    return replace(moved, gains=model.gains + values[: len(model.gains)])


def real_matrix(matrix):
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def test_the_cost_is_the_sum_of_residuals_weighted_by_their_inverse_covariance():
    fit = fitted(three_phase=True, shunts=True)
    (residuals,) = fit.residuals
    kirchhoff = real_matrix(np.hstack([-fit.model.admittance(0), np.eye(10)]))
    noise = residuals.sources.combined(np.diag(np.sqrt(residuals.variances))).view(float)
    errors = residuals.band.rows.view(float) @ kirchhoff.T
    covariance = kirchhoff @ noise.T @ noise @ kirchhoff.T

    assert fit.sample_cost == pytest.approx(np.trace(errors @ np.linalg.solve(covariance, errors.T)), rel=1e-5)


@pytest.mark.parametrize(
    "meters", [None, Metering(transformer_class=0.2), Metering(channels={"2": "none"})], ids=["plain", "gains", "dark"]
)
def test_the_gradient_and_information_are_the_costs_derivatives(meters):
    fit = fitted(meters, count=400, three_phase=True)
    information = fit.normal_equations[0]
    step = np.linalg.solve(np.linalg.cholesky(information).T, np.random.default_rng(0).normal(size=len(information)))
    away = fit.of(shifted(fit.model, 0.05 * step))
    above, below = (fit.of(shifted(fit.model, share * step)).cost for share in (0.051, 0.049))

    assert (above - below) / 0.002 == pytest.approx(-2 * away.normal_equations[1] @ step, rel=1e-2)
    assert away.cost + fit.of(shifted(fit.model, -0.05 * step)).cost - 2 * fit.cost == pytest.approx(
        2 * 0.05**2 * step @ information @ step, rel=0.25
    )


def test_the_matrix_variance_sums_that_of_every_entry():
    fit = fitted(three_phase=True, shunts=True)
    base = fit.model.admittance(0)
    slopes = np.array([(shifted(fit.model, unit).admittance(0) - base).ravel() for unit in np.eye(len(fit.covariance))])

    dense = np.sum(fit.covariance * (slopes @ slopes.conj().T).real)
    assert matrix_variance(fit.model, fit.covariance, fit.model.closed[0]) == pytest.approx(dense, rel=1e-6)


def test_an_island_joined_by_a_short_circuit_has_a_finite_impedance():
    layout = fitted().model.layout
    island = series_branches(layout, [link for link in layout.declared if layout.slack not in link.buses][:1], 1e12)

    assert np.isfinite(Model.of(layout, island, 1).impedance(0)).all()


def test_a_branch_exchanges_predicted_cost_is_that_of_refitting_it():
    fit = fitted(count=200)
    fit = fit.of(replace(fit.model, layout=Layout(replace(fit.model.layout.network, lines=None))))
    for exchange in exchanges(fit)[:3]:
        model = exchange.applied(fit.model)
        refitted = optimise(
            Fit(model.without(np.isin(np.arange(len(model.branches)), exchange.moved)), fit.noise, fit.statistics)
        )

        assert exchange.cost == pytest.approx(refitted.cost - fit.cost, rel=0.15, abs=3)
