"""Lines in series through junctions with no voltage meter, of which only the sum can be seen.

Kron reduction of such a junction leaves one line with the summed impedance (Dörfler and Bullo, 2013).
"""

from collections import defaultdict

import numpy as np

from estimator.arrays import BoolArray
from estimator.fit.covariance import congruence_jacobian, deviations, real_jacobian
from estimator.fit.solver import Fit
from estimator.network.branches import invert
from estimator.network.model import Model
from estimator.results import Measured, SeriesEstimate


def series_estimates(fit: Fit, topology: int) -> tuple[SeriesEstimate, ...]:
    model = fit.model
    channels, ever_known = model.layout.channels, np.any([segment.known for segment in fit.statistics], axis=0)
    voltage_seen = channels.at_nodes(ever_known & channels.is_voltage)
    chains = _chains(model, topology, model.layout.network.junction & ~voltage_seen)
    if not chains:
        return ()
    z = invert(model.branches.y, model.branches.phases)
    jacobian, index, estimates = real_jacobian(congruence_jacobian(z)), model.parameter_blocks, []
    for buses, branches in chains:
        total = np.hstack([jacobian[branch][:, index[branch] >= 0] for branch in branches])
        parameters = np.concatenate([index[branch][index[branch] >= 0] for branch in branches])
        spread = deviations((total @ fit.reported_covariance[np.ix_(parameters, parameters)] @ total.T)[None])[0]
        phases = np.flatnonzero(model.branches.phases[branches[0]])
        inside = np.ix_(phases, phases)
        estimates.append(
            SeriesEstimate(
                tuple(model.layout.network.buses[bus].id for bus in buses),
                "".join(model.layout.phases[phase] for phase in phases),
                Measured(z[branches].sum(axis=0)[inside], spread.real[inside], spread.imag[inside]),
            )
        )
    return tuple(estimates)


def _chains(model: Model, topology: int, blank: BoolArray) -> list[tuple[list[int], list[int]]]:
    """The buses and the branches along each run of lines whose inner nodes are all `blank`."""
    at_bus = defaultdict(list)
    for (a, b, _), branch in model.active(topology).items():
        at_bus[a].append((b, branch))
        at_bus[b].append((a, branch))
    phases = model.branches.phases
    inner = {
        bus
        for bus in model.layout.network.node_bus[blank].tolist()
        if len(at_bus[bus]) == 2 and np.array_equal(*(phases[branch] for _, branch in at_bus[bus]))
    }
    chains, walked = [], set[int]()
    for end in sorted(set(at_bus) - inner):
        for bus, branch in at_bus[end]:
            if bus not in inner or branch in walked:
                continue
            buses, branches = [end, bus], [branch]
            while buses[-1] in inner:
                following, branch = next(step for step in at_bus[buses[-1]] if step[1] != branches[-1])
                buses.append(following)
                branches.append(branch)
            walked.update(branches)
            chains.append((buses, branches))
    return chains
