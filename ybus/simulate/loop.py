"""Sends a simulation's samples, and obeys the setpoints that come back."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from simulator import CircuitSimulation, Operation, Samples, Simulation
from simulator.circuits import Readings
from simulator.grid import ComplexArray, RealArray
from ybus.client import Ack, Client, ClientError
from ybus.simulate.scenario import Change

Send = Callable[[RealArray, ComplexArray, ComplexArray], Ack | None]

_SHORTEST_PACE_SECONDS = 0.05
_PHASORS_PER_BATCH = 30_000


class Loop:
    """A simulation as the feeder `feeder`, declared by `definition`.

    A `paced` loop keeps to the wall clock and uses whichever setpoints are ready. Otherwise it runs at full speed
    and waits for each round's setpoints, so the result does not depend on the machine.
    """

    def __init__(
        self,
        client: Client,
        feeder: str,
        simulation: Simulation | CircuitSimulation,
        definition: Mapping[str, Any],
        send: Send,
        *,
        paced: bool,
        obey: bool = True,
        changes: Iterable[Change] = (),
    ) -> None:
        self.client, self.feeder, self.simulation = client, feeder, simulation
        self.paced = paced
        self.changes = sorted(changes, key=lambda change: change.step)
        self.rounds: Counter[str] = Counter()
        """How often the setpoints had each status, or held for each reason."""
        self.setpoint_range: dict[str, tuple[float, float]] = {}
        self.voltage_range = math.inf, 0.0
        """Of the true voltages, at every energised node."""
        self.controlled: list[Change] = []
        """What regulators and capacitors have done of their own accord."""
        self._send = send
        ders = simulation.grid.ders if isinstance(simulation, Simulation) else {}
        self._obey = obey and any(der.control != "fixed" for der in ders.values())
        self._expiry = math.inf
        period = definition.get("design", {}).get("period", 1.0)
        self._round = max(1, round(period * simulation.rate))
        loads = {bus["id"] for bus in definition["buses"] if bus.get("current") == "load"}
        currents = [channel for channel in simulation.channels if channel.quantity == "current"]
        if isinstance(simulation, CircuitSimulation):
            bases = simulation.bases
        else:
            bases = np.array(
                [c.base(simulation.grid) if definition["units"] == "si" else 1.0 for c in simulation.channels]
            )
        self._volts, self._amps = np.split(bases, [len(bases) - len(currents)])
        self._amps *= [-1 if c.meter.through is None and c.meter.bus in loads else 1 for c in currents]

    def run(self, steps: int | None) -> Iterator[list[Change]]:
        """Advance until `steps` samples have been taken in all. After each batch, yields the changes made before it."""
        simulation = self.simulation
        origin = time.monotonic() - simulation.count / simulation.rate
        while steps is None or simulation.count < steps:
            due = [change for change in self.changes if change.step == simulation.count]
            for change in due:
                change.apply(simulation)
            count = self._batch_size(steps)
            if self.paced:
                time.sleep(max(0.0, origin + (simulation.count + count - 1) / simulation.rate - time.monotonic()))
                if time.monotonic() > self._expiry and isinstance(simulation, Simulation):
                    simulation.obey([])
            if isinstance(simulation, CircuitSimulation):
                due += self._advance_circuit(simulation, count)
            else:
                samples = simulation.run(count)
                self._deliver(samples, samples.true_v[:, simulation.grid.energised])
                if self._obey and simulation.count % self._round == 0:
                    self._take_setpoints(simulation)
            yield due

    def _advance_circuit(self, simulation: CircuitSimulation, count: int) -> list[Change]:
        earlier = len(simulation.operations)
        self._deliver(simulation.run(count), simulation.voltages[simulation.energised])
        made = [Change(each.step, _described(each), lambda _: None) for each in simulation.operations[earlier:]]
        self.controlled += made
        return made

    def _batch_size(self, steps: int | None) -> int:
        done = self.simulation.count
        width = len(self.simulation.grid.nodes if isinstance(self.simulation, Simulation) else self.simulation.channels)
        limits = [_PHASORS_PER_BATCH // width]
        limits += [change.step - done for change in self.changes if change.step > done]
        if steps is not None:
            limits.append(steps - done)
        if self.paced:
            limits.append(math.ceil(_SHORTEST_PACE_SECONDS * self.simulation.rate))
        if self._obey:
            limits.append(self._round - done % self._round)
        return min(limits)

    def _deliver(self, samples: Samples | Readings, true_voltages: ComplexArray) -> None:
        ack = self._send(samples.t, samples.v * self._volts, samples.i * self._amps)
        if ack is not None and ack.rejected:
            raise ClientError(ack.rejected[0].code, f"the service rejected {ack.rejected[0].detail}")
        magnitudes = np.abs(true_voltages)
        self.voltage_range = _widened(self.voltage_range, magnitudes.min(), magnitudes.max())

    def _take_setpoints(self, simulation: Simulation) -> None:
        asked = time.monotonic()
        reply = self.client.setpoints(self.feeder, fresh=not self.paced)
        self._expiry = asked + reply.valid_for
        simulation.obey(reply.setpoints)
        self.rounds[reply.status if reply.status != "hold" else f"hold ({reply.reason})"] += 1
        for setpoint in reply.setpoints:
            so_far = self.setpoint_range.get(setpoint.bus, (setpoint.v, setpoint.v))
            self.setpoint_range[setpoint.bus] = _widened(so_far, setpoint.v, setpoint.v)


def _described(operation: Operation) -> str:
    if operation.kind == "tap_changed":
        return f"{operation.element} {'raises' if operation.steps > 0 else 'lowers'} its tap"
    return f"{operation.element} switches {'on' if operation.steps > 0 else 'off'}"


def _widened(span: tuple[float, float], low: float, high: float) -> tuple[float, float]:
    return min(span[0], float(low)), max(span[1], float(high))
