"""Equipment and typical loads as an operator declares them. Powers are in MW, Mvar and MVA, or per unit."""

from math import acos, tan
from typing import Annotated

from pydantic import Field

from estimator.network import Capacitor, Load, Reactor, Regulation, State, TapChanger, Transformer, Winding
from service.feeder.fields import Declared, Label, Name, Number, Positive

Coils = Annotated[
    list[Annotated[str, Field(min_length=1, max_length=2)]] | None,
    Field(
        min_length=1,
        max_length=3,
        description="Each by its two ends: a phase, `n` for the ground or `s` for a floating star point, such as `an` "
        "or `ab`. By default, each phase of the bus has one to the ground.",
    ),
]
Position = Annotated[int, Field(ge=-1000, le=1000)]

_USUAL_POWER_FACTOR = 0.95


class LoadDefinition(Declared):
    """A typical consumption, shared equally by its coils. Generation is negative."""

    p: Number
    q: Number | None = Field(default=None, description="By default, that of a power factor of 0.95.")
    coils: Coils = None

    def per_unit(self, megawatts: float) -> Load:
        q = self.p * tan(acos(_USUAL_POWER_FACTOR)) if self.q is None else self.q
        return Load(complex(self.p, q) / megawatts, _as_tuple(self.coils))


class RegulationDefinition(Declared):
    """What a regulator holds, so that probing can keep clear of it. Everything but `delay` is per unit."""

    target: Positive = Field(description="The coil's voltage, less the compensation, over its nominal voltage.")
    band: Positive = Field(description="The whole width.")
    delay: float = Field(default=15.0, ge=0, le=1e6, description="Seconds outside the band before a step.")
    r: Number = Field(default=0.0, description="Line-drop compensation, on the current that leaves the coil.")
    x: Number = 0.0
    winding: int = Field(default=1, ge=0, le=2, description="The regulated winding, counted from 0.")
    coil: int = Field(default=0, ge=0, le=2, description="The coil that it senses, counted from 0.")

    def per_unit(self) -> Regulation:
        return Regulation(self.target, self.band, self.delay, complex(self.r, self.x), self.winding, self.coil)


class TapDefinition(Declared):
    """A tap changer, which multiplies its winding's turns by 1 + `step` × `position`."""

    step: float = Field(default=0.00625, ge=-1, le=1)
    lowest: Position = -16
    highest: Position = 16
    position: Position | None = Field(default=None, description="On record. Without it, it is learnt.")
    regulation: RegulationDefinition | None = None

    def per_unit(self) -> TapChanger:
        regulation = self.regulation.per_unit() if self.regulation else None
        return TapChanger(self.step, self.lowest, self.highest, self.position, regulation)


class WindingDefinition(Declared):
    """One winding. `r`, `g` and `b` are per unit of the transformer's rating."""

    bus: Name
    coils: Coils = None
    ratio: Positive = Field(default=1.0, description="Its rated voltage over its bus's base, with any fixed tap.")
    r: Number = 0.0
    g: Number = Field(default=0.0, description="The no-load conductance across it.")
    b: Number = Field(default=0.0, description="The magnetising susceptance across it, which is negative.")
    shift_deg: float = Field(default=0.0, ge=-360, le=360, description="In a balanced feeder, how far it lags.")
    tap: TapDefinition | None = None

    def per_unit(self) -> Winding:
        tap = self.tap.per_unit() if self.tap else None
        return Winding(
            self.bus, _as_tuple(self.coils), self.ratio, self.r, complex(self.g, self.b), self.shift_deg, tap
        )


class TransformerDefinition(Declared):
    """A transformer of two or three windings. One with a tap changer is a regulator."""

    id: Name
    name: Label = None
    windings: list[WindingDefinition] = Field(min_length=2, max_length=3)
    rating: Positive = Field(description="Of all its coils together, in MVA or per unit.")
    x: list[Number] = Field(
        min_length=1, max_length=3, description="Leakage between windings 1–2, 1–3 and 2–3, per unit of its rating."
    )
    tolerance: float = Field(default=0.15, ge=1e-6, le=100, description="The relative standard deviation of r and x.")
    normal: State | None = Field(default=None, description="On record. By default it is in service.")
    i_max: Positive | None = Field(default=None, description="At the first winding, in amps or per unit.")

    def per_unit(self, megawatts: float) -> Transformer:
        windings = [winding.per_unit() for winding in self.windings]
        return Transformer(self.id, windings, self.rating / megawatts, self.x, self.tolerance, self.normal)


class CapacitorDefinition(Declared):
    """A capacitor bank, whose steps are switched on in order."""

    id: Name
    name: Label = None
    bus: Name
    steps: list[Positive] = Field(
        min_length=1, max_length=32, description="Each one's power at the bus's base voltage."
    )
    coils: Coils = None
    on: int | None = Field(default=None, ge=0, description="How many are on, on record. Without it, that is learnt.")

    def per_unit(self, megawatts: float) -> Capacitor:
        return Capacitor(self.id, self.bus, [step / megawatts for step in self.steps], _as_tuple(self.coils), self.on)


class ReactorDefinition(Declared):
    """A fixed shunt, by what it consumes at the bus's base voltage."""

    id: Name
    bus: Name
    q: Number
    p: Number = 0.0
    coils: Coils = None

    def per_unit(self, megawatts: float) -> Reactor:
        return Reactor(self.id, self.bus, complex(self.p, self.q) / megawatts, _as_tuple(self.coils))


def typical_loads(declared: float | LoadDefinition | list[LoadDefinition] | None, megawatts: float) -> tuple[Load, ...]:
    match declared:
        case None:
            return ()
        case list():
            return tuple(load.per_unit(megawatts) for load in declared)
        case LoadDefinition():
            return (declared.per_unit(megawatts),)
    return (LoadDefinition(p=declared).per_unit(megawatts),)


def _as_tuple(coils: list[str] | None) -> tuple[str, ...] | None:
    return tuple(coils) if coils else None
