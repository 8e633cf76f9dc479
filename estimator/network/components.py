"""The buses, lines and meters that a feeder is declared with. Everything is per unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

BusKind = Literal["slack", "load", "der", "junction"]
BusMeter = Literal["both", "voltage", "current", "none"]
Coils = tuple[str, ...] | None
Measures = Literal["both", "voltage", "current"]
State = Literal["closed", "open"]
Structure = Literal["laplacian", "symmetric"]
VoltageConnection = Literal["line_to_neutral", "line_to_line"]


class NetworkError(ValueError):
    """A declaration that cannot be used. The message names the bus, line or meter, and what to change."""


@dataclass(frozen=True)
class Noise:
    """A meter's standard deviations: `*_mag` relative, `*_deg` in degrees, `*_abs` on each of re and im."""

    v_mag: float = 1e-4
    v_deg: float = 0.01
    v_abs: float = 0.0
    i_mag: float = 1e-4
    i_deg: float = 0.01
    i_abs: float = 1e-6


@dataclass(frozen=True)
class Load:
    """A typical consumption, shared equally by its `coils`, which are named as equipment's are."""

    power: complex
    coils: Coils = None


@dataclass(frozen=True)
class Bus:
    """`phases` is empty in a balanced network. `meter` counts only in a network that lists no meters.

    `noise` overrides the network's, for the meters at this bus. `loads` stand in for a meter on its injection.
    """

    id: str
    kind: BusKind = "load"
    phases: str = ""
    meter: BusMeter = "both"
    noise: Noise | None = None
    loads: tuple[Load, ...] = ()


@dataclass(frozen=True)
class Line:
    """A line or two-winding transformer that may be closed.

    `phases` defaults to those that both ends have. `z` is the impedance on record: a matrix in the order of the
    phases, or one number, which on a line of several phases is the positive-sequence impedance.
    `tolerance` is the record's relative standard deviation. `id` defaults to one made from the ends.
    `connection` is a transformer's vector group, such as "Dyn1", with `from_bus` at the first winding.
    `charging` is its whole shunt admittance on record, half at each end. `normal` is its state on record.
    A `switch` is expected to operate, and with no record has no impedance.
    """

    from_bus: str
    to_bus: str
    phases: str | None = None
    z: complex | Sequence[Sequence[complex]] | None = None
    tolerance: float = 0.3
    id: str | None = None
    connection: str | None = None
    charging: complex | Sequence[Sequence[complex]] | None = None
    normal: State | None = None
    switch: bool = False

    def __post_init__(self) -> None:
        # Plain numbers and tuples, so that lines compare by value.
        for field, meaning in (("z", "record"), ("charging", "charging")):
            if getattr(self, field) is None:
                continue
            try:
                value = np.asarray(getattr(self, field), complex)
            except (TypeError, ValueError):
                raise NetworkError(f"line {self.name}: its {meaning} must be one number or a square matrix") from None
            plain = tuple(map(tuple, np.atleast_2d(value).tolist())) if value.ndim else complex(value)
            object.__setattr__(self, field, plain)

    @property
    def name(self) -> str:
        """As messages quote it."""
        return f'"{self.from_bus}"–"{self.to_bus}"' if self.id is None else f'"{self.id}"'


@dataclass(frozen=True)
class Meter:
    """A meter at a bus.

    Its current is the bus's injection, or if `through` names an element, the current from the bus into it. A
    `reversed` meter reads it with the opposite sign. `phases` defaults to that element's, or the bus's.
    A `line_to_line` voltage is ab for phase a, bc for b and ca for c, in per unit of the line-to-line base.
    Meters of one `device` share a clock. `noise` and `transformer_class` override the network's.
    """

    id: str
    bus: str
    measures: Measures = "both"
    through: str | None = None
    reversed: bool = False
    phases: str | None = None
    voltage: VoltageConnection = "line_to_neutral"
    device: str | None = None
    noise: Noise | None = None
    transformer_class: float | None = None
