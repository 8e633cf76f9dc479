"""What has been learnt so far, and the refits that renew it."""

from dataclasses import dataclass, replace

import numpy as np

from estimator.ml.assessment import Assessment
from estimator.ml.hypotheses import drifting, predicted_cost
from estimator.ml.learning import is_sound, learn, reconsider, refit
from estimator.ml.memory import Memory
from estimator.ml.model import Model, Pair
from estimator.ml.noise import ChannelNoise
from estimator.ml.quantiles import chi_square
from estimator.ml.screen import Judge
from estimator.ml.warmup import judge_of
from estimator.ml.wiring import wiring_problems

# A line whose samples are forgotten keeps its last admittance as a prior of this relative width.
_REMEMBERED_TOLERANCE = 0.05
_SPARE_VALUES_OF_A_LINE = 2
# Recent samples replace the older ones only if the old misfit would have added this much χ² to them.
_MISFIT_GONE = 2000


@dataclass(frozen=True, eq=False)
class Knowledge:
    """`model` and `noise` are the last fit of the `memory`. While the lines are `drifting`, the
    `judge` follows the newest samples instead.

    `searched` is the memory's weight when other starts and other lines were last tried. `doubtful` are the lines
    among which a change could not be placed.
    """

    memory: Memory
    model: Model
    noise: ChannelNoise
    judge: Judge
    drifting: bool = False
    searched: float = 0.0
    doubtful: frozenset[Pair] = frozenset()

    @classmethod
    def of(cls, memory: Memory, assessment: Assessment) -> "Knowledge":
        judge = judge_of(assessment, trusted=is_sound(assessment))
        return cls(memory, assessment.model, assessment.fit.noise, judge, searched=assessment.fit.count)

    @property
    def topology(self) -> int:
        return self.memory.recent.topology

    def assessed(self, memory: Memory) -> Assessment:
        return refit(self.model, self.noise, memory.committed().evidence(), self.topology)

    def refitted(self) -> tuple["Knowledge", bool]:
        """After a refit on all samples, and whether the older ones had to be given up."""
        before = self.memory
        tidy = replace(self, memory=before.committed())._tidied()
        assessment = tidy.assessed(tidy.memory)
        # More samples cannot bring back a rival that fewer have excluded.
        sound = assessment.consistent and (self.judge.trusted or is_sound(assessment))
        searched = self.searched
        if not sound and not self.drifting:
            if fresh := _from_recent(before, assessment):
                return fresh, True
            if self.judge.trusted or not 0 < searched < assessment.fit.count < 1.9 * searched:
                assessment, searched = reconsider(assessment), assessment.fit.count
                sound = is_sound(assessment)
        judge, follows = judge_of(assessment, trusted=sound or self.drifting), False
        if self.drifting and before.recent.weight and len(tidy.model.closed) == len(self.model.closed):
            recent = before.recent_evidence()
            followed = drifting(self.judge, recent)
            lag = predicted_cost(judge, recent) - followed.cost
            follows = not sound or lag > chi_square(assessment.model.parameter_count)
            judge = followed.judge if follows else judge
        model, noise = assessment.model, assessment.fit.noise
        return Knowledge(tidy.memory, model, noise, judge, follows, searched, self.doubtful), False

    def _tidied(self) -> "Knowledge":
        """Without the topologies that no segment has any more, and with a bounded number of old admittances."""
        topologies = sorted({self.topology, *(segment.topology for segment in self.memory.segments)})
        if len(topologies) == len(self.model.closed) and not any(
            s.pattern[-self.model.layout.n :].any() for s in self.memory.segments
        ):
            return self
        memory, model = self.memory.renumbered(topologies), replace(self.model, closed=self.model.closed[topologies])
        branches = model.branches
        seen = np.zeros(len(branches), bool)
        for segment in memory.segments:
            seen |= model.conducting(segment.topology, segment.pattern[-model.layout.n :]).any(axis=1)
        remembered = ~seen & branches.is_line
        centre = np.where(remembered[:, None, None], branches.y, branches.centre)
        tolerance = np.where(remembered, _REMEMBERED_TOLERANCE, branches.tolerance)
        model = replace(model, branches=replace(branches, centre=centre, tolerance=tolerance))
        spare = np.flatnonzero(~model.closed.any(axis=(0, 2)))[::-1].tolist()
        unwanted = [
            branch
            for rank, branch in enumerate(spare)
            if rank >= len(model.layout.network.buses)
            or sum(branches.pairs[newer] == branches.pairs[branch] for newer in spare[:rank]) >= _SPARE_VALUES_OF_A_LINE
        ]
        return replace(self, memory=memory, model=model.without(np.isin(np.arange(len(branches)), unwanted)))


def _from_recent(memory: Memory, whole: Assessment) -> Knowledge | None:
    """Knowledge from the recent samples alone, if they fit where all together do not: a fault has been mended, or the
    grid changed while no trusted model was watching."""
    if whole.consistent or not memory.segments or memory.recent.weight < 16:
        return None
    recent = Memory(replace(memory.recent, topology=0)).committed()
    evidence, layout = recent.evidence(), whole.model.layout
    excess = max(split.excess for split in whole.splits)
    if (excess * evidence[0].count < _MISFIT_GONE and whole.fit.variance_factor < 2) or wiring_problems(
        layout, evidence[0]
    ):
        return None
    assessment = learn(layout, evidence, thorough=False)
    return Knowledge.of(recent, assessment) if assessment.passes else None
