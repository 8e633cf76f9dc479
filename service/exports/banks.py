"""A vector group as a bank of three single-phase transformers, which is how OpenDSS can be given any clock number."""

from cmath import isclose, rect
from dataclasses import dataclass
from itertools import permutations
from math import radians
from typing import Literal, Self

from estimator.network.windings import VectorGroup

Winding = Literal["earthed", "delta", "floating"]
Terminals = tuple[int, int]

_EARTH, _NEUTRAL = 0, 4
_POTENTIAL = {1: rect(1, 0), 2: rect(1, radians(-120)), 3: rect(1, radians(120)), _EARTH: 0, _NEUTRAL: 0}
_COILS: dict[Winding, list[Terminals]] = {
    "earthed": [(1, _EARTH), (2, _EARTH), (3, _EARTH)],
    "floating": [(1, _NEUTRAL), (2, _NEUTRAL), (3, _NEUTRAL)],
    "delta": [(1, 2), (2, 3), (3, 1)],
}


@dataclass(frozen=True)
class Bank:
    """`units` gives the nodes at the ends of each unit's first coil, and of its second."""

    first: Winding
    second: Winding
    units: tuple[tuple[Terminals, Terminals], ...]

    @classmethod
    def like(cls, group: VectorGroup) -> Self | None:
        """One that behaves as the group does at its terminals. None for a zigzag that no such bank can stand for."""
        earthed = [bool(abs(turns.sum()) > 1e-9) for turns in group.turns(3)]
        first: Winding = "earthed" if earthed[0] else "delta"
        second: Winding = "earthed" if earthed[1] else "floating" if group.hours % 2 and not earthed[0] else "delta"
        choices = [ends for coil in _COILS[first] for ends in permutations(coil)]
        units = tuple(
            ((start, end), coil)
            for coil in _COILS[second]
            for start, end in choices
            if isclose(_direction((start, end)), _direction(coil) * group.shift)
        )
        return cls(first, second, units) if units else None


def lagging_coils(degrees: float) -> list[Terminals] | None:
    """The coils that make a bus lag an earthed wye by so much. None unless it is a multiple of 30°."""
    choices = list(permutations((1, 2, 3, _EARTH), 2))
    wanted = [_direction(coil) * rect(1, radians(degrees)) for coil in _COILS["earthed"]]
    return [coil for direction in wanted for coil in choices if isclose(_direction(coil), direction)] or None


def _direction(coil: Terminals) -> complex:
    voltage = _POTENTIAL[coil[0]] - _POTENTIAL[coil[1]]
    return voltage / abs(voltage)
