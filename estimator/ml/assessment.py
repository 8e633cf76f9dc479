"""A fit, with the verdicts on it: whether it explains the samples, and which lines it proves."""

from functools import cached_property

import numpy as np

from estimator.ml.calibration import calibrate, exceeds_declared
from estimator.ml.candidates import Trials, chords, promising_pairs, try_lines
from estimator.ml.fit import Fit
from estimator.ml.misfit import NEGLIGIBLE, Split
from estimator.ml.model import Pair
from estimator.ml.states import LineStates

_SUSPECTED_PAIRS = 16
# With fewer samples the residuals cannot be told from noise, so nothing is claimed.
_FEWEST_SAMPLES = 8


class Assessment:
    def __init__(self, fit: Fit, topology: int) -> None:
        self.fit, self.split = calibrate(fit)
        self.model, self.topology = self.fit.model, topology

    @cached_property
    def absent(self) -> list[Pair]:
        """The declared lines that have never been in the model."""
        present = set(self.model.branches.pairs)
        return [pair for pair in self.model.layout.declared if pair not in present]

    @cached_property
    def chords(self) -> dict[Pair, int]:
        return chords(self.model, self.topology) if self.model.layout.network.blind else {}

    @cached_property
    def trials(self) -> Trials:
        """The absent lines, then the `chords`, then the other pairs of buses that the residuals point to most."""
        tried = [*self.absent, *self.chords]
        return try_lines(
            self.fit, tried + promising_pairs(self.fit, _SUSPECTED_PAIRS, [*self.model.active(self.topology), *tried])
        )

    @cached_property
    def states(self) -> LineStates:
        return LineStates(self.fit, self.trials, self.topology)

    @cached_property
    def missing_line(self) -> Pair | None:
        """The line, not in the model, that the samples ask for most."""
        gain = self.trials.gain * self.trials.significant(NEGLIGIBLE * self.fit.count)
        return self.trials.pairs[int(np.argmax(gain))] if gain.any() else None

    @cached_property
    def splits(self) -> list[Split]:
        return [self.split, *(Split(residuals, self.model.layout.network) for residuals in self.fit.residuals[1:])]

    @cached_property
    def consistent(self) -> bool:
        return not any(split.misfit for split in self.splits) and self.missing_line is None

    @cached_property
    def may_hide_misfit(self) -> bool:
        """Until there are three samples for each signal, a misfit can pass for extra noise."""
        return not self.split.complete and exceeds_declared(self.fit, self.split)

    @property
    def conclusive(self) -> bool:
        """Whether the model has been put to the test."""
        return self.fit.count >= _FEWEST_SAMPLES and not self.may_hide_misfit

    @property
    def passes(self) -> bool:
        """Whether it has been put to the test, and explains the samples."""
        return self.consistent and self.conclusive
