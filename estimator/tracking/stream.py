"""The state of method `ml` between samples, and the steps that keep it whole."""

from dataclasses import dataclass, field, replace

import numpy as np

from estimator.arrays import IntArray
from estimator.detection.classification import Quarantine
from estimator.detection.monitor import Monitor
from estimator.detection.reconciliation import reconciled
from estimator.detection.runs import LONGEST_JUMP, RunTests
from estimator.inference.assessment import Assessment
from estimator.measurement.dropouts import first_gap_scores, loads_move_slowly
from estimator.measurement.frames import Availability, Frames
from estimator.measurement.health import MeterHealth
from estimator.measurement.memory import Memory, usual_interval
from estimator.measurement.repeats import Fingerprints
from estimator.measurement.statistics import Statistics
from estimator.network.layout import Layout
from estimator.results import Event
from estimator.tracking.learnt import Learnt
from estimator.tracking.warmup import first_assessment, first_samples

_LINEARISATION_SAMPLES = 16
# A refit is due when the samples since the last change have grown by this share, within these bounds.
_REFIT_GROWTH, _SHORTEST_INTERVAL, _LONGEST_INTERVAL, _INTERVAL_IN_DOUBT = 0.5, 16, 16384, 1024
# Where noise lingers a refit costs several times more, and tests of jumps hardly rest on it. So past this age it is
# made less often. A read makes a fit of its own.
_LAZY_FROM = 100
# Less often still while the samples since a change are under this share of all, since they hardly move the lines.
_SLIGHT_SHARE, _GROWTH_WHILE_SLIGHT = 0.125, 3.0


