"""The problems that an estimate lists: what is wrong or unknown, in words, and what would help."""

from collections import Counter
from collections.abc import Iterable, Iterator

from estimator.arrays import BoolArray
from estimator.inference.assessment import Assessment
from estimator.inference.meters import gain_problems
from estimator.inference.noise_checks import noise_problems
from estimator.inference.wiring import imbalance_problems, scale_problems, wiring_problems
from estimator.network.layout import Link
from estimator.results import LineState, Problem
from estimator.tracking.stream import Stream

_NAMED = 6


class Diagnosis:
    """Of a stream, whose samples gave this assessment."""

    def __init__(self, stream: Stream, assessment: Assessment) -> None:
        self._stream, self._layout, self._assessment = stream, stream.layout, assessment

    def faults(self) -> Iterator[Problem]:
        """Why the samples contradict the model."""
        assessment = self._assessment
        layout, statistics = self._layout, assessment.fit.statistics[0]
        found = wiring_problems(layout, statistics) or imbalance_problems(layout, statistics)
        if problems := found or list(gain_problems(layout, assessment.model.gains)):
            yield from problems
            return
        detail = "the samples contradict every network of the declared lines; a closed line is probably missing"
        if layout.network.blind:
            detail = 'no network that was tried explains the samples; there may be loops, so declare the "lines"'
        if assessment.missing_line and not layout.network.blind:
            detail += f", near {self._list([assessment.missing_line])}"
        yield Problem("model_misfit", detail)

    def turned_voltages(self) -> list[Problem]:
        """While loads hardly move, a wrong phase shift can pass for a large impedance that is not determined."""
        found = wiring_problems(self._layout, self._assessment.fit.statistics[0])
        return [problem for problem in found if problem.code in ("phase_shift", "phases_swapped", "voltage_reversed")]

    def negative(self, links: list[Link], beyond_doubt: set[Link]) -> Problem:
        if beyond_doubt:
            cause = 'a current has the wrong sign, or a meter\'s "through" or a transformer\'s "connection" is wrong'
            return Problem("negative_impedance", f"{self._list(beyond_doubt)} has a negative r or x; {cause}")
        detail = (
            f"the samples do not yet give even the sign of the impedance of {self._list(links)}; {_MORE_EXCITATION}"
        )
        return Problem("too_little_excitation", detail)

    def doubts(self, states: dict[Link, LineState], dead: BoolArray, sound: bool) -> Iterator[Problem]:
        """What keeps the feeder from being settled."""
        stream, assessment, network = self._stream, self._assessment, self._layout.network
        if len(stream.quarantine) > 1:
            yield Problem(
                "change_suspected",
                f"the last {len(stream.quarantine)} samples do not fit the model, and are being judged",
            )
        if stream.blackout:
            yield BLACKOUT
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
        unknown = {link for link, state in states.items() if state == "unknown"}
        if doubtful := unknown & (stream.learnt.doubtful if stream.learnt else frozenset()):
            detail = f"one of the lines {self._list(doubtful)} has changed, and the meters cannot tell which"
            yield Problem("change_ambiguous", f"{detail}; the matrix assumes the likeliest")
        dead_buses = set(network.node_bus[dead].tolist())
        if dead_buses:
            names = _abridged([f'"{network.buses[bus].id}"' for bus in sorted(dead_buses)])
            yield Problem("dead_section", f"there is no voltage at {names}; the lines there keep their last values")
        unknown = {link for link in unknown - doubtful if not dead_buses.issuperset(link.buses)}
        unknown -= _blind_alleys(assessment)
        active, verdicts = assessment.model.active(assessment.topology), assessment.states
        for code, applies, text in (
            (
                "too_few_meters",
                verdicts.unobservable,
                "the meters do not determine the current in {}; `ybus check` shows where one more would help",
            ),
            (
                "above_z_max",
                verdicts.below_least,
                '{} may be closed with an impedance above "z_max"; check that setting',
            ),
            (
                "no_current",
                verdicts.idle,
                "no measurable current flows in {}, so the samples cannot tell open from closed",
            ),
        ):
            if chosen := {link for link in unknown if link in active and applies[active[link]]}:
                unknown -= chosen
                yield Problem(code, text.format(self._list(chosen)))
        corridors = Counter(link.buses for link in active)
        if parallel := {link for link in unknown if corridors[link.buses] > 1}:
            unknown -= parallel
            detail = (
                f'only the sum of the parallel lines {self._list(parallel)} shows; a meter "through" one would help'
            )
            yield Problem("too_few_meters", detail)
        if unknown:
            advice = 'more samples, loads that vary more or probing by DERs would help, and for a tie a lower "z_max"'
            yield Problem("too_little_excitation", f"the state of {self._list(unknown)} is not proved yet; {advice}")

    def remarks(self, vague: list[Link], outdated: bool) -> Iterator[Problem]:
        """What an operator should know even of a settled feeder."""
        assessment = self._assessment
        yield from scale_problems(self._layout, assessment.fit.statistics[0])
        if assessment.conclusive:
            yield from noise_problems(assessment.fit)
        if alleys := _blind_alleys(assessment):
            yield Problem(
                "no_current", f"nothing is fed through {self._list(alleys)}, so the samples can say nothing of it"
            )
        if vague:
            detail = f"the samples do not determine the impedance of {self._list(vague)}"
            cause = "the drop is too small beside the meters' errors, or a meter is lacking"
            yield Problem("impedance_undetermined", f"{detail}: {cause}; {_MORE_EXCITATION}")
        if repeats := self._stream.fingerprints.repeats:
            detail = f"{repeats:,} samples repeated earlier ones exactly, as a looped recording's do, and added nothing"
            yield Problem("repeated_samples", detail)
        if outdated:
            yield _DRIFTING

    def _list(self, links: Iterable[Link]) -> str:
        return _abridged([self._layout.quoted(link) for link in sorted(links)])


def _blind_alleys(assessment: Assessment) -> set[Link]:
    """The lines that lead only to junctions. They will never have a voltage across them, so waiting is no use."""
    network, lines = assessment.model.layout.network, set(assessment.model.active(assessment.topology))
    junctions, alleys = set(network.node_bus[network.junction].tolist()), set[Link]()
    while junctions:
        degree = Counter(bus for link in lines - alleys for bus in link.buses)
        ends = {link for link in lines - alleys if any(degree[bus] == 1 and bus in junctions for bus in link.buses)}
        if not ends:
            break
        alleys |= ends
    return alleys


def _abridged(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")


_MORE_EXCITATION = "a longer recording, loads that vary more or probing by DERs would help"
NO_FIT = Problem("model_misfit", "no model could be fitted to these samples; check their units and the declaration")
BLACKOUT = Problem("dead_section", "no bus has a voltage; if the feeder is live, check the unit of the samples")
_DRIFTING = Problem(
    "drifting", 'impedances are drifting, and the estimate is their average; a lower "forgetting" would follow them'
)
