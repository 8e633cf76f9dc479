"""Decides each round: hold, dither, or solve."""

import time
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from estimator.arrays import RealArray
from estimator.design.controls import Controls
from estimator.design.dither import dither
from estimator.design.envelope import envelope
from estimator.design.experience import Experience
from estimator.design.installation import missing_solver
from estimator.design.plan import Hold, Plan, PlanStatus, Setpoint
from estimator.design.problem import Problem
from estimator.design.response import NoPowerFlow
from estimator.design.situation import Situation
from estimator.design.trust import trusted_response
from estimator.design.watch import Watch

if TYPE_CHECKING:
    from estimator.design.model import DesignModel

SETTLING_ROUNDS = 3
"""How long probing holds after a line has switched."""

_DEAD_VOLTAGE = 0.1
# Each strike doubles a rest, up to 2⁸ rounds, and is forgiven after 20 rounds of probing.
_MOST_STRIKES = 8
_FORGIVENESS = 1 / 20
_STARTS = 2
_KEPT_MODELS = 32
# In allowances: ten times IPOPT's own tolerance.
_ACCEPTED_EXCESS = 0.01


class Planner:
    """Holds nothing but built models: a plan depends only on its situation. Use one planner for each thread."""

    def __init__(self) -> None:
        self._model = lru_cache(_KEPT_MODELS)(_build)

    def plan(self, situation: Situation, time_limit: float) -> Plan:
        """IPOPT gets `time_limit` seconds. Its failures are holds, never exceptions."""
        experience = Experience.from_dict(situation.previous.memory if situation.previous else {})
        try:
            status, setpoints = self._probe(situation, experience, time_limit)
        except Hold as hold:
            return Plan("hold", hold.reason, hold.detail, memory=experience.to_dict())
        return Plan(status, setpoints=setpoints, memory=experience.to_dict())

    def _probe(
        self, situation: Situation, experience: Experience, time_limit: float
    ) -> tuple[PlanStatus, tuple[Setpoint, ...]]:
        network, point = situation.network, situation.point
        if all(bus.kind != "der" or situation.limits.at(bus.id).control == "fixed" for bus in network.buses):
            raise Hold("no_der", 'no bus has kind "der" with voltage or power control')
        if cause := missing_solver():
            raise Hold("no_solver", cause)
        if point is None:
            raise Hold("no_data", "no sample has shown where the DERs are")
        _hold_for_changes(situation, experience, suspect=point.suspect)
        v, i = point.v, point.i
        for node in np.flatnonzero(~(np.abs(v) >= _DEAD_VOLTAGE) | ~np.isfinite(i)):
            raise Hold("infeasible", f'bus "{network.nodes[node][0]}" has no voltage, so its limits cannot be kept')

        controls = Controls(network, situation.limits, v, i)
        response, error = trusted_response(situation, controls, v, i)
        watch = Watch(situation, controls, v, point.inferred, trusted=response is not None)
        values = watch.values(v, i)
        probing = situation.previous is not None and situation.previous.status != "hold"
        experience.observe(point.t, controls, watch, values, response, probing=probing)
        _hold_for_strain(experience, controls, watch, values, probing=probing)
        _hold_for_estimate(situation)

        allowed = envelope(controls, watch, experience, probing=probing)
        if response is None:
            u = dither(allowed, v, values, situation.round)
            experience.positions.order(u)
            return "starting", controls.setpoints(u, v, i)
        try:
            problem = Problem(allowed, response, situation.objective, error)
            problem.require_curable()
            u = np.clip(self._solve(problem, situation.round, time_limit), allowed.low, allowed.high)
            expected = response.at(u)
        except NoPowerFlow:
            raise Hold("solver_failed", "the power flow on the estimate has no solution") from None
        except np.linalg.LinAlgError as failure:
            raise Hold("solver_failed", f"the information matrix cannot be factored: {failure}") from None
        experience.positions.order(u)
        return "optimal", controls.setpoints(u, expected.v, expected.i)

    def _solve(self, problem: Problem, round: int, time_limit: float) -> RealArray:
        """The best of the solutions that are checked here to keep every row."""
        from estimator.design import ipopt

        rows = problem.reachable_rows()
        model = self._model(len(problem.low), len(rows))
        deadline = time.monotonic() + time_limit
        starts, spread = problem.starts(round)
        if not np.isfinite(spread):
            raise Hold("solver_failed", "the information to be gained is not a finite number")
        model.pose(problem, rows, weight=1 / (spread or 1))
        solutions, statuses = [], []
        for start in starts[:_STARTS]:
            status, x = model.solve(start, deadline)
            statuses.append(status)
            if status == ipopt.TIMED_OUT:
                break
            if status in ipopt.SOLVED:
                outputs, _ = problem.evaluate(x)
                if problem.excess(x, outputs) <= _ACCEPTED_EXCESS:
                    solutions.append((outputs[0], x))
        if solutions:
            return problem.controls(max(solutions, key=lambda solution: solution[0])[1])
        if ipopt.TIMED_OUT in statuses:
            raise Hold("solver_timeout", f"IPOPT found no solution within {time_limit:g} s")
        if ipopt.INFEASIBLE in statuses:
            raise Hold("infeasible", "no setpoints within the DERs' ranges and steps keep every limit")
        raise Hold("solver_failed", f"IPOPT gave no usable solution; it ended with {statuses[0]}")


def _build(controls: int, rows: int) -> "DesignModel":
    # Pyomo takes a second to import, and most feeders never need it.
    from estimator.design.model import DesignModel

    return DesignModel(controls, rows)


def _hold_for_changes(situation: Situation, experience: Experience, *, suspect: bool) -> None:
    if situation.switched:
        experience.settling = SETTLING_ROUNDS
        experience.forget_response()
    if experience.settling:
        experience.settling -= 1
        raise Hold("line_switched", "a line has just switched, and the grid's new state is being measured")
    if suspect:
        raise Hold("change_suspected", "the newest samples do not fit the estimate, and a line may have switched")


def _hold_for_estimate(situation: Situation) -> None:
    estimate, target = situation.estimate, situation.limits.target_error
    if estimate.status == "inconsistent":
        causes = "; ".join(problem.detail for problem in estimate.problems[:3])
        raise Hold("inconsistent", f"the samples do not fit the declared feeder: {causes}")
    if target is not None and estimate.expected_error is not None and estimate.expected_error <= target:
        raise Hold("target_reached", f"the expected error, {estimate.expected_error:.2g}, is within the target")


def _hold_for_strain(
    experience: Experience, controls: Controls, watch: Watch, values: RealArray, *, probing: bool
) -> None:
    """A DER that lets its voltage float has no safe baseline: any constant voltage makes it answer for the loads."""
    over = np.flatnonzero((watch.kinds == "reactive power") & (values > watch.limit + 1))
    strained = [watch.rows[row].place for row in over]
    if not probing:
        steady = zip(controls.each, experience.positions.steady, strict=True)
        experience.excused = strained + [control.bus for control, count in steady if control.kind == "v" and count > 1]
    elif set(strained) - set(experience.excused):
        experience.strikes = min(experience.strikes + 1, _MOST_STRIKES)
        experience.resting = round(2**experience.strikes)
    else:
        experience.strikes = max(experience.strikes - _FORGIVENESS, 0)
    if experience.resting:
        experience.resting -= 1
        raise Hold("limit_exceeded", "a DER went beyond its range of reactive power while it followed setpoints")
