"""Vector groups of two-winding transformers (IEC 60076-1), as turns matrices.

The voltage across the leakage impedance is N₁ v₁ − N₂ v₂, so the primitive admittance is Nᴴ y N with N = [N₁, −N₂].
In phases N is real. Only a balanced feeder's phase shift makes it complex, and Y asymmetric.
"""

import re
from dataclasses import dataclass

import numpy as np
from scipy.linalg import circulant

from estimator.arrays import ComplexArray

_VECTOR_GROUP = re.compile(r"(D|YN?|ZN?)(d|yn?|zn?)(1[01]|[0-9])")
_DEGREES_AN_HOUR = 30


@dataclass(frozen=True)
class VectorGroup:
    """The second winding lags the first by `hours` times 30°."""

    first: str
    second: str
    hours: int

    @classmethod
    def parse(cls, connection: str) -> "VectorGroup":
        match = _VECTOR_GROUP.fullmatch(connection)
        if not match:
            raise ValueError('is not a vector group such as "Dyn1", "YNd11" or "YNyn0"')
        group = cls(match[1], match[2].upper(), int(match[3]))
        odd = group.first.startswith("Y") != group.second.startswith("Y")
        if group.hours % 2 != odd:
            raise ValueError(f"cannot be built: these windings give an {'odd' if odd else 'even'} clock number")
        return group

    @property
    def shift(self) -> complex:
        """The second winding's positive-sequence voltage over the first's."""
        return complex(np.exp(-1j * np.radians(_DEGREES_AN_HOUR * self.hours)))

    @property
    def blocks_zero_sequence(self) -> bool:
        """Whether no zero-sequence current can flow at either side."""
        return self._zero_sequence_turns == (0, 0)

    def turns(self, slots: int) -> tuple[ComplexArray, ComplexArray]:
        """N₁ and N₂, for one phase or three. The impedance's phases are those of a grounded winding."""
        if slots == 1:
            return np.array([[self.shift]]), np.ones((1, 1), complex)
        first, second = self._zero_sequence_turns
        if first and not second:
            return _by_sequence(first, 1), _by_sequence(second, self.shift.conjugate())
        return _by_sequence(first, self.shift), _by_sequence(second, 1)

    @property
    def _zero_sequence_turns(self) -> tuple[int, int]:
        """A grounded wye carries it if the other winding balances it. A grounded zigzag balances its own."""
        if self.first == self.second == "YN":
            return (-1) ** (self.hours // 2), 1
        if self.second == "ZN" or (self.first, self.second) == ("D", "YN"):
            return 0, 1
        if self.first == "ZN" or (self.first, self.second) == ("YN", "D"):
            return 1, 0
        return 0, 0


def _by_sequence(zero: complex, positive: complex) -> ComplexArray:
    """The real matrix that multiplies the symmetrical components by `zero`, `positive` and its conjugate."""
    return np.asarray(circulant(np.fft.ifft([zero, np.conj(positive), positive]).real), complex)
