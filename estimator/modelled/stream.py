"""The state of a modelled feeder between samples, and the steps that keep it whole."""

from dataclasses import dataclass, field, replace

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, IntArray
from estimator.measurement.frames import Frames
from estimator.measurement.health import MeterHealth
from estimator.measurement.repeats import Fingerprints
from estimator.modelled.feeder import Feeder, Response
from estimator.modelled.learnt import Learnt
from estimator.modelled.screen import Screen
from estimator.network.circuit import Switching
from estimator.results import Event

# A PMU's filter spreads a step over this long, and a mean over as long again is taken on either side of it.
_SETTLING_SECONDS, _MOST_SETTLING, _FEWEST_IN_A_MEAN = 0.1, 24, 2
_STATES_REMEMBERED = 256
_SPACING_OF_HELD_SAMPLES = 16


@dataclass(eq=False)
class Stream:
    """A sample that passes the screen goes through the `window` into what is `learnt`. Before the first fit the window
    holds them all. From one that fails on, they wait in `quarantine`, if `patient` until they have lasted.

    `baseline` are the last samples to have passed, and `arrived` the last to have come. The screen is made for the
    readings of `screened`. `age` counts the samples that have passed: the state is checked and the screen renewed at
    `review_age`, and a refit is due at `refit_age`. `past` has the time at which each earlier state ended.
    Samples that came `late` wait there with the channels that were given before. What was `inherited` from another
    declaration stands in for the records until the first fit.
    """

    feeder: Feeder
    forgetting: float
    false_alarm_rate: float
    health: MeterHealth
    gap_scores: IntArray
    reporting: BoolArray
    window: Frames
    quarantine: Frames
    baseline: Frames
    arrived: Frames
    screened: Frames
    fingerprints: Fingerprints = field(default_factory=Fingerprints)
    learnt: Learnt | None = None
    past: list[tuple[float, Switching]] = field(default_factory=list)
    late: dict[float, tuple[ComplexArray, BoolArray]] = field(default_factory=dict)
    inherited: Learnt | None = None
    patient: bool = False
    slow_loads: bool = False
    age: int = 0
    review_age: int = 0
    refit_age: int = 0
    outliers: int = 0
    incomplete: int = 0
    blackout: bool = False
    events: list[Event] = field(default_factory=list, repr=False)
    _screen: Screen | None = field(default=None, repr=False)

    @classmethod
    def new(cls, feeder: Feeder, forgetting: float, false_alarm_rate: float) -> "Stream":
        channels = feeder.layout.channels
        health, scores, empty = MeterHealth.new(channels), np.zeros(len(channels), np.intp), Frames.empty(len(channels))
        return cls(
            feeder,
            forgetting,
            false_alarm_rate,
            health,
            scores,
            feeder.layout.informative,
            empty,
            empty,
            empty,
            empty,
            empty,
        )

    @property
    def known(self) -> Learnt:
        assert self.learnt is not None
        return self.learnt

    def first_guess(self, interval: float) -> Learnt:
        """What is known before any sample."""
        learnt = Learnt.from_records(self.feeder, self.reporting, interval)
        if (old := self.inherited) is None:
            return learnt
        learnt = replace(old, memory=learnt.memory, noise=learnt.noise)
        return learnt.under(Response(self.feeder, old.response.switching, old.posterior.values), self.reporting)

    @property
    def interval(self) -> float:
        return self.known.memory.interval

    @property
    def settling(self) -> int:
        """The samples that a step may be spread over, before the first that shows all of it."""
        return min(round(_SETTLING_SECONDS / self.interval), _MOST_SETTLING)

    @property
    def mean_length(self) -> int:
        return max(self.settling, _FEWEST_IN_A_MEAN)

    @property
    def screen(self) -> Screen:
        if self._screen is None:
            lag = np.array([(self.settling + 1) * self.interval])
            noise, movement = self.known.noise.of_jump(np.zeros(1), lag, self.interval)
            point = self.known.point(self.screened, self.reporting)
            self._screen = Screen(point, noise, movement, self.false_alarm_rate)
        return self._screen

    def adopt(self, learnt: Learnt | None, screened: Frames) -> None:
        self.learnt, self.screened, self._screen = learnt, screened, None

    def remember(self, samples: Frames) -> None:
        """As the baseline's newest."""
        self.baseline = (self.baseline + samples).last(self.settling + self.mean_length + 1)

    def admit(self, samples: Frames) -> None:
        """Those that lack a channel are of no use to the statistics."""
        whole = np.asarray((samples.known | samples.deenergised | ~self.reporting).all(axis=1))
        self.window += samples if whole.all() else samples[whole]
        self.age, self.incomplete = self.age + len(samples), self.incomplete + int((~whole).sum())

    def flush(self, keeping: int = 0) -> None:
        """The last few may yet prove to be the start of a step."""
        leaving = max(len(self.window) - keeping, 0)
        self.learnt, self.window = self.with_samples(self.window[:leaving]), self.window[leaving:]

    def with_samples(self, samples: Frames) -> Learnt:
        known, samples = self.known, fit_to_count(samples, self.known.memory.interval)
        if self.forgetting < 1:
            known = replace(known, earlier=known.earlier * self.forgetting ** int(samples.fresh.sum()))
        return replace(known, memory=known.memory.absorbing(samples, self.forgetting))

    def take_quarantined(self) -> Frames:
        frames, self.quarantine, self.patient = self.quarantine, self.quarantine[:0], False
        return frames

    def end_state(self, t: float) -> None:
        self.past = [*self.past, (t, self.known.response.switching)][-_STATES_REMEMBERED:]


def fit_to_count(samples: Frames, interval: float) -> Frames:
    """The whole samples, and those with held readings only where no other is near.

    A held reading lags behind the loads, so its error follows the signal and would bias every impedance. Between
    samples that are far apart, the lag is a small part of the movement.
    """
    held = np.asarray(samples.filled.any(axis=1))
    if not held.any():
        return samples
    kept, whole = ~held, samples.t[~held]
    last = -np.inf
    for index in np.flatnonzero(held).tolist():
        t = samples.t[index]
        if min(t - last, np.abs(whole - t).min(initial=np.inf)) > _SPACING_OF_HELD_SAMPLES * interval:
            kept[index], last = True, t
    return samples[kept]
