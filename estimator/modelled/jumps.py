"""What a jump of the channels means. Every explanation competes by its marginal likelihood, the innocent ones first."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.detection.meter_faults import MeterFault, Symptom
from estimator.fit.quantiles import chi_square
from estimator.fit.variance_components import meter_masks
from estimator.measurement.noise import BandNoise, step_errors
from estimator.modelled.feeder import Response, circular_covariance, real_rows
from estimator.modelled.gaussian import Directions, Gaussian, meter_covariance, on_each
from estimator.modelled.operating_point import ACROSS_A_LOAD, OperatingPoint
from estimator.modelled.operations import Matcher, Operation, Templates, joint_penalty
from estimator.modelled.parameters import Block
from estimator.modelled.search import Hypothesis
from estimator.network.circuit import is_regulator

# The slack's voltages may do as they like, since nothing is known of the grid above it.
_SOURCE_STEP, _FRAME_STEP = 0.05, 0.1
_SOURCE_WANDER = 2e-4
# One load's step, relative to its size, with the prior odds against it beyond those of picking that load.
_LOAD_STEP, _LOAD_STEP_PENALTY = 0.3, 2.0
# Now and then a step is far larger than that.
_LARGE_STEP = 2.0
# All loads may step at once, by these shares of their size, and meters by what sound ones do.
_STEPS_OF_ALL_LOADS, _UNUSUAL_PENALTY = (0.03, 0.3), 16.0
_METER_PENALTY, _ERRATIC_PENALTY, _NEW_IMPEDANCE_PENALTY = 24.0, 60.0, 36.0
_RATIO_STEP = 0.2
# Controls wait for seconds before they answer a switching, so the two come in one jump only by chance.
_COINCIDENCE_PENALTY = 60.0
# What the model may get wrong of a jump, relative to it: of any, and for a shortlist that must not lose the truth.
_MODEL_ERROR, _ROUGH_MODEL_ERROR = 0.02, 0.08
# The same of an operation's predicted effect: of its size, of each voltage and of each current.
_ERRORS_OF_A_TAP, _ERRORS_OF_SWITCHING = (0.02, 0.02, 0.1), (0.1, 0.1, 0.05)
# A model is often much better than that, and its loads less moved. These are the shares of both that are tried.
_SHARES_OF_THE_ERRORS = ((0.1, 0.4), (0.1, 1.0), (1.0, 1.0))
_DRAWS, _SHORTLIST = 24, 8
_FITS = 1e-6


def quiet_covariance(response: Response, noise: BandNoise, movement: float, readings: ComplexArray) -> RealArray:
    """Of a jump of these readings when nothing operates: the meters' noise, the loads' `movement`, and the source's."""
    source = np.vstack([_SOURCE_STEP * response.to_source, _FRAME_STEP * readings])
    rows = np.delete(real_rows(source), -2, axis=0)
    meters = meter_covariance(response.feeder, noise, readings)
    return meters + movement * response.load_covariance + rows.T @ rows


def load_step_rows(response: Response) -> RealArray:
    """A pair for each load. A machine draws at about its load's power factor."""
    return real_rows(_LOAD_STEP * response.to_loads, np.where(response.feeder.loads.typical > 0, ACROSS_A_LOAD, 1))


@dataclass(frozen=True, eq=False)
class Explanation:
    """`cost` is the jump's χ² under it, and `score` adds the log determinant and the prior odds.

    It blames a meter's `fault`, or the stretch whose `impedance` has changed by `amounts`, or else nothing.
    """

    cost: float
    score: float
    fault: MeterFault | None = None
    impedance: Block | None = None
    amounts: ComplexArray | None = None


