"""Which round of one feeder's setpoints is stored, and whether another is due."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import orjson

from estimator.design import Plan, Situation
from estimator.design.plan import UNRECORDED
from service.feeder.pipeline import Pipeline
from service.feeder.replies import encode
from service.feeder.reporting import setpoints_reply
from service.limits import MAX_NODES
from service.store.connection import Argument
from service.store.lease import Checkpoint

PAUSED = Plan("hold", "paused", "an operator has paused probing")
SWITCHED = Plan("hold", "line_switched", "the network has just changed")
OPERATED = Plan("hold", "equipment_operated", "a tap or a capacitor has just operated")
INCONSISTENT = Plan("hold", "inconsistent", "the samples do not fit the model; see the topology's problems")
REDEFINED = Plan("hold", "pending", "the definition has changed, and the round is being solved again")


class Probing:
    """`changes` collects the fields of `meta` that the next commit must write."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        stored = orjson.loads(checkpoint.meta.get("plan", b"{}"))
        self.paused = bool(checkpoint.number("paused"))
        self._round: int | None = stored.get("round")
        self._switched: bool = stored.get("switched", False)
        inherited = UNRECORDED if checkpoint.number("unrecorded_setpoints") else None
        self._previous = Plan.from_dict(stored["plan"]) if stored.get("plan") else inherited
        self._status = ""
        self.changes: dict[str, Argument] = {}
        # Counts the times that the grounds of a plan fell away, so that a solve under way can be told to be void.
        self.epoch = 0

    @staticmethod
    def wanted(pipeline: Pipeline) -> bool:
        definition = pipeline.definition
        return len(definition.network().nodes) <= MAX_NODES and any(bus.kind == "der" for bus in definition.buses)

    def due(self, pipeline: Pipeline) -> bool:
        if self.paused or pipeline.round is None or pipeline.round == self._round:
            return False
        return self.wanted(pipeline)

    def current(self, pipeline: Pipeline) -> bool:
        return self._round is not None and self._round == pipeline.round

    def situation(self, pipeline: Pipeline) -> Situation:
        return pipeline.situation(self._previous, self._switched)

    def solved(self, pipeline: Pipeline, plan: Plan, round: int, t: float | None) -> None:
        if plan.memory:
            self._switched = False
        elif self._previous is not None:
            # The planner never saw this round. It must not lose the DERs' baselines, or the news of a switching.
            plan = replace(plan, memory=self._previous.memory)
        self._round, self._previous = round, plan
        self._show(pipeline, plan, round, t)

    def notice(self, pipeline: Pipeline, events: list[Mapping[str, Any]]) -> None:
        """Setpoints planned for the network as it was are withdrawn in the commit that reports its change."""
        if kinds := {event["kind"] for event in events if not event["kind"].startswith("meter_")}:
            self._switched = True
            self.withdraw(pipeline, OPERATED if kinds <= {"tap_changed", "capacitor_switched"} else SWITCHED)

    def review(self, pipeline: Pipeline, status: str) -> None:
        """A round may be long, and must not outlast the model that it was planned on."""
        before, self._status = self._status, status
        if status == "inconsistent" != before and self._previous is not None and self._previous.setpoints:
            self.withdraw(pipeline, INCONSISTENT)

    def set_paused(self, pipeline: Pipeline, paused: bool) -> None:
        self.paused = paused
        if not paused and not self.current(pipeline):
            # Controllers have been on their own meanwhile, so the last plan says nothing of where they are.
            if self._previous is not None:
                self._previous = replace(PAUSED, memory=self._previous.memory)
            self.withdraw(pipeline, replace(REDEFINED, detail="probing has resumed, and the round is being solved"))

    def withdraw(self, pipeline: Pipeline, hold: Plan) -> None:
        self._round = None
        self.epoch += 1
        self._show(pipeline, hold, pipeline.round, pipeline.t)

    def _show(self, pipeline: Pipeline, plan: Plan, round: int | None, t: float | None) -> None:
        if self.wanted(pipeline):
            previous = self._previous.to_dict() if self._previous else None
            self.changes["plan"] = encode({"round": self._round, "switched": self._switched, "plan": previous})
            self.changes["setpoints"] = encode(setpoints_reply(pipeline.definition, plan, round, t))
