"""Probing on the IEEE 13-node feeder with its regulators and capacitors at work, beside a twin that is not probed."""

import argparse
from collections import Counter, deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from estimator import Estimator
from estimator.design import Plan, Planner, Setpoint, Situation
from estimator.design.limits import VOLTAGE_ALLOWANCE
from service.feeder.definition import validate_definition
from simulator import FIELD_PMU, Circuit, CircuitSimulation, Controls, Meter, ieee_13_with_equipment, spread_meters

_RATE = 10
_SEEN_MOVE = 0.0005
_PLANNER = Planner()


def feeder(control: str = "power") -> dict[str, Any]:
    """With a DER at bus 680. Its regulators work above 1.05 per unit, so the limits allow for that."""
    definition = ieee_13_with_equipment()
    for bus in definition["buses"]:
        if bus.get("kind") != "slack":
            bus["v_max"] = 1.08
        if bus["id"] == "680":
            bus |= {"kind": "der", "control": control, "q_min": -1.0, "q_max": 1.0}
    return definition


def regulated(definition: dict[str, Any]) -> list[Meter]:
    """A voltage meter at each tapped winding."""
    buses = {each["bus"] for unit in definition["transformers"] for each in unit["windings"] if "tap" in each}
    return [Meter(f"regulated-{bus}", bus, "voltage") for bus in sorted(buses)]


@dataclass
class Twins:
    """A round is one second. The DERs act `delay` rounds late.

    For each round, `added` is how much further beyond a limit on voltage the probed feeder was than its twin, in
    allowances, and `moved` is the largest difference between their voltages while their equipment is `alike`.
    """

    definition: dict[str, Any]
    seed: int = 0
    delay: int = 0
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        circuit = Circuit(self.definition).as_built(loads=0.1, seed=self.seed)
        ders = [Meter(f"der-{bus['id']}", bus["id"]) for bus in self.definition["buses"] if bus.get("kind") == "der"]
        meters = {meter.bus: meter for meter in [*regulated(self.definition), *spread_meters(circuit, 4), *ders]}
        options = {"meters": FIELD_PMU.with_meters(meters.values()), "controls": Controls()}
        self.probed, self.passive = (
            CircuitSimulation(circuit, seed=self.seed, rate=_RATE, **options | self.options) for _ in range(2)
        )
        declared = validate_definition(self.probed.definition)
        self.estimator, self.limits = Estimator(declared.network()), declared.limits()
        own = [self.limits.at(bus) for bus, _ in circuit.nodes]
        self._low, self._high = np.array([(each.v_min, each.v_max) for each in own]).T
        self._on_the_way: deque[tuple[Setpoint, ...]] = deque([()] * self.delay)
        self.plans: list[Plan] = []
        self.added: list[float] = []
        self.moved: list[float] = []
        self.alike: list[bool] = []

    def run(self, rounds: int) -> list[Plan]:
        for _ in range(rounds):
            samples = self.probed.run(_RATE)
            self.passive.run(_RATE)
            self._compare()
            events = self.estimator.update(samples.v, samples.i, samples.t)
            switched = any(not event.kind.startswith("meter_") for event in events)
            previous = self.plans[-1] if self.plans else None
            situation = Situation.of(self.estimator, self.limits, len(self.plans), previous, switched)
            self.plans.append(_PLANNER.plan(situation, time_limit=60))
            self._on_the_way.append(self.plans[-1].setpoints)
            self.probed.obey(self._on_the_way.popleft())
        return self.plans[-rounds:]

    def taps(self) -> tuple[int, int]:
        """With probing, and without."""
        probed, passive = ([each.kind for each in run.operations] for run in (self.probed, self.passive))
        return probed.count("tap_changed"), passive.count("tap_changed")

    def _compare(self) -> None:
        v = np.abs([self.probed.voltages, self.passive.voltages])
        probed, passive = np.maximum(v - self._high, self._low - v).clip(min=0)
        self.added.append(float((probed - passive).max() / VOLTAGE_ALLOWANCE))
        elements = self.passive.circuit.elements
        alike = all(each.position == elements[name].position for name, each in self.probed.circuit.elements.items())
        self.alike.append(alike)
        self.moved.append(float(np.abs(v[0] - v[1]).max()) * alike)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=300)
    arguments = parser.parse_args()
    for seed in range(arguments.seeds):
        twins = Twins(feeder(), seed, delay=1)
        loaded = [bus["id"] for bus in twins.definition["buses"] if "load" in bus]
        for round in range(arguments.rounds):
            # The loads swell by a fifth and fall back, so that the regulators have work to do.
            for run in (twins.probed, twins.passive):
                for bus in loaded:
                    run.scale_load(bus, 1.2 ** ((2 if 2 * round < arguments.rounds else -2) / arguments.rounds))
            twins.run(1)
        added, moved = np.array(twins.added), np.array(twins.moved)
        print(
            f"seed {seed}: taps {twins.taps()[0]} probed, {twins.taps()[1]} not; {(added > 1).sum()} rounds beyond the "
            f"allowance ({(added[twins.alike] > 1).sum()} with the taps alike), most added {added.max():.2f}; "
            f"{(moved > _SEEN_MOVE).mean():.0%} of rounds move a voltage by "
            f"{_SEEN_MOVE} pu, most {moved.max():.4f}; {dict(Counter(p.reason or p.status for p in twins.plans))}",
            flush=True,
        )


if __name__ == "__main__":
    main()
