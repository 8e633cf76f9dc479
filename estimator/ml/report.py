"""From the stream's state to an answer that claims no more than the samples prove."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from estimator.arrays import BoolArray
from estimator.ml.assessment import Assessment
from estimator.ml.blind import SAMPLES_A_NODE
from estimator.ml.calibration import noise_problems
from estimator.ml.fit import Fit
from estimator.ml.learning import is_sound
from estimator.ml.lines import LineValues, line_states, unmeasured
from estimator.ml.model import Layout, Model, Pair
from estimator.ml.noise import ChannelNoise
from estimator.ml.records import check_records, with_records
from estimator.ml.series import series_estimates
from estimator.ml.stream import Stream
from estimator.ml.uncertainty import matrix_variance
from estimator.ml.warmup import WARMUP
from estimator.ml.wiring import imbalance_problems, scale_problems, wiring_problems
from estimator.results import Estimate, LineState, Problem, Status

_NAMED = 6


class Report:
    """`fit` is what the `estimate` was read from, or None before any sample."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._layout = stream, stream.layout
        self.fit: Fit | None = None
        self.topology = 0
        assessment = stream.assess()
        self.estimate = self._from_records() if assessment is None else self._from_samples(assessment)

    def prior_fit(self) -> Fit:
        """What is known with no samples: the records."""
        return Fit(recorded_model(self._layout), ChannelNoise.declared(self._layout.network), [])

    def _from_records(self) -> Estimate:
        layout = self._layout
        problem = _BLACKOUT if self._stream.blackout else Problem("no_samples", "no sample has been taken in yet")
        lines = tuple(unmeasured(layout, pair, "unknown") for pair in layout.declared)
        return Estimate(recorded_model(layout).admittance(0), "learning", (problem,), None, lines)

    def _from_samples(self, assessment: Assessment) -> Estimate:
        stream, layout, knowledge = self._stream, self._layout, self._stream.knowledge
        self.topology = topology = assessment.topology
        drifting = knowledge is not None and knowledge.drifting
        consistent = assessment.consistent or drifting
        contradicted = not consistent and _is_contradicted(assessment)
        sound = consistent and ((knowledge is not None and knowledge.judge.trusted) or is_sound(assessment))
        dead = stream.newest.patterns[0, 2 * layout.n :] | stream.blackout
        states = line_states(assessment, dead)
        doubtful = knowledge.doubtful if knowledge else frozenset()
        states |= dict.fromkeys(states if not sound else doubtful, "unknown")
        checks = check_records(assessment.fit, topology) if consistent else {}
        self.fit = fit = with_records(assessment, checks)
        values = LineValues(assessment, fit)
        lines = tuple(
            values.line(p, state, checks.get(p) if state == "closed" else None) for p, state in states.items()
        )
        if contradicted:
            lines = tuple(unmeasured(layout, pair, "unknown") for pair in states)
        elif not sound:
            lines = tuple(replace(line, determined=False) for line in lines)
        admittance = fit.model.admittance(topology)

        problems = list(self._faults(assessment) if contradicted else self._doubts(assessment, states, dead, sound))
        status: Status = "inconsistent" if contradicted else "learning" if problems else "settled"
        if consistent:
            vague = [p for p, line in zip(states, lines, strict=True) if line.state == "closed" and not line.determined]
            problems += self._remarks(assessment, vague, drifting and stream.forgetting == 1 and assessment.consistent)
        expected = None
        if sound or (consistent and not layout.network.blind and not assessment.may_hide_misfit):
            variance = matrix_variance(fit.model, fit.honest_covariance, fit.model.closed[topology])
            if knowledge is not None and drifting:
                variance += np.linalg.norm(knowledge.judge.model.admittance(topology) - admittance) ** 2
            expected = float(np.sqrt(variance) / max(np.linalg.norm(admittance), 1e-30))
        series = series_estimates(fit, topology) if sound else ()
        return Estimate(admittance, status, tuple(problems), expected, lines, series)

    def _faults(self, assessment: Assessment) -> Iterator[Problem]:
        layout, evidence = self._layout, assessment.fit.evidence[0]
        if problems := wiring_problems(layout, evidence) or imbalance_problems(layout, evidence):
            yield from problems
            return
        detail = "the samples contradict every network of the declared lines; a closed line is probably missing"
        if layout.network.blind:
            detail = 'no network that was tried explains the samples; there may be loops, so declare the "lines"'
        if assessment.missing_line and not layout.network.blind:
            detail += f", near {self._list([assessment.missing_line])}"
        if not layout.network.transformer_class:
            detail += '. Errors of instrument transformers do the same, and need "transformer_class"'
        yield Problem("model_misfit", detail)

    def _doubts(
        self, assessment: Assessment, states: dict[Pair, LineState], dead: BoolArray, sound: bool
    ) -> Iterator[Problem]:
        """What keeps the feeder from being settled."""
        stream, network = self._stream, self._layout.network
        if len(stream.suspects) > 1:
            yield Problem(
                "change_suspected",
                f"the last {len(stream.suspects)} samples do not fit the model, and are being judged",
            )
        if stream.blackout:
            yield _BLACKOUT
            return
        if sound and not assessment.consistent:
            yield _DRIFTING
        if not sound:
            if not assessment.conclusive:
                yield Problem("too_few_samples", "there are too few samples yet to tell the residuals from noise")
            else:
                advice = 'more samples, loads that vary more, probing by DERs or declared "lines" would tell them apart'
                yield Problem("too_little_excitation", f"the samples do not single out one network; {advice}")
            return
        unknown = {pair for pair, state in states.items() if state == "unknown"}
        if doubtful := unknown & (stream.knowledge.doubtful if stream.knowledge else frozenset()):
            detail = f"one of the lines {self._list(doubtful)} has changed, and the meters cannot tell which"
            yield Problem("change_ambiguous", f"{detail}; the matrix assumes the likeliest")
        dead_buses = set(network.node_bus[dead].tolist())
        if dead_buses:
            names = _abridged([f'"{network.buses[bus].id}"' for bus in sorted(dead_buses)])
            yield Problem("dead_section", f"there is no voltage at {names}; the lines there keep their last values")
        unknown = {pair for pair in unknown - doubtful if not dead_buses.issuperset(pair)}
        unknown -= _blind_alleys(assessment)
        active, verdicts = assessment.model.active(assessment.topology), assessment.states
        for code, applies, text in (
            (
                "too_few_meters",
                verdicts.hidden,
                "the meters do not determine the current in {}; `ybus check` shows where one more would help",
            ),
            ("above_z_max", verdicts.faint, '{} may be closed with an impedance above "z_max"; check that setting'),
            (
                "no_current",
                verdicts.idle,
                "no measurable current flows in {}, so the samples cannot tell open from closed",
            ),
        ):
            if chosen := {pair for pair in unknown if pair in active and applies[active[pair]]}:
                unknown -= chosen
                yield Problem(code, text.format(self._list(chosen)))
        if unknown:
            advice = 'more samples, loads that vary more or probing by DERs would help, and for a tie a lower "z_max"'
            yield Problem("too_little_excitation", f"the state of {self._list(unknown)} is not proved yet; {advice}")

    def _remarks(self, assessment: Assessment, vague: list[Pair], outdated: bool) -> Iterator[Problem]:
        """What an operator should know even of a settled feeder."""
        yield from scale_problems(self._layout, assessment.fit.evidence[0])
        if assessment.conclusive:
            yield from noise_problems(assessment.fit, assessment.split)
        if alleys := _blind_alleys(assessment):
            yield Problem(
                "no_current", f"nothing is fed through {self._list(alleys)}, so the samples can say nothing of it"
            )
        if vague:
            detail = f"the samples do not determine the impedance of {self._list(vague)}"
            yield Problem(
                "impedance_undetermined", f"{detail}: the drop is too small to measure, or a meter is lacking"
            )
        if outdated:
            yield _DRIFTING

    def _list(self, pairs: Iterable[Pair]) -> str:
        return _abridged(['"{}"–"{}"'.format(*self._layout.names(pair)) for pair in sorted(pairs)])


