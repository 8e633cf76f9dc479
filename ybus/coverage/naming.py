"""Which operations the meters could name: each one's jump, held against every other's and against a load's step.

The records are allowed to be 10 % wrong.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from estimator.arrays import BoolArray, ComplexArray, RealArray
from estimator.detection.line_changes import MARGIN
from estimator.modelled.feeder import real_rows
from estimator.modelled.gaussian import Directions, Gaussian, on_each
from estimator.modelled.jumps import load_step_rows, quiet_covariance
from estimator.modelled.operations import Operation, Templates
from estimator.network import Capacitor, Line
from ybus.coverage.typical import LOAD_STEP, Typical

Action = Literal["opens", "closes", "steps", "switches on", "switches off"]

# What records and typical loads get wrong of an operation's effect on each channel, and of any jump.
_EFFECT_ERROR, _JUMP_ERROR = 0.1, 0.02
# The estimator also tries whether the model is this much better, which names a smaller jump if the loads are quiet.
_LEAST_EFFECT_ERROR = 0.01
_LOADS_TRIED = 24
# A channel has fallen to zero if it keeps less than this share of its reading.
_ZERO = 1e-3


@dataclass(frozen=True)
class Prospect:
    """The `candidates` that its event would list: itself alone if it is named, and none if it passes for a load.

    One that passes for a load is `borderline` if exact records would tell it from one.
    """

    element: str
    action: Action
    candidates: tuple[str, ...]
    borderline: bool = False

    @property
    def verdict(self) -> Literal["named", "among_candidates", "unseen"]:
        return "unseen" if not self.candidates else "named" if len(self.candidates) == 1 else "among_candidates"


class Naming:
    """Each switch, tap and capacitor, as it would operate from the state on record."""

    def __init__(self, typical: Typical) -> None:
        self._circuit, response = typical.circuit, typical.response
        templates = Templates.at(response, typical.excitation)
        # A tap changer may step down as well.
        self._operations = [*templates.operations, *np.array(templates.operations, object)[templates.is_tap]]
        self._effects = np.vstack([templates.effects, -templates.effects[templates.is_tap]])
        self._penalties = np.array([operation.penalty(self._circuit) for operation in self._operations])
        self._expected = [k for k, operation in enumerate(templates.operations) if self._is_expected(operation)]
        self._quiet = quiet_covariance(response, typical.noise * 2, LOAD_STEP**2, typical.readings)
        self._load_steps = load_step_rows(response)
        self._readings = typical.readings

    def prospects(self, used: BoolArray) -> list[Prospect]:
        """With only these channels."""
        parts, everything = np.repeat(used, 2), np.ones(used.sum(), bool)
        quiet, effects = self._quiet[np.ix_(parts, parts)], np.ascontiguousarray(self._effects[:, used])
        jumps = effects[self._expected]
        if not len(jumps):
            return []
        by_operations = np.array([_scores(quiet, effect, jumps) for effect in effects]).T + self._penalties
        plain, steps = Gaussian(quiet, everything), self._load_steps[:, parts]
        directions = Directions(plain.whiten(steps))
        likeness = directions.fitted(directions.projections(plain.whiten(jumps.view(float))))[2]
        pairs, found = steps.reshape(-1, 2, steps.shape[1]), []
        for own, jump, scores, alike in zip(self._expected, jumps, by_operations, likeness, strict=True):
            innocent = _score_of_loads(quiet, jump, pairs[np.argsort(-alike)[:_LOADS_TRIED]], len(pairs))
            rivals = np.flatnonzero(scores < scores[own] + MARGIN)
            names = [self._circuit.ids[self._operations[k].element] for k in (own, *rivals)]
            is_seen = scores[own] + MARGIN < innocent or _idles_a_meter(self._readings[used], jump)
            candidates = tuple(dict.fromkeys(names)) if is_seen else ()
            borderline = not is_seen and self._best_score(quiet, own, jump) + MARGIN < innocent
            found.append(Prospect(names[0], self._action(self._operations[own]), candidates, borderline))
        return found

    def _best_score(self, quiet: RealArray, operation: int, jump: ComplexArray) -> float:
        return float(_scores(quiet, jump, jump[None], _LEAST_EFFECT_ERROR)[0] + self._penalties[operation])

    def _is_expected(self, operation: Operation) -> bool:
        """Any line may break, but only switches and ties are there to operate. A capacitor goes by single steps."""
        element = self._circuit.elements[operation.element]
        if operation.position is not None:
            return bool(abs(operation.position - self._circuit.recorded.position[operation.element]) == 1)
        return any(operation.conducting) or (isinstance(element, Line) and element.switch)

    def _action(self, operation: Operation) -> Action:
        if operation.position is None:
            return "closes" if any(operation.conducting) else "opens"
        if not isinstance(self._circuit.elements[operation.element], Capacitor):
            return "steps"
        return (
            "switches on" if operation.position > self._circuit.recorded.position[operation.element] else "switches off"
        )


def _idles_a_meter(readings: ComplexArray, jump: ComplexArray) -> bool:
    """Such a jump is exact however wrong the records are, and a load's step all but never ends at zero."""
    carrying = np.abs(readings) > _ZERO**2 * np.abs(readings).max()
    return bool((carrying & (np.abs(readings + jump) < _ZERO * np.abs(readings))).any())


def _scores(quiet: RealArray, effect: ComplexArray, jumps: ComplexArray, error: float = _EFFECT_ERROR) -> RealArray:
    """−2 log of each jump's likelihood, if the operation with this effect has happened."""
    size = real_rows(error * effect[None])
    gaussian = Gaussian(quiet + size.T @ size + on_each(error * np.abs(effect)), np.ones(len(effect), bool))
    return np.asarray(np.square(gaussian.whiten((jumps - effect).view(float))).sum(axis=1) + gaussian.log_det())


def _score_of_loads(quiet: RealArray, jump: ComplexArray, steps: RealArray, loads: int) -> float:
    """The same, if nothing has happened or one of so many loads has stepped."""
    gaussian = Gaussian(quiet + on_each(_JUMP_ERROR * np.abs(jump)), np.ones(len(jump), bool))
    whitened, directions = gaussian.whiten_one(jump), Directions(gaussian.whiten(steps.reshape(-1, len(quiet))))
    gain = directions.fitted(directions.projections(whitened[None]))[2] - 2 * np.log(max(loads, 1))
    return float(whitened @ whitened + gaussian.log_det() - gain.max(initial=0))
