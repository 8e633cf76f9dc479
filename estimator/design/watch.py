"""The limits on what the DERs move only indirectly, as rows of one inequality."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.design.controls import Controls
from estimator.design.flows import line_flows
from estimator.design.situation import Situation

Kind = Literal["voltage", "angle", "reactive power", "current", "voltage step"]

VOLTAGE_ALLOWANCE = 0.003
"""The most that probing may add beyond a limit on a voltage, per unit, or on an angle, in radians."""

POWER_ALLOWANCE = 0.05
"""The same for a limit on a power or a current, as a share of that limit."""

_SMALLEST_ALLOWANCE = 1e-6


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
        self._lines = line_flows(network, situation.estimate, situation.limits.line_currents, trusted=trusted)
        self._flows = np.vstack([np.empty((0, n)), *self._lines.values()])
        flat = network.flat_voltage
        self._shunts = situation.estimate.admittance @ flat / flat if trusted else np.zeros(n, complex)

        self.rows = [*self._node_rows(controls, v, set(inferred)), *self._der_rows(), *self._line_rows()]
        self._index = np.array([row.index for row in self.rows], np.intp)
        self._scale = np.array([row.sign / row.allowance for row in self.rows])
        self.limit: RealArray = self._scale * [row.limit for row in self.rows]
        self.kinds = np.array([row.kind for row in self.rows], str)
        self.inferred = np.array([row.inferred for row in self.rows], bool)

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
                # A limit of zero takes its scale from the other.
                size = min((abs(limit) for limit in (own.q_min, own.q_max) if limit), default=0)
                yield from _band("reactive power", bus, index, own.q_min, own.q_max, POWER_ALLOWANCE * size)

    def _line_rows(self) -> Iterator[Row]:
        conductors = (ends for ends, matrix in self._lines.items() for _ in matrix)
        for index, ends in enumerate(conductors, 2 * len(self._reference) + len(self._ders)):
            limit = self._situation.limits.line_currents[ends]
            yield from _band("current", f'"{ends[0]}"–"{ends[1]}"', index, None, limit, POWER_ALLOWANCE * limit)


def _band(
    kind: Kind, place: str, index: int, low: float | None, high: float | None, allowance: float, inferred: bool = False
) -> Iterator[Row]:
    for sign, limit in ((-1, low), (1, high)):
        if limit is not None and abs(limit) != np.inf:
            yield Row(kind, place, index, sign, limit, max(allowance, _SMALLEST_ALLOWANCE), inferred)
