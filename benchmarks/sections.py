"""What so many PMUs can tell of a model: `python -m benchmarks.sections MASTER.dss [PMUS ...]`.

Every line is up to 15 % longer or shorter than on record, and every load up to 70 % larger or smaller. After nine
minutes of field noise the sections are held against the truth. Then each tap, capacitor and switch operates in turn.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.scoring import percent, print_table, share, within_two_deviations
from estimator import Estimate, Estimator, Event
from estimator.arrays import ComplexArray
from estimator.results import Measured
from service.feeder.definition import validate_definition
from simulator import FIELD_PMU, Circuit, CircuitSimulation, spread_meters
from ybus.networks.opendss import read_master

QUIET, AFTER_AN_OPERATION = 16384, 60
OUTCOMES = ("named", "listed", "unseen", "wrong")


class Trial:
    def __init__(self, definition: dict[str, Any], pmus: int, seed: int) -> None:
        self.truth = Circuit(definition).as_built(0.15, 0.7, seed=seed)
        meters = FIELD_PMU.with_meters(spread_meters(self.truth, pmus))
        self.simulation = CircuitSimulation(self.truth, meters=meters, seed=seed)
        self.estimator = Estimator(validate_definition(self.simulation.definition).network())

    def run(self, count: int) -> list[Event]:
        samples = self.simulation.run(count)
        return self.estimator.update(samples.v, samples.i, samples.t)

    def measured(self, estimate: Estimate) -> Iterator[tuple[Measured, ComplexArray]]:
        """Each section or line that is determined, with its true impedance. Regulators count for nothing in it."""
        lines = [((line.id,), line.phases, line.z) for line in estimate.lines if line.determined and line.z]
        for names, phases, z in lines + [(run.lines, run.phases, run.z) for run in estimate.series if run.determined]:
            elements = [self.truth.element(name) for name in names]
            if all(element.kind == "line" or element.tap for element in elements):
                parts = (self._in_phases(element.id, phases) for element in elements if element.kind == "line")
                yield z, sum(parts, np.zeros_like(z.value))

    def outcomes(self) -> Iterator[str]:
        """Each operation starts from the same state, in the truth and in the estimator."""
        stored, network = self.estimator.to_arrays(), self.estimator.network
        for name, element in self.truth.elements.items():
            if element.tap:
                operated = self.truth.with_state(name, element.position + (1 if element.position < 0 else -1))
            elif element.kind == "capacitor":
                operated = self.truth.with_state(name, int(element.position == 0))
            elif element.entry.get("switch"):
                operated = self.truth.switched(name, closed=not element.closed)
            else:
                continue
            if operated.energised().mean() < 0.05:
                continue
            self.estimator, self.simulation.circuit = Estimator.from_arrays(stored, network), self.truth
            self.run(AFTER_AN_OPERATION)
            self.simulation.circuit = operated
            yield _outcome(name, self.run(AFTER_AN_OPERATION))

    def _in_phases(self, line: str, phases: str) -> ComplexArray:
        own = self.estimator.network.line_phases(self.estimator.network.line_by_id[line])
        chosen = np.array([[float(a == b) for b in own or "a"] for a in phases or "a"])
        return np.asarray(chosen @ self.truth.impedance(line) @ chosen.T)


def _outcome(element: str, events: list[Event]) -> str:
    match events:
        case []:
            return "unseen"
        case [event] if event.element == element:
            return "named"
        case [event] if element in event.candidate_elements:
            return "listed"
    return "wrong"


def row(definition: dict[str, Any], pmus: int, seeds: int) -> list[object]:
    errors, within, outcomes, false_events = list[float](), list[bool](), Counter[str](), 0
    for seed in range(seeds):
        trial = Trial(definition, pmus, seed)
        false_events += len(trial.run(QUIET))
        for z, truth in trial.measured(trial.estimator.estimate()):
            errors.append(float(np.linalg.norm(z.value - truth) / np.linalg.norm(truth)))
            within += within_two_deviations(z, truth)
        outcomes.update(trial.outcomes())
    median = percent(float(np.median(errors)) if errors else None)
    return [pmus, f"{len(errors) / seeds:.1f}", median, share(within), false_events, *(outcomes[o] for o in OUTCOMES)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("master", type=Path)
    parser.add_argument("pmus", type=int, nargs="*", default=[4, 8, 16])
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    definition = read_master(options.master).definition
    headings = ["PMUs", "Sections measured", "Median error", "Within 2σ", "False events", *map(str.title, OUTCOMES)]
    with threadpool_limits(1):
        print_table(options.master.name, headings, (row(definition, pmus, options.seeds) for pmus in options.pmus))


if __name__ == "__main__":
    main()
