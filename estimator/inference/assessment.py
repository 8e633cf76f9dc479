"""A fit, with the verdicts on it: whether it explains the samples, and which lines it proves.

The verdicts rest on a lack-of-fit test (Draper and Smith) and on score tests for missing lines (Rao, 1948).
"""

from functools import cached_property

import numpy as np

from estimator.fit.lack_of_fit import NEGLIGIBLE, LackOfFit
from estimator.fit.residuals import Residuals
from estimator.fit.solver import Fit, optimise
from estimator.fit.variance_components import calibrate
from estimator.inference.noise_checks import exceeds_declared, is_absurd
from estimator.inference.score_tests import Trials, chords, promising_links, try_lines
from estimator.inference.states import LineStates
from estimator.measurement.noise import transient_errors
from estimator.measurement.octaves import BANDS
from estimator.network.layout import Link
from estimator.network.model import Model

_SUSPECTED_PAIRS = 16
# With fewer samples the residuals cannot be told from noise, so nothing is claimed.
_FEWEST_SAMPLES = 8


# Real meters and real lines depart from any model by a little, which widens the deviations and is no verdict. This is
# the χ² that they may add to each row: ten standard deviations of the noise.
_TOLERATED_IN_THE_FIELD = 100.0
# No instrument transformer or tap is this far off, so such a gain is a fault of the wiring or the declaration.
WILD_GAIN = 0.12


class Assessment:
    """The fit is first given the noise that it shows. While lines are `drifting`, that is not taken for noise."""

    def __init__(self, fit: Fit, topology: int, *, drifting: bool = False) -> None:
        self.fit = calibrate(fit, slowest_band=1 if drifting else BANDS)
        self.model, self.topology, self.drifting = self.fit.model, topology, drifting

    def of(self, model: Model) -> "Assessment":
        """Of another model, once that is fitted to the same samples."""
        return Assessment(optimise(self.fit.of(model), 15), self.topology, drifting=self.drifting)

    @cached_property
    def absent(self) -> list[Link]:
        """The declared lines that have never been in the model."""
        present = set(self.model.branches.line_links)
        return [link for link in self.model.layout.declared if link not in present]

    @cached_property
    def chords(self) -> dict[Link, int]:
        return chords(self.model, self.topology) if self.model.layout.network.blind else {}

    @cached_property
    def trials(self) -> Trials:
        """The absent lines, then the `chords`, then the other pairs of buses that the residuals point to most."""
        tried = [*self.absent, *self.chords]
        return try_lines(
            self.fit, tried + promising_links(self.fit, _SUSPECTED_PAIRS, [*self.model.active(self.topology), *tried])
        )

    @cached_property
    def states(self) -> LineStates:
        return LineStates(self.fit, self.trials, self.topology)

    @cached_property
    def missing_line(self) -> Link | None:
        """The line, not in the model, that the samples ask for most."""
        allowance = NEGLIGIBLE * self.fit.count
        gain = self.trials.gain * self.trials.significant(allowance)
        return self.trials.links[int(np.argmax(gain))] if gain.any() else None

    @cached_property
    def consistent(self) -> bool:
        return self.fits_its_lines and self.missing_line is None

    @cached_property
    def fits_its_lines(self) -> bool:
        """Whether nothing speaks against the model, unless it is a `missing_line`."""
        wild = (np.abs(self.model.gains - 1) > WILD_GAIN).any()
        if wild or (self.fit.count >= _FEWEST_SAMPLES and is_absurd(self._fastest)):
            return False
        return not any(map(self._is_a_misfit, self.fit.lack_of_fit))

    def _is_a_misfit(self, test: LackOfFit[Residuals]) -> bool:
        if self.fit.noise.white or test.noise_factor is None:
            return test.significant
        band = test.residuals.band
        if band.index == BANDS - 1:
            # It pools all slower octaves. Meters drift furthest in those where the signals do, which is no misfit.
            return False
        noise = self.fit.noise.of_band(band.index)
        # A slow band is given at least a faster one's noise, and what few rows leave over may be far below that.
        learnt = test.under(noise)
        if learnt.excess * min(learnt.noise_factor or 1, 1) <= _TOLERATED_IN_THE_FIELD:
            return False
        movement = np.linalg.norm(band.rows, axis=0) / np.sqrt(band.count)
        return test.under(noise + transient_errors(self.model.layout.channels, movement)).significant

    @cached_property
    def may_hide_misfit(self) -> bool:
        """Until there are three samples for each signal, a misfit can pass for extra noise."""
        return not self.fit.lack_of_fit[0].complete and exceeds_declared(self._fastest)

    @cached_property
    def _fastest(self) -> Residuals:
        """The heaviest statistics' fastest band, under the meters' own noise."""
        return self.fit.lack_of_fit[0].under(self.fit.noise.bands[0]).residuals

    @property
    def conclusive(self) -> bool:
        """Whether the model has been put to the test."""
        return self.fit.count >= _FEWEST_SAMPLES and not self.may_hide_misfit

    @property
    def passes(self) -> bool:
        """Whether it has been put to the test, and explains the samples."""
        return self.consistent and self.conclusive
