"""Controllers as they are found in the field: late, offset, slow, saturated, deaf, frozen or offline.

controllers = Controllers(simulation, {"6": Controller(delay=3), "10": Controller(v_offset=0.005)})
controllers.obey(plan.setpoints)                 # once a round, in place of simulation.obey
controllers.change("10", offline=True)
"""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simulator.grid import Der, SimulationError
from simulator.simulation import Setpoint, Simulation


@dataclass(frozen=True)
class Controller:
    """How one DER takes its setpoints. The defaults are perfect. Voltages and powers are per unit.

    delay         rounds between a reply and acting on it
    poll_every    it fetches only every so many replies
    v_offset      the true voltage is this much above what its own sensor reads; `q_offset` likewise
    ramp          the most that it moves in a round, on the way back to local control too
    saturation    the furthest that it goes from its local setting
    relative      it adds `dv` or `dq` to its local setting, rather than taking `v` or `q`
    deaf          it stays under local control
    frozen        it stays at the last setpoint that it took
    offline       it makes no power, and holds no voltage

    `ramp`, `saturation` and `relative` apply to the voltage or the reactive power, whichever the DER controls.
    """

    delay: int = 0
    poll_every: int = 1
    v_offset: float = 0.0
    q_offset: float = 0.0
    ramp: float = np.inf
    saturation: float = np.inf
    relative: bool = False
    deaf: bool = False
    frozen: bool = False
    offline: bool = False

    def __post_init__(self) -> None:
        if self.delay < 0 or self.poll_every < 1 or not self.ramp > 0 or not self.saturation >= 0:
            raise SimulationError(f"a controller needs delay ≥ 0, poll_every ≥ 1, ramp > 0 and saturation ≥ 0: {self}")


@dataclass(frozen=True)
class _Order:
    bus: str
    v: float
    p: float
    q: float


class Controllers:
    """Stands between the replies and a simulation's DERs. A DER that `faults` does not name has a perfect one."""

    def __init__(self, simulation: Simulation, faults: Mapping[str, Controller] | None = None) -> None:
        self._simulation, self._ders = simulation, dict(simulation.grid.ders)
        self._controllers = dict.fromkeys(self._ders, Controller())
        self._fetched: dict[str, deque[Setpoint | None]] = {bus: deque() for bus in self._ders}
        self._orders: dict[str, _Order] = {}
        self._rounds = 0
        for bus, controller in (faults or {}).items():
            self.change(bus, **vars(controller))

    def change(self, bus: str, **changes: Any) -> None:
        """Change fields of a DER's `Controller`. Going offline or deaf takes effect at once."""
        if bus not in self._ders:
            raise SimulationError(f'there is a controller for bus "{bus}", which has no DER')
        before, controller = self._controllers[bus], replace(self._controllers[bus], **changes)
        needs_a_setting = controller.relative or min(controller.ramp, controller.saturation) < np.inf
        if needs_a_setting and self._ders[bus].control == "voltage" and self._ders[bus].v is None:
            raise SimulationError(f'the DER at bus "{bus}" needs a local voltage to ramp, saturate or add changes to')
        self._controllers[bus] = controller
        if controller.offline != before.offline:
            der = replace(self._ders[bus], p=0.0, q=0.0, v=None) if controller.offline else self._ders[bus]
            self._simulation.grid = self._simulation.grid.with_bus(bus, der=der)
        if controller.offline or controller.deaf:
            self._orders.pop(bus, None)
            self._simulation.obey(self._orders.values())

    def obey(self, setpoints: Iterable[Setpoint]) -> None:
        """Give them one round's reply. A DER that has no setpoint in it is to go back to local control."""
        reply = {setpoint.bus: setpoint for setpoint in setpoints}
        if strangers := reply.keys() - self._ders.keys():
            raise SimulationError(f'there is a setpoint for bus "{min(strangers)}", which has no DER')
        orders = {bus: self._act(bus, self._due(bus, reply.get(bus))) for bus in self._ders}
        self._orders = {bus: order for bus, order in orders.items() if order is not None}
        self._rounds += 1
        self._simulation.obey(self._orders.values())

    def _due(self, bus: str, offered: Setpoint | None) -> Setpoint | None:
        controller, fetched = self._controllers[bus], self._fetched[bus]
        fetched.append(fetched[-1] if fetched and self._rounds % controller.poll_every else offered)
        while len(fetched) > controller.delay + 1:
            fetched.popleft()
        return fetched[0] if len(fetched) > controller.delay else None

    def _act(self, bus: str, due: Setpoint | None) -> _Order | None:
        controller, last = self._controllers[bus], self._orders.get(bus)
        if controller.offline or controller.deaf:
            return None
        if controller.frozen:
            return last
        kind, local = self._local(bus, self._ders[bus])
        if due is None:
            if last is None or local is None or abs(getattr(last, kind) - local) <= controller.ramp:
                return None
            order, target = last, local
        else:
            order = _Order(bus, due.v + controller.v_offset, due.p, due.q + controller.q_offset)
            if local is None:
                return order
            target = local + (getattr(due, f"d{kind}") or 0.0) if controller.relative else getattr(order, kind)
        now = local if last is None else getattr(last, kind)
        target = min(max(target, local - controller.saturation), local + controller.saturation)
        reached = min(max(target, now - controller.ramp), now + controller.ramp)
        return replace(order, q=reached) if kind == "q" else replace(order, v=reached)

    def _local(self, bus: str, der: Der) -> tuple[str, float | None]:
        """What the DER controls, and its setting for that. A power is its bus's, with the nominal load there."""
        if der.control != "power":
            return "v", der.v
        grid = self._simulation.grid
        return "q", der.q - float(grid.nominal_load[grid.bus_nodes(bus)].sum().imag)
