"""A modelled feeder's truth beside an estimator that sees only its records and its samples."""

import numpy as np

from estimator import Estimator
from service.feeder.definition import validate_definition
from simulator import FIELD_PMU, Circuit, CircuitSimulation, Meter, ieee_13_with_equipment

# The head, the middle and both ends of the IEEE 13-node feeder's main path.
FOUR_PMUS = (
    Meter("head", "650", through="substation"),
    Meter("middle", "632", through="632-671"),
    Meter("tail", "671", through="671-692"),
    Meter("end", "675", measures="voltage"),
)


def ieee_13(stretched=None):
    return Circuit(ieee_13_with_equipment()).stretched(stretched or {})


def ring(*, unrecorded=()):
    """Two balanced laterals of eight buses, which a tie can join. Each has a switch halfway."""
    buses, lines = [{"id": "source", "kind": "slack"}], []
    for side in "ew":
        for k in range(1, 9):
            buses.append({"id": f"{side}{k}", "load": {"p": 0.08 + 0.02 * (k * 3 % 5), "q": 0.04}})
            line = {"id": f"{side}-{k}", "from": f"{side}{k - 1}" if k > 1 else "source", "to": f"{side}{k}"}
            record = {} if line["id"] in unrecorded else {"r": 0.3 + 0.1 * (k % 3), "x": 0.5}
            lines.append(line | {"normal": "closed"} | ({"switch": True} if k == 5 else record))
    lines.append({"id": "tie", "from": "e8", "to": "w6", "switch": True, "normal": "open"})
    capacitors = [{"id": "bank", "bus": "w7", "steps": [0.15, 0.15], "on": 1}]
    return {"units": "si", "base_mva": 10, "base_kv": 12.47, "buses": buses, "lines": lines, "capacitors": capacitors}


RING_PMUS = (
    Meter("east", "source", through="e-1", device="head"),
    Meter("west", "source", through="w-1", measures="current", device="head"),
    Meter("e6", "e6", through="e-7"),
    Meter("w4", "w4", through="w-5"),
    Meter("w8", "w8", measures="voltage"),
)


class Rig:
    def __init__(self, circuit, meters=(), *, metering=FIELD_PMU, declared=None, settings=None, **options):
        metering = metering.with_meters(meters) if meters else metering
        self.simulation = CircuitSimulation(circuit, meters=metering, **options)
        self.definition = validate_definition(self.simulation.definition | (declared or {}))
        self.estimator = Estimator(self.definition.network(), **settings or {})
        self.events = []

    def run(self, count):
        samples = self.simulation.run(count)
        self.events += self.estimator.update(samples.v, samples.i, samples.t)
        return self

    @property
    def estimate(self):
        return self.estimator.estimate()

    @property
    def named(self):
        return [(event.kind, event.meter or event.element or event.candidate_elements) for event in self.events]

    @property
    def operated(self):
        return [(operation.kind, operation.element) for operation in self.simulation.operations]

    @property
    def accused(self):
        lines = [line.id for line in self.estimate.lines if line.record and line.record.significant]
        runs = (run for run in self.estimate.series if run.record and run.record.significant)
        return lines + [(run.buses[0], run.buses[-1]) for run in runs]

    @property
    def positions(self):
        return {state.id: state.position for state in self.estimate.equipment}

    def line(self, name):
        return next(line for line in self.estimate.lines if line.id == name)

    def errors(self):
        """Of each measured line and section: the relative error, and each r's and x's error in its deviations."""
        circuit, relative, scores = self.simulation.circuit, [], []
        lines = {line["id"]: line for line in circuit.definition["lines"]}
        measured = [((line.id,), line) for line in self.estimate.lines if line.determined and line.z]
        for names, found in measured + [(run.lines, run) for run in self.estimate.series if run.determined]:
            if any(name not in lines and not name.startswith("regulator") for name in names):
                continue
            truth = sum(circuit.impedance(name) for name in names if name in lines and not lines[name].get("switch"))
            error, upper = found.z.value - truth, np.triu_indices(len(found.z.value))
            relative.append(np.linalg.norm(error) / np.linalg.norm(truth))
            scores += [*(error.real / found.z.real_std)[upper], *(error.imag / found.z.imag_std)[upper]]
        return np.array(relative), np.array(scores)
