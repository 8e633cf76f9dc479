"""From a modelled feeder's stream to an answer that claims no more than the samples prove."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from estimator.fit.gains import undeclared_class
from estimator.inference.lines import is_negative
from estimator.inference.meters import Calibration, health_problems, meter_estimates
from estimator.measurement.statistics import Level
from estimator.modelled.announcements import dead_buses
from estimator.modelled.diagnosis import misfit_problems
from estimator.modelled.feeder import Response
from estimator.modelled.fit import Fit, Posterior
from estimator.modelled.impedances import Impedances, Measurement, phases_of
from estimator.modelled.operating_point import OperatingPoint
from estimator.modelled.operations import Templates
from estimator.modelled.records import on_record
from estimator.modelled.states import fits, position_deviations
from estimator.modelled.stream import Stream
from estimator.network.circuit import is_regulator, is_switch, recorded_position, recorded_state
from estimator.network.components import Line
from estimator.network.declaration import Element
from estimator.network.equipment import Capacitor, Transformer
from estimator.results import (
    MOST_DENSE_NODES,
    EquipmentState,
    Estimate,
    LineEstimate,
    LineState,
    Measured,
    Problem,
    SeriesEstimate,
    Status,
)

_NAMED = 6
# A state is proved when the other would lie this many standard deviations from the readings.
_PROOF = 5.3
# A position whose deviation is larger than this many steps is not seen at all.
_UNSEEN = 16.0
# A regulator is modelled as a transformer with next to no leakage, per unit of its rating.
_SLIGHT_REACTANCE = 0.005


class Report:
    """`fit` is what the `estimate` was read from, and `point` the state of the feeder. Both are None at first."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._feeder, self._circuit = stream, stream.feeder, stream.feeder.circuit
        self.fit: Fit | None = None
        self.point: OperatingPoint | None = None
        self._failed = False
        self.learnt = stream.learnt or stream.first_guess(1)
        if stream.learnt is not None:
            try:
                learnt = stream.with_samples(stream.window)
                self.fit = learnt.fit()
                self.learnt = learnt.refitted(self.fit)
                self.point = self.learnt.point(stream.baseline.last(1), stream.reporting)
            except (FloatingPointError, np.linalg.LinAlgError):
                self._failed = True
        self._consistent = self.learnt.consistent and not self._failed and (self.point is None or fits(self.point))
        self._prior = Posterior.prior(self._feeder, self.learnt.posterior.classes)
        # A fit that has bent itself around some fault says nothing of the lines.
        self._posterior = self.learnt.posterior if self._consistent else self._prior
        self._impedances = Impedances(self._feeder, self._posterior.values)
        self._switching = self.learnt.response.switching
        self._in_service = self._circuit.in_service(self._switching)

    @cached_property
    def estimate(self) -> Estimate:
        stream, circuit, layout = self._stream, self._circuit, self._feeder.layout
        lines, series = {index: self._line(index) for index in on_record(self._feeder)}, tuple(self._sections())
        measured = [line for index, line in lines.items() if index in self._measured and line.state == "closed"]
        vague = [f'"{line.id}"' for line in measured if not line.determined]
        vague += [f'"{run.buses[0]}"–"{run.buses[-1]}"' for run in series if not run.determined]
        # Published models leave nodes dangling beyond their open switches, and those are no outage.
        supplied = circuit.energised(circuit.recorded)
        dead = dead_buses(circuit, supplied & (~self.learnt.response.reduction.energised | stream.blackout))
        problems = list(self._doubts(lines.values()) if self._consistent else misfit_problems(self.learnt, self.point))
        unsettled = bool(problems) or 2 * len(vague) > len(measured) + len(series)
        status: Status = "inconsistent" if not self._consistent else "learning" if unsettled else "settled"
        if self._consistent and self.point is not None:
            problems += self._remarks(vague, dead)
        problems += health_problems(layout, stream.health)
        admittance = Response(self._feeder, self._switching, self._posterior.values).reduction.admittance()
        return Estimate(
            admittance.toarray() if circuit.n <= MOST_DENSE_NODES else np.zeros((0, 0), complex),
            status,
            tuple(problems),
            _expected_error([*measured, *series]) if self._consistent and self.point is not None else None,
            tuple(lines.values()),
            series,
            meter_estimates(layout, self._calibration(), stream.health, self.learnt.memory.interval, problems),
            undeclared_class(layout.network, self._posterior.classes) if self.fit else None,
            tuple(map(self._equipment, circuit.adjustable)),
            dead,
            admittance,
        )

    @cached_property
    def _deviations(self) -> dict[int, float]:
        """How well the readings give each element's state, in steps, with nothing learnt under that state assumed."""
        if self.point is None:
            return {}
        point = replace(self.learnt, posterior=self._prior).point(self._stream.baseline.last(1), self._stream.reporting)
        templates, found = Templates.at(point.response, point.excitation), dict[int, float]()
        for operation, deviation in zip(templates.operations, position_deviations(templates, point), strict=True):
            steps = (
                1
                if operation.position is None
                else abs(operation.position - self._switching.position[operation.element])
            )
            found[operation.element] = max(found.get(operation.element, 0), float(deviation) * (steps == 1))
        return found

    @cached_property
    def _measured(self) -> set[int]:
        """The elements that have a voltage meter at each end, and an impedance that matters."""
        circuit, metered = self._circuit, self._feeder.backbone.voltage_metered
        between = (index for index in self._feeder.parameters.stretch_of if metered.issuperset(circuit.buses(index)))
        return {index for index in between if not _has_next_to_no_impedance(circuit.elements[index])}

    def _line(self, element: int) -> LineEstimate:
        declared, line = self._circuit.elements[element], on_record(self._feeder)[element]
        assert isinstance(declared, Line | Transformer)
        state, assumed = self._state(element)
        if state == "open":
            zero = np.zeros((len(line.phases) or 1,) * 2)
            y = Measured(zero.astype(complex), zero, zero)
            return replace(line, state=state, assumed=assumed, y=y, z=None, determined=True)
        if (state, assumed) != (line.state, line.assumed):
            line = replace(line, state=state, assumed=assumed)
        if element not in self._measured:
            return line
        found = Measurement(self._impedances.of_element(element), self._posterior, self._prior.covariance)
        if not found.determined:
            return line
        check = found.check(declared.tolerance, whole=self._is_whole(element)) if line.z else None
        y = replace(found.y, value=self._impedances.admittance(element, self._switching))
        return replace(line, y=y, z=found.z, determined=True, record=check)

    def _state(self, element: int) -> tuple[LineState, bool]:
        """And whether it is only assumed."""
        declared, learnt = self._circuit.elements[element], self.learnt
        proved = element in learnt.observed or (self._consistent and self._deviations.get(element, 1) < 1 / _PROOF)
        unrecorded = is_switch(declared) and recorded_state(declared) is None
        in_doubt = element in learnt.doubtful and not is_regulator(declared)
        if in_doubt or (unrecorded and not proved):
            return "unknown", False
        return "closed" if self._in_service[element] else "open", not proved

    def _is_whole(self, element: int) -> bool:
        declared = self._circuit.elements[element]
        scalar = isinstance(declared, Line) and not declared.switch and np.isscalar(declared.z)
        return not (scalar and len(phases_of(self._circuit, element)) > 1)

    def _sections(self) -> Iterator[SeriesEstimate]:
        circuit, backbone = self._circuit, self._feeder.backbone
        for buses in (buses for buses in backbone.sections(self._switching) if len(buses) > 2):
            hops = [
                [element for element in backbone.hops[a][b] if self._in_service[element]] for a, b in pairwise(buses)
            ]
            letters = ["".join(phases_of(circuit, element) or "-" for element in hop) for hop in hops]
            phases = "".join(phase for phase in "abc" if all(phase in own for own in letters))
            elements = [element for hop in hops for element in hop]
            linear = self._impedances.of_section(elements, phases)
            in_parallel = any(len(set(own)) < len(own) for own in letters)
            if in_parallel or not len(linear.places) or (not phases and circuit.network.buses[0].phases):
                continue
            found, declared = (
                Measurement(linear, self._posterior, self._prior.covariance),
                [circuit.elements[e] for e in elements],
            )
            recorded = not any(isinstance(line, Line) and line.z is None and not line.switch for line in declared)
            tolerance, whole = (
                max(own.tolerance for own in declared if isinstance(own, Line | Transformer)),
                all(map(self._is_whole, elements)),
            )
            yield SeriesEstimate(
                tuple(circuit.network.buses[bus].id for bus in buses),
                phases,
                found.z,
                tuple(circuit.ids[element] for element in elements),
                found.determined,
                found.check(tolerance, whole=whole or len(phases) < 2) if recorded and found.determined else None,
            )

    def _equipment(self, element: int) -> EquipmentState:
        declared, deviation = self._circuit.elements[element], self._deviations.get(element, np.inf)
        return EquipmentState(
            self._circuit.ids[element],
            "capacitor" if isinstance(declared, Capacitor) else "tap",
            int(self._switching.position[element]),
            float(deviation) if deviation < _UNSEEN and self._consistent else None,
            recorded_position(declared),
        )

    def _doubts(self, lines: Iterable[LineEstimate]) -> Iterator[Problem]:
        """What keeps the feeder from being settled."""
        stream, lines = self._stream, list(lines)
        if self.point is None:
            waiting = len(stream.window) or stream.blackout
            yield _TOO_FEW_SAMPLES if waiting else Problem("no_samples", "no sample has been taken in yet")
        if stream.blackout:
            yield Problem("dead_section", "no bus has a voltage; if the feeder is live, check the unit of the samples")
        if len(stream.quarantine) > 1:
            detail = f"the last {len(stream.quarantine)} samples do not fit the model, and are being judged"
            yield Problem("change_suspected", detail)
        if doubtful := [f'"{self._circuit.ids[element]}"' for element in sorted(self.learnt.doubtful)]:
            detail = f"one of {abridged(doubtful)} has operated, and the meters cannot tell which"
            yield Problem("change_ambiguous", f"{detail}; the model assumes the likeliest")
        if negative := [f'"{line.id}"' for line in lines if line.determined and is_negative(line)]:
            cause = 'a current has the wrong sign, or a meter\'s "through" is wrong'
            yield Problem("negative_impedance", f"{abridged(negative)} has a negative r or x; {cause}")

    def _remarks(self, vague: list[str], dead: tuple[str, ...]) -> Iterator[Problem]:
        """What an operator should know even of a settled feeder."""
        if dead and not self._stream.blackout:
            names = abridged([f'"{bus}"' for bus in dead])
            yield Problem("dead_section", f"there is no supply at {names}")
        if vague:
            help_ = "a longer recording would help, or a meter on the current that passes through"
            yield Problem(
                "impedance_undetermined", f"the samples do not determine the impedance of {abridged(vague)}; {help_}"
            )
        if repeats := self._stream.fingerprints.repeats:
            detail = f"{repeats:,} samples repeated earlier ones exactly, as a looped recording's do, and added nothing"
            yield Problem("repeated_samples", detail)

    def _calibration(self) -> Calibration | None:
        if self.point is None:
            return None
        posterior, noise, readings = self._posterior, self.learnt.noise, self.point.readings
        spread = np.sqrt(posterior.covariance.diagonal()[: 2 * len(readings)]).reshape(-1, 2)
        level = Level(readings, np.abs(readings) ** 2, readings**2)
        return Calibration(posterior.gains, spread, noise.spectrum, level, tuple(np.flatnonzero(noise.rows).tolist()))


def _expected_error(measured: list[LineEstimate | SeriesEstimate]) -> float | None:
    """Of the impedances that were measured. In Y, the switches and the shortest lines would swamp all else."""
    known = [found.z for found in measured if found.determined and found.z is not None]
    variance = sum(np.vdot(z.real_std, z.real_std) + np.vdot(z.imag_std, z.imag_std) for z in known)
    return float(np.sqrt(variance / sum(np.vdot(z.value, z.value).real for z in known))) if known else None


def _has_next_to_no_impedance(element: Element) -> bool:
    return is_switch(element) or (isinstance(element, Transformer) and abs(element.x[0]) < _SLIGHT_REACTANCE)


def abridged(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")


_TOO_FEW_SAMPLES = Problem("too_few_samples", "there are too few samples yet to tell the residuals from noise")
