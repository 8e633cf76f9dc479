"""What has been learnt of a modelled feeder so far, and the steps that renew it."""

from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import BoolArray
from estimator.inference.assessment import WILD_GAIN
from estimator.measurement.frames import Availability, Frames
from estimator.measurement.memory import Memory, Segment
from estimator.modelled.feeder import Feeder, Response
from estimator.modelled.fit import Fit, NormalSums, Posterior, fitted
from estimator.modelled.noise import LearntNoise
from estimator.modelled.operating_point import OperatingPoint

# Real meters and real lines depart from any model by a little, which widens the deviations and is no verdict. Beyond
# ten standard deviations of the noise, in variance, the model is wrong.
_TOLERATED_EXCESS = 100.0


@dataclass(frozen=True, eq=False)
class Learnt:
    """The `memory` holds the samples of the state in force, and `earlier` is what all other states have taught.

    `consistent` is the last fit's verdict. The samples have set the states of the `observed` elements, and a change
    could not be placed among the `doubtful` ones.
    """

    response: Response
    posterior: Posterior
    noise: LearntNoise
    earlier: NormalSums
    memory: Memory
    consistent: bool = True
    observed: frozenset[int] = frozenset()
    doubtful: frozenset[int] = frozenset()

    @classmethod
    def from_records(cls, feeder: Feeder, reporting: BoolArray, interval: float) -> "Learnt":
        posterior = Posterior.prior(feeder)
        response = Response(feeder, feeder.circuit.recorded, posterior.values)
        memory = Memory(Segment.empty(0, availability(response, reporting)), interval)
        return cls(response, posterior, LearntNoise.declared(feeder.network), NormalSums.none(feeder), memory)

    def point(self, frames: Frames, reporting: BoolArray) -> OperatingPoint:
        """At the mean of these samples."""
        noise = self.noise.spectrum.of_band(0)
        return OperatingPoint(self.response, self.posterior, noise, frames.mean(), read_in(frames) & reporting)

    def fit(self, *, revise_classes: bool = False) -> Fit:
        statistics = self.memory.committed().statistics()
        return fitted(
            self.response, self.posterior, self.noise, self.earlier, statistics, revise_classes=revise_classes
        )

    def refitted(self, fit: Fit) -> "Learnt":
        learnt = replace(self, response=fit.response, posterior=fit.posterior, noise=fit.noise)
        return replace(learnt, memory=self.memory.committed(), consistent=is_consistent(fit))

    def folded(self) -> "Learnt":
        """With the memory's samples among the earlier ones, unless they contradict the model."""
        fit = self.fit()
        if is_consistent(fit):
            return replace(self.refitted(fit), earlier=self.earlier + fit.present).emptied()
        return replace(self, noise=fit.noise).forgetful()

    def forgetful(self) -> "Learnt":
        """As if the memory's samples had never come."""
        emptied = self.emptied()
        return emptied.refitted(emptied.fit())

    def emptied(self) -> "Learnt":
        return replace(self, memory=replace(self.memory.without_recent(), segments=()))

    def under(self, response: Response, reporting: BoolArray) -> "Learnt":
        """Ready for samples of these channels. The memory must be empty unless the state stays the same."""
        return replace(self, response=response, memory=self.memory.committed(0, availability(response, reporting)))


def is_consistent(fit: Fit) -> bool:
    return fit.excess < _TOLERATED_EXCESS and bool((np.abs(fit.posterior.gains - 1) < WILD_GAIN).all())


def availability(response: Response, reporting: BoolArray) -> Availability:
    """A dead channel tells the fit nothing."""
    return Availability(response.live(reporting), np.zeros(len(reporting), bool))


def read_in(frames: Frames) -> BoolArray:
    """The channels that any of these samples has measured. The current at a dead node is known to be zero."""
    return np.asarray((frames.measured | frames.deenergised).any(axis=0))
