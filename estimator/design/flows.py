"""The currents in lines, from the injections."""

from collections.abc import Sequence

import numpy as np

from estimator.arrays import ComplexArray
from estimator.network import Line, Network
from estimator.results import LineEstimate

# Against the weakest line; keeps the matrix regular when open lines cut a bus off.
_LEAKAGE = 1e-9


def line_flows(
    network: Network, estimates: Sequence[LineEstimate], wanted: Sequence[Line], *, trusted: bool
) -> ComplexArray:
    """The matrix that turns injections into the current of each conductor of the wanted lines; zero where open.

    A line's admittance times its voltage drop would multiply both the estimate's error and the meters' noise. The
    injections instead fix every current of a radial feeder, and admittances only divide it within a loop. Until the
    estimate is `trusted`, records divide it, or else the lines count as alike.
    """
    n = len(network.nodes)
    if not wanted:
        return np.empty((0, n), complex)
    by_id = {each.id: each for each in estimates}
    by_ends = {frozenset((each.from_bus, each.to_bus)): each for each in estimates}
    laplacian, by_voltage = np.zeros((n, n), complex), {}
    for line_id, line in network.line_by_id.items():
        found = by_id.get(line_id) or by_ends.get(frozenset((line.from_bus, line.to_bus)))
        record, (a, b) = network.recorded_impedance(line), network.line_nodes(line)
        flow = by_voltage[id(line)] = np.zeros((len(a), n), complex)
        if found and found.state == "open":
            continue
        if trusted and found and found.y:
            y = found.y.value
        else:
            y = np.asarray(np.eye(len(a)) * (1 - 1j) if record is None else np.linalg.inv(record), complex)
        flow[:, a], flow[:, b] = y, -y
        laplacian[a] += flow
        laplacian[b] -= flow
    free = np.ix_(*[np.setdiff1d(np.arange(n), network.slack_nodes)] * 2)
    impedance = np.zeros((n, n), complex)
    impedance[free] = np.linalg.inv(laplacian[free] + _LEAKAGE * np.eye(len(free[0])))
    return np.asarray(np.vstack([by_voltage[id(line)] for line in wanted]) @ impedance * network.phase_shift.conj())
