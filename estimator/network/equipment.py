"""Transformers, regulators, capacitors and reactors, as they are declared. Everything is per unit.

Equipment is connected by coils. A coil is named by its two ends: a phase, `n` for the ground, or `s` for a star point
that floats. So "an" runs from phase a to the ground, "ab" between two phases, and "nb" is the reversed half of a
centre-tapped winding. Where `coils` is None, each phase of the bus has one to the ground.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from estimator.network.components import Coils, State


@dataclass(frozen=True)
class Regulation:
    """What a regulator holds: the voltage of one `coil` of one `winding`, both counted from 0.

    That voltage, less the `compensation` impedance times the current that leaves the coil, stays within half the
    `band` of the `target`. The regulator steps once it has been outside for `delay` seconds.
    """

    target: float
    band: float
    delay: float = 15.0
    compensation: complex = 0j
    winding: int = 1
    coil: int = 0


@dataclass(frozen=True)
class TapChanger:
    """At each position it multiplies its winding's turns by 1 + `step` × position. `position` is the one on record."""

    step: float = 0.00625
    lowest: int = -16
    highest: int = 16
    position: int | None = None
    regulation: Regulation | None = None


@dataclass(frozen=True)
class Winding:
    """`ratio` is its rated voltage over its bus's base. In a balanced network its voltage lags by `shift_deg`.

    Its resistance `r`, and the `no_load` admittance across it, are per unit of the transformer's rating.
    """

    bus: str
    coils: Coils = None
    ratio: float = 1.0
    r: float = 0.0
    no_load: complex = 0j
    shift_deg: float = 0.0
    tap: TapChanger | None = None


@dataclass(frozen=True)
class Transformer:
    """Two or three windings with equally many coils. One with a tap changer is a regulator.

    `x` holds the leakage reactances between windings 1–2, 1–3 and 2–3, per unit of the `rating`.
    `tolerance` is their relative standard deviation.
    """

    id: str
    windings: Sequence[Winding]
    rating: float
    x: Sequence[float]
    tolerance: float = 0.15
    normal: State | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "windings", tuple(self.windings))
        object.__setattr__(self, "x", tuple(self.x))

    @property
    def tap(self) -> TapChanger | None:
        return next((winding.tap for winding in self.windings if winding.tap), None)

    @property
    def raising(self) -> int:
        """The change of position, 1 or −1, that raises the regulated voltage."""
        index, tap = next((index, winding.tap) for index, winding in enumerate(self.windings) if winding.tap)
        on_regulated_side = index == tap.regulation.winding if tap.regulation else index > 0
        return 1 if on_regulated_side == (tap.step > 0) else -1


@dataclass(frozen=True)
class Capacitor:
    """Each of its `steps` gives so much reactive power at nominal voltage. On record, the first `on` are in service."""

    id: str
    bus: str
    steps: Sequence[float]
    coils: Coils = None
    on: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", tuple(self.steps))


@dataclass(frozen=True)
class Reactor:
    """A fixed shunt that consumes this complex `power` at nominal voltage."""

    id: str
    bus: str
    power: complex
    coils: Coils = None
