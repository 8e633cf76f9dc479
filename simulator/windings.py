"""A transformer as three single-phase units, whose coils are wired as its vector group says."""

import re
from itertools import product

import numpy as np
from numpy.typing import NDArray

_GROUP = re.compile(r"(D|YN|Y)(d|yn|y)(1[01]|\d)")
_POSITIVE_SEQUENCE = np.exp(-2j * np.pi / 3 * np.arange(3))
# Each coil's voltage from the terminals' voltages, per unit. A delta's coils have √3 times the turns.
_WYE = np.eye(3)
_DELTA = (np.eye(3) - np.roll(np.eye(3), 1, axis=1)) / 3**0.5


class Windings:
    """The wiring of a group such as `Dyn1`. ValueError if there is none."""

    def __init__(self, connection: str) -> None:
        if not (parts := _GROUP.fullmatch(connection)):
            raise ValueError('is not a vector group of wye and delta windings, such as "Dyn1" or "YNd11"')
        self.kinds = parts[1], parts[2].upper()
        self.shift = complex(np.exp(-1j * np.pi / 6 * int(parts[3])))
        """The second side's voltage over the first's, with no load."""
        self._coils = self._wired()

    def primitive(self, leakage: NDArray[np.complex128], ratio: float) -> NDArray[np.complex128]:
        """Currents into the terminals of both sides from their voltages, given the units' leakage admittance."""
        if len(leakage) == 1:
            across = np.array([[self.shift / ratio, -1]])
        else:
            first, second = self._coils
            across = np.hstack([first / ratio, -second])
            if "Y" in self.kinds and leakage.any():
                # An unearthed star point floats to where the coils' currents sum to zero.
                leakage = leakage - np.outer(leakage.sum(axis=1), leakage.sum(axis=0)) / leakage.sum()
        return np.asarray(across.conj().T @ leakage @ across, complex)

    def _wired(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """One side's leads are rotated or reversed until the shift is right. An earthed wye keeps its phases."""
        first, second = (_DELTA if kind == "D" else _WYE for kind in self.kinds)
        keeps_first = self.kinds[0] == "YN" and self.kinds[1] != "YN"
        for polarity, places in product((1, -1), range(3)):
            leads = polarity * np.roll(np.eye(3), places, axis=0)
            coils = (first, leads @ second) if keeps_first else (leads @ first, second)
            if np.allclose(coils[0] @ _POSITIVE_SEQUENCE, coils[1] @ _POSITIVE_SEQUENCE * self.shift):
                return coils
        raise ValueError("has a clock number that its windings cannot give")
