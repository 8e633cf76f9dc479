"""The limits on what the DERs move only indirectly, as rows of one inequality."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.design.controls import Controls
from estimator.design.flows import line_flows
from estimator.design.limits import VOLTAGE_ALLOWANCE, power_allowance
from estimator.design.situation import Situation
from estimator.results import LineEstimate

Kind = Literal["voltage", "angle", "reactive power", "current", "voltage step"]


@dataclass(frozen=True)
class Row:
    """`sign × quantity ≤ sign × limit`, at the bus or line `place`. `index` is that of `Watch._quantities`."""

    kind: Kind
    place: str
    index: int
    sign: int
    limit: float
    allowance: float
    inferred: bool = False

    @property
    def name(self) -> str:
        where = f"line {self.place}" if self.kind == "current" else f'bus "{self.place}"'
        return f"the {'upper' if self.sign > 0 else 'lower'} limit on the {self.kind} of {where}"


class Watch:
    """Every limit as `values(v, i) ≤ limit`, each row in units of its allowance, so that all rows can be compared."""

    def __init__(
        self, situation: Situation, controls: Controls, v: ComplexArray, inferred: tuple[int, ...], *, trusted: bool
    ) -> None:
        network, n = situation.network, len(v)
        self._situation = situation
        self._ders = [bus.id for bus in network.buses if bus.kind == "der"]
        self._totals = np.zeros((len(self._ders), n))
        for row, bus in enumerate(self._ders):
            self._totals[row, network.bus_nodes(bus)] = 1
        slack_of = {network.nodes[node][1]: node for node in network.slack_nodes}
        self._reference = np.array([slack_of[phase] for _, phase in network.nodes])
        limited = situation.limits.line_currents.items()
        self._lines = [(line, limit) for key, limit in limited for line in situation.limits.lines_of(network, key)]
        self._flows = line_flows(network, situation.estimate.lines, [line for line, _ in self._lines], trusted=trusted)
        flat = network.flat_voltage
        self._shunts = situation.estimate.admittance @ flat / flat if trusted else np.zeros(n, complex)

        self.rows = [*self._node_rows(controls, v, set(inferred)), *self._der_rows(), *self._line_rows()]
        self._index = np.array([row.index for row in self.rows], np.intp)
        self._scale = np.array([row.sign / row.allowance for row in self.rows])
        self.limit: RealArray = self._scale * [row.limit for row in self.rows]
        self.kinds = np.array([row.kind for row in self.rows], str)
        self.inferred = np.array([row.inferred for row in self.rows], bool)
        ratio_error = (network.transformer_class or 0) / 100
        self.bias: RealArray = np.where(self.kinds == "voltage", ratio_error / VOLTAGE_ALLOWANCE, 0)
        """How far a reading may be from the truth for good, by the declared class of the instrument transformers."""

    def without(self, tripped: LineEstimate) -> "Watch":
        """The same rows, with the currents divided as they are once that line is open."""
        estimates = [
            replace(each, state="open") if each is tripped else each for each in self._situation.estimate.lines
        ]
        after = copy(self)
        after._flows = line_flows(self._situation.network, estimates, [line for line, _ in self._lines], trusted=True)
        return after

    def at_nodes(self, nodes: BoolArray) -> BoolArray:
        """The rows on the magnitudes and angles of these nodes."""
        return np.isin(self._index, np.flatnonzero(np.tile(nodes, 2)))

    def values(self, v: ComplexArray, i: ComplexArray) -> RealArray:
        return np.asarray(self._scale * self._quantities(v, i)[self._index])

    def slopes(self, v: ComplexArray, i: ComplexArray, dv: ComplexArray, di: ComplexArray) -> RealArray:
        """The derivatives of `values`, a column for each column of `dv` and `di`."""
        relative = dv / v[:, None]
        flow = self._flows @ (i - self._shunts * v)
        quantities = [
            np.abs(v)[:, None] * relative.real,
            relative.imag - relative.imag[self._reference],
            self._totals @ (dv * i.conj()[:, None] + v[:, None] * di.conj()).imag,
            (np.exp(-1j * np.angle(flow))[:, None] * (self._flows @ (di - self._shunts[:, None] * dv))).real,
        ]
        return np.asarray(self._scale[:, None] * np.vstack(quantities)[self._index])

    def _quantities(self, v: ComplexArray, i: ComplexArray) -> RealArray:
        """Each node's magnitude, each node's angle, each DER's reactive power, and each limited conductor's current."""
        angles, flow = np.angle(v * v[self._reference].conj()), self._flows @ (i - self._shunts * v)
        return np.concatenate([np.abs(v), angles, self._totals @ (v * i.conj()).imag, np.abs(flow)])

    def _node_rows(self, controls: Controls, v: ComplexArray, inferred: set[int]) -> Iterator[Row]:
        network = self._situation.network
        for node, (bus, _) in enumerate(network.nodes):
            if network.bus(bus).kind == "slack":
                continue
            own, unseen = self._situation.limits.at(bus), node in inferred
            if not controls.held[node]:
                yield from _band("voltage", bus, node, own.v_min, own.v_max, VOLTAGE_ALLOWANCE, unseen)
                if own.v_step is not None:
                    now = abs(v[node])
                    yield from _band("voltage step", bus, node, now - own.v_step, now + own.v_step, VOLTAGE_ALLOWANCE)
            low, high = (None if limit is None else np.radians(limit) for limit in (own.deg_min, own.deg_max))
            yield from _band("angle", bus, len(v) + node, low, high, VOLTAGE_ALLOWANCE, unseen)

    def _der_rows(self) -> Iterator[Row]:
        for index, bus in enumerate(self._ders, 2 * len(self._reference)):
            own = self._situation.limits.at(bus)
            if own.control != "power":
                allowance = power_allowance(own.q_min, own.q_max)
                yield from _band("reactive power", bus, index, own.q_min, own.q_max, allowance)

    def _line_rows(self) -> Iterator[Row]:
        network = self._situation.network
        conductors = ((line, limit) for line, limit in self._lines for _ in network.line_nodes(line)[0])
        for index, (line, limit) in enumerate(conductors, 2 * len(self._reference) + len(self._ders)):
            place = f'"{line.from_bus}"–"{line.to_bus}"'
            yield from _band("current", place, index, None, limit, power_allowance(None, limit))


def _band(
    kind: Kind, place: str, index: int, low: float | None, high: float | None, allowance: float, inferred: bool = False
) -> Iterator[Row]:
    for sign, limit in ((-1, low), (1, high)):
        if limit is not None and abs(limit) != np.inf:
            yield Row(kind, place, index, sign, limit, allowance, inferred)
