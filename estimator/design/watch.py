"""The limits on what the DERs move only indirectly, as rows of one inequality."""

from collections.abc import Collection, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import count
from typing import Literal

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.design.controls import Controls
from estimator.design.equipment import Equipment, Regulator
from estimator.design.flows import line_flows
from estimator.design.limits import VOLTAGE_ALLOWANCE, power_allowance
from estimator.design.situation import Situation
from estimator.results import LineEstimate

Kind = Literal["voltage", "angle", "reactive power", "current", "voltage step", "sensed voltage"]

# Where a tap changer's place in its band is unknown, probing moves no voltage by more than this share of its step. A
# band is wider than a step, or the regulator would hunt by itself.
_SHARE_OF_A_STEP = 0.25
# A state estimate's `v_std` is of a complex error. Twice that is about three deviations of the magnitude's.
_ESTIMATE_WIDTH = 2


@dataclass(frozen=True)
class Row:
    """`sign × quantity ≤ sign × limit`, at the bus or element `place`. `index` is that of `Watch._quantities`."""

    kind: Kind
    place: str
    index: int
    sign: int
    limit: float
    allowance: float
    inferred: bool = False

    @property
    def name(self) -> str:
        owner = "regulator" if self.kind == "sensed voltage" else "bus"
        where = self.place if self.kind == "current" else f'{owner} "{self.place}"'
        return f"the {'upper' if self.sign > 0 else 'lower'} limit on the {self.kind} of {where}"


