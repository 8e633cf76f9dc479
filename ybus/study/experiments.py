"""Which runs the study needs, and their results."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from estimator.arrays import RealArray
from ybus.study.runs import Run, Trace, carry_out
from ybus.study.setups import DOE_TRUE_Y, ML, OLS, OTHER_LOADS, RLS1, SETUPS, SPREADS, VOLTAGE_NOISES

# Curves and the sweep take many times the work of a table's entry, so they use only the first seeds.
_SEEDS_IN_FIGURES = 3


class Study:
    """Each experiment is a list of runs that differ only in their seed."""

    def __init__(self, seeds: int) -> None:
        self.seeds = seeds
        self.figure_seeds = min(seeds, _SEEDS_IN_FIGURES)
        self._traces: dict[Run, Trace] = {}

    def table(self, grid: str, method: str, loads: str | None = None) -> list[Run]:
        other = None if loads == SETUPS[grid].loads else loads
        return [Run(grid, method, seed, loads=other) for seed in range(self.seeds)]

    def in_time(self, grid: str, method: str, *, trip: bool = False) -> list[Run]:
        return [Run(grid, method, seed, in_time=True, trip=trip) for seed in range(self.figure_seeds)]

    def noisy(self, grid: str, method: str, voltage_noise: float) -> list[Run]:
        return [replace(run, voltage_noise=voltage_noise) for run in self.table(grid, method)[: self.figure_seeds]]

    def tripped(self, grid: str, method: str, loads: str, after: int) -> list[Run]:
        return [Run(grid, method, seed, trip=True, loads=loads, after_trip=after) for seed in range(self.seeds)]

    def runs(self) -> list[Run]:
        return list(dict.fromkeys(run for experiment in self._experiments() for run in experiment))

    def carry_out(self, jobs: int | None, done: Callable[[], None]) -> None:
        """Do every run, in `jobs` processes or one for each core, calling `done` after each."""
        runs, context = self.runs(), multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(jobs, context, initializer=_use_one_thread)
        try:
            for run, trace in zip(runs, pool.map(carry_out, runs), strict=True):
                self._traces[run] = trace
                done()
        finally:
            pool.shutdown(cancel_futures=True)

    def traces(self, runs: list[Run]) -> list[Trace]:
        return [self._traces[run] for run in runs]

    def metrics(self, runs: list[Run]) -> RealArray:
        """m_F, m_max and m_R, indexed by seed, recorded sample and metric."""
        return np.array([trace.metrics for trace in self.traces(runs)])

    def tripped_line(self, grid: str, method: str, runs: list[Run] | None = None) -> tuple[RealArray, RealArray]:
        """The tripped line's |ŷ| by seed and sample, and its true |y| by sample, in `runs` or else in time."""
        setup, traces = SETUPS[grid], self.traces(runs or self.in_time(grid, method, trip=True))
        a, b = (setup.grid.bus_nodes(end)[0] for end in setup.trip)
        return np.abs([trace.estimates[:, a, b] for trace in traces]), np.abs(traces[0].truths[:, a, b])

    def _experiments(self) -> Iterator[list[Run]]:
        for grid, setup in SETUPS.items():
            for method in (*setup.recursive, ML):
                yield from (self.in_time(grid, method, trip=trip) for trip in (False, True))
                yield from (self.noisy(grid, method, noise) for noise in VOLTAGE_NOISES)
            yield self.in_time(grid, DOE_TRUE_Y)
            yield from (self.table(grid, method) for method in setup.methods)
            yield from (self.table(grid, method, loads) for method in (OLS, RLS1) for loads in OTHER_LOADS)
            for method, after in setup.published_trip:
                yield from (self.tripped(grid, method, loads, after) for loads in SPREADS)


def _use_one_thread() -> None:
    # Defined here so that a new process has loaded BLAS, by importing this module, before it is limited.
    threadpool_limits(1)
