"""A feeder as its operator declares it, and its translation to the estimator's per-unit terms."""

import difflib
import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails

import estimator
from estimator.network import (
    Bus,
    Meter,
    Network,
    Noise,
    Structure,
)
from estimator.network.correspondence import Correspondence
from estimator.online import DEFAULT_FORGETTING, FALSE_ALARM_RATE
from service.errors import Invalid
from service.feeder.channels import Channels
from service.feeder.equipment import (
    CapacitorDefinition,
    LoadDefinition,
    ReactorDefinition,
    RegulationDefinition,
    TapDefinition,
    TransformerDefinition,
    WindingDefinition,
    typical_loads,
)
from service.feeder.fields import (
    Base,
    Declared,
    Label,
    Positive,
    TransformerClass,
)
from service.feeder.origin import OpenDssOrigin
from service.feeder.parsing import check_size, parse_strictly, quoted
from service.feeder.parts import BusDefinition, DesignDefinition, LineDefinition, MeterDefinition, NoiseDefinition
from service.feeder.units import Bases
from service.limits import (
    HORIZON_SECONDS,
    MAX_CHANNELS,
    MAX_DEFINITION_BYTES,
    MAX_HORIZON_SECONDS,
    MAX_LINES,
    MAX_METERS,
    MAX_MODEL_CHANNELS,
    MAX_MODEL_LINES,
    MAX_MODEL_NODES,
    MAX_NODES,
    MAX_WAIT_SECONDS,
)

if TYPE_CHECKING:
    from estimator.design import Limits

Method = Literal["ml", "rls"]

_EXAMPLE: dict[str, Any] = {
    "units": "si",
    "base_mva": 10,
    "base_kv": 12.66,
    "buses": [
        {"id": "substation", "kind": "slack"},
        {"id": "school", "kind": "load", "v_min": 0.95, "v_max": 1.05},
        {"id": "solar", "kind": "der", "v_min": 0.97, "v_max": 1.03, "q_min": -1, "q_max": 1},
    ],
    "lines": [{"from": "substation", "to": "school", "r": 0.49, "x": 0.25}, {"from": "school", "to": "solar"}],
}


