"""Decides each round: hold, dither, or solve."""

import time
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from estimator.arrays import RealArray
from estimator.design.controls import Controls
from estimator.design.dither import dither
from estimator.design.envelope import Envelope, envelope
from estimator.design.experience import Experience
from estimator.design.guard import Guard
from estimator.design.holds import (
    hold_for_breaches,
    hold_for_controllers,
    hold_for_estimate,
    hold_for_regulators,
    hold_for_stiff_ders,
    usable_point,
)
from estimator.design.plan import Hold, Plan
from estimator.design.problem import Problem
from estimator.design.readings import Readings, as_read
from estimator.design.response import NoPowerFlow, Response
from estimator.design.roster import Roster
from estimator.design.situation import Situation
from estimator.design.trips import after_operations, after_trips
from estimator.design.trust import trusted_response
from estimator.design.watch import Watch
from estimator.results import OperatingPoint

if TYPE_CHECKING:
    from estimator.design.model import DesignModel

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
        previous = situation.previous
        experience, roster = Experience.from_dict(previous.memory if previous else {}), Roster.of(situation)
        ders = tuple(replace(der, measured={}) for der in previous.ders) if previous else ()
        roster.begin(situation)
        try:
            point = usable_point(situation, roster, experience)
            declared = Controls(situation.network, situation.limits, Readings(situation.network, point))
            roster.observe(situation, declared, point.t)
            ders, controls = roster.ders(declared), roster.taking_part(declared)
            readings = Readings(situation.network, as_read(situation.network, point))
            guard = Guard(situation.network, situation.limits, readings, controls)
            plan, u = self._probe(situation, point, controls, roster, guard, experience, time_limit)
            baseline = roster.baseline(controls)
            if breach := guard.objection(np.column_stack([baseline, u]).tolist()):
                raise Hold("limit_exceeded", f"{breach}, and the setpoints that were planned may add to that")
        except Hold as hold:
            plan = Plan("hold", hold.reason, hold.detail)
            roster.publish({})
        else:
            experience.positions.order(u, baseline)
            roster.publish(controls.orders(u))
        return replace(plan, memory=experience.to_dict() | {"roster": roster.to_dict()}, ders=ders)

    def _probe(
        self,
        situation: Situation,
        point: OperatingPoint,
        controls: Controls,
        roster: Roster,
        guard: Guard,
        experience: Experience,
        time_limit: float,
    ) -> tuple[Plan, RealArray]:
        """The plan, and the controls as their meters will read them."""
        v, i = point.v, point.i
        response, error = trusted_response(situation, controls, v, i)
        watch = Watch(situation, controls, v, point.inferred, trusted=response is not None, doubted=experience.doubted)
        values = watch.values(v, i)
        experience.observe(point.t, controls, watch, values, response, quiet=roster.quiet)
        hold_for_breaches(guard, controls, roster, experience)
        hold_for_controllers(controls, roster, experience)
        hold_for_estimate(situation)
        hold_for_stiff_ders(situation, controls)

        probing = situation.previous is not None and situation.previous.status != "hold"
        allowed = envelope(controls, watch, experience, roster, guard, probing=probing)
        if response is None:
            hold_for_regulators(watch, values, experience)
            may_change = situation.limits.trip_safe or bool(situation.estimate.equipment)
            u = dither(allowed, v, values, situation.round, trip_safe=may_change)
            return Plan("starting", setpoints=controls.setpoints(u, allowed.baseline, v, i)), u
        try:
            u = self._design(situation, allowed, response, error, time_limit)
            expected = response.at(u)
        except NoPowerFlow:
            raise Hold("solver_failed", "the power flow on the estimate has no solution") from None
        except np.linalg.LinAlgError as failure:
            raise Hold("solver_failed", f"the information matrix cannot be factored: {failure}") from None
        return Plan("optimal", setpoints=controls.setpoints(u, allowed.baseline, expected.v, expected.i)), u

    def _design(
        self, situation: Situation, allowed: Envelope, response: Response, error: float, time_limit: float
    ) -> RealArray:
        watch, baseline = allowed.watch, allowed.baseline
        trips = after_trips(situation, watch, response, baseline) if situation.limits.trip_safe else iter(())
        if situation.estimate.equipment:
            unprobed = response.at(baseline)
            hold_for_regulators(watch, watch.values(unprobed.v, unprobed.i), allowed.experience)
            trips = after_operations(allowed.controls, watch, response, baseline)
        problem = Problem(allowed, response, situation.objective, error, situation.round, trips)
        problem.require_curable()
        return np.clip(self._solve(problem, time_limit), allowed.low, allowed.high)

    def _solve(self, problem: Problem, time_limit: float) -> RealArray:
        """The best of the solutions that are checked here to keep every row."""
        from estimator.design import ipopt

        rows = problem.reachable_rows()
        model = self._model(len(problem.low), _rounded_up(len(rows)), _rounded_up(len(problem.room)))
        deadline = time.monotonic() + time_limit
        starts, spread = problem.starts()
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


def _rounded_up(rows: int) -> int:
    """To a power of two, so that a few built models serve every round."""
    return 1 << (rows - 1).bit_length() if rows else 0


def _build(controls: int, rows: int, corners: int) -> "DesignModel":
    # Pyomo takes a second to import, and most feeders never need it.
    from estimator.design.model import DesignModel

    return DesignModel(controls, rows, corners)
