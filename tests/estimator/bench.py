"""A simulated grid wired to an estimator that sees only its meters."""

import numpy as np

from estimator import Estimator
from simulator import FIELD_PMU, FieldLoads, FieldSupply, Simulation, generated_feeder
from tests.bridge import network_of

FEEDER = generated_feeder(10, seed=1)


class Bench:
    """`declared` is the metering that the estimator is told of, and `options` shape the rest of its declaration."""

    def __init__(self, grid, *, meters=None, declared=None, loads=None, seed=0, rate=1.0, settings=None, **options):
        self.simulation = Simulation(grid, meters=meters, loads=loads, seed=seed, rate=rate)
        self.estimator = Estimator(network_of(grid, declared or self.simulation.metering, **options), **settings or {})
        self.events = []

    def run(self, count, corrupt=None):
        samples = self.simulation.run(count)
        if corrupt:
            corrupt(samples.v, samples.i)
        self.events += self.estimator.update(samples.v, samples.i, samples.t)
        return self

    @property
    def estimate(self):
        return self.estimator.estimate()

    @property
    def error(self):
        return self.simulation.grid.relative_error(self.estimate.admittance)

    @property
    def truly_closed(self):
        return {frozenset(line.ends) for line in self.simulation.grid.lines if line.closed}

    @property
    def happened(self):
        return [(event.kind, {event.from_bus, event.to_bus} - {None}) for event in self.events]

    @property
    def codes(self):
        return {problem.code for problem in self.estimate.problems}

    def lines(self, state):
        return {frozenset((line.from_bus, line.to_bus)) for line in self.estimate.lines if line.state == state}

    def line(self, a, b):
        return next(line for line in self.estimate.lines if {line.from_bus, line.to_bus} == {a, b})

    def node(self, bus, phase=""):
        return self.simulation.grid.nodes.index((bus, phase))

    def scores(self):
        """Each closed line's errors in g and b, in its reported standard deviations."""
        scores = []
        for line in self.estimate.lines:
            if line.state == "closed" and line.y is not None:
                error = line.y.value - self.simulation.grid.line(line.from_bus, line.to_bus).admittance
                upper = np.triu_indices(len(error))
                scores += [*(error.real / line.y.real_std)[upper], *(error.imag / line.y.imag_std)[upper]]
        return np.array(scores)

    def assert_claims_hold(self):
        assert self.lines("closed") <= self.truly_closed
        assert not self.lines("open") & self.truly_closed
        assert self.estimate.status != "settled" or self.lines("closed") == self.truly_closed

    def assert_identified(self, within=None):
        """Settled on the true lines, and as near to the true matrix as the estimate says."""
        assert self.estimate.status == "settled", self.estimate.problems
        assert self.lines("closed") == self.truly_closed
        assert self.error < 2.5 * self.estimate.expected_error
        assert within is None or self.error < within


class FieldBench(Bench):
    """Loads, supply and meters as they are in the field. The estimator is told nothing of noise or ratio errors."""

    def __init__(self, grid, *, meters=FIELD_PMU, seed=0, rate=30.0, settings=None, **options):
        self.simulation = Simulation(
            grid, meters=meters, loads=FieldLoads(), supply=FieldSupply(), seed=seed, rate=rate
        )
        self.estimator = Estimator(network_of(grid, meters, accuracy=False, **options), **settings or {})
        self.events = []

    @property
    def blamed(self):
        return [(event.kind, event.meter or event.element) for event in self.events]

    def meter(self, meter_id):
        return next(meter for meter in self.estimate.meters if meter.id == meter_id)

    def impedance_errors(self):
        """Each measured line's relative error, and all the errors in r and x in their reported standard deviations."""
        relative, scores = [], []
        for line in self.estimate.lines:
            if line.state == "closed" and line.z is not None:
                truth = self.simulation.grid.line(line.id).impedance
                error, upper = line.z.value - truth, np.triu_indices(len(truth))
                relative.append(np.linalg.norm(error) / np.linalg.norm(truth))
                scores += [*(error.real / line.z.real_std)[upper], *(error.imag / line.z.imag_std)[upper]]
        return np.array(relative), np.array(scores)

    def assert_learnt(self, within):
        """Settled on the true lines, with a median error of z `within` this, and none far beyond its deviation."""
        assert self.estimate.status == "settled", self.estimate.problems
        assert self.lines("closed") == self.truly_closed
        relative, scores = self.impedance_errors()
        assert np.median(relative) < within
        assert np.abs(scores).max() < 4