class Jump:
    """From the operating `point` to the mean readings `after` it, in the channels that are `known` at both times.

    The `ragged` ones have lost some of their frames, and so have seen the loads at other instants than the rest.
    """

    def __init__(
        self,
        point: OperatingPoint,
        after: ComplexArray,
        known: BoolArray,
        ragged: BoolArray,
        noise: BandNoise,
        movement: float,
    ) -> None:
        self.point, self._response, self._known = point, point.response, known
        self._channels, before = point.response.feeder.layout.channels, point.corrected
        after = after * known * point.posterior.gains
        voltages = known & self._channels.is_voltage & (before != 0) & (after != 0)
        ratios = after[voltages] / before[voltages] if voltages.any() else np.ones(1, complex)
        # Each sample was turned to one meter's angle, and that meter may be the one that moved.
        turn = np.exp(-1j * np.sort(np.angle(ratios))[len(ratios) // 2])
        self._after, self.jump = after * turn, (after * turn - before) * known
        quiet = quiet_covariance(
            self._response, noise, movement, np.where(abs(after) > abs(before), self._after, before)
        )
        # Loads follow their voltage, by anything from constant power to constant impedance.
        followed = np.full(len(self._response.to_loads), np.median(np.abs(ratios * turn - 1)), complex)
        self._quiet = quiet + self._following(followed) + on_each(_MODEL_ERROR * np.abs(self.jump))
        moved = movement * self._response.load_covariance.diagonal() + np.repeat(_SOURCE_WANDER * abs(before), 2) ** 2
        self._quiet += np.diag(np.repeat(ragged, 2) * moved / 4)
        self._rough = Gaussian(self._quiet + on_each(_ROUGH_MODEL_ERROR * np.abs(self.jump)), known)
        self._load_rows = load_step_rows(self._response)
        self._limit = 1.5 * chi_square(2 * int(known.sum()), _FITS)

    def fits(self, explanation: Explanation) -> bool:
        return explanation.cost < self._limit

    @cached_property
    def by_a_load(self) -> Explanation:
        """Nothing but the loads' usual movement, and perhaps the steps of one or two."""
        return self._explained(self.jump, self._quiet, 0, load_steps=2)

    def innocent(self) -> Explanation:
        meters = meter_covariance(self._response.feeder, step_errors(self._channels), self.point.corrected)
        loads = (self._following(np.full(len(self._response.to_loads), size, complex)) for size in _STEPS_OF_ALL_LOADS)
        unusual = (self._explained(self.jump, self._quiet + extra, _UNUSUAL_PENALTY) for extra in (meters, *loads))
        large = real_rows(_LARGE_STEP * self._response.to_loads)
        by_a_large_step = self._explained(self.jump, self._quiet, _UNUSUAL_PENALTY, load_steps=2, load_rows=large)
        return min(self.by_a_load, by_a_large_step, *unusual, key=lambda explanation: explanation.score)

    def resembles_an_operation(self) -> bool:
        return bool(self._matcher.resemble(self._rough.whiten_one(self.jump)[None])[0])

    def unchanged(self, explanation: Explanation, *, fits: bool) -> Hypothesis:
        return Hypothesis((), self._response, explanation.score, fits)

    def promising(self, hypothesis: Hypothesis) -> list[Operation]:
        if not hypothesis.operations:
            return self._matcher.ranked(self._rough.whiten_one(self.jump), _SHORTLIST)
        left = self.jump - self._effects(hypothesis.response, self.point.excitation[:, None])[0][0]
        whitened = self._rough.whiten_one(left)
        if whitened @ whitened < self._known.sum():
            return []
        matcher = Matcher(Templates.at(hypothesis.response, self.point.excitation), self._rough)
        return matcher.ranked(whitened, _SHORTLIST // 2)

    def weighed(self, operations: tuple[Operation, ...], response: Response) -> Hypothesis:
        """The circuit is solved in the new state, for loads and parameters drawn from what is known of them."""
        circuit, nodes = response.feeder.circuit, response.feeder.loads.node
        effects, solution = self._effects(response, self._excitations)
        effect, before = effects[0], self.point.solution[nodes]
        fed = response.reduction.energised[nodes] & self._response.reduction.energised[nodes]
        is_tap = all(o.position is not None and is_regulator(circuit.elements[o.element]) for o in operations)
        of_size, of_voltages, of_currents = _ERRORS_OF_A_TAP if is_tap else _ERRORS_OF_SWITCHING
        spread = (effects[1:] - effect).view(float) / np.sqrt(_DRAWS)
        of_loads = spread.T @ spread + self._following(fed * (solution[nodes] - before) / np.where(fed, before, 1))
        of_model = on_each(np.where(self._channels.is_voltage, of_voltages, of_currents) * np.abs(effect))
        of_model += circular_covariance(of_size * effect[None])
        mixed = len({operation.position is None for operation in operations}) > 1
        penalty = joint_penalty(circuit, operations) + _COINCIDENCE_PENALTY * mixed
        explanation = min(
            (
                self._explained(
                    self.jump - effect, self._quiet + share**2 * of_model + load_share**2 * of_loads, penalty
                )
                for share, load_share in _SHARES_OF_THE_ERRORS
            ),
            key=lambda explanation: explanation.score,
        )
        return Hypothesis(operations, response, explanation.score, self.fits(explanation))

    def by_a_meter(self, evident: list[MeterFault]) -> Explanation:
        """The likeliest fault of one meter, if any is live. `evident` are those that a meter's own readings show."""
        options = [(fault, self._left_free(fault.faulty), _METER_PENALTY) for fault in evident]
        whitened, shortlist = self._rough.whiten_one(self.jump), []
        for fault, rows, penalty in self._meter_faults():
            basis = self._rough.whiten(rows)
            pull = basis @ whitened
            shortlist.append(
                (penalty - pull @ np.linalg.solve(basis @ basis.T + np.eye(len(rows)), pull), fault, rows, penalty)
            )
        options += [option[1:] for option in sorted(shortlist, key=lambda option: option[0])[:_SHORTLIST]]
        found = []
        for fault, rows, penalty in options:
            explanation = self._explained(self.jump, self._quiet + rows.T @ rows, penalty)
            found.append(replace(explanation, fault=self._measured(fault, rows)))
        return min(found, key=lambda explanation: explanation.score, default=Explanation(np.inf, np.inf))

    def by_an_impedance(self) -> list[Explanation]:
        """Each of the likeliest stretches may have changed by about its tolerance. The best comes first."""
        parameters, whitened = self._response.feeder.parameters, self._rough.whiten_one(self.jump)
        elements = self._response.feeder.circuit.elements
        roots = {
            block: np.linalg.cholesky(block.covariance).T
            for block in parameters.stretches
            if not is_regulator(elements[block.elements[0]])
        }
        rows = {b: root @ real_rows(self.point.sensitivity[parameters.places[b]]) for b, root in roots.items()}

        def left(block: Block) -> float:
            basis = self._rough.whiten(rows[block])
            pull = basis @ whitened
            return float(-pull @ np.linalg.solve(basis @ basis.T + np.eye(len(basis)), pull))

        found = []
        for block in sorted(rows, key=left)[: _SHORTLIST // 2]:
            covariance = self._quiet + rows[block].T @ rows[block]
            amounts = (
                roots[block].T @ rows[block] @ Gaussian(covariance, self._known).solve(self.jump[None].view(float))[0]
            )
            explanation = self._explained(self.jump, covariance, _NEW_IMPEDANCE_PENALTY)
            found.append(replace(explanation, impedance=block, amounts=amounts.view(complex)))
        return sorted(found, key=lambda explanation: explanation.score)

    @cached_property
    def _matcher(self) -> Matcher:
        return Matcher(Templates.at(self._response, self.point.excitation), self._rough)

    @cached_property
    def _excitations(self) -> ComplexArray:
        return np.column_stack([self.point.excitation, self.point.draws(_DRAWS)])

    @cached_property
    def _unchanged_readings(self) -> ComplexArray:
        return np.asarray(self._excitations.T @ self._response.reduction.response)

    def _effects(self, response: Response, excitations: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """A row of the channels' changes for each excitation, and the first one's solution."""
        circuit, reduction = response.feeder.circuit, response.reduction
        # What stands in for a conductor's wrong impedance must not force a current through it once it is open.
        driven = np.ones(circuit.size, bool)
        driven[circuit.n : circuit.slack_rows[0]] = response.switching.conducting
        solutions = reduction.solve(excitations * driven[:, None])
        changes = (reduction.channel_rows @ solutions).T - self._unchanged_readings[: excitations.shape[1]]
        return np.ascontiguousarray(changes), solutions[:, 0]

    def _following(self, changes: ComplexArray) -> RealArray:
        """The covariance of what the loads do when their voltages change by these shares, each alone and all alike."""
        response, amplitudes = self._response, self._response.feeder.loads.typical
        alike = np.vstack([changes * amplitudes, changes.conj() * amplitudes]) @ response.to_loads
        uniform = (changes == changes[:1]).all()
        alone = (
            np.abs(changes[:1]).sum() ** 2 * response.load_covariance
            if uniform
            else circular_covariance(changes[:, None] * response.to_loads)
        )
        return np.asarray(alone + 2 * circular_covariance(alike))

    def _explained(
        self,
        left: ComplexArray,
        covariance: RealArray,
        penalty: float,
        load_steps: int = 1,
        load_rows: RealArray | None = None,
    ) -> Explanation:
        """With a load's step as well, if that makes it likelier."""
        gaussian = Gaussian(covariance, self._known)
        whitened = gaussian.whiten_one(left)
        cost = float(whitened @ whitened)
        alone = Explanation(cost, cost + gaussian.log_det() + penalty)
        loads = len(self._response.to_loads)
        step_penalty = _LOAD_STEP_PENALTY + 2 * np.log(max(loads, 1))
        if not load_steps or not loads or cost < step_penalty:
            return alone
        load_rows = self._load_rows if load_rows is None else load_rows
        directions = Directions(gaussian.whiten(load_rows))
        gain = directions.fitted(directions.projections(whitened[None]))[2][0]
        if gain.max() < step_penalty:
            return alone
        rows = load_rows.reshape(loads, 2, -1)[gain.argmax()]
        return self._explained(left, covariance + rows.T @ rows, penalty + step_penalty, load_steps - 1)

    def _meter_faults(self) -> Iterator[tuple[MeterFault, RealArray, float]]:
        channels, before = self._channels, self.point.corrected * self._known
        live = before != 0
        for device in np.unique(channels.device[live]):
            own = channels.device == device
            yield MeterFault(Symptom.CLOCK, own), real_rows((before * own)[None])[1:] * _RATIO_STEP, _METER_PENALTY
            # A large turn is no straight line.
            turned = before * own * (np.exp(1j * np.angle(np.vdot(before[own], self._after[own]))) - 1)
            yield MeterFault(Symptom.CLOCK, own), real_rows(turned[None], _MODEL_ERROR), _METER_PENALTY + 10
        by_quantity = meter_masks(channels) & live
        singly = np.eye(len(channels), dtype=bool)[live]
        for own in np.unique(np.vstack([by_quantity, np.logical_or(*np.split(by_quantity, 2)), singly]), axis=0):
            if own.any():
                yield MeterFault(Symptom.RATIO, own), (_RATIO_STEP * np.diag(before)[own]).view(float), _METER_PENALTY
        # It takes two meters to outvote a third.
        meters = np.unique(channels.meter[live])
        for meter in meters if len(meters) > 2 else ():
            own = channels.meter == meter
            yield MeterFault(Symptom.ERRATIC, own), self._left_free(own), _ERRATIC_PENALTY

    def _left_free(self, chosen: BoolArray) -> RealArray:
        return real_rows(np.diag(np.abs(self.point.corrected) + np.abs(self._after) + 0j)[chosen])

    def _measured(self, fault: MeterFault, rows: RealArray) -> MeterFault:
        """With the factors by which its channels have stepped."""
        if fault.symptom not in (Symptom.CLOCK, Symptom.RATIO):
            return fault
        gaussian, before = Gaussian(self._quiet + rows.T @ rows, self._known), self.point.corrected
        step = (gaussian.solve(self.jump[None].view(float))[0] @ rows.T @ rows).view(complex)
        factors = 1 + step / np.where(before != 0, before, 1)
        if fault.symptom is Symptom.CLOCK:
            factors = np.where(fault.faulty, np.exp(1j * np.angle(np.vdot(before * fault.faulty, before + step))), 1)
        return replace(fault, factors=factors)
