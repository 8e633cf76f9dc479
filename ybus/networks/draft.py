"""A network as a file gives it, per unit."""

from collections import defaultdict
from dataclasses import dataclass, field
from math import prod

from simulator import Der
from simulator.windings import Windings

# What both tools write for a bus whose voltage has no limit.
_NO_V_MIN, _NO_V_MAX = 0.0, 2.0
_USUAL_V_MIN, _USUAL_V_MAX = 0.95, 1.05


class NetworkFileError(ValueError):
    """A file that cannot be used. The message names the element, and the caller adds the file."""


@dataclass(frozen=True)
class Identity:
    """`label` is for messages. An element's id is its `name` if no other has that, and otherwise its `key`."""

    label: str
    key: str
    name: str = ""


@dataclass(eq=False)
class DraftBus:
    """`kv` is 0 where the file gives none. `injects` marks a bus with equipment, even if that is idle now."""

    name: str
    kv: float
    load: complex = 0j
    shunt: complex = 0j
    ders: list[Der] = field(default_factory=list)
    injects: bool = False
    metered: bool = True
    lower_limits: list[float] = field(default_factory=list)
    upper_limits: list[float] = field(default_factory=list)

    def limit_voltage(self, low: float | None, high: float | None) -> None:
        if low is not None and _NO_V_MIN < low < _NO_V_MAX:
            self.lower_limits.append(low)
        if high is not None and _NO_V_MIN < high < _NO_V_MAX:
            self.upper_limits.append(high)

    @property
    def v_min(self) -> float:
        return max(self.lower_limits, default=min([_USUAL_V_MIN, *self.upper_limits]))

    @property
    def v_max(self) -> float:
        return min(self.upper_limits, default=max([_USUAL_V_MAX, *self.lower_limits]))

    @property
    def der(self) -> Der | None:
        """One DER for all those of the bus. Its limits are on the bus's net injection, which is what a meter sees."""

        def total(name: str, load: float) -> float | None:
            values = [getattr(der, name) for der in self.ders]
            return None if None in values else sum(values) - load

        if not self.ders:
            return None
        voltage = next((der.v for der in self.ders if der.v is not None), None)
        # One machine that holds its own voltage would undo whatever the others were told.
        fixed = any(der.control == "fixed" for der in self.ders)
        return Der(
            p=sum(der.p for der in self.ders),
            q=sum(der.q for der in self.ders),
            v=voltage,
            spread=0.1,
            control="fixed" if fixed else "power" if voltage is None else "voltage",
            q_min=total("q_min", self.load.imag),
            q_max=total("q_max", self.load.imag),
        )


@dataclass(frozen=True)
class Shunt:
    """An admittance `y` that is always on, and a capacitor's `steps` of susceptance, of which the first `on` are."""

    identity: Identity
    bus: DraftBus
    y: complex = 0j
    steps: tuple[float, ...] = ()
    on: int = 0


@dataclass(frozen=True)
class Tap:
    """Positions count from the neutral one."""

    step: float
    lowest: int
    highest: int
    position: int


@dataclass(frozen=True)
class Winding:
    """`ratio` includes the `tap`'s position. `z` is its leg of the star, and like `no_load` is before that ratio."""

    bus: DraftBus
    z: complex
    ratio: float = 1.0
    lag_degrees: float = 0.0
    no_load: complex = 0j
    tap: Tap | None = None


@dataclass(frozen=True, eq=False)
class Transformer:
    """`i_max` is at the first winding."""

    identity: Identity
    windings: list[Winding]
    rating: float
    i_max: float | None


def without_core(legs: list[complex], y: complex) -> tuple[list[complex], list[complex]]:
    """A star with the admittance `y` at its centre, as the equal star with an admittance at each end instead."""
    if not y or not any(legs):
        return legs, [y / len(legs)] * len(legs)
    weights = [prod(legs[:k] + legs[k + 1 :]) for k in range(len(legs))]
    factor = 1 + y * prod(legs) / sum(weights)
    return [z * factor for z in legs], [y * weight / sum(weights) / factor for weight in weights]


@dataclass(eq=False)
class Branch:
    """A π section behind an ideal transformer at `start`. With `z` zero it is a switch. `i_max` is per unit.

    `end` lags by `shift_degrees`. `windings` is a vector group as the file has it. A branch that stands for a
    `transformer`, or for one leg of it, has its `no_load` admittances beside the halves of the `charging`.
    """

    identity: Identity
    start: DraftBus
    end: DraftBus
    z: complex
    in_service: bool = True
    open_at: tuple[DraftBus, ...] = ()
    switch: bool = False
    charging: complex = 0j
    ratio: float = 1.0
    shift_degrees: float = 0.0
    i_max: float | None = None
    windings: str = ""
    no_load: tuple[complex, complex] = (0j, 0j)
    transformer: Transformer | None = None

    @classmethod
    def between(cls, first: Winding, second: Winding, transformer: Transformer) -> "Branch":
        square = second.ratio**2
        return cls(
            transformer.identity,
            first.bus,
            second.bus,
            (first.z + second.z) * square,
            # Rounding must not turn a nominal ratio into a pair of shunts.
            ratio=round(first.ratio / second.ratio, 12),
            shift_degrees=second.lag_degrees - first.lag_degrees,
            i_max=transformer.i_max,
            no_load=(first.no_load / square, second.no_load / square),
            transformer=transformer,
        )

    @property
    def label(self) -> str:
        return self.identity.label

    @property
    def closed(self) -> bool:
        return self.in_service and not self.open_at

    @property
    def stub(self) -> Shunt | None:
        """What it still draws through one end, if only the other is open."""
        if not self.in_service or len(self.open_at) != 1:
            return None
        at_start, at_end = (self.charging / 2 + y for y in self.no_load)
        if self.start in self.open_at:
            bus, y = self.end, at_end + at_start / (1 + self.z * at_start)
        else:
            bus, y = self.start, (at_start + at_end / (1 + self.z * at_end)) / self.ratio**2
        return Shunt(self.identity, bus, y) if y else None

    @property
    def connection(self) -> str | None:
        """The vector group that gives the shift, if one does. In a balanced feeder only its clock number counts."""
        hours = round(self.shift_degrees / 30)
        if abs(self.shift_degrees - 30 * hours) > 1e-6 or hours % 12 == 0:
            return None
        group = f"{self.windings.rstrip('0123456789')}{hours % 12}"
        try:
            Windings(group)
        except ValueError:
            return f"{'Dyn' if hours % 2 else 'YNyn'}{hours % 12}"
        return group


@dataclass
class Draft:
    """`sources` are the buses that the file holds at a fixed voltage and angle, each as the DER that it would be."""

    base_mva: float
    frequency_hz: float | None = None
    buses: list[DraftBus] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    shunts: list[Shunt] = field(default_factory=list)
    sources: list[tuple[DraftBus, Der]] = field(default_factory=list)
    _notes: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def note(self, what: str, element: str) -> None:
        """Record that `element` is not modelled as the file has it."""
        self._notes[what].append(element)

    def notes(self) -> list[str]:
        return [f"{what}: {', '.join(elements)}" for what, elements in self._notes.items()]