class FeederDefinition(Declared):
    """A feeder's buses, its possible lines, and how it is to be learnt."""

    model_config = ConfigDict(json_schema_extra={"examples": [_EXAMPLE]})

    name: Label = None
    units: Literal["pu", "si"] = Field(description="`si` is volts line to neutral, amps, ohms, MW and Mvar.")
    base_mva: Base | None = Field(default=None, description="Three-phase. Needed for `si`.")
    base_kv: Base | None = Field(default=None, description="Line to line. Needed for `si`.")
    frequency_hz: float | None = Field(default=None, ge=1, le=1000, description="The nominal one, for exports.")
    opendss: OpenDssOrigin | None = Field(default=None, description="Given by `ybus init` for a master file.")
    buses: list[BusDefinition] = Field(min_length=2, max_length=MAX_MODEL_NODES)
    lines: list[LineDefinition] | None = Field(
        default=None,
        min_length=1,
        max_length=MAX_MODEL_LINES,
        description="Every line that may be closed. Without it, any pair may.",
    )
    meters: list[MeterDefinition] | None = Field(
        default=None,
        min_length=1,
        max_length=MAX_METERS,
        description="In the order of a sample's values. Without it, each bus has a meter that is named after it.",
    )
    transformers: list[TransformerDefinition] | None = Field(
        default=None, max_length=MAX_MODEL_LINES, description="With their windings and taps. Regulators are among them."
    )
    capacitors: list[CapacitorDefinition] | None = Field(default=None, max_length=MAX_MODEL_LINES)
    reactors: list[ReactorDefinition] | None = Field(
        default=None, max_length=MAX_MODEL_LINES, description="Fixed shunts."
    )
    z_max: Positive = Field(default=1.0, description="The largest impedance that a closed line may have, per unit.")
    noise: NoiseDefinition = NoiseDefinition()
    transformer_class: TransformerClass | None = Field(default=None, description="Of the instrument transformers.")
    method: Method = Field(default="ml", description="`ml` allows for noise on voltages too. `rls` is the paper's.")
    structure: Structure = Field(default="laplacian", description="`symmetric` allows shunts.")
    forgetting: float | None = Field(
        default=None, gt=0, le=1, description="λ. By default 1 for `ml` and 0.8 for `rls`."
    )
    false_alarm_rate: float = Field(
        default=FALSE_ALARM_RATE, ge=1e-30, le=0.01, description="The chance that a quiet sample is suspected."
    )
    wait: float = Field(
        default=10.0, ge=0, le=MAX_WAIT_SECONDS, description="Seconds of meter time to wait for a share."
    )
    horizon: float = Field(
        default=HORIZON_SECONDS,
        ge=0,
        le=MAX_HORIZON_SECONDS,
        description="Seconds of meter time within which a late sample or share still counts.",
    )
    design: DesignDefinition = Field(default_factory=DesignDefinition)

    @model_validator(mode="after")
    def _describes_a_network(self) -> Self:
        if self.units == "si" and (absent := [name for name in ("base_mva", "base_kv") if not getattr(self, name)]):
            raise ValueError(f'units "si" needs {" and ".join(absent)}')
        if (nodes := sum(len(bus.phases or "1") for bus in self.buses)) > MAX_MODEL_NODES:
            raise ValueError(
                f"the feeder has {nodes:,} nodes (phases of buses), but at most {MAX_MODEL_NODES:,} are allowed"
            )
        network = self.network()
        _check_extent(network, self.method)
        self._refuse_two_reversals()
        if self.method == "rls":
            network.require_every_meter('method "rls"', 'use method "ml" with declared "lines"')
        return self

    def _refuse_two_reversals(self) -> None:
        """Whether they are meant to cancel, or to say one thing twice, would be a guess."""
        for meter in self.meters or ():
            on_injection = meter.through is None and meter.measures != "voltage"
            if on_injection and meter.reversed and meter.bus in self._counting_load:
                raise ValueError(
                    f'meter {quoted(meter.id)} is "reversed", and its bus {quoted(meter.bus)} has current "load"; '
                    "each says that it counts consumption as positive, so keep one of them"
                )

    @cached_property
    def _counting_load(self) -> set[str]:
        return {bus.id for bus in self.buses if bus.current == "load"}

    @property
    def forgetting_factor(self) -> float:
        """λ, with the method's default filled in."""
        return self.forgetting or DEFAULT_FORGETTING[self.method]

    @cached_property
    def bases(self) -> Bases | None:
        """The declared bases. A `pu` feeder need not have any."""
        if self.base_mva is None or self.base_kv is None:
            return None
        levels = {bus.id: bus.base_kv or self.base_kv for bus in self.buses}
        return Bases(self.base_mva, levels, balanced=self.buses[0].phases is None)

    @property
    def si(self) -> Bases | None:
        """The bases, if the feeder's own numbers are in SI."""
        return self.bases if self.units == "si" else None

    @cached_property
    def channels(self) -> Channels:
        return Channels(self.network(), self.si, self._counting_load, listed=self.meters is not None)

    @cached_property
    def element_names(self) -> dict[str, str]:
        """The names for people, by id."""
        lines = zip(self.network().line_by_id, self.lines or (), strict=True)
        names = {line_id: line.name for line_id, line in lines}
        names |= {each.id: each.name for each in self.transformers or ()}
        names |= {each.id: each.name for each in self.capacitors or ()}
        return {element_id: name for element_id, name in names.items() if name}

    @cached_property
    def meter_names(self) -> dict[str, str]:
        return {meter.id: meter.name for meter in self.meters or () if meter.name}

    @cached_property
    def estimated(self) -> tuple[Network, Channels]:
        """The network and the columns that samples are joined and estimated in.

        A large feeder that lists no meters has its placeholders left out here, or each sample would be as long as it.
        """
        network = self.network()
        if network.meters is not None or len(network.nodes) <= MAX_NODES:
            return network, self.channels
        meters = [Meter(bus.id, bus.id, bus.meter) for bus in network.buses if bus.meter != "none"]
        network = replace(network, meters=meters)
        return network, Channels(network, self.si, self._counting_load, listed=False)

    def network(self) -> Network:
        return self._network

    @cached_property
    def _network(self) -> Network:
        noise, si = self.noise.over(Noise()), self.si
        megawatts = si.megawatts if si else 1
        buses = tuple(
            Bus(
                bus.id,
                bus.kind,
                bus.phases or "",
                bus.meter,
                bus.noise.over(noise) if bus.noise else None,
                typical_loads(bus.load, megawatts),
            )
            for bus in self.buses
        )
        # A line from an unknown bus has no base. Network refuses it by name.
        lines = tuple(
            line.per_unit(si.ohms(line.from_bus) if si and line.from_bus in si.kv else 1) for line in self.lines or ()
        )
        bus_noise = {bus.id: bus.noise for bus in buses if bus.noise}
        meters = tuple(meter.with_noise(bus_noise.get(meter.bus, noise)) for meter in self.meters or ())
        return Network(
            buses,
            lines or None,
            self.structure,
            noise,
            self.z_max,
            self.transformer_class,
            meters or None,
            [transformer.per_unit(megawatts) for transformer in self.transformers or ()],
            [capacitor.per_unit(megawatts) for capacitor in self.capacitors or ()],
            [reactor.per_unit(megawatts) for reactor in self.reactors or ()],
        )

    def limits(self) -> "Limits":
        """What setpoints must keep, per unit."""
        from estimator.design import BusLimits, Limits

        si = self.si
        buses = {}
        for bus in self.buses:
            given = bus.model_dump(include={"v_min", "v_max", "deg_min", "deg_max", "control", "v_step"})
            powers = bus.model_dump(include={"p_min", "p_max", "q_min", "q_max"}, exclude_none=True)
            given |= {name: power / (si.megawatts if si else 1) for name, power in powers.items()}
            buses[bus.id] = BusLimits(**{name: value for name, value in given.items() if value is not None})
        currents = {
            line.id or (line.from_bus, line.to_bus): line.i_max / (si.amps(line.from_bus) if si else 1)
            for line in self.lines or ()
            if line.i_max is not None
        }
        for transformer in self.transformers or ():
            if transformer.i_max is not None:
                currents[transformer.id] = transformer.i_max / (si.amps(transformer.windings[0].bus) if si else 1)
        design = self.design
        return Limits(buses, currents, design.target_error, design.trip_safe, design.stale_after / design.period)

    def conflict_with(self, old: "FeederDefinition") -> str | None:
        """Why this definition cannot replace `old` without discarding what was learnt, or None if it can."""
        if reason := estimator.conflict(old.estimated[0], old.method, self.estimated[0], self.method):
            return reason
        kept = Correspondence(old.network(), self.network()).buses
        for was, name in kept.items():
            if (was in old._counting_load) != (name in self._counting_load) and was in old.channels.injecting:
                current = "load" if name in self._counting_load else "injection"
                return f'bus {quoted(name)} has current "{current}", but was learnt with the opposite sign'
        if old.bases and self.bases:
            if not math.isclose(old.bases.mva, self.bases.mva):
                return f"base_mva is {self.bases.mva:g}, but the feeder was learnt per unit of {old.bases.mva:g}"
            for was, name in kept.items():
                if not math.isclose(kv := self.bases.kv[name], old.bases.kv[was]):
                    return f"bus {quoted(name)} has base_kv {kv:g}, but was learnt per unit of {old.bases.kv[was]:g}"
        return None

    def document(self) -> dict[str, Any]:
        """As JSON, with the defaults filled in. Declaring it again changes nothing."""
        return self.model_dump(mode="json", exclude_none=True)

    @cached_property
    def encoded(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FeederDefinition) and (
            self.encoded == other.encoded or self.document() == other.document()
        )


