"""The bases that turn a feeder's own units into per unit."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import sqrt


@dataclass(frozen=True)
class Bases:
    """One per unit in SI. `mva` is three-phase, and `kv` is each bus's line-to-line voltage."""

    mva: float
    kv: Mapping[str, float]
    balanced: bool

    def volts(self, bus: str) -> float:
        """Line to neutral."""
        return 1e3 * self.kv[bus] / sqrt(3)

    def amps(self, bus: str) -> float:
        return 1e3 * self.mva / (sqrt(3) * self.kv[bus])

    def ohms(self, bus: str) -> float:
        return self.kv[bus] ** 2 / self.mva

    @property
    def megawatts(self) -> float:
        """Power is Σ v·conj(i) over a bus's nodes. A balanced node stands for three phases, and any other for one."""
        return self.mva if self.balanced else self.mva / 3