class Watch:
    """Every limit as `values(v, i) ≤ limit`, each row in units of its allowance, so that all rows can be compared."""

    def __init__(
        self,
        situation: Situation,
        controls: Controls,
        v: ComplexArray,
        inferred: tuple[int, ...],
        *,
        trusted: bool,
        doubted: Collection[str] = (),
    ) -> None:
        network, n = situation.network, len(v)
        self._situation = situation
        self._ders = [bus.id for bus in network.buses if bus.kind == "der"]
        self._totals = np.zeros((len(self._ders), n))
        for row, bus in enumerate(self._ders):
            self._totals[row, network.bus_nodes(bus)] = 1
        slack_of = {network.nodes[node][1]: node for node in network.slack_nodes}
        self._reference = np.array([slack_of[phase] for _, phase in network.nodes])
        self._ratings = situation.limits.rated(network)
        self._terminals = [(rating.element, rating.bus) for rating in self._ratings]
        self._equipment = equipment = Equipment(network, situation.estimate, doubted) if network.modelled else None
        self.regulators = regulators = list(equipment.regulators()) if equipment else []
        by_voltage, by_injection = (
            equipment.currents(self._terminals) if equipment else self._line_flows(situation.estimate.lines, trusted)
        )
        self._by_voltage = np.vstack([by_voltage, *(each.by_voltage for each in regulators)])
        self._by_injection = np.vstack([by_injection, *(each.by_injection for each in regulators)])
        self._jump = np.zeros(len(self._by_voltage), complex)

        self.rows = [*self._node_rows(controls, v, set(inferred)), *self._der_rows(), *self._element_rows(regulators)]
        self._index = np.array([row.index for row in self.rows], np.intp)
        self._scale = np.array([row.sign / row.allowance for row in self.rows])
        self.limit: RealArray = self._scale * [row.limit for row in self.rows]
        self.kinds = np.array([row.kind for row in self.rows], str)
        self.inferred = np.array([row.inferred for row in self.rows], bool)
        ratio_error = (network.transformer_class or 0) / 100
        voltages = np.isin(self.kinds, ("voltage", "sensed voltage"))
        self.bias: RealArray = voltages * np.maximum(ratio_error, self._state_errors()) / VOLTAGE_ALLOWANCE
        """How far a value may be from the truth for good: by the instrument transformers' class, or the state's."""
        self.largest_move = _SHARE_OF_A_STEP * equipment.finest_unforeseen_step() if equipment else np.inf
        """The most that probing may move any voltage, per unit."""

    def without(self, tripped: LineEstimate) -> "Watch":
        """The same rows, with the currents divided as they are once that line is open."""
        estimates = [
            replace(each, state="open") if each is tripped else each for each in self._situation.estimate.lines
        ]
        after = copy(self)
        after._by_voltage, after._by_injection = self._line_flows(estimates, trusted=True)
        return after

    def after_operations(self, v: ComplexArray, i: ComplexArray) -> Iterator[tuple["Watch", ComplexArray]]:
        """For one step of each tap or capacitor, the same rows with their currents changed, and the change of `v`."""
        for dv, currents in self._equipment.operations(self._terminals, v, i) if self._equipment else ():
            after = copy(self)
            after._jump = np.pad(currents, (0, len(self._jump) - len(currents)))
            yield after, dv

    def at_nodes(self, nodes: BoolArray) -> BoolArray:
        """The rows on the magnitudes and angles of these nodes."""
        return np.isin(self._index, np.flatnonzero(np.tile(nodes, 2)))

    def values(self, v: ComplexArray, i: ComplexArray) -> RealArray:
        return np.asarray(self._scale * self._quantities(v, i)[self._index])

    def slopes(self, v: ComplexArray, i: ComplexArray, dv: ComplexArray, di: ComplexArray) -> RealArray:
        """The derivatives of `values`, a column for each column of `dv` and `di`."""
        relative = dv / v[:, None]
        flow = self._phasors(v, i)
        quantities = [
            np.abs(v)[:, None] * relative.real,
            relative.imag - relative.imag[self._reference],
            self._totals @ (dv * i.conj()[:, None] + v[:, None] * di.conj()).imag,
            (np.exp(-1j * np.angle(flow))[:, None] * (self._by_voltage @ dv + self._by_injection @ di)).real,
        ]
        return np.asarray(self._scale[:, None] * np.vstack(quantities)[self._index])

    def _quantities(self, v: ComplexArray, i: ComplexArray) -> RealArray:
        """Each node's magnitude, each node's angle, each DER's reactive power, and the magnitudes of `_phasors`."""
        angles, flow = np.angle(v * v[self._reference].conj()), self._phasors(v, i)
        return np.concatenate([np.abs(v), angles, self._totals @ (v * i.conj()).imag, np.abs(flow)])

    def _phasors(self, v: ComplexArray, i: ComplexArray) -> ComplexArray:
        """Each limited conductor's current, and then the voltage that each regulator senses."""
        return np.asarray(self._by_voltage @ v + self._by_injection @ i + self._jump)

    def _line_flows(self, estimates: Sequence[LineEstimate], trusted: bool) -> list[ComplexArray]:
        network, flat = self._situation.network, self._situation.network.flat_voltage
        lines = [network.line_by_id[rating.element] for rating in self._ratings]
        flows = line_flows(network, estimates, lines, trusted=trusted)
        shunts = self._situation.estimate.admittance @ flat / flat if trusted else 0
        return [-flows * shunts, flows]

    def _state_errors(self) -> RealArray:
        """For each row on a voltage, what a modelled feeder's state estimate leaves open, per unit."""
        point = self._situation.point
        if self._equipment is None or point is None or point.v_std is None:
            return np.zeros(len(self.rows))
        errors = [point.v_std, np.zeros(len(point.v) + len(self._ders)), np.abs(self._by_voltage) @ point.v_std]
        return np.asarray(_ESTIMATE_WIDTH * np.concatenate(errors)[self._index])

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

    def _element_rows(self, regulators: Sequence[Regulator]) -> Iterator[Row]:
        network, indices = self._situation.network, count(2 * len(self._reference) + len(self._ders))
        for rating in self._ratings:
            allowance = power_allowance(None, rating.limit)
            for _ in network.terminals(network.elements[rating.element])[rating.bus] or [""]:
                yield from _band("current", rating.place, next(indices), None, rating.limit, allowance)
        for each in regulators:
            yield from _band("sensed voltage", each.id, next(indices), each.low, each.high, VOLTAGE_ALLOWANCE)


def _band(
    kind: Kind, place: str, index: int, low: float | None, high: float | None, allowance: float, inferred: bool = False
) -> Iterator[Row]:
    for sign, limit in ((-1, low), (1, high)):
        if limit is not None and abs(limit) != np.inf:
            yield Row(kind, place, index, sign, limit, allowance, inferred)