def _check_extent(network: Network, method: Method) -> None:
    nodes, lines, channels = len(network.nodes), len(network.lines or ()), network.channels
    if not network.modelled:
        for count, most, what in ((nodes, MAX_NODES, "nodes (phases of buses)"), (lines, MAX_LINES, "lines")):
            if count > most:
                raise ValueError(
                    f"the feeder has {count:,} {what}, but at most {most:,} are allowed where every line is learnt "
                    f"from the samples. A utility's model may have {MAX_MODEL_NODES:,} nodes: declare the lines with "
                    'r and x on record, list the "meters", and give each unmetered bus its typical "load"'
                )
    if nodes <= MAX_NODES:
        if len(channels) > MAX_CHANNELS:
            raise ValueError(f"the meters read {len(channels):,} phasors, but at most {MAX_CHANNELS:,} are allowed")
    elif method == "rls":
        raise ValueError(f'method "rls" takes at most {MAX_NODES} nodes, and the feeder has {nodes:,}; use "ml"')
    elif (read := int(channels.metered.sum())) > MAX_MODEL_CHANNELS:
        unlisted = '; with no "meters" listed, every bus has one unless its "meter" is "none", so list those there are'
        raise ValueError(
            f"the meters read {read:,} phasors (channels), but a feeder of more than {MAX_NODES} nodes may have at "
            f"most {MAX_MODEL_CHANNELS}" + (unlisted if network.meters is None else "")
        )


