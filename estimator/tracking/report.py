"""From the stream's state to an answer that claims no more than the samples prove."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from estimator.arrays import BoolArray
from estimator.fit.covariance import matrix_variance
from estimator.fit.gains import declared_classes, learnt_class
from estimator.fit.solver import Fit
from estimator.inference.assessment import Assessment
from estimator.inference.lines import LineValues, is_negative, line_states, unmeasured
from estimator.inference.meters import Calibration, gain_problems, health_problems, meter_estimates
from estimator.inference.noise_checks import noise_problems
from estimator.inference.records import check_records, with_records
from estimator.inference.series import series_estimates
from estimator.inference.wiring import imbalance_problems, scale_problems, wiring_problems
from estimator.measurement.noise import Spectrum
from estimator.network.branches import series_branches
from estimator.network.layout import Layout, Link
from estimator.network.model import Model
from estimator.results import Estimate, LineState, Problem, Status
from estimator.topology.search import SAMPLES_A_NODE
from estimator.topology.selection import is_sound
from estimator.tracking.stream import Stream
from estimator.tracking.warmup import WARMUP

_NAMED = 6


class Report:
    """`fit` is what the `estimate` was read from, or None before any sample."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._layout = stream, stream.layout
        self.fit: Fit | None = None
        self.topology = 0
        try:
            assessment = stream.assess()
            estimate = self._from_records() if assessment is None else self._from_samples(assessment)
        except (FloatingPointError, np.linalg.LinAlgError):
            self.fit, estimate = None, replace(self._from_records(), problems=(_NO_FIT,))
        problems = (*estimate.problems, *health_problems(stream.layout, stream.health))
        calibration = None if self.fit is None else Calibration.of(self.fit)
        meters = meter_estimates(stream.layout, calibration, stream.health, stream.interval, problems)
        accuracy = None if self.fit is None else learnt_class(self.fit.model)
        self.estimate = replace(estimate, problems=problems, meters=meters, transformer_class=accuracy)

    def prior_fit(self) -> Fit:
        """What is known with no samples: the records."""
        return Fit(recorded_model(self._layout), Spectrum.declared(self._layout.network), [])

    def _from_records(self) -> Estimate:
        layout = self._layout
        problem = _BLACKOUT if self._stream.blackout else Problem("no_samples", "no sample has been taken in yet")
        lines = tuple(unmeasured(layout, link, "unknown") for link in layout.declared)
        dead = tuple(bus.id for bus in layout.network.buses) if self._stream.blackout else ()
        return Estimate(recorded_model(layout).admittance(0), "learning", (problem,), None, lines, dead_buses=dead)

    def _from_samples(self, assessment: Assessment) -> Estimate:
        stream, layout, learnt = self._stream, self._layout, self._stream.learnt
        self.topology = topology = assessment.topology
        drifting = learnt is not None and learnt.drifting
        consistent = assessment.consistent or drifting
        contradicted = not consistent and _is_contradicted(assessment)
        sound = consistent and ((learnt is not None and learnt.reference.trusted) or is_sound(assessment))
        dead = layout.channels.at_nodes(stream.newest.deenergised[0]) | stream.blackout
        states = line_states(assessment, dead)
        doubtful = learnt.doubtful if learnt else frozenset()
        states |= dict.fromkeys(states if not sound else doubtful, "unknown")
        checks = check_records(assessment.fit, topology) if consistent else {}
        self.fit = fit = with_records(assessment, checks)
        values = LineValues(assessment, fit)
        lines = tuple(
            values.line(p, state, checks.get(p) if state == "closed" else None) for p, state in states.items()
        )
        if contradicted:
            lines = tuple(unmeasured(layout, link, "unknown") for link in states)
        elif not sound:
            lines = tuple(replace(line, determined=False) for line in lines)
        admittance = values.model.admittance(topology)

        problems = list(self._faults(assessment) if contradicted else self._doubts(assessment, states, dead, sound))
        if consistent and (negative := [x for x, line in zip(states, lines, strict=True) if is_negative(line)]):
            problems.append(self._negative(negative, set(values.negative)))
        closed = {link: line for link, line in zip(states, lines, strict=True) if line.state == "closed"}
        vague = [link for link, line in closed.items() if not line.determined]
        series = series_estimates(fit, topology) if sound else ()
        summed = sum(len(run.buses) - 1 for run in series)
        # A feeder with a few short lines is known all the same. One of which half is unknown is not.
        unsettled = bool(problems) or 2 * (len(vague) - summed) >= max(len(closed), 1)
        status: Status = "inconsistent" if contradicted else "learning" if unsettled else "settled"
        if consistent:
            problems += self._remarks(assessment, vague, drifting and stream.forgetting == 1 and assessment.consistent)
        expected = None
        if sound or (consistent and not layout.network.blind and not assessment.may_hide_misfit):
            variance = matrix_variance(fit.model, fit.reported_covariance, fit.model.closed[topology])
            if learnt is not None and drifting:
                variance += np.linalg.norm(learnt.reference.model.admittance(topology) - admittance) ** 2
            expected = float(np.sqrt(variance) / max(np.linalg.norm(admittance), 1e-30))
        dead_buses = tuple(layout.network.buses[bus].id for bus in np.unique(layout.network.node_bus[dead]))
        return Estimate(admittance, status, tuple(problems), expected, lines, series, dead_buses=dead_buses)

    def _faults(self, assessment: Assessment) -> Iterator[Problem]:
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

    def _negative(self, links: list[Link], beyond_doubt: set[Link]) -> Problem:
        if beyond_doubt:
            cause = 'a current has the wrong sign, or a meter\'s "through" or a transformer\'s "connection" is wrong'
            return Problem("negative_impedance", f"{self._list(beyond_doubt)} has a negative r or x; {cause}")
        detail = (
            f"the samples do not yet give even the sign of the impedance of {self._list(links)}; {_MORE_EXCITATION}"
        )
        return Problem("too_little_excitation", detail)

    def _doubts(
        self, assessment: Assessment, states: dict[Link, LineState], dead: BoolArray, sound: bool
    ) -> Iterator[Problem]:
        """What keeps the feeder from being settled."""
        stream, network = self._stream, self._layout.network
        if len(stream.quarantine) > 1:
            yield Problem(
                "change_suspected",
                f"the last {len(stream.quarantine)} samples do not fit the model, and are being judged",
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

    def _remarks(self, assessment: Assessment, vague: list[Link], outdated: bool) -> Iterator[Problem]:
        """What an operator should know even of a settled feeder."""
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


def _is_contradicted(assessment: Assessment) -> bool:
    """Whether a misfit is the grid's doing. With few samples, it may be that the right model has not been found yet."""
    layout, fit = assessment.model.layout, assessment.fit
    if fit.count >= (SAMPLES_A_NODE * layout.n if layout.network.blind else 0) + WARMUP:
        return True
    return bool(wiring_problems(layout, fit.statistics[0]) or imbalance_problems(layout, fit.statistics[0]))


def recorded_model(layout: Layout) -> Model:
    """The lines that have a record, at their records."""
    recorded = [link for link, line in layout.declared.items() if line.z is not None]
    tolerance = np.array([layout.declared[link].tolerance for link in recorded])
    return Model.of(layout, replace(series_branches(layout, recorded, 1), tolerance=tolerance), 1).with_gain_class(
        np.nan_to_num(declared_classes(layout.network))
    )


def _abridged(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")


_MORE_EXCITATION = "a longer recording, loads that vary more or probing by DERs would help"
_NO_FIT = Problem("model_misfit", "no model could be fitted to these samples; check their units and the declaration")
_BLACKOUT = Problem("dead_section", "no bus has a voltage; if the feeder is live, check the unit of the samples")
_DRIFTING = Problem(
    "drifting", 'impedances are drifting, and the estimate is their average; a lower "forgetting" would follow them'
)
