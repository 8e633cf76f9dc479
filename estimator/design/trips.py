"""The grid after each single trip or operation: the N−1 criterion, to first order in the moves."""

from collections.abc import Iterator

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.design.controls import Controls
from estimator.design.readings import connected_to
from estimator.design.response import NoPowerFlow, Response, State
from estimator.design.situation import Situation
from estimator.design.watch import Watch
from estimator.network import Line, Network


def after_trips(
    situation: Situation, watch: Watch, response: Response, baseline: RealArray
) -> Iterator[tuple[RealArray, RealArray]]:
    """For each trip that leaves the DERs connected, the rows' values at their `baseline`, and the slopes."""
    network, intact = situation.network, response.at(baseline)
    closed = [each for each in situation.estimate.lines if each.state != "open" and each.y is not None]
    if not closed or len(closed) < sum(each.state != "open" for each in situation.estimate.lines):
        # A line of which nothing is known could leave the grid at any of its limits.
        yield watch.limit, _rows(watch, intact)[1]
    lines = [Line(each.from_bus, each.to_bus, each.phases) for each in closed]
    ders = np.array([network.bus(bus).kind == "der" for bus, _ in network.nodes])
    for index, tripped in enumerate(closed):
        parts = connected_to(network, lines[:index] + lines[index + 1 :])
        dead = ~np.isin(parts, parts[network.slack_nodes])
        if (dead & ders).any() or tripped.y is None:
            continue
        if dead.any():
            values, slopes = _rows(watch, response.shedding(baseline, dead))
            yield values, slopes * ~watch.at_nodes(dead)[:, None]
            continue
        try:
            state = response.without(_stamp(network, lines[index], tripped.y.value)).at(baseline)
        except NoPowerFlow:
            # The grid may then be at any of its limits.
            yield watch.limit, _rows(watch, intact)[1]
        else:
            yield _rows(watch.without(tripped), state)


def after_operations(
    controls: Controls, watch: Watch, response: Response, baseline: RealArray
) -> Iterator[tuple[RealArray, RealArray]]:
    """The same for one step of each tap or capacitor. The DERs let go before a regulator's delay can pass again."""
    state = response.at(baseline)
    slopes = _rows(watch, state)[1] * (watch.kinds != "sensed voltage")[:, None]
    mean = controls.to_magnitude / controls.to_magnitude.sum(axis=0).clip(min=1)
    for after, dv in watch.after_operations(state.v, state.i):
        # A DER that holds its voltage takes back what the step does to it.
        undone = (np.abs(state.v) - np.abs(state.v + dv)) @ mean
        yield after.values(state.v + dv + state.dv @ undone, state.i + state.di @ undone), slopes


def _rows(watch: Watch, state: State) -> tuple[RealArray, RealArray]:
    return watch.values(state.v, state.i), watch.slopes(state.v, state.i, state.dv, state.di)


def _stamp(network: Network, line: Line, y: ComplexArray) -> ComplexArray:
    """The line's part of the admittance matrix."""
    shift = np.diag(network.phase_shift)
    tails, heads = network.line_nodes(line)
    incidence = shift[:, tails] - shift[:, heads]
    return np.asarray(incidence @ y @ incidence.conj().T)
