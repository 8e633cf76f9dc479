"""A network as a file gives it, per unit, before it is reduced to what meters can see."""

from collections import defaultdict
from dataclasses import dataclass, field

from simulator import Der
from simulator.windings import Windings


class NetworkFileError(ValueError):
    """A file that cannot be used. The message names the element, and the caller adds the file."""


@dataclass(eq=False)
class DraftBus:
    """`kv` is 0 where the file gives none. `injects` marks a bus with equipment, even if that is idle now."""

    name: str
    kv: float
    v_min: float = 0.95
    v_max: float = 1.05
    load: complex = 0j
    shunt: complex = 0j
    ders: list[Der] = field(default_factory=list)
    injects: bool = False
    metered: bool = True


@dataclass(eq=False)
class Branch:
    """A π section behind an ideal transformer at `start`. With `z` zero it is a switch. `i_max` is per unit.

    `end` lags by `shift_degrees`. `windings` is a transformer's vector group as the file has it.
    """

    label: str
    start: DraftBus
    end: DraftBus
    z: complex
    closed: bool = True
    charging: complex = 0j
    ratio: float = 1.0
    shift_degrees: float = 0.0
    i_max: float | None = None
    windings: str = ""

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
    """`sources` are the buses that the file holds at a fixed voltage and angle, with that voltage."""

    base_mva: float
    frequency_hz: float = 60.0
    buses: list[DraftBus] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    sources: list[tuple[DraftBus, float]] = field(default_factory=list)
    _notes: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def note(self, what: str, element: str) -> None:
        """Record that `element` is not modelled as the file has it."""
        self._notes[what].append(element)

    def notes(self) -> list[str]:
        return [f"{what}: {', '.join(elements)}" for what, elements in self._notes.items()]
