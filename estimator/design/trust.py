"""Whether Ŷ is good enough to plan on.

Under `rls`, or with any `i_max`, the error that counts is the whole matrix's. Otherwise it may also be that of the
admittance that each DER meets, which is known much sooner.
"""

import numpy as np

from estimator.arrays import ComplexArray
from estimator.design.controls import Controls
from estimator.design.equipment import grounded
from estimator.design.response import NoPowerFlow, Response
from estimator.design.situation import Situation

PLANNING_ERROR = 0.1
"""The expected relative error of a prediction below which Ŷ is planned on."""

# A model starts from its records, which few meters never improve on for most lines. Up to this error, the doubt that
# every prediction is given is no larger than the prediction.
_MODEL_PLANNING_ERROR = 1 / 3
# No load moves much further than the DER that moves it, or against it. An estimate that says so is wrong.
_PLAUSIBLE_FOLLOWING = (-0.5, 1.5)
# For taking the errors of different lines to be independent.
_CAUTION = 2
# A line of which nothing is known does no harm while the DERs put no more than this share of their move across it.
_IDLE_DROP = 1e-3


def trusted_response(
    situation: Situation, controls: Controls, v: ComplexArray, i: ComplexArray
) -> tuple[Response | None, float]:
    """The power flow on Ŷ, if it is to be planned on, and the relative error to expect of its predictions."""
    network, error = situation.network, situation.estimate.expected_error
    largest = _MODEL_PLANNING_ERROR if network.modelled else PLANNING_ERROR
    # How a loop divides its current, and what a trip leaves of it, do not show in the DERs' view of the grid.
    # A model's records give that.
    needs_all = situation.limits.line_currents or situation.limits.trip_safe
    by_lines = network.modelled or (situation.method == "ml" and not needs_all)
    if error is None or (error > largest and not by_lines):
        return None, np.inf
    try:
        fixed = np.union1d(network.slack_nodes, np.flatnonzero(situation.dangling))
        admittance = situation.estimate.admittance
        response = Response(grounded(network, admittance) if network.modelled else admittance, v, i, controls, fixed)
    except NoPowerFlow:
        return None, np.inf
    dv = response.measured.dv
    if by_lines:
        error = min(error, _CAUTION * _error_seen_by_ders(situation, dv[:, dv.any(axis=0)]))
    following = (dv / v[:, None]).real[:, controls.to_magnitude.any(axis=0)]
    plausible = ((_PLAUSIBLE_FOLLOWING[0] < following) & (following < _PLAUSIBLE_FOLLOWING[1])).all()
    return (response, error) if plausible and error <= largest else (None, np.inf)


def _error_seen_by_ders(situation: Situation, dv: ComplexArray) -> float:
    """The relative error of the grid's admittance as a DER meets it, Σ Δvᴴ y Δv over the lines, at the worst DER.

    ‖Ŷ − Y‖ is mostly the error of the shortest lines, which are the last to be learnt and hardly matter to a DER.
    """
    network = situation.network
    total, variance = np.zeros(dv.shape[1], complex), np.zeros(dv.shape[1])
    for line in situation.estimate.lines:
        # Across a transformer of a model, most of the difference is its ratio.
        if line.state == "open" or (network.modelled and line.id not in network.line_by_id):
            continue
        drop = dv[network.bus_nodes(line.from_bus, line.phases)] - dv[network.bus_nodes(line.to_bus, line.phases)]
        if line.y is None:
            if (np.abs(drop) > _IDLE_DROP * np.abs(dv).max(axis=0)).any():
                return np.inf
            continue
        squared = np.abs(drop) ** 2
        total += (drop.conj() * (line.y.value @ drop)).sum(axis=0)
        variance += (squared * ((line.y.real_std**2 + line.y.imag_std**2) @ squared)).sum(axis=0)
    return float((np.sqrt(variance) / np.abs(total)).max()) if total.all() else np.inf
