"""The last check before setpoints are published. It knows the limits, the readings and the ledger, but never Ŷ."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from estimator.arrays import BoolArray
from estimator.design.controls import Control, Controls
from estimator.design.limits import VOLTAGE_ALLOWANCE, Limits, power_allowance
from estimator.design.readings import Readings
from estimator.network import Network


@dataclass(frozen=True)
class Breach:
    """A reading beyond its upper (`sign` 1) or lower (−1) limit, by `allowances`."""

    quantity: str
    place: str
    sign: int
    allowances: float

    def __str__(self) -> str:
        where = self.place if self.quantity == "current" else f'bus "{self.place}"'
        return f"the {self.quantity} of {where} was measured {'above' if self.sign > 0 else 'below'} its limit"

    def worsened_by(self, control: Control, direction: int) -> bool:
        """True unless physics alone shows that moving the control up (1) or down (−1) does not add to it.

        More voltage or reactive power at one DER raises every voltage and its own q, and relieves the other DERs.
        """
        own = control.bus == self.place
        if self.quantity == "active power":
            return own and control.kind == "p" and direction == self.sign
        if control.kind == "p" or self.quantity in ("angle", "current"):
            return True
        effect = 1 if own or self.quantity == "voltage" else -1
        return direction * effect == self.sign


class Guard:
    """One round's breaches, and what they forbid."""

    def __init__(self, network: Network, limits: Limits, readings: Readings, controls: Controls) -> None:
        self._controls = controls.each
        self.breaches = sorted(_breaches(network, limits, readings), key=lambda breach: -breach.allowances)

    def permits(self, direction: int) -> BoolArray:
        """For each control, whether it may be above (1) or below (−1) its baseline."""
        return np.array([not any(b.worsened_by(each, direction) for b in self.breaches) for each in self._controls])

    def objection(self, reach: Sequence[Sequence[float]]) -> Breach | None:
        """The worst breach that probing may add to. `reach` lists where each control may be, its baseline first."""
        displaced = [
            (control, 1 if place > places[0] else -1)
            for control, places in zip(self._controls, reach, strict=True)
            for place in places
            if abs(place - places[0]) > control.resolution
        ]
        return next((each for each in self.breaches if any(each.worsened_by(*move) for move in displaced)), None)


def _breaches(network: Network, limits: Limits, readings: Readings) -> Iterator[Breach]:
    for bus in network.buses:
        if bus.kind == "slack":
            continue
        own = limits.at(bus.id)
        # A DER that is sent to the edge of its range is read a little beyond it by any meter with a ratio error.
        edge = VOLTAGE_ALLOWANCE / 2 if bus.kind == "der" and own.control != "power" else 0.0
        for magnitude in readings.magnitudes(bus.id):
            noise = max(readings.voltage_resolution(bus.id), edge)
            yield from _beyond("voltage", bus.id, magnitude, own.v_min, own.v_max, noise, VOLTAGE_ALLOWANCE)
        for angle in readings.angles_deg(bus.id):
            noise, allowance = readings.angle_resolution_deg(bus.id), np.degrees(VOLTAGE_ALLOWANCE)
            yield from _beyond("angle", bus.id, angle, own.deg_min, own.deg_max, noise, allowance)
        if bus.kind == "der" and (s := readings.power(bus.id)) is not None:
            ranges = ("active power", s.real, own.p_min, own.p_max), ("reactive power", s.imag, own.q_min, own.q_max)
            for quantity, value, low, high in ranges:
                allowance, ordered = power_allowance(low, high), quantity == "active power" or own.control == "power"
                noise = max(readings.power_resolution(bus.id), ordered * allowance / 2)
                yield from _beyond(quantity, bus.id, value, low, high, noise, allowance)
    for rating in limits.rated(network):
        for current in readings.currents(rating):
            allowance = power_allowance(None, rating.limit)
            yield from _beyond("current", rating.place, current, None, rating.limit, 0.0, allowance)


def _beyond(
    quantity: str, place: str, value: float, low: float | None, high: float | None, noise: float, allowance: float
) -> Iterator[Breach]:
    for sign, limit in ((-1, low), (1, high)):
        if limit is not None and sign * (value - limit) > noise:
            yield Breach(quantity, place, sign, sign * (value - limit) / allowance)
