"""One method on one seed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import ComplexArray, RealArray
from estimator.design import Situation
from estimator.design.objective import LeastSquaresGain
from estimator.results import Estimate, OperatingPoint
from estimator.rls.literal import PublishedRls
from estimator.rls.recursion import Rls, free_directions
from service.feeder.definition import validate_definition
from simulator import Samples, Simulation, feeder_definition, paper_noise
from ybus.study.batch import BatchFit
from ybus.study.loop import Loop, follow
from ybus.study.setups import DOE, DOE_TRUE_Y, FORGETTING, LASSO, ML, ML_DOE, OLS, OTHER_LOADS, RLS1, SETUPS

Steps = Iterator[tuple[Samples, Callable[[], ComplexArray]]]
"""Each sample, with a way to ask for the estimate that it led to."""


@dataclass(frozen=True)
class Run:
    """`in_time` records every sample of a run of twice the table's length. Otherwise only the table's is recorded,
    and the one that comes `after_trip` samples later."""

    grid: str
    method: str
    seed: int
    in_time: bool = False
    trip: bool = False
    voltage_noise: float = 0.0
    loads: str | None = None
    after_trip: int = 0


@dataclass(frozen=True)
class Trace:
    """The estimate, the true matrix and the true voltage magnitudes after each recorded sample."""

    estimates: ComplexArray
    truths: ComplexArray
    voltages: RealArray

    @property
    def metrics(self) -> RealArray:
        """The paper's m_F, m_max and m_R, a row for each sample."""
        error = self.estimates - self.truths
        frobenius = np.linalg.norm(error, axis=(1, 2))
        relative = frobenius / np.linalg.norm(self.truths, axis=(1, 2))
        return np.column_stack([frobenius, np.abs(error).max(axis=(1, 2)), relative])


def carry_out(run: Run) -> Trace:
    """Every method meets the same loads and the same noise on the same seed."""
    setup = SETUPS[run.grid]
    meters = replace(paper_noise(setup.grid), v_abs=run.voltage_noise)
    simulation = Simulation(setup.grid, loads=OTHER_LOADS[run.loads or setup.loads], meters=meters, seed=run.seed)
    if run.method in (OLS, LASSO):
        samples = simulation.run(setup.samples)
        fit = BatchFit(samples.v, samples.i)
        fitted = fit.least_squares() if run.method == OLS else fit.adaptive_lasso()
        return Trace(fitted[None], simulation.admittance[None], np.abs(samples.true_v[-1:]))

    steps = _ours(run.method, simulation) if run.method in (ML, ML_DOE) else _published(run.method, simulation)
    recorded, last = [], setup.samples + (setup.samples if run.in_time else run.after_trip)
    for count in range(1, last + 1):
        sample, estimate = next(steps)
        if run.in_time or count in (setup.samples, last):
            recorded.append((estimate(), simulation.admittance, np.abs(sample.true_v[0])))
        if run.trip and count == setup.samples:
            simulation.open(*setup.trip)
    return Trace(*(np.array(column) for column in zip(*recorded, strict=True)))


def _ours(method: str, simulation: Simulation) -> Steps:
    """Method ml as the service runs it. Unlike the paper's methods, it is told which pairs of buses may be joined."""
    loop = Loop(simulation, probing=method == ML_DOE, amend=_with_ideal_controllers, method="ml")
    while True:
        yield loop.step(), lambda: loop.estimator.estimate().admittance


def _with_ideal_controllers(_: Loop, situation: Situation) -> Situation:
    return replace(situation, ideal_controllers=True)


def _published(method: str, simulation: Simulation) -> Steps:
    """The literal recursion. As in the paper, DoE takes Ŷ for the truth from the first sample on, and never pauses."""
    nodes, laplacian = len(simulation.grid.nodes), method != RLS1 and not simulation.grid.has_shunts
    recursion = PublishedRls(nodes, laplacian=laplacian, forgetting=FORGETTING)
    compact = Rls(nodes, laplacian=laplacian, forgetting=FORGETTING)
    directions = free_directions(nodes, laplacian=laplacian)
    declared = validate_definition(feeder_definition(simulation.grid, simulation.metering))
    network, limits, plan = declared.network(), declared.limits(), None
    while True:
        sample = simulation.run(1)
        recursion.update(sample.v[0], sample.i[0])
        if method in (DOE, DOE_TRUE_Y):
            compact.update(sample.v, sample.i)
            admittance = simulation.admittance if method == DOE_TRUE_Y else recursion.admittance()
            estimate = Estimate(admittance, "learning", problems=(), expected_error=0.0, lines=())
            point = OperatingPoint(float(sample.t[0]), sample.v[0], sample.i[0], inferred=(), suspect=False)
            gain = LeastSquaresGain(compact.voltage_factor(), directions, FORGETTING)
            situation = Situation(network, "rls", limits, estimate, point, gain, simulation.count, plan)
            plan = follow(simulation, replace(situation, ideal_controllers=True))
        yield sample, recursion.admittance
