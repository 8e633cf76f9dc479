"""Regulators that hold their bands, and capacitors that switch by the clock."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from simulator.circuits.circuit import Circuit
from simulator.circuits.elements import Element
from simulator.circuits.flow import sparse_rows
from simulator.grid import ComplexArray, SimulationError


@dataclass(frozen=True)
class Controls:
    """A regulator steps once it has been outside its band for its delay, and then every `tap_seconds` until it is in.

    Every `capacitor_seconds` a capacitor switches: each bank in turn leaves its state by a step, and then returns.
    With None, they stay as they are.
    """

    tap_seconds: float = 2.0
    capacitor_seconds: float | None = 120.0

    def __post_init__(self) -> None:
        if not (self.tap_seconds > 0 and (self.capacitor_seconds is None or 0 < self.capacitor_seconds < np.inf)):
            raise SimulationError("the seconds between two operations must be above zero")


def raising(transformer: Element) -> int:
    """The change of position, 1 or −1, that raises the regulated voltage."""
    if (tap := transformer.tap) is None:
        raise SimulationError(f'"{transformer.id}" has no tap changer')
    regulated = tap["regulation"].get("winding", 1) if "regulation" in tap else max(tap["winding"], 1)
    return int(np.sign(tap["step"])) * (1 if tap["winding"] == regulated else -1)


class Regulators:
    """The controls of a circuit's regulators, at `rate` samples a second."""

    def __init__(self, circuit: Circuit, controls: Controls | None, rate: float) -> None:
        taps = {name: element.tap for name, element in circuit.elements.items() if element.tap and controls}
        self._settings = {name: tap["regulation"] for name, tap in taps.items() if "regulation" in tap}
        settings = self._settings.values()
        self._target = np.array([setting["target"] for setting in settings])
        self._half_band = np.array([setting["band"] / 2 for setting in settings])
        self._delay = np.array([max(1, round(setting.get("delay", 15) * rate)) for setting in settings], int)
        self._pause = max(1, round(controls.tap_seconds * rate)) if controls else 0
        self._outside = np.zeros(len(settings), int)

    def sensors(self, circuit: Circuit) -> csr_array:
        """Each one's compensated voltage, as weights on the nodes' voltages."""
        entries = []
        for row, (name, setting) in enumerate(self._settings.items()):
            element = circuit.elements[name]
            voltage, current = element.coil(setting.get("winding", 1), setting.get("coil", 0))
            weights = (voltage - complex(setting.get("r", 0), setting.get("x", 0)) * current) * element.closed
            entries += [(weight, row, node) for weight, node in zip(weights, element.nodes, strict=True)]
        return sparse_rows(entries, (len(self._settings), len(circuit.nodes)))

    def watch(self, circuit: Circuit, sensed: ComplexArray) -> tuple[int, dict[str, int]]:
        """How many of these samples pass until some regulator steps, and which then raise (1) or lower (−1)."""
        error, regulators = np.abs(sensed) - self._target, [circuit.elements[name] for name in self._settings]
        can_raise, can_lower = (np.array([_can_step(each, way) for each in regulators], bool) for way in (1, -1))
        # A control with no supply does nothing.
        outside = (np.abs(error) > self._half_band) & np.where(error < 0, can_raise, can_lower) & (np.abs(sensed) > 0.5)
        passed = np.arange(1, len(sensed) + 1)[:, None]
        waited = passed - np.maximum.accumulate(np.where(outside, -self._outside, passed), axis=0)
        waited = np.where(outside, waited, 0)
        due = outside & (waited >= self._delay)
        last = int(due.any(axis=1).argmax()) if due.any() else len(sensed) - 1
        self._outside = np.where(due[last], self._delay - self._pause, waited[last])
        return last + 1, {regulators[k].id: 1 if error[last, k] < 0 else -1 for k in np.flatnonzero(due[last])}


def _can_step(regulator: Element, steps: int) -> bool:
    tap = regulator.tap or {}
    return bool(tap["lowest"] <= regulator.position + steps * raising(regulator) <= tap["highest"])
