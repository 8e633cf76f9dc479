"""Method `ml` as a stream: judge each sample, absorb it, and refit on a schedule.

Everything here is scheduled by sample count, so the outcome does not depend on how the samples were batched.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, IntArray, RealArray
from estimator.ml import gaps
from estimator.ml.announcements import announce
from estimator.ml.assessment import Assessment
from estimator.ml.changes import Finding, Verdict, explain
from estimator.ml.evidence import Evidence
from estimator.ml.knowledge import Knowledge
from estimator.ml.memory import Memory, Segment
from estimator.ml.model import Layout
from estimator.ml.screen import Screen
from estimator.ml.warmup import WARMUP, first_assessment
from estimator.ml.window import Window
from estimator.results import Event

# Samples stay in the window, where runs of them are tested, until it holds this many.
WINDOW = 128
MOST_SUSPECTS = 256
# An oddity that fits no line counts when it has lasted this long. A five-cycle fault spans ten samples at 120 a second.
LASTING_SAMPLES, LASTING_SECONDS = 16, 0.5
# A change that stands out within this many samples is sudden.
_SUDDEN_RUN = 4
# The numbers of suspects at which they are weighed again, unless something new has happened.
_REVIEWS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, MOST_SUSPECTS)
_ANCHOR = 16
_REFIT_GROWTH, _SHORTEST_INTERVAL, _LONGEST_INTERVAL, _INTERVAL_IN_DOUBT = 0.5, 16, 4096, 1024


@dataclass(eq=False)
class Tracker:
    """The whole state of the stream.

    `window` holds the samples that have passed and are not yet in the memory; before the first fit, all of them.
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
    _events: list[Event] = field(default_factory=list, repr=False)

    @classmethod
    def new(cls, layout: Layout, forgetting: float, false_alarm_rate: float) -> "Tracker":
        empty = Window.empty(layout.n)
        return cls(layout, forgetting, false_alarm_rate, empty, empty, empty, empty, np.zeros(2 * layout.n, np.intp))

    def update(self, t: RealArray, samples: ComplexArray) -> list[Event]:
        arrived = Window.of(t, samples)
        live = (arrived.values[:, : self.layout.n] != 0).any(axis=1)
        self.blackout = not live[-1]
        self._take(arrived if live.all() else arrived[live])
        events, self._events = self._events, []
        return events

    def _take(self, arrived: Window) -> None:
        while len(arrived):
            if self.knowledge is None:
                taken = self._warm_up(arrived)
            elif len(self.suspects):
                taken = self._deliberate(arrived[:1])
            else:
                taken = self._watch(arrived[: max(min(WINDOW - len(self.window), self.due - self.age), 1)])
            arrived = arrived[taken:]
            self._keep_schedule()

    def assess(self) -> Assessment | None:
        """A fit of everything but the suspects. It changes no state."""
        if self.knowledge is not None:
            return self.knowledge.assessed(self.knowledge.memory.absorbing(self.window.values, self.forgetting))
        return (
            first_assessment(self.layout, self.window.samples, self.false_alarm_rate)[0] if len(self.window) else None
        )

    def configure(self, forgetting: float, false_alarm_rate: float) -> None:
        if (forgetting, false_alarm_rate) != (self.forgetting, self.false_alarm_rate):
            self.flush()
            self.forgetting, self.false_alarm_rate, self._screen = forgetting, false_alarm_rate, None
            self.due = min(self.due, self.age + _SHORTEST_INTERVAL)

    def adopt(self, knowledge: Knowledge) -> None:
        self.knowledge, self._screen = knowledge, None

    def flush(self) -> None:
        if self.knowledge is not None and len(self.window):
            if not self.knowledge.memory.recent.weight:
                self.recent_since = float(self.window.t[0])
            memory = self.knowledge.memory.absorbing(self.window.values, self.forgetting)
            self.knowledge, self.window = replace(self.knowledge, memory=memory), self.window[:0]

    @property
    def _known(self) -> Knowledge:
        assert self.knowledge is not None
        return self.knowledge

    @property
    def _pattern(self) -> BoolArray:
        return self._known.memory.recent.pattern

    @property
    def screen(self) -> Screen:
        if self._screen is None:
            known = self._pattern[: 2 * self.layout.n]
            anchor = Evidence(self.anchor.values * known, len(self.anchor), known, self._known.topology)
            self._screen = Screen(self._known.judge, anchor, self.false_alarm_rate, one_sample=True)
        return self._screen

    def _screen_on(self, samples: Window) -> Screen:
        return Screen(self._known.judge, samples.evidence(self._known.topology), self.false_alarm_rate)

    def _warm_up(self, arrived: Window) -> int:
        taken = arrived[: WARMUP - len(self.window)]
        self.window, self.newest = self.window + taken, taken[-1:]
        if len(self.window) >= WARMUP:
            samples, self.window = self.window, self.window[:0]
            assessment, kept = first_assessment(self.layout, samples.samples, self.false_alarm_rate)
            end = int(np.flatnonzero(kept)[-1]) + 1
            self.outliers += int((~kept[:end]).sum())
            pattern = samples[kept].usual_pattern()
            self.adopt(Knowledge.of(Memory(Segment.empty(0, pattern)), assessment))
            self._restart(samples[kept], pattern)
            # Odd samples at the end may be the first of a change.
            self._take(samples[end:])
        return len(taken)

    def _restart(self, samples: Window, pattern: BoolArray) -> None:
        """Begin a new stretch of the stream with these samples, which the present judge explains."""
        self.debt = gaps.fresh_debt(_heard(pattern))
        self._anchor_at(samples.padded())
        self.age, self.doubted_since = 0, None
        self._admit(samples)
        self._refit()

    def _anchor_at(self, samples: Window) -> None:
        self.anchor, self._screen = samples[-_ANCHOR:], None

    def _watch(self, arrived: Window) -> int:
        """Pass samples into the window up to the first alarm, and return how many were dealt with."""
        regular = (arrived.patterns == self._pattern).all(axis=1)
        if regular[0]:
            arrived = arrived[: len(arrived) if regular.all() else int(regular.argmin())]
        else:
            conformed = self._irregular(arrived[:1])
            if conformed is None:
                return 1
            arrived = conformed
        before, window = len(self.window), self.window + arrived
        ends, lengths = _runs(before, len(window)) if self._known.judge.trusted else _runs(before, len(window), 1)
        first = int((ends - lengths).min())
        sums = np.cumsum(np.vstack([np.zeros((1, window.values.shape[1]), complex), window.values[first:]]), axis=0)
        # The judge's own error does not average out over a run, as noise does.
        spread = np.sqrt(lengths * (1 + (lengths - 1) / self._known.judge.count))
        passed = (
            self.screen.severity(
                self.screen.errors(sums[ends - first] - sums[ends - first - lengths]) / spread[:, None]
            )
            <= 1
        )
        end = len(window) if passed.all() else int(ends[passed.argmin()])
        self.window, self.age = window[:end], self.age + end - before
        if regular[0]:
            self.debt = gaps.after_samples(self.debt, _heard(self._pattern), end - before)
        for length in lengths[~passed & (ends == end)]:
            if self._suspect(int(length)):
                return end - before
        self.newest = self.window[-1:]
        return end - before

    def _irregular(self, sample: Window) -> Window | None:
        """A sample with other channels or other dead nodes than usual, made regular, or None if it was set aside."""
        n, usual = self.layout.n, self._pattern
        dead = sample.patterns[0, 2 * n :] | (usual[2 * n :] & ~sample.measured[0, :n])
        if not np.array_equal(dead, usual[2 * n :]) and self._screen_on(sample).alarmed:
            self.suspects, self.sudden = sample, True
            return None
        self.debt = gaps.after_samples(self.debt, _heard(sample.patterns[0]))
        known = gaps.still_heard(self.debt, _heard(usual))
        pattern = np.concatenate([known[:n] | dead, known[n:] & ~dead, dead])
        if not np.array_equal(pattern, usual):
            self.flush()
            self.adopt(replace(self._known, memory=self._known.memory.committed(pattern=pattern)))
            # The sample may be wild, so it gives the anchor only the channels that the old one lacks.
            stale = (self.anchor.values == 0) & ~self.anchor.measured | np.tile(dead != usual[2 * n :], 2)
            values = np.where(stale, sample.values, self.anchor.values)
            self._anchor_at(Window(self.anchor.t, values, self.anchor.measured | stale & sample.measured))
        return self._conformed(sample)

    def _conformed(self, sample: Window) -> Window | None:
        """The sample with the usual channels, its gaps filled in. If they cannot be, it is dropped."""
        n = self.layout.n
        known, dead = self._pattern[: 2 * n], np.append(self._pattern[2 * n :], np.zeros(n, bool))
        values, missing = sample.values[0] * (known & ~dead), known & ~dead & ~sample.measured[0]
        if missing.any():
            values = self.screen.filled(values, missing, float(sample.t[0])) if self._known.judge.trusted else None
            if values is None:
                self.incomplete += 1
                return None
        return Window(sample.t, values[None], (known & ~missing)[None])

    def _admit(self, samples: Window) -> None:
        """Take samples that have been judged together."""
        regular = (samples.patterns == self._pattern).all(axis=1)
        for index in np.flatnonzero(~regular):
            if conformed := self._conformed(samples[index : index + 1]):
                self.window += conformed
        self.window += samples[regular]
        self.newest, self.age = samples[-1:], self.age + len(samples)
        self.flush()

    def _suspect(self, length: int) -> bool:
        """Look again at a run that ends the window, with its own noise. If it still stands out, set it aside."""
        screen = self._screen_on(self.window[-length:])
        if not screen.alarmed:
            if length == 1:
                self._anchor_at(self.window)
            return False
        onset = len(self.window) - length
        if length > 1:
            errors = self.screen.errors(self.window.values[::-1].copy())
            sums = np.cumsum(errors, axis=0) / np.sqrt(np.arange(1, len(errors) + 1))[:, None]
            onset = len(errors) - 1 - int(self.screen.severity(sums).argmax())
        self.window, self.suspects = self.window[:onset], self.window[onset:]
        self.age -= len(self.suspects)
        self.sudden = len(self.suspects) <= _SUDDEN_RUN
        if len(self.suspects) > 1:
            self._decide()
        return True

    def _deliberate(self, sample: Window) -> int:
        if self.sudden and self._is_back_to_normal(sample):
            self.outliers += len(self.suspects)
            self.suspects = self.suspects[:0]
            return 0
        if not self.sudden and self._screen_on(sample).severity_of_own > 3:
            # Something else has happened, and the faint suspicion must wait its turn.
            self._admit(self.suspects)
            self.suspects, self.sudden = sample, True
            return 1
        self.suspects += sample
        count = len(self.suspects)
        if count in _REVIEWS or (self.sudden and (count < _SUDDEN_RUN or self._suspects_are_changing())):
            self._decide()
        return 1

    def _suspects_are_changing(self) -> bool:
        """Whether one of the last two differs from the one before it, so that there is something new to explain."""
        last = self.suspects[-3:]
        steps = np.diff(self.screen.errors(last.values * last.measured.all(axis=0)), axis=0) / np.sqrt(2)
        return bool((self.screen.severity(steps) > 1).any())

    def _is_back_to_normal(self, sample: Window) -> bool:
        """Whether the sample passes, and does not even lean the way that the last suspect did."""
        screen = self._screen_on(sample)
        if screen.alarmed or not screen.watched:
            return not screen.alarmed
        last = self.suspects[-1:]
        errors = np.vstack([screen.errors(np.where(last.measured, last.values, sample.values))[0], screen.error])
        before, now = screen.line_statistics(errors)
        line = int(before.argmax())
        return not screen.judge.trusted or bool(now[line] < max(before[line] / 4, 8))

    def _decide(self) -> None:
        suspects, trusted = self.suspects, self._known.judge.trusted
        full = len(suspects) >= MOST_SUSPECTS
        lasting = full or (len(suspects) >= LASTING_SAMPLES and suspects.t[-1] - suspects.t[0] >= LASTING_SECONDS)
        finding, screen = Finding(Verdict.UNEXPLAINED), self._screen_on(suspects)
        if not screen.alarmed and (not self.sudden or lasting):
            self._release()
            return
        if trusted and screen.alarmed:
            finding = explain(screen, sudden=self.sudden)
        if trusted and self.sudden and finding.verdict is Verdict.UNEXPLAINED:
            # A trip often follows the fault that caused it, so the first suspects may be of another kind.
            for length in (n for n in (2, 4, 8) if n < len(suspects) and (n == 2 or lasting)):
                if (tail := self._screen_on(suspects[-length:])).alarmed:
                    finding = explain(tail, sudden=True)
        best, severe = finding.best, screen.severity_of_own > 10
        patient = not (full or (lasting and severe) or (finding.inseparable and len(suspects) > 2))
        if best is None:
            if (
                (lasting and severe)
                or (full and screen.severity_of_own > 3)
                or (lasting and self.sudden and not trusted)
            ):
                self._relearn(announced=trusted)
            elif full:
                self._release()
        elif not best.operations:
            if (finding.verdict is Verdict.DRIFT and (lasting or not self.sudden)) or not patient:
                self.adopt(replace(self._known, judge=best.judge, drifting=True))
                self._release()
        elif finding.verdict is Verdict.LOCATED or not patient:
            self._switch(finding)

    def _release(self) -> None:
        suspects, self.suspects = self.suspects, self.suspects[:0]
        self._admit(suspects)

    def _switch(self, finding: Finding) -> None:
        """Accept a change. The suspects that it explains begin the new topology, and the others were transients."""
        assert finding.best is not None
        suspects, self.suspects = self.suspects, self.suspects[:0]
        judge, topology = finding.best.judge, finding.best.topology
        fitting = np.ones(len(suspects), bool)
        if self.sudden:
            singles = (suspects[index : index + 1].evidence(topology) for index in range(len(suspects) - 1))
            fitting[:-1] = [not Screen(judge, single, self.false_alarm_rate).alarmed for single in singles]
        self.outliers += int((~fitting).sum())
        self.flush()
        pattern = suspects[fitting].usual_pattern()
        self._enter(finding, float(suspects.t[fitting][0]), float(suspects.t[-1]), pattern)
        self._restart(suspects[fitting], pattern)

    def _enter(self, finding: Finding, t: float, detected_t: float, pattern: BoolArray) -> None:
        assert finding.best is not None
        old, judge = self._known, finding.best.judge
        events, doubtful = announce(finding, old.judge.model, old.topology, old.doubtful, t, detected_t)
        self._events += events
        memory = old.memory.committed(finding.best.topology, pattern)
        self.adopt(replace(old, memory=memory, model=judge.model, judge=judge, doubtful=doubtful))

    def _relearn(self, *, announced: bool) -> None:
        """Start afresh from the last few suspects, which are the likeliest to show the grid as it now is."""
        suspects = self.suspects
        if announced:
            self._events.append(Event("change_unlocated", float(suspects.t[0]), float(suspects.t[-1])))
        self.knowledge, self._screen = None, None
        self.window, self.suspects = suspects[len(suspects) // 2 :][-WARMUP + 1 :], suspects[:0]
        self.outliers += len(suspects) - len(self.window)
        self.newest = suspects[-1:]

    def _keep_schedule(self) -> None:
        if self.knowledge is None or len(self.suspects):
            return
        if self.age >= self.due:
            if len(self.window):
                self._anchor_at(self.window if len(self.window) >= _ANCHOR else self.anchor + self.window)
            self.flush()
            self._review_recent()
            self._refit()
        elif len(self.window) >= WINDOW:
            self.flush()

    def _review_recent(self) -> None:
        """Test all samples since the last refit together, for a change too faint to show within the window.

        The change lies somewhere among them, so they are given up, and the next stretch decides.
        """
        known, since = self._known, self.doubted_since
        self.doubted_since = None
        if not known.judge.trusted or known.drifting or known.memory.recent.weight <= WINDOW:
            return
        screen = Screen(known.judge, known.memory.recent_evidence(), self.false_alarm_rate)
        finding = explain(screen, sudden=False) if screen.alarmed else Finding(Verdict.UNEXPLAINED)
        if finding.best is None or not finding.best.operations:
            return
        if since is None:
            self.doubted_since = self.recent_since
            self.outliers += round(known.memory.recent.weight)
            self.adopt(replace(known, memory=known.memory.without_recent()))
        else:
            recent = replace(known.memory.recent, topology=finding.best.topology)
            self.adopt(replace(known, memory=known.memory.without_recent()))
            self._enter(finding, since, float(self.newest.t[0]), recent.pattern)
            self.adopt(replace(self._known, memory=Memory(recent, self._known.memory.segments)))

    def _refit(self) -> None:
        trusted = self._known.judge.trusted
        knowledge, given_up = self._known.refitted()
        self.adopt(knowledge)
        if given_up:
            self.age = round(knowledge.judge.count)
            if trusted:
                self._events.append(Event("change_unlocated", self.recent_since, float(self.newest.t[0])))
        longest = _LONGEST_INTERVAL if knowledge.judge.trusted else _INTERVAL_IN_DOUBT
        if self.forgetting < 1:
            longest = min(longest, int(0.5 / (1 - self.forgetting)))
        self.due = self.age + max(min(int(_REFIT_GROWTH * self.age), longest), _SHORTEST_INTERVAL, self.layout.n)


def _runs(first: int, last: int, longest: int = WINDOW) -> tuple[IntArray, IntArray]:
    """The ends and lengths of the aligned runs of 1, 2, 4 … samples that end after `first`, in order of time."""
    ends, lengths = np.arange(first + 1, last + 1)[:, None], 2 ** np.arange(longest.bit_length())
    rows, columns = np.nonzero(ends % lengths == 0)
    return ends[rows, 0], lengths[columns]


def _heard(pattern: BoolArray) -> BoolArray:
    """The channels whose meters report. A dead node's current is left out of a pattern, but is not silent."""
    n = len(pattern) // 3
    return pattern[: 2 * n] | np.tile(pattern[2 * n :], 2)