# What each list's items are called, and the model of each field that holds objects.
_ITEMS = {
    "buses": "bus",
    "lines": "line",
    "meters": "meter",
    "transformers": "transformer",
    "capacitors": "capacitor",
    "reactors": "reactor",
}
_MODELS: dict[object, type[BaseModel]] = {
    "buses": BusDefinition,
    "lines": LineDefinition,
    "meters": MeterDefinition,
    "transformers": TransformerDefinition,
    "capacitors": CapacitorDefinition,
    "reactors": ReactorDefinition,
    "windings": WindingDefinition,
    "tap": TapDefinition,
    "regulation": RegulationDefinition,
    "load": LoadDefinition,
    "noise": NoiseDefinition,
    "design": DesignDefinition,
    "opendss": OpenDssOrigin,
}


def parse_definition(body: bytes) -> FeederDefinition:
    check_size(body, MAX_DEFINITION_BYTES, "a definition")
    definition = validate_definition(parse_strictly(body))
    # It is stored in this form, and read again from it.
    check_size(definition.encoded, MAX_DEFINITION_BYTES, "a definition, with its defaults filled in,")
    return definition


def validate_definition(document: Any) -> FeederDefinition:
    """Raises `Invalid`, with a detail that names the field and its bus, line or meter."""
    if isinstance(document, dict):
        # So that the reply to a declaration can be declared again.
        document = {name: value for name, value in document.items() if name not in ("warnings", "changes")}
    try:
        return FeederDefinition.model_validate(document)
    except ValidationError as refusal:
        errors = refusal.errors(include_url=False)
    # A misspelt field also shows as a missing one, and is the better explanation.
    error = next((error for error in errors if error["type"] == "extra_forbidden"), errors[0])
    code = "unknown_field" if error["type"] == "extra_forbidden" else "invalid_definition"
    raise Invalid(code, _explain(error, document))


def _explain(error: ErrorDetails, document: Any) -> str:
    path, owner = list(error["loc"]), ""
    model = next((_MODELS[step] for step in reversed(path[:-1]) if step in _MODELS), FeederDefinition)
    if len(path) > 1 and isinstance(index := path[1], int):
        owner = _name_of(str(path[0]), index, document[path[0]][index]) + ": "
        # A union's error has the member's type in its path.
        path = [step for step in path[2:] if step != "LoadDefinition" and not str(step).startswith("list[")]
    field = ".".join(map(str, path))
    match error["type"]:
        case "extra_forbidden":
            known = [info.alias or name for name, info in model.model_fields.items()]
            close = difflib.get_close_matches(str(path[-1])[:40].lower(), known, 1)
            hint = f'did you mean "{close[0]}"?' if close else f"the fields are {', '.join(known)}"
            return f"{owner}unknown field {quoted(field)}; {hint}"
        case "missing":
            return f'{owner}field "{field}" is required'
        case "value_error":
            return f"{owner}{error['ctx']['error']}"
        case "model_type":
            return f"{owner}{field or ('it' if owner else 'a definition')} must be a JSON object"
        case "too_long" if not owner:
            return f"{field}: at most {error['ctx']['max_length']:,} are allowed, but there are {len(error['input']):,}"
        case "too_short" if field == "lines":
            return "lines is empty; leave the field out if any pair of buses may be joined"
        case "too_short" if field == "meters":
            return "meters is empty; leave the field out if each bus has a meter on its voltage and injection"
        case _ if path[0] == "load":
            return f'{owner}load must be a number, or one or a list of objects such as {{"p": 0.2, "q": 0.05}}'
        case _ if model is LineDefinition and path[0] in ("r", "x", "g", "b"):
            return f"{owner}{path[0]} must be a finite number, or a matrix of them with a row for each phase"
    demand = error["msg"].removeprefix("Input ")
    return f"{owner}{field}: {demand[0].lower()}{demand[1:]}, but is {quoted(error['input'])}"


def _name_of(collection: str, index: int, item: Any) -> str:
    match collection, item:
        case _, {"id": str(name)}:
            return f"{_ITEMS[collection]} {quoted(name)}"
        case "lines", {"from": str(start), "to": str(end)}:
            return f"line {quoted(start)}–{quoted(end)}"
    return f"{collection}[{index}]"