def _blind_alleys(assessment: Assessment) -> set[Pair]:
    """The lines that lead only to junctions. They will never have a voltage across them, so waiting is no use."""
    network, lines = assessment.model.layout.network, set(assessment.model.active(assessment.topology))
    junctions, alleys = set(network.node_bus[network.junction].tolist()), set[Pair]()
    while junctions:
        degree = Counter(bus for pair in lines - alleys for bus in pair)
        ends = {pair for pair in lines - alleys if any(degree[bus] == 1 and bus in junctions for bus in pair)}
        if not ends:
            break
        alleys |= ends
    return alleys


def _is_contradicted(assessment: Assessment) -> bool:
    """Whether a misfit is the grid's doing. With few samples, it may be that the right model has not been found yet."""
    layout, fit = assessment.model.layout, assessment.fit
    if fit.count >= (SAMPLES_A_NODE * layout.n if layout.network.blind else 0) + WARMUP:
        return True
    return bool(wiring_problems(layout, fit.evidence[0]) or imbalance_problems(layout, fit.evidence[0]))


def recorded_model(layout: Layout) -> Model:
    """The lines that have a record, at their records."""
    recorded = [pair for pair, line in layout.declared.items() if line.z is not None]
    tolerance = np.array([layout.declared[pair].tolerance for pair in recorded])
    return Model.of(layout, replace(layout.lines(recorded, 1), tolerance=tolerance), 1)


def _abridged(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")


_BLACKOUT = Problem("dead_section", "no bus has a voltage; if the feeder is live, check the unit of the samples")
_DRIFTING = Problem(
    "drifting", 'impedances are drifting, and the estimate is their average; a lower "forgetting" would follow them'
)