@dataclass(eq=False)
class Stream:
    """A sample goes through the `window`, where runs of samples are tested, into the memory of what is `learnt`.
    Before the first fit the window holds them all. One that fails a test waits in `quarantine`.

    `flushed` are the last samples to have left the window, `arrived` the last to have come at all, and `newest` the
    last to have passed. The tests are made at the `linearisation_point`. `age` counts the samples since the last
    change, and a refit is `due` at that age. The samples since the last refit began at `recent_since`, and those since
    `doubted_since` were given up on a faint suspicion.
    """

    layout: Layout
    forgetting: float
    false_alarm_rate: float
    health: MeterHealth
    gap_scores: IntArray
    quarantine: Quarantine
    window: Frames
    flushed: Frames
    arrived: Frames
    newest: Frames
    linearisation_point: Frames
    fingerprints: Fingerprints = field(default_factory=Fingerprints)
    learnt: Learnt | None = None
    slow_loads: bool = False
    age: int = 0
    due: int = 0
    recent_since: float = 0.0
    doubted_since: float | None = None
    outliers: int = 0
    incomplete: int = 0
    blackout: bool = False
    events: list[Event] = field(default_factory=list, repr=False)
    _run_tests: RunTests | None = field(default=None, repr=False)

    @classmethod
    def new(cls, layout: Layout, forgetting: float, false_alarm_rate: float) -> "Stream":
        empty, health = Frames.empty(len(layout.channels)), MeterHealth.new(layout.channels)
        scores = np.zeros(len(layout.channels), np.intp)
        return cls(
            layout, forgetting, false_alarm_rate, health, scores, Quarantine(empty), empty, empty, empty, empty, empty
        )

    def configure(self, forgetting: float, false_alarm_rate: float) -> None:
        if (forgetting, false_alarm_rate) != (self.forgetting, self.false_alarm_rate):
            self.flush()
            self.forgetting, self.false_alarm_rate, self._run_tests = forgetting, false_alarm_rate, None
            self.due = min(self.due, self.age + _SHORTEST_INTERVAL)

    @property
    def known(self) -> Learnt:
        assert self.learnt is not None
        return self.learnt

    @property
    def availability(self) -> Availability:
        return self.known.memory.recent.availability

    @property
    def interval(self) -> float:
        return self.learnt.memory.interval if self.learnt else usual_interval(self.window.t)

    @property
    def run_tests(self) -> RunTests:
        if self._run_tests is None:
            known, point = self.availability.known, self.linearisation_point
            shaped = replace(point, values=point.values * known, measured=np.broadcast_to(known, point.values.shape))
            statistics = Statistics.of(shaped.only_measured(), self.known.topology)
            statistics = replace(statistics, availability=self.availability)
            self._run_tests = RunTests(self.known.reference, statistics, self.false_alarm_rate)
        return self._run_tests

    def monitor(self, leaving_out: int = 0) -> Monitor:
        """With the samples that have passed as its baseline, less the last few."""
        baseline = self.flushed + self.window[: len(self.window) - leaving_out]
        known = self.known
        return Monitor(known.reference, known.topology, baseline, self.interval, self.slow_loads, self.false_alarm_rate)

    def adopt(self, learnt: Learnt | None) -> None:
        self.learnt, self._run_tests = learnt, None

    def remember(self, memory: Memory) -> None:
        self.adopt(replace(self.known, memory=memory))

    def linearise_at(self, samples: Frames) -> None:
        point = samples.last(_LINEARISATION_SAMPLES)
        self.linearisation_point, self._run_tests = replace(point, filled=point.filled & False), None

    def flush(self) -> None:
        if self.learnt is not None and len(self.window):
            if not self.learnt.memory.recent.weight:
                self.recent_since = float(self.window.t[0])
            self.learnt = replace(self.learnt, memory=self.learnt.memory.absorbing(self.window, self.forgetting))
            self.flushed, self.window = (self.flushed + self.window).last(LONGEST_JUMP), self.window[:0]

    def take_quarantined(self) -> Frames:
        frames, self.quarantine = self.quarantine.frames, Quarantine(self.quarantine.frames[:0])
        return frames

    def assess(self) -> Assessment | None:
        """A fit of everything but the quarantine. It changes no state."""
        if self.learnt is not None:
            return self.learnt.assessed(self.learnt.memory.absorbing(self.window, self.forgetting))
        samples = first_samples(self.layout, self.window)
        return first_assessment(self.layout, samples, self.false_alarm_rate)[0] if len(samples) else None

    def restart(self, samples: Frames) -> None:
        """Begin a new stretch of the stream with these samples, which the present reference model explains."""
        was_steady = self._refits_lazily and self.age >= _LAZY_FROM
        self.gap_scores = first_gap_scores(self.availability.reporting)
        self.linearise_at(samples.padded())
        self.age, self.doubted_since, self.flushed = 0, None, samples[:0]
        if not any(segment.matches(self.known.memory.recent) for segment in self.known.memory.segments):
            # Even a replay is all that there is of a state that the memory lacks.
            samples = replace(samples, fresh=np.ones(len(samples), bool))
        self.admit(samples)
        memory = self.known.memory
        if not any(s.weight and s.topology == memory.recent.topology for s in (memory.recent, *memory.segments)):
            # Each sample lacked other channels, and the model could fill in none. A fit needs at least one.
            alike = samples.grouped()[0]
            self.remember(memory.committed(availability=alike.usual_availability()))
            self.gap_scores = first_gap_scores(self.availability.reporting)
            self.incomplete -= len(alike)
            self.admit(alike)
        if was_steady:
            # So few samples add nothing to the explanation that has fitted them, and its event need not wait.
            self.remember(self.known.memory.committed())
            self._schedule_refit()
        else:
            self.refit()

    def conformed(self, sample: Frames) -> Frames | None:
        """The sample with the usual channels, its gaps drawn from the model. If they cannot be, it is dropped."""
        known, deenergised = self.availability.known, self.availability.deenergised
        wanted = known & ~deenergised
        values, missing = sample.values[0] * wanted, wanted & ~sample.known[0]
        if missing.any():
            trusted = self.known.reference.trusted
            drawn = self.run_tests.of_length(1).filled(values, missing, float(sample.t[0])) if trusted else None
            if drawn is None:
                self.incomplete += 1
                return None
            values = drawn
        filled = wanted & ~sample.measured
        return Frames(sample.t, values[None], known & ~filled, filled, deenergised[None], sample.fresh)

    def reconciled(self, samples: Frames) -> Frames:
        """Samples that are to follow the window, with their held readings moved to where the model puts them."""
        if not (self.slow_loads and samples.filled.any()):
            return samples
        usual_steps = (self.flushed or self.linearisation_point).usual_steps()
        return reconciled(self.run_tests.of_length(1), self.flushed + self.window, samples, usual_steps)

    def admit(self, samples: Frames) -> None:
        """Take samples that have been classified together."""
        for index, regular in enumerate(samples.have(self.availability)):
            sample = samples[index : index + 1]
            if conformed := sample if regular else self.conformed(sample):
                self.window += self.reconciled(conformed)
        self.newest, self.age = samples.last(1), self.age + len(samples)
        self.flush()

    def refit(self) -> None:
        trusted, memory = self.known.reference.trusted, self.known.memory
        if len(self.flushed) >= _LINEARISATION_SAMPLES:
            self.slow_loads = loads_move_slowly(self.layout.channels, self.flushed, so_far=self.slow_loads)
            self.remember(replace(memory, interval=usual_interval(self.flushed.t)))
        learnt, given_up = self.known.refitted()
        self.adopt(learnt)
        if given_up:
            self.age = round(learnt.reference.count)
            if trusted:
                self.events.append(Event("change_unlocated", self.recent_since, float(self.newest.t[0])))
        self._schedule_refit()

    @property
    def _refits_lazily(self) -> bool:
        return self.known.reference.trusted and not self.known.noise.white

    def _schedule_refit(self) -> None:
        reference = self.known.reference
        growth, longest = _REFIT_GROWTH, _LONGEST_INTERVAL if reference.trusted else _INTERVAL_IN_DOUBT
        if self._refits_lazily and self.age < _SLIGHT_SHARE * reference.count:
            growth = _GROWTH_WHILE_SLIGHT
        elif self._refits_lazily and self.age >= _LAZY_FROM:
            growth, longest = 2 * growth, 4 * longest
        if self.forgetting < 1:
            longest = min(longest, int(0.5 / (1 - self.forgetting)))
        self.due = self.age + max(min(int(growth * self.age), longest), _SHORTEST_INTERVAL, self.layout.n)
