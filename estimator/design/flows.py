"""The currents in lines, which no meter gives."""

from collections.abc import Iterable

import numpy as np

from estimator.arrays import ComplexArray
from estimator.network import Network
from estimator.results import Estimate

# Against the weakest line; keeps the matrix regular when open lines cut a bus off.
_LEAKAGE = 1e-9


def line_flows(
    network: Network, estimate: Estimate, wanted: Iterable[tuple[str, str]], *, trusted: bool
) -> dict[tuple[str, str], ComplexArray]:
    """For each wanted line that may be closed, the matrix that turns injections into its conductors' currents.

    A line's admittance times its voltage drop would multiply both the estimate's error and the meters' noise. The
    injections instead fix every current of a radial feeder, and admittances only divide it within a loop. Until the
    estimate is `trusted`, records divide it, or else the lines count as alike.
    """
    wanted = list(wanted)
    if not wanted:
        return {}
    n = len(network.nodes)
    estimated = {frozenset((line.from_bus, line.to_bus)): line for line in estimate.lines}
    laplacian, by_voltage = np.zeros((n, n), complex), {}
    for line in network.lines or ():
        ends = frozenset((line.from_bus, line.to_bus))
        found, record = estimated.get(ends), network.recorded_impedance(line)
        if found and found.state == "open":
            continue
        a, b = network.line_nodes(line)
        if trusted and found and found.y:
            y = found.y.value
        else:
            y = np.asarray(np.eye(len(a)) * (1 - 1j) if record is None else np.linalg.inv(record), complex)
        by_voltage[ends] = np.zeros((len(a), n), complex)
        by_voltage[ends][:, a], by_voltage[ends][:, b] = y, -y
        laplacian[a] += by_voltage[ends]
        laplacian[b] -= by_voltage[ends]
    free = np.ix_(*[np.setdiff1d(np.arange(n), network.slack_nodes)] * 2)
    impedance = np.zeros((n, n), complex)
    impedance[free] = np.linalg.inv(laplacian[free] + _LEAKAGE * np.eye(len(free[0])))
    return {ends: by_voltage[frozenset(ends)] @ impedance for ends in wanted if frozenset(ends) in by_voltage}
