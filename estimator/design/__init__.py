"""Setpoints that make the next sample as informative as the grid's limits allow.

    plan = planner.plan(Situation.of(estimator, limits, round, previous=plan), time_limit=1.0)

Pyomo and IPOPT are loaded by the first solve, not by this import.
"""

from estimator.design.limits import BusLimits, Limits
from estimator.design.plan import Plan, Setpoint
from estimator.design.planner import Planner
from estimator.design.situation import Situation

__all__ = ["BusLimits", "Limits", "Plan", "Planner", "Setpoint", "Situation"]
