"""Meters that are declared on a bus's injection, but read the current in one of its lines.

The voltage at a line's far end follows from the near one and the line's current, by Ohm's law. That current is the sum
of all the injections on the near side. If one meter's current explains the voltage alone, and the sum does not, then
that meter reads the line.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from estimator.arrays import ComplexArray
from estimator.network import Line, Network
from estimator.results import Problem
from ybus.recordings.wiring import Wiring
from ybus.textfiles.decoding import quoted

CODE = "branch_currents"
# With twice as many samples as regressors, equal noise gives variances within this factor of each other.
_AS_GOOD = 2.0
_FAR_WORSE = 10.0
_SAME_CURRENT = 0.02
_NEGLIGIBLE = 0.05


@dataclass(frozen=True)
class _Finding:
    meter: str
    bus: str
    line: str | None
    reversed: bool


def branch_current_problem(wiring: Wiring, network: Network) -> Problem | None:
    buses = _Buses(wiring, network)
    findings = list(buses.twins() if network.blind else buses.line_readers())
    if not findings:
        return None
    first = findings[0]
    noun = "meter" if network.meters else "bus"
    names = ", ".join(quoted(finding.meter) for finding in findings[:8]) + ", …" * (len(findings) > 8)
    where = "a line" if first.line is None or len(findings) > 1 else f"line {quoted(first.line)}"
    example = {"id": first.meter, "bus": first.bus, "through": first.line or "LINE"}
    example_text = json.dumps(example | ({"reversed": True} if first.reversed else {}), ensure_ascii=False)
    detail = (
        f"the current of {noun} {names} is that in {where}, not the injection that is declared; list the feeder's "
        f'{"" if first.line else "lines and "}"meters", each with the line that its current flows "through", '
        f"as in {example_text}"
    )
    return Problem(CODE, detail, first.bus, first.meter if network.meters else None)


class _Buses:
    """Each bus's voltages and declared injections in the excerpt, per unit, with the transformers' shifts taken out."""

    def __init__(self, wiring: Wiring, network: Network) -> None:
        self._network = network
        channels = network.channels
        signs = [-1 if channel.quantity == "current" and channel.meter.reversed else 1 for channel in channels]
        unshifted = signs * wiring.channels.scale * network.phase_shift[channels.node].conj()
        rows = wiring.rows(wiring.recording.excerpt) * unshifted
        wired = np.isin(np.arange(len(channels)), wiring.columns)
        rows = rows[~np.isnan(rows[:, wired]).any(axis=1)]
        self._v: dict[str, ComplexArray] = {}
        self._i: dict[str, ComplexArray] = {}
        self._meters: dict[str, str] = {}
        for values, chosen in ((self._v, channels.is_node_voltage), (self._i, channels.is_injection)):
            for node, column in zip(*channels.first_at_nodes(chosen & wired), strict=True):
                bus, phase = network.nodes[node]
                slots = values.setdefault(bus, np.zeros((len(rows), 3 if phase else 1), complex))
                slots[:, "abc".index(phase)] = rows[:, column]
                self._meters[bus] = channels[column].meter.id

    def twins(self) -> Iterator[_Finding]:
        """With no lines declared: a bus that reads the whole of the slack's current, though others draw some too."""
        slack = self._network.nodes[self._network.slack_nodes[0]][0]
        if slack not in self._i or self._balances():
            return
        supply = self._i[slack]
        for bus, current in self._i.items():
            others = sum(_size(self._i[other]) for other in self._i.keys() - {bus, slack})
            gaps = [_size(current - sign * supply) for sign in (1, -1)]
            if bus != slack and min(gaps) < _SAME_CURRENT * _size(supply) and others > _NEGLIGIBLE * _size(supply):
                yield _Finding(self._meters[bus], bus, None, gaps[0] < gaps[1])

    def line_readers(self) -> Iterator[_Finding]:
        if self._balances():
            return
        tree = self._tree()
        for line_id, line in tree.items():
            for near, far in ((line.from_bus, line.to_bus), (line.to_bus, line.from_bus)):
                if {near, far} <= self._v.keys() and near in self._i and self._reads(near, far, tree):
                    power = np.vdot(self._i[near], self._v[near] - self._v[far])
                    yield _Finding(self._meters[near], near, line_id, bool(power.real + power.imag < 0))

    def _balances(self) -> bool:
        total = sum(self._i.values(), np.zeros((1, 1), complex))
        return _size(total) <= _NEGLIGIBLE * max(map(_size, self._i.values()), default=0)

    def _tree(self) -> dict[str, Line]:
        """The lines that close no loop with those listed before them."""
        joined = DisjointSet(self._network.bus_index)
        return {name: x for name, x in self._network.line_by_id.items() if joined.merge(x.from_bus, x.to_bus)}

    def _reads(self, near: str, far: str, tree: dict[str, Line]) -> bool:
        side = _side(near, far, tree)
        own, others = self._i[near], [self._i[bus] for bus in side[1:] if bus in self._i]
        v = self._v[near]
        if not others or _size(np.sum(others, axis=0)) < _NEGLIGIBLE * _size(own):
            return False
        every = np.hstack([v, own, *others])
        if len(v) < 2 * every.shape[1]:
            return False
        alone = _unexplained(self._v[far], np.hstack([v, own]))
        if _unexplained(self._v[far], np.hstack([v, own + np.sum(others, axis=0)])) < _FAR_WORSE * alone:
            return False
        return alone < _AS_GOOD * _unexplained(self._v[far], every)


def _side(near: str, far: str, tree: dict[str, Line]) -> list[str]:
    """The buses that are left with `near` when its line to `far` is cut."""
    neighbours: dict[str, list[str]] = {}
    for line in tree.values():
        neighbours.setdefault(line.from_bus, []).append(line.to_bus)
        neighbours.setdefault(line.to_bus, []).append(line.from_bus)
    side, seen = [near], {near, far}
    for bus in side:
        side += [neighbour for neighbour in neighbours[bus] if neighbour not in seen]
        seen.update(neighbours[bus])
    return side


def _unexplained(values: ComplexArray, regressors: ComplexArray) -> float:
    """The variance that least squares leaves."""
    coefficients, _, rank, _ = np.linalg.lstsq(regressors, values)
    return _size(values - regressors @ coefficients) ** 2 / (len(values) - int(rank))


def _size(values: ComplexArray) -> float:
    return float(np.linalg.norm(values))
