"""The compact forms beside the published ones, and field noise beside white: `python -m benchmarks.estimator_speed`.

The two sides of a row take turns, so that whatever else the machine does slows both. Times are CPU time on one thread.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg.lapack import ztpqrt
from threadpoolctl import threadpool_limits

from benchmarks.scoring import declared
from estimator import Estimator
from estimator.design import Planner, Situation
from estimator.rls.literal import PublishedRls
from estimator.rls.recursion import Rls
from simulator import (
    FIELD_PMU,
    Der,
    FieldLoads,
    FieldSupply,
    Metering,
    Simulation,
    feeder_33,
    generated_feeder,
    paper_noise,
)
from ybus.study.loop import Loop

NODES, BATCH, FORGETTING = 56, 120, 0.8
# Ten minutes at 120 samples a second.
STREAM = 72_000
TURNS = 9
_TURN_SECONDS = 0.1


@dataclass(frozen=True)
class Comparison:
    """`ours` must be at least `target` times as fast as `theirs`."""

    what: str
    beside: str
    target: float
    ours: Callable[[], object]
    theirs: Callable[[], object]
    turns: int = TURNS

    def row(self) -> str:
        ours, theirs = np.array([(_seconds(self.ours), _seconds(self.theirs)) for _ in range(self.turns)]).T
        low, median, high = np.quantile(theirs / ours, [0.1, 0.5, 0.9])
        cells = (
            self.what,
            f"{1e3 * np.median(ours):.3g} ms",
            self.beside,
            f"{1e3 * np.median(theirs):.3g} ms",
            f"{median:.4g} ({low:.4g} to {high:.4g})",
            f"{self.target:g}",
            "holds" if median >= self.target else "SHORT",
        )
        return f"| {' | '.join(cells)} |"


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    # The first call warms the caches, which a long one does not need.
    if (spent := time.process_time() - start) > 10 * _TURN_SECONDS:
        return spent
    calls, start = 0, time.process_time()
    while (spent := time.process_time() - start) < _TURN_SECONDS:
        work()
        calls += 1
    return spent / calls


def absorbing() -> list[Comparison]:
    grid = generated_feeder(NODES)
    samples = Simulation(grid, meters=paper_noise(grid)).run(BATCH)
    v, i = samples.v, samples.i
    rls = Rls(NODES, laplacian=True, forgetting=FORGETTING)
    rls.update(v, i)
    # The published step costs the same whatever λ is, and at this size λ = 0.8 would soon overflow its Z.
    published = PublishedRls(NODES, laplacian=True, forgetting=0.999)

    def cycling(update: Callable[..., None], then: Callable[[], object] = lambda: None) -> Callable[[], object]:
        position = 0

        def step() -> object:
            nonlocal position
            position = (position + 1) % BATCH
            update(v[position], i[position])
            return then()

        return step

    rows, factor = np.asfortranarray(np.hstack([v, i]).conj()), rls.factor.copy(order="F")
    bare = min((partial(ztpqrt, 0, block, factor, rows) for block in (4, 8, 16, 32)), key=_seconds)
    recursion = "the published recursion"
    return [
        Comparison(
            f"Absorbing one sample, {NODES} nodes", recursion, 500, cycling(rls.update), cycling(published.update)
        ),
        Comparison(
            "The same, plus solving for Ŷ",
            recursion,
            50,
            cycling(rls.update, rls.admittance),
            cycling(published.update, published.admittance),
        ),
        Comparison(f"Absorbing a batch of {BATCH}", "the bare LAPACK call", 0.5, lambda: rls.update(v, i), bare),
    ]


def noise_kinds() -> list[Comparison]:
    """Refits are part of the cost, and most of it at the start, so each turn runs a whole stream from its beginning."""
    grid = feeder_33()

    def learning(meters: Metering, **options: Any) -> Callable[[], object]:
        network = declared(grid, meters, accuracy=meters is not FIELD_PMU)
        batches = list(Simulation(grid, meters=meters, rate=120, **options).batches(STREAM, 1200))

        def run() -> None:
            estimator = Estimator(network)
            for batch in batches:
                estimator.update(batch.v, batch.i, batch.t)

        return run

    field, white = learning(FIELD_PMU, loads=FieldLoads(), supply=FieldSupply()), learning(Metering())
    return [Comparison(f"`ml` on {STREAM:,} samples of field noise, 33 buses", "white noise", 0.5, field, white, 3)]


def planning() -> Comparison:
    der = Der(p=0.02, v=0.96, q_min=-0.2, q_max=0.2)
    grid = feeder_33().with_bus("18", der=der).with_bus("33", der=der)
    loop = Loop(Simulation(grid, meters=paper_noise(grid)), method="rls", forgetting=0.95)
    rls = Rls(len(grid.nodes), laplacian=True, forgetting=0.95)
    for count in (400, *[0] * 30):
        samples = loop.simulation.run(count) if count else loop.step()
        rls.update(samples.v, samples.i)
        if count:
            loop.estimator.update(samples.v, samples.i, samples.t)
    published, planner = PublishedRls(len(grid.nodes), laplacian=True, forgetting=0.95), Planner()
    dense = partial(published.log_det, rls.information_matrix())

    def one_round(**changes: object) -> list[float]:
        situation = Situation.of(loop.estimator, loop.limits, loop.simulation.count, loop.plan)
        plan = planner.plan(replace(situation, **changes), time_limit=60)
        if plan.status != "optimal":
            raise RuntimeError(f"the round was not solved: {plan.status}, {plan.detail}")
        return [setpoint.v for setpoint in plan.setpoints]

    if not np.allclose(one_round(), one_round(objective=dense), atol=1e-3):
        raise RuntimeError("the two objectives gave different setpoints")
    beside = "the same model with the dense log det"
    return Comparison("One round of setpoints, 33 buses", beside, 10, one_round, partial(one_round, objective=dense))


def main() -> None:
    print("| What | Time | Beside | Time | Times faster: median (10th to 90th percentile) | Target | |")
    print("|---|---|---|---|---|---|---|")
    with threadpool_limits(1):
        for comparison in (*absorbing(), *noise_kinds(), planning()):
            print(comparison.row(), flush=True)


if __name__ == "__main__":
    main()
