"""The state of method `ml` between samples, and the steps that keep it whole."""

from dataclasses import dataclass, field, replace

import numpy as np

from estimator.arrays import BoolArray, IntArray
from estimator.ml import gaps
from estimator.ml.assessment import Assessment
from estimator.ml.evidence import Evidence
from estimator.ml.knowledge import Knowledge
from estimator.ml.model import Layout
from estimator.ml.screen import Screen
from estimator.ml.warmup import first_assessment
from estimator.ml.window import Window
from estimator.results import Event

# Samples stay in the window, where runs of them are tested, until it holds this many.
WINDOW = 128
ANCHOR = 16
_REFIT_GROWTH, _SHORTEST_INTERVAL, _LONGEST_INTERVAL, _INTERVAL_IN_DOUBT = 0.5, 16, 16384, 1024


@dataclass(eq=False)
class Stream:
    """`window` holds the samples that have passed and are not yet in the memory; before the first fit, all of them.
    `suspects` await judgement. `anchor` is the operating point at which samples are screened. `debt` counts each
    channel's gaps. `age` counts the samples since the last change, and a refit is `due` at that age.
    """

    layout: Layout
    forgetting: float
    false_alarm_rate: float
    window: Window
    suspects: Window
    anchor: Window
    newest: Window
    debt: IntArray
    knowledge: Knowledge | None = None
    sudden: bool = True
    age: int = 0
    due: int = 0
    recent_since: float = 0.0
    doubted_since: float | None = None
    outliers: int = 0
    incomplete: int = 0
    blackout: bool = False
    _screen: Screen | None = field(default=None, repr=False)
    events: list[Event] = field(default_factory=list, repr=False)

    @classmethod
    def new(cls, layout: Layout, forgetting: float, false_alarm_rate: float) -> "Stream":
        empty = Window.empty(layout.n)
        return cls(layout, forgetting, false_alarm_rate, empty, empty, empty, empty, np.zeros(2 * layout.n, np.intp))

    def configure(self, forgetting: float, false_alarm_rate: float) -> None:
        if (forgetting, false_alarm_rate) != (self.forgetting, self.false_alarm_rate):
            self.flush()
            self.forgetting, self.false_alarm_rate, self._screen = forgetting, false_alarm_rate, None
            self.due = min(self.due, self.age + _SHORTEST_INTERVAL)

    def adopt(self, knowledge: Knowledge | None) -> None:
        self.knowledge, self._screen = knowledge, None

    def flush(self) -> None:
        if self.knowledge is not None and len(self.window):
            if not self.knowledge.memory.recent.weight:
                self.recent_since = float(self.window.t[0])
            memory = self.knowledge.memory.absorbing(self.window.values, self.forgetting)
            self.knowledge, self.window = replace(self.knowledge, memory=memory), self.window[:0]

    @property
    def known(self) -> Knowledge:
        assert self.knowledge is not None
        return self.knowledge

    @property
    def pattern(self) -> BoolArray:
        return self.known.memory.recent.pattern

    @property
    def screen(self) -> Screen:
        if self._screen is None:
            known = self.pattern[: 2 * self.layout.n]
            anchor = Evidence(self.anchor.values * known, len(self.anchor), known, self.known.topology)
            self._screen = Screen(self.known.judge, anchor, self.false_alarm_rate, one_sample=True)
        return self._screen

    def screen_on(self, samples: Window) -> Screen:
        return Screen(self.known.judge, samples.evidence(self.known.topology), self.false_alarm_rate)

    def assess(self) -> Assessment | None:
        """A fit of everything but the suspects. It changes no state."""
        if self.knowledge is not None:
            return self.knowledge.assessed(self.knowledge.memory.absorbing(self.window.values, self.forgetting))
        return (
            first_assessment(self.layout, self.window.samples, self.false_alarm_rate)[0] if len(self.window) else None
        )

    def restart(self, samples: Window, pattern: BoolArray) -> None:
        """Begin a new stretch of the stream with these samples, which the present judge explains."""
        self.debt = gaps.fresh_debt(heard(pattern))
        self.anchor_at(samples.padded())
        self.age, self.doubted_since = 0, None
        self.admit(samples)
        self.refit()

    def anchor_at(self, samples: Window) -> None:
        self.anchor, self._screen = samples[-ANCHOR:], None

    def conformed(self, sample: Window) -> Window | None:
        """The sample with the usual channels, its gaps filled in. If they cannot be, it is dropped."""
        n = self.layout.n
        known, dead = self.pattern[: 2 * n], np.append(self.pattern[2 * n :], np.zeros(n, bool))
        values, missing = sample.values[0] * (known & ~dead), known & ~dead & ~sample.measured[0]
        if missing.any():
            values = self.screen.filled(values, missing, float(sample.t[0])) if self.known.judge.trusted else None
            if values is None:
                self.incomplete += 1
                return None
        return Window(sample.t, values[None], (known & ~missing)[None])

    def admit(self, samples: Window) -> None:
        """Take samples that have been judged together."""
        regular = samples.follows(self.pattern)
        for index in np.flatnonzero(~regular):
            if conformed := self.conformed(samples[index : index + 1]):
                self.window += conformed
        self.window += samples[regular]
        self.newest, self.age = samples[-1:], self.age + len(samples)
        self.flush()

    def refit(self) -> None:
        trusted = self.known.judge.trusted
        knowledge, given_up = self.known.refitted()
        self.adopt(knowledge)
        if given_up:
            self.age = round(knowledge.judge.count)
            if trusted:
                self.events.append(Event("change_unlocated", self.recent_since, float(self.newest.t[0])))
        longest = _LONGEST_INTERVAL if knowledge.judge.trusted else _INTERVAL_IN_DOUBT
        if self.forgetting < 1:
            longest = min(longest, int(0.5 / (1 - self.forgetting)))
        self.due = self.age + max(min(int(_REFIT_GROWTH * self.age), longest), _SHORTEST_INTERVAL, self.layout.n)


def heard(pattern: BoolArray) -> BoolArray:
    """The channels whose meters report. A dead node's current is left out of a pattern, but is not silent."""
    n = len(pattern) // 3
    return pattern[: 2 * n] | np.tile(pattern[2 * n :], 2)
