"""How well the nodes' voltages are known at one sample, by linear propagation of the noise and of the parameters."""

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.fit.residuals import Residuals
from estimator.fit.solver import Fit

_DRAWS = 24


def voltage_deviations(fit: Fit, residuals: Residuals, reported: ComplexArray) -> RealArray:
    """Each `reported` voltage's RMS error, with angles against the slack's. `residuals` are the sample's."""
    model, likeliest = fit.model, residuals.voltages[:, 0]
    errors = [residuals.voltages_of(residuals.remaining_noise)]
    read = residuals.statistics.known & model.layout.channels.is_node_voltage
    if len(model.gains) or not model.layout.channels.at_nodes(read).all():
        # The parameters are too many to take one by one, so they are drawn. The same fit gives the same draws.
        unit = np.random.default_rng(0).standard_normal((model.parameter_count, _DRAWS))
        reduction = model.reduction(residuals.equations.conducting)
        for draw in np.ascontiguousarray(fit.factor.unwhiten(unit).T).view(complex) if len(unit) else ():
            change = reduction @ model.branches.matrices(draw[len(model.gains) :]) @ reduction.mT
            moved = residuals.voltage_response(model.current_rows(change), draw[: len(model.gains)])
            errors.append(moved * np.sqrt(max(fit.variance_factor, 1) / _DRAWS))
    spread = deviations_against_the_slack(likeliest, np.hstack(errors), int(model.layout.network.slack_nodes[0]))
    return np.asarray(np.hypot(spread, np.abs(reported - likeliest)))


def deviations_against_the_slack(voltages: ComplexArray, errors: ComplexArray, slack: int) -> RealArray:
    """From columns of independent errors. What turns every node alike is no error."""
    turns = (errors[slack] / (voltages[slack] or 1)).imag
    return np.asarray(np.linalg.norm(errors - 1j * np.outer(voltages, turns), axis=1))
