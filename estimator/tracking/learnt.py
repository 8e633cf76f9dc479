"""What has been learnt so far: the memory, its last fit and the reference model, and the refits that renew them.

Each refit relinearises on the sufficient statistics, so no early error is locked in as in an extended Kalman filter
(Jazwinski, 1970).
"""

from dataclasses import dataclass, replace

import numpy as np

from estimator.detection.hypotheses import drifting, predicted_cost
from estimator.detection.residual_test import ReferenceModel
from estimator.fit.quantiles import chi_square
from estimator.inference.assessment import Assessment
from estimator.inference.wiring import wiring_problems
from estimator.measurement.memory import Memory
from estimator.measurement.noise import Spectrum
from estimator.network.branches import Kind
from estimator.network.layout import Link
from estimator.network.model import Model
from estimator.topology.selection import is_sound, learn, reconsider, refit

# A line whose samples are forgotten keeps its last admittance as a prior of this relative width.
_REMEMBERED_TOLERANCE = 0.05
_SPARE_VALUES_OF_A_LINE = 2
# Recent samples replace the older ones only if the old misfit would have added this much χ² to them.
_MISFIT_GONE = 2000
_NOISIER = 10


@dataclass(frozen=True, eq=False)
class Learnt:
    """`model` and `noise` are the last fit of the `memory`. While the lines are `drifting`, the
    `reference` follows the newest samples instead.

    `searched` is the memory's weight when other starts and other lines were last tried. `doubtful` are the lines
    among which a change could not be placed.
    """

    memory: Memory
    model: Model
    noise: Spectrum
    reference: ReferenceModel
    drifting: bool = False
    searched: float = 0.0
    doubtful: frozenset[Link] = frozenset()

    @classmethod
    def of(cls, memory: Memory, assessment: Assessment) -> "Learnt":
        reference = reference_of(assessment, trusted=is_sound(assessment))
        return cls(memory, assessment.model, assessment.fit.noise, reference, searched=assessment.fit.count)

    @property
    def topology(self) -> int:
        return self.memory.recent.topology

    def assessed(self, memory: Memory) -> Assessment:
        return refit(self.model, self.noise, memory.committed().statistics(), self.topology, drifting=self.drifting)

    def refitted(self) -> tuple["Learnt", bool]:
        """After a refit on all samples, and whether the older ones had to be given up."""
        before = self.memory
        tidy = replace(self, memory=before.committed())._tidied()
        assessment = tidy.assessed(tidy.memory)
        # More samples cannot bring back a rival that fewer have excluded.
        sound = assessment.consistent and (self.reference.trusted or is_sound(assessment))
        searched = self.searched
        if not sound and not self.drifting:
            if fresh := _from_recent(before, assessment, self.noise):
                return fresh, True
            if self.reference.trusted or not 0 < searched < assessment.fit.count < 1.9 * searched:
                assessment, searched = reconsider(assessment), assessment.fit.count
                sound = is_sound(assessment)
        reference, follows = reference_of(assessment, trusted=sound or self.drifting), False
        comparable = assessment.fit.noise.white and len(tidy.model.closed) == len(self.model.closed)
        if self.drifting and before.recent.weight and comparable:
            recent = before.recent_statistics()
            followed = drifting(self.reference, recent)
            lag = predicted_cost(reference, recent) - followed.cost
            follows = not sound or lag > chi_square(assessment.model.parameter_count)
            reference = followed.reference if follows else reference
        model, noise = assessment.model, assessment.fit.noise
        return Learnt(tidy.memory, model, noise, reference, follows, searched, self.doubtful), False

    def _tidied(self) -> "Learnt":
        """Without the topologies that no segment has any more, and with a bounded number of old admittances."""
        topologies = sorted({self.topology, *(segment.topology for segment in self.memory.segments)})
        any_dead = any(segment.availability.deenergised.any() for segment in self.memory.segments)
        if len(topologies) == len(self.model.closed) and not any_dead:
            return self
        memory, model = self.memory.renumbered(topologies), replace(self.model, closed=self.model.closed[topologies])
        branches = model.branches
        seen = np.zeros(len(branches), bool)
        for segment in memory.segments:
            deenergised = model.layout.channels.at_nodes(segment.availability.deenergised)
            seen |= model.conducting(segment.topology, deenergised).any(axis=1)
        remembered = ~seen & branches.is_line
        centre = np.where(remembered[:, None, None], branches.y, branches.centre)
        tolerance = np.where(remembered, _REMEMBERED_TOLERANCE, branches.tolerance)
        model = replace(model, branches=replace(branches, centre=centre, tolerance=tolerance))
        unused = np.asarray(~model.closed.any(axis=(0, 2)))
        spare = np.flatnonzero(unused & branches.is_line)[::-1].tolist()
        unwanted = [
            branch
            for rank, branch in enumerate(spare)
            if rank >= len(model.layout.network.buses)
            or sum(branches.links[newer] == branches.links[branch] for newer in spare[:rank]) >= _SPARE_VALUES_OF_A_LINE
        ]
        for link in set(branches.links):
            unwanted += [end for end in branches.at(link, Kind.CHARGING)[:-2] if unused[end]]
        return replace(self, memory=memory, model=model.without(np.isin(np.arange(len(branches)), unwanted)))


def reference_of(assessment: Assessment, *, trusted: bool) -> ReferenceModel:
    fit = assessment.fit
    scale = max(fit.variance_factor, 1)
    return ReferenceModel(fit.model, fit.noise * scale, fit.normal_equations[0] / scale, fit.count, trusted)


def _from_recent(memory: Memory, whole: Assessment, noise: Spectrum) -> Learnt | None:
    """What the recent samples alone teach, if they fit where all together do not: a fault has been mended, or the
    grid changed while no trusted model was watching."""
    if whole.consistent or not memory.segments or memory.recent.weight < 16:
        return None
    recent = Memory(replace(memory.recent, topology=0), memory.interval).committed()
    statistics, layout = recent.statistics(), whole.model.layout
    if _would_hardly_show(whole, statistics[0].count) or wiring_problems(layout, statistics[0]):
        return None
    assessment = learn(layout, statistics, thorough=False)
    # Samples from both sides of the change would fit too, but only by taking the meters for far noisier than before.
    fastest = assessment.fit.residuals[0].under(noise.bands[0])
    as_quiet = fastest.cost < _NOISIER * fastest.count * fastest.dimension
    return Learnt.of(recent, assessment) if assessment.passes and as_quiet else None


def _would_hardly_show(whole: Assessment, count: float) -> bool:
    """Whether so many samples could pass only because they are too few to show the misfit of the whole."""
    fit = whole.fit
    if fit.noise.white:
        return max(test.excess for test in fit.lack_of_fit) * count < _MISFIT_GONE and fit.variance_factor < 2
    return whole.fits_its_lines and bool(whole.trials.gain.max() * count / fit.count < _MISFIT_GONE)
