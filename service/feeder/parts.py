"""The parts of a definition that every feeder has: buses, lines, meters, their noise, and when to probe."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from estimator.network import (
    BusKind,
    BusMeter,
    Line,
    Measures,
    Meter,
    Noise,
    State,
    VoltageConnection,
)
from service.feeder.equipment import (
    LoadDefinition,
)
from service.feeder.fields import (
    Base,
    Declared,
    Degrees,
    Label,
    Matrix,
    Name,
    Number,
    Phases,
    Positive,
    Spread,
    TransformerClass,
)


class NoiseDefinition(Declared):
    """A meter's standard deviations. What it leaves out is its bus's, then the feeder's, and then a µPMU's."""

    v_mag: Spread | None = Field(default=None, description="Voltage magnitude, relative. A µPMU's is 1e-4.")
    v_deg: float | None = Field(default=None, ge=0, le=90, description="Voltage angle, in degrees. A µPMU's is 0.01.")
    v_abs: Spread | None = Field(default=None, description="On each of a voltage's re and im, per unit. A µPMU's is 0.")
    i_mag: Spread | None = Field(default=None, description="Current magnitude, relative. A µPMU's is 1e-4.")
    i_deg: float | None = Field(default=None, ge=0, le=90, description="Current angle, in degrees. A µPMU's is 0.01.")
    i_abs: Spread | None = Field(
        default=None, description="On each of a current's re and im, per unit. A µPMU's is 1e-6."
    )

    def over(self, default: Noise) -> Noise:
        return replace(default, **self.model_dump(exclude_none=True))


class BusDefinition(Declared):
    """A bus, its meter, and the limits that setpoints must keep there."""

    id: Name
    kind: BusKind = Field(default="load", description="Exactly one bus is the `slack`. A `junction` injects nothing.")
    meter: BusMeter = Field(default="both", description="What is measured here. Ignored with `meters`.")
    phases: Phases | None = Field(default=None, description="Left out in a balanced network.")
    base_kv: Base | None = Field(default=None, description="Line to line, for a bus behind a transformer.")
    current: Literal["injection", "load"] = Field(
        default="injection", description="`load`: the meters on its injection count consumption as positive."
    )
    noise: NoiseDefinition | None = None
    v_min: float = Field(default=0.95, ge=0, le=10, description="Per unit.")
    v_max: float = Field(default=1.05, gt=0, le=10, description="Per unit.")
    deg_min: Degrees | None = Field(default=None, description="Against the slack.")
    deg_max: Degrees | None = Field(default=None, description="Against the slack.")
    p_min: Number | None = Field(
        default=None, description="A DER's range, in MW or per unit. Without it, p stays as measured."
    )
    p_max: Number | None = None
    q_min: Number | None = Field(default=None, description="A DER's range, in Mvar or per unit.")
    q_max: Number | None = None
    control: Literal["voltage", "power", "fixed"] = Field(default="voltage", description="Which setpoint a DER obeys.")
    v_step: float | None = Field(
        default=None, gt=0, le=10, description="Largest voltage change between rounds, per unit."
    )

    load: Number | LoadDefinition | Annotated[list[LoadDefinition], Field(max_length=100)] | None = Field(
        default=None, description="Its typical consumption, for want of a meter on it. A number is `p` alone."
    )
    x: Number | None = Field(default=None, description="Where it is drawn, in any unit, from west to east.")
    y: Number | None = Field(default=None, description="From south to north.")

    @model_validator(mode="after")
    def _ranges_are_ordered(self) -> Self:
        for quantity in ("v", "deg", "p", "q"):
            low, high = getattr(self, f"{quantity}_min"), getattr(self, f"{quantity}_max")
            if low is not None and high is not None and low > high:
                raise ValueError(f"{quantity}_min {low:g} is above {quantity}_max {high:g}")
        return self


class LineDefinition(Declared):
    """A line that may be closed. Across a transformer, ohms and amps are those of the `from` side."""

    id: Name | None = Field(default=None, description="By default, made from its ends. Parallel lines need one each.")
    name: Label = None
    from_bus: Name = Field(alias="from")
    to_bus: Name = Field(alias="to")
    phases: Phases | None = Field(default=None, description="By default, those that both ends have.")
    i_max: Positive | None = Field(
        default=None, description="Each conductor's limit, in amps or per unit. Parallel lines share their lowest."
    )
    r: Number | Matrix | None = Field(
        None, description="On record, in ohms or per unit: a number, or one per phase pair."
    )
    x: Number | Matrix | None = Field(default=None, description="On record, in the same form as `r`.")
    tolerance: float = Field(default=0.3, ge=1e-6, le=100, description="The record's relative standard deviation.")
    connection: Name | None = Field(
        default=None, description="A transformer's vector group, such as `Dyn1`, with `from` as the first winding."
    )

    b: Number | Matrix | None = Field(
        default=None, description="Its whole charging susceptance on record, in siemens or per unit."
    )
    g: Number | Matrix | None = Field(default=None, description="Its whole shunt conductance, in the same form.")
    normal: State | None = Field(default=None, description="On record, and believed until the samples say otherwise.")
    switch: bool | None = Field(
        default=None, description="A switch, breaker, recloser or fuse. Without a record it has no impedance."
    )

    @model_validator(mode="after")
    def _record_is_whole(self) -> Self:
        if (self.r is None) != (self.x is None):
            raise ValueError("a record needs both r and x")
        for names, parts in (("r and x", (self.r, self.x)), ("g and b", (self.g, self.b))):
            if any(isinstance(part, list) and any(len(row) != len(part) for row in part) for part in parts):
                raise ValueError(f"{names} must be numbers or square matrices")
            if len({len(part) if isinstance(part, list) else 0 for part in parts if part is not None}) > 1:
                raise ValueError(f"{names} must both be numbers, or both matrices of one size")
        return self

    def per_unit(self, ohms: float) -> Line:
        z = None if self.r is None else ((np.array(self.r) + 1j * np.array(self.x)) / ohms).tolist()
        shunt = (np.array(self.g or 0) + 1j * np.array(self.b or 0)) * ohms
        return Line(
            self.from_bus,
            self.to_bus,
            self.phases,
            z,
            self.tolerance,
            self.id,
            self.connection,
            charging=shunt.tolist() if shunt.any() else None,
            normal=self.normal,
            switch=bool(self.switch),
        )


class MeterDefinition(Declared):
    """A meter at a bus. A bus may have several."""

    id: Name
    name: Label = None
    bus: Name
    measures: Measures = "both"
    through: Name | None = Field(
        default=None, description="The element into which its current flows. By default it reads the injection."
    )
    reversed: bool = Field(default=False, description="It reads the current with the opposite sign.")
    phases: Phases | None = Field(default=None, description="In the order of its values. By default, all there are.")
    voltage: VoltageConnection = Field(default="line_to_neutral", description="`line_to_line` is ab, bc and ca.")
    device: Name | None = Field(default=None, description="Meters of one device share a clock. By default, its `id`.")
    noise: NoiseDefinition | None = Field(default=None, description="Expected, until the samples say better.")
    transformer_class: TransformerClass | None = Field(default=None, description="By default, the feeder's.")

    def with_noise(self, at_its_bus: Noise) -> Meter:
        fields = self.model_dump(exclude={"name", "noise"})
        return Meter(**fields, noise=self.noise.over(at_its_bus) if self.noise else None)


class DesignDefinition(Declared):
    """When setpoints are planned."""

    period: float = Field(default=1.0, ge=1e-3, le=1e6, description="Seconds of meter time between rounds.")
    target_error: float | None = Field(
        default=None, gt=0, le=1e3, description="The expected error at which probing pauses."
    )
    stale_after: float = Field(
        default=30.0, gt=0, le=1e9, description="Wall-clock seconds without a sample before a hold."
    )
    trip_safe: bool = Field(
        default=False, description="Keep the allowance through any single trip that leaves the DERs connected."
    )
